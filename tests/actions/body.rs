//! Random SQL that a trigger and a rule can both run.
//!
//! Every query that picks rows orders them fully, so its result does not depend on SQLite's plan.
//! For `define rule`, numbers are compared with numbers and text with text, as a trigger's `new.c`
//! has no affinity and a variable has its column's. Aliases are drawn from the names of columns, and from the
//! names that Ariel makes up, so that they clash.

use fastrand::Rng;

/// The tables that bodies use. They fire on `t`, and write to the others.
pub const SCHEMA: &str = "
    create table t(id integer primary key, a int, b int, s text collate nocase, j text,
                   g as (json_array(a, b)), r real default 2, n text default '1');
    create table u(id integer primary key, a int, c int, s text collate nocase);
    create table w(id integer primary key, b int, c int, s text);
    create table log(x, y);
    create virtual table words using fts5(s);
    insert into t(id, a, b, s, j) values (1, 1, 2, 'a', '{\"k\":1}');
    insert into u values (1, 3, 1, 'b'), (2, 1, null, 'A'), (3, 2, 2, 'B'), (4, 1, 0, null);
    insert into w values (1, 2, 2, 'B'), (2, null, 1, 'a'), (3, 0, 1, 'A'), (4, 2, 3, 'c');";

const ALIASES: [&str; 8] = ["id", "a", "b", "c", "s", "n", "column1", "\"cur.a\""];
const TABLE_ALIASES: [&str; 6] = ["p", "q", "r", "ariel_p", "ariel_target", "subquery"];

/// How a body spells the changed row: what comes before a column's name.
pub struct Spelling {
    pub new: &'static str,
    pub old: &'static str,
}

/// Some statements, each ending with `;`.
pub struct Body(String);

impl Body {
    pub fn random(rng: &mut Rng) -> Self {
        let count = rng.usize(1..=2);
        let mut generator = Generator::new(rng, false);
        Self((0..count).map(|_| generator.statement() + "; ").collect())
    }

    /// `when … begin … end`, with what only a row rule has in common with a trigger.
    pub fn of_row_rule(rng: &mut Rng) -> Self {
        let mut generator = Generator::new(rng, true);
        let mut text = generator.when() + " begin ";
        for _ in 0..generator.rng.usize(1..=3) {
            text += &generator.row_statements();
            text += "; ";
        }
        Self(text + "end")
    }

    pub fn spelled(&self, spelling: &Spelling) -> String {
        self.0.replace("NEW.", spelling.new).replace("OLD.", spelling.old)
    }
}

/// A table in scope.
#[derive(Clone, Copy)]
struct Range {
    name: &'static str,
    numbers: [&'static str; 3],
}

const U: Range = Range { name: "u", numbers: ["id", "a", "c"] };
const W: Range = Range { name: "w", numbers: ["id", "b", "c"] };

struct Generator<'a> {
    rng: &'a mut Rng,
    ranges: Vec<Range>,
    /// The names of numeric result columns that are in scope.
    aliases: Vec<&'static str>,
    /// Whether numbers may be compared with text.
    mixes_types: bool,
}

impl<'a> Generator<'a> {
    fn new(rng: &'a mut Rng, mixes_types: bool) -> Self {
        Self { rng, ranges: Vec::new(), aliases: Vec::new(), mixes_types }
    }

    fn when(&mut self) -> String {
        let mut conjuncts = Vec::new();
        for _ in 0..self.rng.usize(..3) {
            conjuncts.push(if self.rng.bool() { self.test(2) } else { self.selection() });
        }
        if conjuncts.is_empty() {
            String::new()
        } else {
            format!("when {}", conjuncts.join(" and "))
        }
    }

    /// A test of the changed row against constants, such as the selection index takes.
    fn selection(&mut self) -> String {
        let row = self.changed_row();
        let column = self.pick(&["id", "rowid", "a", "b", "s", "r", "n"]);
        let mut constant = || self.pick(&["1", "2", "2.0", "'1'", "'2'", "'a'", "'B'", "null"]);
        let first = constant();
        let second = constant();
        match self.rng.u32(..6) {
            0 => format!("{row}.{column} in ({first}, {second})"),
            1 => format!("{row}.{column} between {first} and {second}"),
            _ => {
                let comparator = self.pick(&["=", "<>", "<", ">=", "<=", "is", "is not"]);
                format!("{row}.{column} {comparator} {first}")
            }
        }
    }

    /// One statement, or a write and a note of what it did.
    fn row_statements(&mut self) -> String {
        match self.rng.u32(..12) {
            0 => format!("select raise(ignore) where {}", self.test(1)),
            1 => format!(
                "select case when {} and {} then raise(abort, 'no ' || quote({})) end",
                self.selection(),
                self.test(1),
                self.value(1)
            ),
            2 => "insert into log values ('last', last_insert_rowid())".to_owned(),
            3..=5 => {
                let write = if self.rng.bool() { self.statement() } else { self.search_write() };
                format!("{write}; insert into log values (changes(), last_insert_rowid())")
            }
            6 => self.search_write(),
            7 => format!(
                "insert into log select rowid, {} from words where words match 'b' order by rowid",
                self.value(1)
            ),
            _ => self.statement(),
        }
    }

    /// A write to the full-text index.
    fn search_write(&mut self) -> String {
        match self.rng.u32(..4) {
            0 => format!("insert into words values ({})", self.text(1)),
            1 => format!("replace into words(rowid, s) values (NEW.id, {})", self.text(1)),
            2 => "update words set s = NEW.s where rowid = OLD.id".to_owned(),
            _ => "delete from words where rowid = OLD.id".to_owned(),
        }
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.rng.usize(..choices.len())]
    }

    /// Which form to give an expression. The first `leaves` forms have no parts.
    fn form(&mut self, depth: u32, leaves: u32, all: u32) -> u32 {
        self.rng.u32(..if depth == 0 { leaves } else { all })
    }

    fn statement(&mut self) -> String {
        match self.rng.u32(..10) {
            0..=2 => format!("insert into log values ({}, {})", self.value(3), self.value(2)),
            3..=5 => format!("insert into log {}", self.query(2)),
            6 => self.over(U, |g| {
                format!("update u set c = {}, s = {} where {}", g.number(2), g.text(1), g.test(2))
            }),
            7 => self.over(W, |g| format!("delete from w where {}", g.test(2))),
            8 => self.over(W, |g| {
                format!("update w set (b, c) = ({}) where {}", g.first_row(2, 1), g.test(1))
            }),
            _ => {
                let row = format!("(NEW.id, {}, 0, {})", self.number(1), self.text(1));
                let value = self.over(U, |g| g.number(1));
                format!(
                    "insert into u values {row} on conflict (id) do update set c = excluded.a + {value}"
                )
            }
        }
    }

    /// Generates with a table in scope, and then forgets the names that came with it.
    fn over(&mut self, range: Range, generate: impl FnOnce(&mut Self) -> String) -> String {
        let aliases = self.aliases.len();
        self.ranges.push(range);
        let sql = generate(self);
        self.ranges.pop();
        self.aliases.truncate(aliases);
        sql
    }

    /// Generates a query over a table, given its `from` and the table's name there.
    fn select(&mut self, generate: impl FnOnce(&mut Self, &str, &str) -> String) -> String {
        let table = if self.rng.bool() { U } else { W };
        let name = self.pick(&TABLE_ALIASES);
        let source = match self.rng.u32(..6) {
            0 => format!("(select * from {} where id <> NEW.b)", table.name),
            1 => format!(
                "(with {name} as (select *, OLD.a as was from {}) select * from {name})",
                table.name
            ),
            _ => table.name.to_owned(),
        };
        let from = format!("from {source} as {name}");
        self.over(Range { name, ..table }, |g| generate(g, &from, name))
    }

    /// A numeric result column, which may bring an alias into scope.
    fn item(&mut self, value: String, aliases: &mut Vec<&'static str>) -> String {
        if self.rng.bool() {
            return value;
        }
        let alias = self.pick(&ALIASES);
        if alias != "s" {
            aliases.push(alias);
        }
        format!("{value} as {alias}")
    }

    fn order_term(&mut self) -> String {
        let term = match self.rng.u32(..5) {
            0 | 1 => self.pick(&["id", "c", "s"]).to_owned(),
            2 => format!("{} collate nocase", self.pick(&["id", "c", "s"])),
            3 => self.text(1),
            _ => format!("0 + {}", self.number(1)),
        };
        term + self.pick(&["", " desc", " nulls last", " desc nulls first"])
    }

    /// A query for rows of numbers, in a full order.
    fn ordered(&mut self, width: usize, depth: u32) -> String {
        self.select(|g, from, name| {
            let mut aliases = Vec::new();
            let mut items = Vec::new();
            for _ in 0..width {
                let value = g.number(depth);
                items.push(g.item(value, &mut aliases));
            }
            g.aliases.extend(aliases);
            let filter = g.test(depth);
            format!(
                "select {} {from} where {filter} order by {}, {name}.id",
                items.join(", "),
                g.order_term()
            )
        })
    }

    fn first_row(&mut self, width: usize, depth: u32) -> String {
        self.ordered(width, depth) + " limit 1"
    }

    /// A query with two columns.
    fn query(&mut self, depth: u32) -> String {
        match self.rng.u32(..8) { 0 => self.ordered(2, depth) + self.pick(&[" limit 2", " limit 1 offset 1", " limit NEW.id"]),
            1 => self.select(|g, from, _| {
                let alias = g.pick(&ALIASES);
                let key = g.number(1);
                let term = g.pick(&[alias, "1", "c"]);
                let aggregate = g.aggregate();
                format!("select {key} as {alias}, {aggregate} {from} group by {term}, 1 having count(*) >= NEW.id")
            }),
            2 => self.select(|g, from, name| {
                format!("select {} over ({}), {} {from}", g.aggregate(), g.window(name), g.value(1))
            }),
            3 => self.select(|g, from, name| {
                let function = g.pick(&["rank()", "lag(c, 1, NEW.a)", "sum(OLD.b)"]);
                let windows = format!("v as (partition by {}), z as ({})", g.number(0) + " + 0", g.window(name));
                format!("select {function} over (v order by {name}.id), {} over z {from} window {windows}", g.aggregate())
            }),
            4 => {
                let first = self.select(|g, from, _| format!("select NEW.a, c {from} where {}", g.test(1)));
                let second = self.select(|g, from, _| format!("select id, {} as n {from}", g.number(1)));
                let operator = self.pick(&["union", "union all", "except", "intersect"]);
                let term = self.pick(&["c", "n", "id", "2"]);
                format!("{first} {operator} {second} order by {term} desc, 1, 2 limit 3")
            }
            5 => format!("select * from ({})", self.ordered(2, 1)),
6 => {
    let join = self.pick(&["join", "left join", "right join", "full join"]);
    let left = "(select c, id from u where id > NEW.a)";
    format!("select * from {left} {join} (select c from w where id <> OLD.b) using (c)")
}
            _ => self.select(|g, from, _| {
                format!("select distinct {}, {} {from} where {}", g.value(depth), g.value(1), g.test(1))
            }),
        }
    }

    fn window(&mut self, table: &str) -> String {
        let frame = self.pick(&[
            "",
            "rows 1 preceding",
            "rows between current row and unbounded following exclude current row",
            "groups between 1 preceding and 1 following exclude ties",
        ]);
        let partition = self.pick(&["", "partition by c > NEW.a", "partition by s = OLD.s"]);
        format!("{partition} order by {}, {table}.id {frame}", self.order_term())
    }

    /// An aggregate over the innermost table.
    fn aggregate(&mut self) -> String {
        let function = self.pick(&["sum", "count", "min", "max", "total"]);
        let argument = self.pick(&["c", "id + NEW.a", "NEW.b", "OLD.a * c"]);
        let filter = self.pick(&["", "", " filter (where c <> NEW.a)"]);
        format!("{function}({argument}){filter}")
    }

    fn value(&mut self, depth: u32) -> String {
        match self.rng.u32(..3) {
            0 => self.number(depth),
            1 => self.text(depth),
            _ => format!("json_array({})", self.json(depth)),
        }
    }

    fn changed_row(&mut self) -> &'static str {
        self.pick(&["NEW", "NEW", "OLD"])
    }

    /// The innermost table of some name.
    fn range(&mut self) -> Option<Range> {
        let name = self.rng.choice(&self.ranges)?.name;
        self.ranges.iter().rfind(|range| range.name == name).copied()
    }

    fn number(&mut self, depth: u32) -> String {
        let inner = depth.saturating_sub(1);
        match self.form(depth, 5, 13) {
            0 => self.pick(&["0", "1", "2", "null"]).to_owned(),
            1 if let Some(alias) = self.rng.choice(&self.aliases) => (*alias).to_owned(),
            2 if let Some(range) = self.range() => self.pick(&range.numbers).to_owned(),
            3 if let Some(range) = self.range() => {
                format!("{}.{}", range.name, self.pick(&range.numbers))
            }
            1..=4 => format!("{}.{}", self.changed_row(), self.pick(&["id", "a", "b"])),
            5 => format!(
                "({} {} {})",
                self.number(inner),
                self.pick(&["+", "-", "*", "/", "%"]),
                self.number(inner)
            ),
            6 => format!("({})", self.test(inner)),
            7 => format!("({})", self.first_row(1, inner)),
            8 => self.select(|g, from, _| {
                format!("(select {} {from} where {})", g.aggregate(), g.test(inner))
            }),
            9 => format!("(select {})", self.number(inner)),
            10 => format!("coalesce({}, {})", self.number(inner), self.number(inner)),
            11 => format!("json_array_length({})", self.json(inner)),
            _ => format!("(select count(*) from json_each({}))", self.json(inner)),
        }
    }

    fn text(&mut self, depth: u32) -> String {
        let inner = depth.saturating_sub(1);
        match self.form(depth, 3, 9) {
            0 => self.pick(&["'a'", "'B'", "'b'"]).to_owned(),
            1 if let Some(range) = self.range() => format!("{}.s", range.name),
            1 | 2 => format!("{}.s", self.changed_row()),
            3 => format!("({} || '')", self.text(inner)),
            4 => format!("{}({})", self.pick(&["upper", "trim"]), self.text(inner)),
            5 => format!(
                "{}({}, {})",
                self.pick(&["max", "nullif", "coalesce"]),
                self.text(inner),
                self.text(inner)
            ),
            6 => format!("({} collate {})", self.text(inner), self.pick(&["nocase", "binary"])),
            7 => format!("cast({} as text)", self.text(inner)),
            _ => format!(
                "case when {} then {} else {} end",
                self.test(inner),
                self.text(inner),
                self.text(inner)
            ),
        }
    }

    /// Valid JSON or NULL, with or without the subtype that says so.
    fn json(&mut self, depth: u32) -> String {
        let inner = depth.saturating_sub(1);
        match self.form(depth, 3, 9) {
            0 => self.pick(&["NEW.j", "json(NEW.j)", "OLD.j -> '$.k'"]).to_owned(),
            1 => self.pick(&["json('true')", "'[1]'", "null"]).to_owned(),
            2 => "NEW.g".to_owned(),
            3 => format!("json_array({}, {})", self.json(inner), self.number(inner)),
            4 => format!("json_object('k', {})", self.json(inner)),
            5 => format!("coalesce({}, {})", self.json(inner), self.json(inner)),
            6 => format!("iif({}, {}, {})", self.test(inner), self.json(inner), self.json(inner)),
            // Whether a generated column's subtype leaves a subquery is up to SQLite's code generator.
            7 => format!("(select {})", self.json(inner).replace("NEW.g", "NEW.j")),
            _ => format!(
                "case when {} then {} else {} end",
                self.test(inner),
                self.json(inner),
                self.json(inner)
            ),
        }
    }

    fn test(&mut self, depth: u32) -> String {
        let inner = depth.saturating_sub(1);
        let comparator = self.pick(&["=", "<>", "<", ">=", "is", "is not"]);
        if self.mixes_types && self.rng.u32(..6) == 0 {
            let left = self.pick(&["NEW.id", "OLD.rowid", "NEW.a", "NEW.r", "OLD.n", "'2'"]);
            return match self.rng.u32(..4) {
                0 => format!("{left} {comparator} {}", self.number(inner)),
                1 => format!("{left} {comparator} cast({} as text)", self.number(inner)),
                2 => format!("{left} in (select {} from u)", self.pick(&["a", "a || ''"])),
                _ => self.selection(),
            };
        }
        match self.form(depth, 2, 11) {
            0 => format!("{} {comparator} {}", self.number(inner), self.number(inner)),
            1 | 2 => format!("{} {comparator} {}", self.text(depth.min(1)), self.text(inner)),
            3 => {
                format!("({} {} {})", self.test(inner), self.pick(&["and", "or"]), self.test(inner))
            }
            4 => format!(
                "{} {} ({})",
                self.number(inner),
                self.pick(&["in", "not in"]),
                self.ordered(1, inner)
            ),
            5 => self
                .select(|g, from, _| format!("exists (select 1 {from} where {})", g.test(inner))),
            6 => format!(
                "({}, {}) {comparator} ({})",
                self.number(0),
                self.number(0),
                self.first_row(2, inner)
            ),
            7 => format!("{} between {} and {}", self.text(inner), self.text(0), self.text(0)),
            8 => format!("{} in ({}, {})", self.text(inner), self.text(0), self.text(0)),
            9 => self.select(|g, from, name| {
                format!("{} in (select {name}.s {from})", g.changed_row().to_owned() + ".s")
            }),
            _ => format!("case {} when {} then 1 else 0 end", self.text(inner), self.text(inner)),
        }
    }
}
