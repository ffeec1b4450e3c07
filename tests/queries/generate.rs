//! Random queries, and random writes to the tables that they read.
//!
//! Every query gives two columns, `x` and `y`, of small integers and NULLs, so any can stand inside
//! another. Each has one right answer: wherever an order matters, rows that tie are equal.

use fastrand::Rng;

pub const SCHEMA: &str = "
create table a(id integer primary key, k int, v int, tags text);
create table b(id int, k int, v int, twice int as (v * 2), primary key(id)) without rowid;
create table edge(p int, c int);
create index edge_p on edge(p);
create table many(id integer primary key, k int, v int);
create index many_v on many(v);
create index many_k_v on many(k, v);
create view a_and_b as select k, v from a union all select k, v from b;
with recursive n(i) as (values (1) union all select i + 1 from n where i < 90)
insert into many select i, i % 2, i * 37 % 101 from n;";

pub struct Generator {
    pub rng: Rng,
    /// Whether some part of the query has no operator.
    pub needs_fallback: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), needs_fallback: false }
    }

    pub fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.rng.usize(..choices.len())]
    }

    fn value(&mut self) -> &'static str {
        self.pick(&["null", "0", "1", "2", "3", "4", "0", "1", "2", "3"])
    }

    pub fn write(&mut self) -> String {
        let id = self.rng.u8(1..=9);
        let k = self.value();
        let v = self.value();
        let table = self.pick(&["a", "b"]);
        let tags = self.pick(&["null", "'[]'", "'[1,2]'", "'[2,2,3]'", "'[0,[4],null]'"]);
        let node = self.rng.u8(0..6);
        let other = self.rng.u8(0..6);
        let score = self.rng.u8(0..101);
        match self.rng.u8(0..14) {
            0 | 1 => format!("insert or replace into a values ({id}, {k}, {v}, {tags})"),
            2 | 3 => format!("insert or replace into b values ({id}, {k}, {v})"),
            4 => format!(
                "update {table} set {} = {v} where id % 3 = {id} % 3",
                self.pick(&["k", "v"])
            ),
            5 => format!("update or replace {table} set id = {id} where id = {node}"),
            6 => format!("delete from {table} where id = {id}"),
            7 | 8 => format!("insert into edge values ({node}, {other})"),
            9 => format!("delete from edge where {} = {node}", self.pick(&["p", "c"])),
            10 => format!("update edge set c = {other} where p = {node}"),
            11 => format!(
                "update many set v = nullif({score} / 3 * 3, {node} * 12) where id % 40 = {id}"
            ),
            12 => format!(
                "update many set v = (v + 50) % 101 where v {} {score}",
                self.pick(&["<", ">"])
            ),
            _ => format!(
                "insert or replace into many values ({}, {k}, {score})",
                self.rng.u8(1..100)
            ),
        }
    }

    pub fn query(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.table().to_owned();
        }
        let inner = self.query(depth - 1);
        let other_depth = self.rng.u32(..depth.min(2));
        let other = self.query(other_depth);
        match self.rng.u8(0..26) {
            0 | 1 => self.compound(&inner, &other),
            2..=4 => self.join(&inner, &other),
            5 | 6 => self.top(&inner),
            7..=9 => self.window(&inner),
            10 | 11 => self.recursion(&inner, &other),
            12 | 13 => self.aggregate(&inner),
            14 => self.function(&inner),
            15..=17 => self.correlated(&inner, &other),
            18 | 19 => self.threshold(&inner),
            20 => self.ordered_join(&inner),
            21 => self.nearest(&inner),
            22 | 23 => self.indirect_join(&inner, &other),
            _ => self.fallback(&inner, &other),
        }
    }

    fn table(&mut self) -> &'static str {
        self.pick(&[
            "select k x, v y from a",
            "select k x, twice y from b",
            "select v x, id y from b where k < 3",
            "select p x, c y from edge",
            "select k x, v y from a_and_b",
            "select rowid x, v y from a",
        ])
    }

    /// Sometimes a table with more rows than a top-k holds, in place of `inner`.
    fn ordered_input<'a>(&mut self, inner: &'a str) -> &'a str {
        if self.rng.u8(..4) == 0 { "select k x, v y from many" } else { inner }
    }

    fn direction(&mut self) -> &'static str {
        self.pick(&["", "desc", "nulls last", "desc nulls first"])
    }

    fn compound(&mut self, inner: &str, other: &str) -> String {
        let operators = ["intersect", "except", "union", "union all"];
        let mut sql = format!(
            "select x, y from ({inner}) {} select x, y from ({other})",
            self.pick(&operators)
        );
        if self.rng.bool() {
            sql += &format!(" {} {}", self.pick(&operators), self.table());
        }
        if self.rng.u8(..4) == 0 {
            sql += " order by y desc, 1 limit 3";
        }
        sql
    }

    fn join(&mut self, inner: &str, other: &str) -> String {
        let kinds = ["right", "full", "full", "left", "inner"];
        let kind = self.pick(&kinds);
        if self.rng.u8(..3) == 0 {
            let mut from = format!("({inner}) l {kind} join ({other}) r using (x)");
            if self.rng.bool() {
                from += &format!(
                    " {} join ({}) t using (x)",
                    self.pick(&["full", "left", "inner"]),
                    self.table()
                );
            }
            return match self.rng.bool() {
                true => format!("select x, coalesce(l.y, r.y) y from {from}"),
                false => format!("select x, count(l.x) + 2 * count(r.x) y from {from} group by x"),
            };
        }
        let on = self.pick(&[
            "l.x = r.x",
            "l.x = r.y and l.y < r.x",
            "l.x = r.x and r.y > 1",
            "(l.x = r.x and l.y = 1) or (r.x = l.x and l.y = 2 and r.y < 3)",
            "l.x = r.x or l.y = r.y",
            "l.x in (r.x, r.y, 3)",
            "l.x is null or l.x = r.y",
            "l.x = r.x and (l.y = r.y or l.y + 1 = r.y or (r.y = l.x and l.y > 1))",
            "l.x < r.x or (l.x = r.x and l.y < r.y)",
        ]);
        let mut from = format!("({inner}) l {kind} join ({other}) r on {on}");
        if self.rng.u8(..3) == 0 {
            from += &format!(
                " {} join ({}) t on t.x = {}",
                self.pick(&kinds),
                self.table(),
                self.pick(&["l.y", "r.y"])
            );
        }
        format!(
            "select l.y x, r.y y from {from} {}",
            self.pick(&["", "", "where l.x is null or r.x > 1"])
        )
    }

    /// Two relations that no plain equality ties together.
    pub fn indirect_join(&mut self, inner: &str, other: &str) -> String {
        let left = format!("select x, y, json_array(x, y + 1, x) tags from ({inner})");
        let (left, l) = match self.rng.u8(..4) {
            0 => ("a l".to_owned(), ["l.k", "l.v", "l.tags"]),
            1 => ("b l".to_owned(), ["l.id", "l.twice", "json_array(l.k, l.v)"]),
            _ => (format!("({left}) l"), ["l.x", "l.y", "l.tags"]),
        };
        let (right, r) = match self.rng.u8(..3) {
            0 => ("a r".to_owned(), ["r.id", "r.v"]),
            _ => (format!("({other}) r"), ["r.x", "r.y"]),
        };
        let ([lx, ly, tags], [rx, ry]) = (l, r);
        let link = self.table();
        let links = format!("from ({link}) e where e.x = {lx}");
        let ties = [
            format!("{rx} in (select e.y {links})"),
            format!("exists (select 1 {links} and e.y is {rx} and e.y >= {ly})"),
            format!(
                "({lx}, {rx}) in (select p, c from edge left join b on b.id = p where b.k is not 1)"
            ),
            format!(
                "{rx} in (select e.y {links} and not exists (select 1 from b where b.v < e.y - {ly}))"
            ),
            format!("{rx} = (select {}(e.y) {links})", self.pick(&["min", "max"])),
            format!("(select e.y {links} and e.y != {ly} order by e.y desc limit 1) = {rx}"),
            format!("{rx} in (select atom from json_each({tags}))"),
            format!("{rx} in (select e.y {links}) and {ry} in (select c from edge where p = {ly})"),
            format!("{rx} in (select c from edge where p in (select e.y {links}))"),
            format!("({rx} = {ly} or {rx} in (select e.y {links}))"),
            format!("{rx} in (select e.y {links} union select v from a where a.id = {ly})"),
            format!(
                "exists (select 1 from b where b.k = {rx} and (b.v = {ly} or b.id in (select e.y {links})))"
            ),
            format!(
                "exists (select 1 from b left join a on a.id = b.v where b.k = {lx} and a.k is {rx} and b.id > {ry})"
            ),
            format!(
                "{rx} = coalesce((select max(v) from a where id = (select min(e.y) {links})), {ly})"
            ),
            format!(
                "{rx} = (select id from a where a.k = {lx} and a.v <= {ly} order by a.v desc, id limit 1)"
            ),
            format!(
                "({ry} > 3 or exists (select 1 from b where b.k = {rx} and b.v in (select atom from json_each({tags}))))"
            ),
            format!(
                "exists (select 1 from b where b.k = {rx} and exists (select 1 {links} and e.y > b.v))"
            ),
            format!("not ({ly} <= {rx} or {ry} <= {lx})"),
            format!("max({lx}, {rx}) < min({ly}, {ry})"),
            format!("({lx} between {rx} and {ry} or {rx} between {lx} and {ly})"),
            format!("({ly} is null or {rx} < {ly}) and ({ry} is null or {lx} <= {ry})"),
            format!("not (not {lx} > {rx} and ({ly} is not {ry} or {ly} != 2))"),
        ];
        let also =
            self.pick(&["true", "true", "# = ?", "# <= ?"]).replace('#', ly).replace('?', ry);
        let tie = format!("{} and {also}", ties[self.rng.usize(..ties.len())]);
        let kind = self.pick(&["inner", "inner", "left", "full"]);
        let values = format!("{left}, json_each({tags}) j");
        match self.rng.u8(..11) {
            10 => format!(
                "select m.v x, {ry} y from b m left join {left} on {lx} = m.k left join {right} on {tie}"
            ),
            0..=3 => format!("select {ly} x, {ry} y from {left} {kind} join {right} on {tie}"),
            4 | 5 => {
                format!("select {ly} x, (select sum({ry}) from {right} where {tie}) y from {left}")
            }
            6 => format!(
                "select {lx} x, {ly} y from {left} where {} exists (select 1 from {right} where {tie})",
                self.pick(&["", "not"])
            ),
            7 | 8 => format!(
                "select {ly} x, {ry} y from {values} {} join {right} on {rx} = j.value",
                self.pick(&["inner", "left"])
            ),
            _ => format!(
                "select {ly} x, j.key y from {values} where j.atom not in (select {rx} from {right} where {rx} > 0)"
            ),
        }
    }

    fn top(&mut self, inner: &str) -> String {
        let inner = self.ordered_input(inner);
        let direction = self.direction();
        let count = self.rng.u8(0..5);
        let offset = self.rng.u8(0..3);
        match self.rng.u8(..9) {
            7 => format!(
                "select x, {} y from ({inner}) t order by t.y {direction}, t.x limit {count} offset {offset}",
                self.pick(&[
                    "y + count(*) over ()",
                    "(select max(v) from a) - x",
                    "max(y) over ()"
                ])
            ),
            // No index has these in order.
            8 => format!(
                "select k x, v y from many order by v * 2 - k {direction}, k, v limit {count}"
            ),
            // An index has these in order.
            5 => format!(
                "select k x, v y from many where id % 7 > 0 order by v {direction}, k limit {count}"
            ),
            6 => format!(
                "select t.x, (select sum(v) from (select v from many where k = t.x order by v {direction} limit {count})) y from ({inner}) t"
            ),
            0 => format!(
                "select x, y from ({inner}) order by y {direction}, x limit {count} offset {offset}"
            ),
            1 => format!(
                "select distinct x, y / 2 y from ({inner}) order by 2 {direction}, x limit {count}"
            ),
            2 => format!(
                "select x, count(*) y from ({inner}) group by x order by sum(y) {direction}, x limit -1 offset {offset}"
            ),
            _ => format!(
                "select x, y + n y from (select x, y, {}() over ({} order by y {direction}, x) n from ({inner})) where n {} {count}",
                self.pick(&["row_number", "rank", "dense_rank"]),
                self.pick(&["", "partition by x"]),
                self.pick(&["<=", "<", "="]),
            ),
        }
    }

    /// The first rows of a join, which an index on one of its tables has in order.
    pub fn ordered_join(&mut self, inner: &str) -> String {
        let direction = self.direction();
        let (join, key) = match self.rng.u8(..3) {
            0 => (format!("({inner}) t on t.x = m.id % 5"), "t.y"),
            1 => ("a t on t.id = m.k".to_owned(), self.pick(&["t.id", "t.k", "m.k"])),
            _ => ("many t on t.k = m.k and t.id < 9 where m.id % 9 = t.id".to_owned(), "t.v % 3"),
        };
        let from = match join.rsplit_once(" on ").filter(|_| !join.contains("where")) {
            Some((other, on)) if self.rng.u8(..3) == 0 => {
                format!("from {other} left join many m on {on}")
            }
            Some(_) if self.rng.bool() => format!("from many m left join {join}"),
            _ => format!("from many m join {join}"),
        };
        let (extreme, value) = (self.pick(&["min", "max"]), self.pick(&["m.v", "m.v", "-m.v"]));
        match self.rng.u8(..5) {
            0 => format!("select {key} x, {value} y {from} order by 2 {direction}, 1 limit 2"),
            1 => format!("select {key} x, {extreme}({value}) y {from} group by 1"),
            2 => format!(
                "select x % 2 x, {extreme}(y) y from (select {key} x, m.v y {from}) group by 1"
            ),
            3 => format!(
                "select * from (select {key} x, m.v y {from}) order by y {direction}, x limit 2"
            ),
            _ => format!(
                "select x, y from (select {key} x, m.v y, row_number() over (partition by {key} order by m.v {direction}) n {from}) where n = 1"
            ),
        }
    }

    /// Subqueries that an inequality ties to the outer row.
    pub fn nearest(&mut self, inner: &str) -> String {
        let table = self.pick(&["a o", "b o", "many o", "many o join a on a.id = o.id % 9"]);
        let key = self.pick(&["true", "o.k = t.x", "t.x is o.k", "o.id % 3 > 0"]);
        let bound =
            self.pick(&["o.v < t.y", "o.v <= t.y", "t.y < o.v", "o.v >= t.y * 9", "o.id != t.y"]);
        let rows = format!("from {table} where {key} and {bound}");
        let value = match self.rng.u8(..5) {
            0 => format!("exists (select 1 {rows})"),
            1 | 2 => format!("(select {}(o.v) {rows})", self.pick(&["min", "max"])),
            _ => format!(
                "(select o.id {rows} order by o.v {}, o.k desc, o.id limit 1)",
                self.direction()
            ),
        };
        format!("select t.y x, {value} y from ({inner}) t")
    }

    /// Rows that are compared with one value of a subquery.
    fn threshold(&mut self, inner: &str) -> String {
        let inner = self.ordered_input(inner);
        let table = self.pick(&["a", "b", "many"]);
        self.threshold_of(inner, table)
    }

    pub fn threshold_of(&mut self, inner: &str, table: &str) -> String {
        let rows =
            format!("from {table} o where {}", self.pick(&["true", "o.k = t.x", "o.k is t.x"]));
        let comparator = self.pick(&["<", "<=", ">", ">=", "!="]);
        if self.rng.u8(..4) == 0 {
            let keys = self.pick(&["group by k", "group by k having count(*) > 1", ""]);
            let (key, tie) = if keys.is_empty() { ("0", "true") } else { ("k", "g.k = t.x") };
            let groups = format!("(select {key} k, avg(v) mean, max(v) top from {table} {keys}) g");
            let mut from = [groups, format!("({inner}) t")];
            self.rng.shuffle(&mut from);
            let (shown, from) = (self.pick(&["x", "g.top", "g.k"]), from.join(" join "));
            return format!("select {shown} x, y from {from} on {tie} and y {comparator} mean + 1");
        }
        let (first, then) = (self.pick(&["<", ">"]), self.pick(&["<", "<=", ">", ">="]));
        let test = match self.rng.u8(..8) {
            4 => format!("exists (select 1 {rows} and (o.v, o.k) {then} (t.y, t.x))"),
            5 => format!(
                "exists (select 1 {rows} and (o.v {first} t.y or t.y = o.v and o.k {then} t.x))"
            ),
            6 => format!(
                "exists (select 1 {rows} and (o.k {first} t.x or o.k = t.x and o.v < t.y
                 or o.k = t.x and o.v = t.y and o.k {then} t.y))"
            ),
            7 => format!(
                "(t.y, t.x) {then} (select v, k {rows} and v + k is not null order by v desc, k)"
            ),
            0 => format!("t.y {comparator} (select avg(v) {rows})"),
            1 => format!("coalesce((select max(v) {rows}) - 1 {comparator} t.y + t.x, t.x)"),
            _ => format!("exists (select 1 {rows} and o.v {comparator} t.y)"),
        };
        format!("select x, y from ({inner}) t where {} ({test})", self.pick(&["", "not"]))
    }

    fn window_call(&mut self) -> String {
        let partition = self.pick(&["", "partition by x", "partition by y % 2"]);
        let direction = self.direction();
        let aggregate = self.pick(&[
            "sum(y)",
            "count(*)",
            "count(y)",
            "min(y)",
            "max(y)",
            "avg(y)",
            "total(y)",
            "sum(y) filter (where x > 1)",
            "max(y) filter (where x > 1)",
        ]);
        if self.rng.u8(..4) == 0 {
            return format!("{aggregate} over ({partition})");
        } else if self.rng.u8(..3) == 0 {
            // These treat tied rows alike.
            let function =
                self.pick(&[aggregate, aggregate, "rank()", "dense_rank()", "cume_dist()"]);
            let frame = self.pick(&[
                "",
                "",
                "range 2 preceding",
                "range between 1 preceding and 1 following",
                "range between 2 preceding and 1 preceding",
                "range between 1 following and 3 following",
                "range between 1.5 preceding and current row",
                "groups 1 preceding exclude group",
            ]);
            return format!("{function} over ({partition} order by y {direction} {frame})");
        }
        let function = self.pick(&[
            aggregate,
            aggregate,
            aggregate,
            "row_number()",
            "lag(y)",
            "lead(y, 2, x)",
            "lag(y, 0)",
            "ntile(3)",
            "first_value(y)",
            "nth_value(y, 2)",
        ]);
        let frame = self.pick(&[
            "",
            "rows unbounded preceding",
            "rows between 1 preceding and 1 following",
            "rows between 3 preceding and 2 preceding",
            "rows between 1 following and 2 following",
            "rows between unbounded preceding and 1 preceding",
            "rows between unbounded preceding and 2 following",
            "rows between current row and unbounded following",
            "rows between unbounded preceding and unbounded following",
        ]);
        format!("{function} over ({partition} order by y {direction}, x {frame})")
    }

    fn window(&mut self, inner: &str) -> String {
        let inner = self.ordered_input(inner);
        let first = self.window_call();
        match self.rng.u8(..4) {
            // Grouped rows never tie, so any two windows agree on which row is which.
            // SQLite 3.55 can lose a `filter`'s rows when a query has two windows, so it has none.
            0 | 1 => format!(
                "select cast({first} * 2 as int) x, cast({} * 2 as int) y from ({inner}) group by x, y",
                self.window_call()
            )
            .replace("(y) filter (where x > 1)", "(iif(x > 1, y, null))"),
            2 => format!(
                "select x, sum(count(*)) over w y from ({inner}) group by x window w as (order by x)"
            ),
            _ => format!("select y x, cast({first} * 2 as int) y from ({inner})"),
        }
    }

    fn recursion(&mut self, inner: &str, other: &str) -> String {
        let step = match self.rng.u8(..8) {
            0 => "union select r.x, e.c from r join edge e on e.p = r.y".to_owned(),
            1 => format!("union select r.x, e.y from ({other}) e, r where e.x = r.y"),
            2 => "union select r.x, e.c from r, edge e where e.p = r.y union select e.p, r.y from r, edge e where e.c = r.x and r.x < 3".to_owned(),
            3 | 6 | 7 => "union all select e.c, r.y + 1 from r join edge e on e.p = r.x where r.y between 0 and 1".to_owned(),
            4 => format!("union select e.c, r.y from r left join edge e on e.p = r.x where not exists (select 1 from ({other}) o where o.x = e.c)"),
            _ => "union select y, (x + y) % 4 from r".to_owned(),
        };
        format!("with recursive r(x, y) as (select x, y from ({inner}) {step}) select x, y from r")
    }

    fn aggregate(&mut self, inner: &str) -> String {
        let value = match self.rng.u8(..9) {
            6..=8 => return self.indexed_groups(inner),
            0 => {
                return format!(
                    "select count(*) x, unicode(group_concat(y)) y from (select y from ({inner}) order by y desc)"
                );
            }
            1 => "json_group_array(y order by y desc) ->> 1",
            2 => "json_array_length(json_group_array(distinct y))",
            3 => {
                "json_group_array(json_object('n', y) order by y) filter (where y > 0) ->> '$[0].n'"
            }
            4 => "json_object('all', json_group_array(y order by y)) ->> '$.all[#-1]'",
            _ => "json_group_object('k' || coalesce(y, 9), y) ->> 'k2'",
        };
        format!("select x, {value} y from ({inner}) group by x")
    }

    /// Groups whose rows an index gives in order, alone or as the start of a join.
    fn indexed_groups(&mut self, inner: &str) -> String {
        let groups = self.pick(&[
            "select v % 5 x, count(*) y from many group by v",
            "select k x, sum(id) % 5 y from many where id % 3 > 0 group by k, v % 4",
            "select p x, max(c) y from edge group by p having count(*) > 1",
        ]);
        match self.rng.u8(..3) {
            0 => format!("select t.x, g.y from ({inner}) t, ({groups}) g where g.x = t.y"),
            1 => {
                format!("select k x, v y from a where id in (select x from ({groups}) where y > 1)")
            }
            _ => format!("select p x, c y from edge where p in (select y from ({inner}))"),
        }
    }

    fn function(&mut self, inner: &str) -> String {
        match self.rng.u8(..5) {
            0 => format!(
                "select t.y x, j.value y from ({inner}) t, json_each(json_array(t.x, t.y + 1)) j where j.value > 0"
            ),
            1 => format!(
                "select t.x, j.atom y from ({inner}) t join a on a.k = t.y left join json_tree(a.tags) j on j.atom > 1"
            ),
            2 => format!(
                "select x, y from ({inner}) t where exists (select 1 from a, json_each(a.tags) j where j.value = t.x)"
            ),
            3 => format!(
                "select j.atom x, count(t.y) y from a, json_each(a.tags) j left join ({inner}) t on t.x = j.key group by 1"
            ),
            _ => format!(
                "select t.x, (select sum(atom) from json_each(a.tags) where key <= t.y) y from ({inner}) t, a where a.id = t.x"
            ),
        }
    }

    fn correlated(&mut self, inner: &str, other: &str) -> String {
        let rows = format!("from ({other}) o where o.x = t.x");
        let value = match self.rng.u8(..8) {
            0 => format!("(select sum(y) from (select o.y {rows} order by o.y desc limit 2))"),
            1 => format!("(select o.y {rows} order by o.y limit 1 offset 1)"),
            2 => format!("t.y in (select o.y {rows} and t.y < 4 order by o.y desc limit 2)"),
            3 => format!("(select count(*) from (select o.y from ({other}) o where o.x > t.x))"),
            4 => format!("(with c as (select distinct o.y {rows}) select count(*) from c)"),
            5 => format!("(select max(n) from (select rank() over (order by o.y) n {rows}))"),
            6 => format!("(select count(*) n {rows} group by o.y order by n desc limit 1)"),
            _ => format!("exists (select 1 {rows} order by o.y limit 5 offset 1)"),
        };
        format!("select t.x, {value} y from ({inner}) t")
    }

    fn fallback(&mut self, inner: &str, other: &str) -> String {
        self.needs_fallback = true;
        match self.rng.u8(..8) {
            6 => format!(
                "select x, g.v y from ({inner}) t {} join ((select k x, v from a) l join (select k x from b) r using (x)) g using (x)",
                self.pick(&["inner", "left", "full"])
            ),
            7 => format!(
                "select x, t.y from ({inner}) t natural join (({other}) o join a on a.id = o.x)"
            ),
            0 => format!(
                "select x, y from ({inner}) order by y, x limit (select count(*) from b where k > 1)"
            ),
            1 => format!(
                "with recursive r(x, y) as (values (0, 0) union all select x + 1, y + 2 from r where x < 20) select r.x, t.y from (select * from r limit 4) r, ({inner}) t where t.x = r.y"
            ),
            2 => format!(
                "select x, (select sum(y) from (select o.y from ({other}) o where o.x < t.x order by o.y limit 2)) y from ({inner}) t"
            ),
            3 => format!(
                "select x, y from ({inner}) t where exists (with recursive r(n) as (select t.x union select c from edge, r where p = n) select 1 from r where n = t.y)"
            ),
            4 => format!(
                "with o as ({other}) select x, y in (select o.y from o where o.x = t.x intersect select v from a) y from ({inner}) t"
            ),
            _ => format!(
                "select x, count(*) y from ({inner}) t where (select count(*) from b where b.k <= t.y group by b.v order by 1 desc) > 1 group by x"
            ),
        }
    }
}
