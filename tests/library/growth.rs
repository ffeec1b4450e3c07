//! A one-row write costs what it changes, on any connection, whatever the size of the tables.

use ariel::Database;

use crate::support::{File, cost_of, database, refusal, rows};

const SIZES: [u64; 2] = [1200, 4800];

/// State that is cheap to work out at the smaller size is read from the file at the larger.
const FILE_READS: u64 = 16;

/// Rows 1 to `{n}`, as `n(i)`.
const ROWS: &str = "with recursive n(i) as (select 1 union all select i + 1 from n where i < {n})";

/// `k` has a few values, `v` has each once, and no column has an index but the key.
const TABLES: &str = "create table t(id integer primary key, k int, v int, s text, parent int, due int);
    create table u(id integer primary key, x int, s text);
    {rows} insert into t select i, i % 3, i, 'S' || i, nullif(i / 8, 0), unixepoch() + 9999 + i from n;
    {rows} insert into u select i, i, 's' || i from n;";

/// Each leaves the tables as it found them, at their ends, where a running total changes nothing else.
const WRITES: &str = "insert into t values ({n} + 1, 1, {n} + 1, 'S5', 5, unixepoch() + 99999);
    update t set v = v + 1 where id = {n} + 1; insert into u values ({n} + 1, 5, 's7');
    update u set x = 6 where id = {n} + 1; delete from u where id = {n} + 1; delete from t where id = {n} + 1";

/// One for each construct that the manual calls incremental.
const QUERIES: &[&str] = &[
    "select t.id, u.id as b from t join u on t.v = u.x",
    "select t.id, u.id as b from t left join u on t.v = u.x",
    "select t.id, u.id as b from t join u on lower(t.s) = u.s",
    "select t.id, u.id as b from t join u on t.k = u.id % 3 and t.v = u.x",
    "with z as (select id, v from t where v >= 0) select z.id from z join u on z.v = u.x",
    "select u.id, g.n from (select v, count(*) as n from t group by v) g join u on g.v = u.x",
    "select t.id from t, u where u.x + 0 = 17 and t.id < 3 and t.v > 0",
    "select id from t where exists (select 1 from u where u.x = t.v)",
    "select id from t where v not in (select x from u where x is not null and x < 100) and id < 50",
    "select id, (select sum(x) from u where u.x = t.v) as total from t",
    "select id from u where id < 3 and exists (select 1 from t where t.v between u.x and u.x + 2)",
    "select a.id from t a join t b on a.k = b.k and a.id < b.id where a.v < b.v + 2 and b.v < a.v + 2",
    "select t.id, u.id as b from t join u on u.x between t.v and t.v + 1",
    "select t.id, u.id as b from t join u on t.v = u.x or t.parent = u.id",
    "select t.id, u.id as b from t left join u on u.x in (t.v, t.parent)",
    "select id from t where v > (select avg(v) from t)",
    "with g as (select avg(v) as mean from t) select id from g, t where v > mean",
    "select id from t join (select k, avg(v) as mean from t group by k) using (k) where v > mean",
    "select id from t a where not exists (select 1 from t b where b.k = a.k and b.v > a.v)",
    "select id from t a where not exists (select 1 from t b where b.k = a.k and (b.v, b.id) > (a.v, a.id))",
    "select id from t a where not exists
     (select 1 from t b where b.k = a.k and (b.v > a.v or b.v = a.v and b.id < a.id))",
    "select a.id from t a left join t b on b.k = a.k and b.v > a.v where b.id is null",
    "select id, (select min(v) from t b where b.k = a.k and b.v > a.v) as next from t a",
    "select id, (select s from t where t.v <= u.x order by t.v desc, s limit 1) as as_of from u",
    "select id from t a where exists (select 1 from t b where b.k = a.k and b.id != a.id)",
    "select id from t where (v, s) not in (select x, s from u)",
    "select distinct k from t",
    "select v from t union select x from u",
    "select v from t except select x from u",
    "select k, count(*) as n, sum(v) as s, avg(v) as a from t group by k",
    "select k, min(v) as low, max(v) as high from t group by k",
    "select k, count(distinct v) as n from t group by k",
    "select k, count(distinct v) as n, sum(distinct parent) as s, count(*) as m, max(v) as high from t group by k",
    "select v, group_concat(s order by id) as all_of from t group by v",
    "select id, v from t order by v desc limit 5",
    "select id from (select id, row_number() over (partition by k order by v desc) as r from t) where r <= 3",
    "select id, sum(v) over (order by id) as balance, max(v) over (order by id) as high from t",
    "select id, min(v) over (partition by k) as low, first_value(s) over (order by v) as first from t",
    "select id, min(v) filter (where s > 'S') over () as low from t",
    "select id, 1.0 * v / count(*) over () as share from t order by v limit 5",
    "select t.id, x, (select count(*) from t) as n from t left join u on u.id = t.parent order by v limit 5",
    "select id from (select t.id, row_number() over (partition by u.x % 2 order by v desc) as r
       from t left join u on u.id = t.parent) where r <= 3",
    "select id, v * 1.0 / sum(v) over (partition by parent) as share from t",
    "select id, dense_rank() over (partition by k order by v) as r, rank() over (partition by k order by v) as q from t",
    "select id, lag(v) over (order by id) as was, sum(v) over (order by id rows between 2 preceding and 1 following) as near from t",
    "select id, sum(v) over (partition by k order by v range 9 preceding) as recent from t",
    "select n.id from u, t n, t where n.k = u.x % 3 and t.k = n.k and t.v = u.id and n.parent = t.id",
    "select a.id from t a, t n, t b where n.k = a.k and b.v = a.id and n.parent = b.id",
    "select t.id, u.x from t join u on t.k = u.x % 3 and abs(t.v - u.x) < 3",
    "select id, (select count(*) from t b where b.k = a.k and b.v <= a.v and a.v - b.v < 9) as n from t a",
    "with recursive b(top, id) as (select parent, id from t where parent is not null
       union select top, t.id from b join t on t.parent = b.id) select * from b",
    "select t.id, u.x from t, json_each('[' || t.v || ']') j left join u on u.id = j.value",
    "select t.id, u.x from t join u on u.x in (select value from json_each(json_array(t.v)))",
    "select t.id from t, json_each(json_array(t.v)) j where j.value not in (select x from u)",
    "select a.id, u.x from t a join u on u.id in (select v from t b where b.parent = a.id)",
    "select id, (select sum(x) from u where id in (select v from t b where b.parent = a.id)) as s from t a",
    "select a.id, u.x from t a join u on u.id = (select max(v) from t b where b.parent = a.id)",
    "select a.id, u.x from t a join u on u.id in
       (select v from t b where b.id in (select v from t c where c.parent = a.id))",
    "select a.id, u.x from t a join u on u.x = a.v or u.id in (select v from t b where b.parent = a.id)",
    "select a.id, u.x from t a join u on u.id in (select v from t b where b.parent = a.id union select a.v)",
    "select a.id, u.x from t a join u on u.id = coalesce((select max(v) from t b where b.parent = a.id), a.v)",
    "select t.id, j.value from t, json_each('[' || t.v || ']') j",
    "select u.id from u join (select id, v from t where due > clock()) open on open.v = u.x",
    "select k, count(*) as n from t where due > clock() group by k",
];

const RULES: &[&str] = &[
    "define rule r if t.k and t.due <= clock() then update t set k = 0",
    "define rule r if unixepoch(t.due, 'unixepoch') <= clock() then delete t",
    "define rule r deferred if t.v = u.x and lower(t.s) = u.s and t.v < 0 then abort",
    "create assertion r check (not exists (select 1 from u where x < 0 and x not in (select v from t)))",
    "create table w(a, b); define rule r if new(t) then maintain w (t.k, t.v)",
    "define rule r on append t if t.v < (select v from t o where o.k = t.k and o.id < t.id order by o.id desc limit 1) then abort",
    "define rule r on append t if (select max(v) from t o where o.k = t.k) < 0 then abort",
    "create index tenant on t(k); define rule r on append t if (select sum(v) from t o where o.k = t.k) < 0 then abort",
    "define rule r on append t if t.v < (select max(v) from t o where o.k = t.k and o.id != t.id) then abort",
    "define rule r on append t if t.s = (select s from t o where k = t.k and id != t.id order by due desc, s) then abort",
    "define event t time due; define rule r if (select count(*) from t where t in last 1 hour and k = 7) > 5 then abort",
];

fn sized(text: &str, size: u64) -> String {
    text.replace("{rows}", ROWS).replace("{n}", &size.to_string())
}

/// The most that [`WRITES`] reads, from the first time on: on two connections in turn, and then on a new one.
fn most_reads(setup: &str, size: u64, check: impl Fn(&Database)) -> u64 {
    let file = File::new(&format!(
        "pragma journal_mode = memory; {}",
        sized(&[TABLES, setup].concat(), size)
    ));
    let (pool, writes) = ([file.open(), file.open()], sized(WRITES, size));
    let version = rows(&pool[0], "pragma schema_version");
    let reads =
        [&pool[0], &pool[1], &pool[0], &pool[1], &file.open()].map(|db| cost_of(db, &writes).reads);
    assert_eq!(rows(&pool[0], "pragma schema_version"), version, "a write changed the schema");
    pool[1].execute_batch(writes.rsplit_once("update u").unwrap().0).unwrap();
    check(&pool[0]);
    reads.into_iter().max().unwrap()
}

#[track_caller]
fn assert_flat(setup: &str, check: impl Fn(&Database)) {
    let [small, large] = SIZES.map(|size| most_reads(setup, size, &check));
    assert!(
        large <= small + small / 2 + FILE_READS && large < SIZES[0],
        "{small} reads, and then {large}, for {setup}"
    );
}

fn assert_views_flat(queries: impl Iterator<Item = &'static &'static str>) {
    for query in queries {
        // The stored text is another, and must lead to the same state in the file.
        assert_flat(&format!("create  or replace materialized view m as {query}"), |db| {
            let [mut kept, mut given] = ["select * from m", query].map(|query| rows(db, query));
            kept.sort();
            given.sort();
            assert!(kept == given, "the view differs from {query}");
        });
    }
}

#[test]
fn a_write_under_a_view_reads_no_more_of_larger_tables() {
    assert_views_flat(QUERIES.iter().step_by(2));
}

#[test]
fn nor_under_the_other_half_of_the_views() {
    assert_views_flat(QUERIES.iter().skip(1).step_by(2));
}

#[test]
fn nor_under_rules_and_deadlines() {
    for rule in RULES {
        assert_flat(rule, |db| assert_eq!(rows(db, "check rules"), [""; 0]));
    }
}

/// As an ORM's foreign keys have it, an index leads to a third of the table.
#[test]
fn nor_where_an_index_has_only_a_tenant() {
    for condition in [
        "select 1 from t a join t b on a.k = b.k and lower(a.s) = lower(b.s) where a.v = -b.v",
        "select 1 from t a join t b on a.k = b.k and abs(a.v - b.v) < 2 where a.due = -b.due",
        "select 1 from t group by k, v having count(*) > 2",
        "select 1 from t group by k, lower(s) having count(*) > 2",
        "select 1 from t a join t b on a.k = b.k and a.s < b.s and a.v < b.due and b.v < a.due",
    ] {
        let setup = format!(
            "update t set due = v where id > 0; create index tenant on t(k);
            create assertion r check (not exists ({condition}))"
        );
        assert_flat(&setup, |db| assert_eq!(rows(db, "check rules"), [""; 0]));
    }
}

/// SQLite would take the index on `gone` for the better one, with statistics or without.
#[test]
fn nor_where_a_filter_has_an_index_of_its_own() {
    let orm = "alter table t add column gone datetime; create index by_parent on t(parent);
        create index by_gone on t(gone); create index by_k_gone on t(k, gone);
        update t set gone = id where id % 4 = 0;";
    for (query, analysis) in [
        "select t.id, x from t left join u on u.id = t.parent where gone is null",
        "select id, (select sum(v) from t where parent = u.id and gone is null) from u",
        "select id from u where exists (select 1 from t where k = x % 3 and t.s = u.s collate nocase and gone is null)",
    ].iter().flat_map(|query| [(query, ""), (query, "analyze;")]) {
        let file = File::new(&sized(&format!("{TABLES} {orm} {analysis}"), SIZES[0]));
        let db = file.open();
        db.execute_batch(&format!("create materialized view m as {query}")).unwrap();
        let reads = cost_of(&file.open(), "insert into u values (-1, 7, 's')").reads;
        assert!(reads < 50, "{reads} reads under {query}");
    }
}

#[test]
fn a_recursion_that_has_grown_is_put_in_the_file() {
    let file = File::new(&sized(
        "create table t(id integer primary key, parent int);
        create materialized view m as with recursive p(id) as
          (select id from t where parent = 0 union all select t.id from t join p on parent = p.id) select * from p;
        {rows} insert into t select i, i / 5 from n",
        SIZES[0],
    ));
    assert!(cost_of(&file.open(), "insert into t values (null, 400)").reads < 50);
}

#[test]
fn nor_does_a_change_to_a_parent_that_stays_selected_join_its_rows() {
    let view = "create materialized view m as select t.id from t join u on u.id = t.k where x > 0";
    let db = database(&sized(&[TABLES, view].concat(), SIZES[0]));
    assert!(cost_of(&db, "update u set x = 9 where id = 1").reads < 5);
    db.execute_batch("update u set x = 0 where id = 1").unwrap();
    assert_eq!(rows(&db, "select count(*) from m"), ["400"]);
}

#[test]
fn groups_in_memory_come_to_be_held_if_an_index_has_only_a_tenant() {
    let db = database(&sized(TABLES, 12_000));
    db.execute_batch(
        "create index tenant on t(k);
        create materialized view m as select k, v, count(*) from t group by k, v",
    )
    .unwrap();
    let reads = |v| cost_of(&db, &format!("insert into t(k, v) values (1, -{v})")).reads;
    let all: Vec<_> = (0..30).map(reads).collect();
    assert!(all[0] > 1000 && all[29] < 10, "{all:?}");
}

/// An ORM sets every column of a row that it saves.
#[test]
fn a_change_to_what_is_not_read_joins_nothing() {
    let join = "select t.id from t join u on u.id = t.k where t.v < -u.x";
    for rule in [
        format!("create assertion r check (not exists ({join}))"),
        format!("create assertion r check (not exists ({join})) initially deferred"),
        format!("create materialized view m as {join}"),
    ] {
        let db = database(&sized(&[TABLES, &rule].concat(), SIZES[0]));
        let reads =
            |x| cost_of(&db, &format!("update u set s = s || '.', x = {x} where id = 1")).reads;
        assert_eq!([reads(1) < 5, reads(2) > 0], [true; 2], "{rule}");
    }
}

const BOOKINGS: &str = "create table booking(id integer primary key, room, starts, ends);
    create index booking_room on booking(room, starts);";

/// The ways in which people write that `a` and `b` overlap.
const OVERLAPS: [&str; 5] = [
    "a.starts < b.ends and b.starts < a.ends",
    "not (a.ends <= b.starts or b.ends <= a.starts)",
    "max(a.starts, b.starts) < min(a.ends, b.ends)",
    "(a.starts between b.starts and b.ends or b.starts between a.starts and a.ends)",
    "(b.ends is null or a.starts < b.ends) and (a.ends is null or b.starts < a.ends)",
];

const NO_OVERLAP: &str =
    "create assertion no_overlap check (not exists (select * from booking a join booking b
    on a.room = b.room and a.id < b.id where a.starts < b.ends and b.starts < a.ends))";

#[test]
fn nor_does_a_booking_in_the_middle_of_its_room() {
    for time in ["(#) * 10", "datetime((#) * 600, 'unixepoch')"] {
        let at = |slot: &str| time.replace('#', slot);
        let book =
            |from, to| format!("insert into booking values (null, 1, {}, {})", at(from), at(to));
        for size in SIZES {
            let rows =
                format!("insert into booking select i, 1, {}, {} from n", at("i"), at("i + 0.5"));
            let file =
                File::new(&sized(&format!("{BOOKINGS} {{rows}} {rows}; {NO_OVERLAP}"), size));
            for (from, to) in [("{n} / 2 + 0.5", "{n} / 2 + 1"), ("{n} - 0.5", "{n}"), ("0", "1")] {
                let reads = cost_of(&file.open(), &sized(&book(from, to), size)).reads;
                assert!(reads < 60, "{reads} reads from {from} among {size}");
            }
            for (from, to) in [("7.1", "7.2"), ("7.5", "8.1"), ("-5", "9999")] {
                refusal(&file.open(), &book(from, to), &["no_overlap"]);
            }
        }
    }
}

#[test]
fn nor_does_it_matter_how_an_overlap_is_written() {
    let rows = "{rows} insert into booking select i, 1, 10 * i, 10 * i + 5 from n";
    for (overlap, room) in OVERLAPS.iter().flat_map(|it| [(it, "a.room = b.room"), (it, "true")]) {
        let file = File::new(&sized(&format!("{BOOKINGS} {rows}"), SIZES[0]));
        let assertion = NO_OVERLAP.replace(OVERLAPS[0], overlap).replace("a.room = b.room", room);
        let reads = cost_of(&file.open(), &assertion).reads;
        assert!(reads < 60 * SIZES[0], "{reads} reads to define {assertion}");
        let reads = cost_of(&file.open(), "insert into booking values (null, 1, 6006, 6009)").reads;
        assert!(reads < 100, "{reads} reads under {assertion}");
        refusal(&file.open(), "insert into booking values (null, 1, 5004, 5007)", &["no_overlap"]);
    }
}

/// The index of the function's values is over all the rows, though the join reaches only some.
#[test]
fn a_function_is_not_blamed_for_rows_that_a_join_keeps_from_it() {
    let db = database(
        "create table kind(id integer primary key, is_json); create table doc(kind int, body);
        create table tag(name); insert into kind values (1, 1), (2, 0);
        create materialized view m as select name from doc join kind on kind.id = doc.kind and is_json,
          json_each(body -> 'tags') j join tag on name = j.value;
        insert into doc values (1, '{\"tags\": [7]}'), (2, 'plain text'); insert into tag values (7)",
    );
    assert_eq!(rows(&db, "select * from m"), ["7"]);
    refusal(&db, "update kind set is_json = 1", &["malformed JSON"]);
}

#[test]
fn an_index_of_overlaps_in_the_file_finds_what_sqlite_does() {
    let values = "null 0 1 -1 2 15 16 17 255 256 0.5 -1e300 1e300 9007199254740992 9007199254740993 '1x' '' 'a' 'A' 'ab' 'b' x'' x'00' x'ff'";
    let conditions = [
        "a.room = b.room and a.id < b.id and a.starts < b.ends and b.starts < a.ends",
        "a.starts between b.starts and b.ends",
        OVERLAPS[2],
        OVERLAPS[3],
        OVERLAPS[4],
        "abs(a.starts - b.ends) * 2 <= 2",
        "a.room = b.room and a.starts <= b.starts and (b.starts - a.starts) / -0.5 > -32",
        "a.starts - b.starts = 1",
        "a.id = b.id and a.ends = (select max(ends) from booking o where o.room = a.room and o.id != a.id + 1)",
        "a.id = b.id and a.starts < (select starts from booking o where o.id != a.id order by ends, id desc)",
        "a.room is b.room and a.starts <= b.starts and a.ends >= b.ends",
        "a.ends collate nocase >= b.starts and a.starts collate nocase <= b.ends",
    ];
    for (seed, condition) in (0..).zip(conditions) {
        let query =
            format!("select a.id as a, b.id as b from booking a join booking b on {condition}");
        let file = File::new(&format!("{BOOKINGS} create materialized view m as {query}"));
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..150 {
            let db = file.open();
            // The first probe then puts the rows in the file, where later connections read them.
            db.set_alpha_policy(ariel::AlphaPolicy::Stored);
            let mut value = || rng.choice(values.split(' ').collect::<Vec<_>>()).unwrap();
            let (starts, ends) = (value(), value());
            let (id, room) = (rng.u8(..40), rng.choice(["1", "1", "2", "null"]).unwrap());
            let write = format!("replace into booking values ({id}, {room}, {starts}, {ends})");
            db.execute_batch(&write).unwrap();
            let [kept, given] = ["select * from m", &query]
                .map(|query| rows(&db, &format!("{query} order by 1, 2")));
            assert_eq!(kept, given, "{condition}: {write}");
        }
        assert_ne!(rows(&file.open(), "select count(*) from ariel_cache"), ["0"], "{condition}");
    }
}

#[test]
fn a_range_frame_holds_what_sqlite_puts_in_it() {
    let values = "null null 0 1 1 2 3 5 -1 2.5 0.5 9223372036854775807 -9223372036854775808 'a' 'A' '1' x'00'";
    let frames = [
        "2 preceding",
        "between 1 following and 3 following",
        "between 3 preceding and 1 preceding",
    ];
    for (seed, order) in (0..).zip(["", "desc", "nulls last", "collate nocase desc nulls first"]) {
        let window = format!("partition by room order by starts {order}");
        let sums = frames.map(|frame| format!("sum(id) over ({window} range {frame})")).join(", ");
        let query = format!(
            "select id, {sums}, count(*) over ({window} rows 2 preceding) > 0 from booking"
        );
        let file = File::new(&format!("{BOOKINGS} create materialized view m as {query}"));
        let mut rng = fastrand::Rng::with_seed(seed);
        let db = file.open();
        // With none, the partitions are read from the file.
        db.set_memory_budget(if seed % 2 == 0 { 0 } else { 1 << 20 });
        for _ in 0..150 {
            let starts = rng.choice(values.split(' ').collect::<Vec<_>>()).unwrap();
            let (id, room) = (rng.u8(..40), rng.u8(..2));
            let write = format!("replace into booking values ({id}, {room}, {starts}, 0)");
            db.execute_batch(&write).unwrap();
            let [kept, given] =
                ["select * from m", &query].map(|query| rows(&db, &format!("{query} order by 1")));
            assert_eq!(kept, given, "{window}: {write}");
        }
    }
}

#[test]
fn taking_the_least_again_and_again_never_reads_the_whole_group() {
    let view = "create materialized view m as select k, min(v) as low from t group by k";
    let file = File::new(&sized(&[TABLES, view].concat(), SIZES[1]));
    for id in 1..=60 {
        let reads = cost_of(&file.open(), &format!("delete from t where id = {id}")).reads;
        assert!(reads < 100, "{reads} reads for row {id}");
    }
    assert_eq!(rows(&file.open(), "select low from m order by 1"), ["61", "62", "63"]);
}

/// Rows leave at the head of a queue, and the reads stay few however many have left.
#[test]
fn nor_does_a_queue_over_a_join_or_a_filter() {
    let from_join = "from t join u on u.id = t.v where not t.k is 7";
    for query in [
        "select id, v from t where s != 'done' order by v limit 3".to_owned(),
        "select k, min(v) as v from t where due > 0 group by k".to_owned(),
        format!("select t.id, v {from_join} order by v limit 3"),
        format!("select u.x % 2 as x, min(v) as v {from_join} group by 1"),
        "select u.id, min(v) as v from u join t on t.k = u.id and t.due > 0 group by 1".to_owned(),
        "select u.id, min(v) as v from u left join t on t.k = u.id and t.due > 0 group by 1"
            .to_owned(),
        "select t.id, v, x from t left join u on u.id = t.parent where due > 0 order by v limit 3"
            .to_owned(),
    ] {
        let view =
            format!("insert into u values (0, 0, ''); create materialized view m as {query}");
        let file = File::new(&sized(&[TABLES, &view].concat(), SIZES[1]));
        let pool = [file.open(), file.open()];
        // Otherwise so many probes would earn `u` a place in memory, and reading it would count.
        pool.iter().for_each(|db| db.set_alpha_policy(ariel::AlphaPolicy::Virtual));
        for id in 1..=600 {
            let take = format!("update t set s = 'done', due = 0, k = 7 where id = {id}");
            let reads = cost_of(&pool[id / 7 % 2], &take).reads;
            assert!(reads < 400, "{reads} reads for row {id} under {query}");
        }
        assert_eq!(rows(&pool[0], "select min(v) from m"), ["601"], "{query}");
    }
}

/// The file gets an index when the leading rows first run out.
#[test]
fn a_queue_in_an_order_that_sqlite_cannot_index_is_read_whole_once() {
    let joined = "with j as (select t.*, x from t left join u on u.id = t.parent)";
    for query in [
        "select id, v from t order by v + due limit 3".to_owned(),
        "select k, min(v * 2) / 2 as v from t group by k".to_owned(),
        "select t.id, v from t join u on u.id = t.v order by -v desc limit 3".to_owned(),
        "select sum(v) as v from t group by s order by 1 limit 3".to_owned(),
        format!("{joined} select id, v, x from j order by v limit 3"),
        format!("{joined} select min(v) as v from j"),
    ] {
        let view = format!("create materialized view m as {query}");
        let file = File::new(&sized(&[TABLES, &view].concat(), SIZES[1]));
        let take = |id| cost_of(&file.open(), &format!("delete from t where id = {id}")).reads;
        let costly: Vec<_> = (1..=200).filter(|id| take(*id) > 400).collect();
        assert_eq!(costly.len(), 1, "rows {costly:?} under {query}");
        assert_eq!(rows(&file.open(), "select min(v) from m"), ["201"], "{query}");
    }
}

#[test]
fn nor_does_a_least_value_that_all_the_rows_share() {
    let view = "update t set v = 7; create materialized view m as select min(v), max(v) from t";
    let file = File::new(&sized(&[TABLES, view].concat(), SIZES[1]));
    let pool = [file.open(), file.open()];
    for id in 1..=100 {
        let reads = cost_of(&pool[id % 2], &format!("delete from t where id = {id}")).reads;
        assert!(reads < 100, "{reads} reads for row {id}");
    }
    pool[0].execute_batch("update t set v = 8 where id = 200; delete from t where v = 7").unwrap();
    assert_eq!(rows(&pool[1], "select * from m"), ["8 8"]);
}

/// The `or` leads to one nation, but from there to all of its suppliers.
#[test]
fn a_plain_equality_is_followed_before_an_or() {
    let db = File::new(&sized(
        "create table nation(id integer primary key, name text);
        create table buyer(id integer primary key, nation int);
        create table seller(id integer primary key, nation int);
        create table sale(buyer int, seller int);
        insert into nation values (1, 'a'), (2, 'b');
        {rows} insert into seller select i, 2 from n;
        insert into sale values (1, 1);
        create materialized view m as select sale.* from nation x, nation y, buyer, seller, sale
        where buyer.nation = x.id and seller.nation = y.id and sale.buyer = buyer.id
        and sale.seller = seller.id and (x.name = 'a' and y.name = 'b' or x.name = 'b' and y.name = 'a')",
        SIZES[1],
    ));
    let reads = cost_of(&db.open(), "insert into buyer values (1, 1)").reads;
    assert!(reads < 50, "{reads} reads");
    assert_eq!(rows(&db.open(), "select * from m"), ["1 1"]);
}

#[test]
fn a_new_worker_takes_the_first_of_a_long_backlog() {
    let file = File::new(&sized(
        "create table job(id integer primary key, urgency int, worker text);
        create table worker(name text primary key, busy int default 0);
        {rows} insert into job(id, urgency) select i, i % 2 from n;
        define rule assign if job.worker is null and not worker.busy
        for each match order by job.urgency desc, job.id
        then do update job set worker = worker.name; update worker set busy = 1; end",
        SIZES[1],
    ));
    for worker in 1..=3 {
        let reads =
            cost_of(&file.open(), &format!("insert into worker values ({worker}, 0)")).reads;
        assert!(reads < 200, "{reads} reads");
    }
    file.open()
        .execute_batch(&sized("{rows} insert into worker select i + 3, 0 from n", 200))
        .unwrap();
    let taken = "select count(*), sum(id % 2), max(id) from job where worker is not null";
    assert_eq!(rows(&file.open(), taken), ["203 203 405"]);
}

#[test]
fn the_recipes_grow_about_as_their_rows_do() {
    let recipes = [
        (
            "create table seats(free int); create table request(rank int, seated int default 0);
            {rows} insert into request(rank) select i from n;
            define rule seat if seats.free > 0 and not request.seated for each match order by request.rank
            then do update request set seated = 1; update seats set free = free - 1; end",
            "insert into seats values ({n} - 1)",
            "select sum(seated) = {n} - 1 and max(rank * seated) = {n} - 1 from request",
        ),
        (
            "create table job(id integer primary key, worker text);
            create table worker(name text primary key, rate int, busy int default 0);
            define rule assign if job.worker is null and not worker.busy for each match order by job.id, worker.rate
            then do update job set worker = worker.name; update worker set busy = 1; end;
            {rows} insert into job(id) select i from n",
            "{rows} insert into worker(name, rate) select i, -i from n",
            "select sum(id + worker = {n} + 1) = {n} from job",
        ),
        (
            "create table seats(show integer primary key, free int); insert into seats values (0, {n}), (1, 9);
            create table request(show int, rank int, seated int default 0);
            define rule seat if seats.free > 0 and not request.seated and request.show = seats.show
            for each match order by request.rank
            then do update request set seated = 1; update seats set free = free - 1; end",
            "{rows} insert into request(show, rank) select i % 2, i from n",
            "select sum(seated) = {n} / 2 + 9 and max(rank * seated * show) = 17 from request",
        ),
        (
            "create table job(id integer primary key, skill int, worker int);
            create table worker(id integer primary key, skill int, busy int default 0);
            define rule assign if job.worker is null and not worker.busy and job.skill = worker.skill
            for each match order by job.id
            then do update job set worker = worker.id; update worker set busy = 1; end;
            {rows} insert into job(id, skill) select i, i % 3 from n",
            "{rows} insert into worker(id, skill) select i, i % 3 from n",
            "select sum(id = worker) = {n} from job",
        ),
        (
            "create table booking(id integer primary key, room text, starts int, ends int);
            create index booking_room on booking(room, starts);
            create assertion no_overlap check (not exists (select * from booking a join booking b
              on a.room = b.room and a.id < b.id where a.starts < b.ends and b.starts < a.ends))",
            "{rows} insert into booking select i, 'r' || (i % 2), i * 7919 % {n} * 10, i * 7919 % {n} * 10 + 5 from n",
            "select count(*) = {n} from booking",
        ),
    ];
    for (setup, load, is_right) in recipes {
        let [small, large] = [200, 1600].map(|size| {
            let db = database(&sized(setup, size));
            let cost = cost_of(&db, &sized(load, size));
            assert_eq!(rows(&db, &sized(is_right, size)), ["1"], "{setup}");
            cost.reads + cost.tokens
        });
        assert!(large < 12 * small, "{small}, and then {large}, for {setup}");
    }
}

#[test]
fn a_vacuum_or_an_unrelated_change_to_the_schema_has_no_view_compared() {
    let views = "create table other(x); create materialized view m as select k, sum(v) as s from t group by k";
    let file = File::new(&sized(&[TABLES, views].concat(), SIZES[0]));
    for change in [
        "vacuum",
        "create table a(x); create index a_x on a(x)",
        "drop table a",
        "create index t_s on t(s)",
    ] {
        file.plain().execute_batch(change).unwrap();
        assert!(cost_of(&file.open(), "select * from m").reads < 20, "{change}");
        assert!(
            cost_of(&file.open(), "update t set v = v + 1 where id = 1").reads < 20,
            "{change}"
        );
    }
    // The same text is there afterwards, but the guard was not.
    let plain = file.plain();
    let select = "select name, sql from sqlite_schema where type = 'trigger' and tbl_name = 't'";
    let mut triggers = plain.prepare(select).unwrap();
    let triggers = triggers.query_map([], |row| Ok((row.get(0)?, row.get(1)?))).unwrap();
    let triggers: Vec<(String, String)> = triggers.map(Result::unwrap).collect();
    let (name, sql) =
        triggers.iter().find(|(_, sql)| sql.to_lowercase().contains(" delete on")).unwrap();
    plain
        .execute_batch(&format!("drop trigger {name}; delete from t where id > 1; {sql}"))
        .unwrap();
    assert_eq!(rows(&file.open(), "select * from m"), ["1 5"]);
}

/// A refused write takes back whatever it has put in the file.
#[test]
fn no_refused_write_is_left_to_work_out_state() {
    let tables = "create table u(id integer primary key, mail text); create table doc(id text primary key, mail text);";
    let rule = "create assertion owned check (not exists (select 1 from doc
        where not exists (select 1 from u where lower(u.mail) = lower(doc.mail))));";
    let load =
        "{rows} insert into u select i, 'u' || i from n; insert into doc select id, mail from u;";
    for steps in [
        [rule, load, ""],
        [rule, &load.replace("select i,", "select iif(i = 5, 5, i * 7919 << 22),"), ""],
        [load, rule, "alter table doc add column note"],
        [load, rule, "analyze"],
        [load, rule, "vacuum; insert into u values (null, 'new')"],
    ] {
        let file = File::new(&sized(&[tables, &steps.concat()].concat(), SIZES[1]));
        let db = file.open();
        refusal(&db, "delete from u where id = 5", &["owned"]);
        assert!(db.work().rows_visited < 100, "{:?} after {steps:?}", db.work());
    }
}

#[test]
fn statistics_from_when_the_tables_were_small_mislead_one_write_at_most() {
    let file = File::new(&sized(
        "set clock manual at 0; create table o(id integer primary key, cap int);
        create table u(id integer primary key, org int); create table s(id integer primary key, u int, x int);
        define rule due if s.u = u.id and u.org = o.id and s.x + o.cap <= clock() then delete s;
        insert into o values (0, 9); insert into u values (0, 0); insert into s values (0, 0, 1); analyze;
        {rows} insert into o select i, 9 from n where i <= {n} / 60;
        {rows} insert into u select i, 1 + i / 60 from n; insert into s select id, id, 1 from u where id",
        4 * SIZES[1],
    ));
    // SQLite scans for the first, which so puts indexes of our own in the file.
    file.open().execute_batch("update o set cap = 10 where id = 6").unwrap();
    let reads = cost_of(&file.open(), "update o set cap = 10 where id = 7").reads;
    assert!(reads < SIZES[1], "{reads} reads");
}

#[test]
fn a_vacuum_has_a_view_of_rowids_compared() {
    let file = File::new(
        "create table t(v unique); insert into t values ('a'), ('b'); delete from t where v = 'a';
        create materialized view m as select rowid as r, v from t; vacuum",
    );
    assert_eq!(rows(&file.open(), "select * from m"), rows(&file.open(), "select rowid, v from t"));
}

#[test]
fn state_past_the_budget_moves_to_the_file_and_refuses_nothing() {
    let rerun = [
        "select k, v / 9 from t order by v limit (select count(*) - 5 from u)",
        "select a.k, u.s from (select k, v from t order by v limit (select 250)) a join u on u.x = a.v",
    ];
    for query in QUERIES.iter().chain(&rerun) {
        let db = database("");
        db.set_memory_budget(20_000);
        db.execute_batch(&sized(&format!("{TABLES} create materialized view m as {query}"), 300))
            .unwrap();
        db.execute_batch(
            "delete from t where id % 7 = 0; update t set v = v + 3 where id % 50 = 1",
        )
        .unwrap();
        let [mut kept, mut given] = ["select * from m", query].map(|query| rows(&db, query));
        kept.sort();
        given.sort();
        assert!(kept == given, "the view differs from {query}");
        assert!(db.work().stored_bytes <= 20_000, "{query}");
    }
}

/// Given any `exclude`, even `no others`, SQLite reads the whole frame for each row.
#[test]
fn a_frame_is_given_to_sqlite_with_no_exclusion_that_it_did_not_have() {
    let frame = "order by \"w\".\"id\" rows between current row and unbounded following";
    let db = database(&format!(
        "create table t(id); create table log(x);
        define rule r on append t then insert into log select sum(w.id) over ({frame}) from t w"
    ));
    let explained = rows(&db, "explain rule r").concat();
    assert!(explained.contains(&format!("({frame})")), "{explained}");
}

#[test]
fn a_long_window_is_given_a_few_rows_at_a_time() {
    let query = "select id, sum(v) over w as s, min(v) over w as low, dense_rank() over w as r, lead(v, 2) over (order by k, id) as next
        from t window w as (order by parent)";
    let file =
        File::new(&sized(&format!("{TABLES} create materialized view m as {query}"), 10_000));
    assert_eq!(
        rows(&file.open(), &format!("select count(*) from ({query} intersect select * from m)")),
        ["10000"]
    );
}

#[test]
fn what_would_take_too_much_is_refused_before_it_is_held() {
    let db = database(&sized(TABLES, 300));
    db.execute_batch("set limit rows 1000").unwrap();
    refusal(&db, "create materialized view m as select t.v, u.x from t, u", &["set limit rows"]);
    db.execute_batch(
        "set limit rows 2000000; set limit bytes 1000000; create table w(y);
        create materialized view m as select t.v, u.x, y from t, u, w",
    )
    .unwrap();
    refusal(&db, "insert into w values (1)", &["set limit bytes"]);
    assert_eq!(rows(&db, "select count(*) from w"), ["0"]);
}

#[test]
fn a_rule_that_keeps_setting_its_own_deadline_meets_the_limit_and_can_be_dropped() {
    let db = database(
        "set clock manual at 0; set limit depth 50; create table t(due);
        define rule r if t.due <= clock() then replace t(due = t.due + 0.000001); insert into t values (1)",
    );
    refusal(&db, "advance clock 1 hour", &["rule r", "limit"]);
    db.execute_batch("drop rule r; delete from t").unwrap();
    // One that keeps a slower pace is given every turn.
    db.execute_batch(
        "define rule r if t.due <= clock() then replace t(due = t.due + 1);
        insert into t values (clock() + 1); advance clock 200",
    )
    .unwrap();
    assert_eq!(db.rules().unwrap()[0].firings, 200);
}

#[test]
fn wide_views_and_many_full_joins_are_kept() {
    let columns: Vec<_> = (0..1200).map(|number| format!("c{number}")).collect();
    let db = database(&format!(
        "create table t({}); create materialized view m as select * from t; insert into t(c1) values (1), (2);
        delete from t where c1 = 1; update t set c2 = 3",
        columns.join(", ")
    ));
    assert_eq!(rows(&db, "select c1, c2 from m"), ["2 3"]);
    for joins in 3..=7 {
        let join = |number| format!(" full join f a{} on a{0}.id = a{number}.v", number + 1);
        let from: String = (0..joins).map(join).collect();
        let db = database(&format!(
            "create table f(id integer primary key, v); create materialized view m as select a0.v from f a0{from};
            insert into f values (1, 1)"
        ));
        assert_eq!(rows(&db, "select v from m"), ["1"]);
    }
}

#[test]
fn no_later_write_stores_a_large_derived_relation() {
    for query in [
        "select u.s, z.v from u join (select v from t union all select parent from t) z on z.v = u.x",
        "select u.s, z.id from u join (select id, parent, row_number() over (partition by parent order by v) as r
           from t) z on z.parent = u.x and r = 1",
    ] {
        let file =
            File::new(&sized(&format!("{TABLES} create materialized view m as {query}"), SIZES[1]));
        let db = file.open();
        for id in 1..=40 {
            let reads = cost_of(&db, &format!("update u set s = 'x' where id = {id}")).reads;
            assert!(reads < 100, "{reads} reads for row {id} under {query}");
        }
    }
}

#[test]
fn overlaps_are_found_among_more_rows_than_memory_holds() {
    let rows = "{rows} insert into booking select i, 1, 10 * i, 10 * i + 5 from n";
    let file = File::new(&sized(&format!("{BOOKINGS} {rows}"), SIZES[1]));
    let db = file.open();
    db.set_memory_budget(100_000);
    let reads = cost_of(&db, NO_OVERLAP).reads;
    assert!(reads < 60 * SIZES[1], "{reads} reads");
}

#[test]
fn an_index_of_ours_has_statistics_where_the_tables_others_do() {
    let join = "create materialized view m as select t.id from t join u on t.k = u.x";
    let file = File::new(&sized(&format!("{TABLES} analyze t; {join}"), 300));
    let statistics = "select tbl, stat from sqlite_stat1 where idx glob 'ariel_*'";
    assert_eq!(rows(&file.open(), statistics), ["t 300 100"]);
}
