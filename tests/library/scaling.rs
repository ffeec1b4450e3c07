//! A change under top-k, recursion and windows costs what it affects, however many rows there are.

use ariel::Database;

use crate::support::{File, database, numbers, rows};

const FEW: usize = 1_000;
const MANY: usize = 100_000;

/// The tokens, look-ups and rows that some work takes.
fn effort(db: &Database, work: impl FnOnce()) -> u64 {
    let spent = || {
        let work = db.work();
        work.tokens + work.probes + work.rows_visited
    };
    let before = spent();
    work();
    spent() - before
}

fn effort_of(db: &Database, script: &str) -> u64 {
    effort(db, || db.execute_batch(script).unwrap())
}

/// Checks that `measure` gives the same small efforts beside few rows and many.
#[track_caller]
fn assert_flat<const N: usize>(measure: fn(usize) -> [u64; N]) {
    let few = measure(FEW);
    assert_eq!(measure(MANY), few);
    assert!(few.iter().all(|effort| (1..250).contains(effort)), "{few:?}");
}

#[test]
fn a_new_score_under_a_top_ten() {
    assert_flat(|count| {
        let db = database(&format!(
            "create table score(id integer primary key, game int, points int);
             insert into score {} select i, i % 2, i from n;
             create materialized view best as select id, points from score order by points desc limit 10;
             create materialized view best_of_each as select id from (
               select id, row_number() over (partition by game order by points desc) n from score)
             where n <= 10;
             insert into score values (-1, 0, 1000000)",
            numbers(count)
        ));
        let efforts = [
            effort_of(&db, "insert into score values (-2, 0, 5)"),
            effort_of(&db, "insert into score values (-3, 0, 2000000)"),
            effort_of(&db, "delete from score where id = -1"),
        ];
        assert_eq!(
            rows(&db, "select min(id), count(*), min(points) from best"),
            [format!("-3 10 {}", count - 8)]
        );
        efforts
    });
}

#[test]
fn a_new_connection_reads_a_top_ten_through_an_index() {
    assert_flat(|count| {
        let file = File::new(&format!(
            "create table score(id integer primary key, game int, points int);
             insert into score {} select i, i % 2, i from n;
             create index by_points on score(points); create index by_game on score(game, points);
             create materialized view best as select id from score order by points desc limit 10;
             create materialized view best_of_each as select id from (
               select id, rank() over (partition by game order by points desc) n from score)
             where n <= 3",
            numbers(count)
        ));
        let db = file.open();
        let effort = effort_of(&db, "insert into score values (-1, 0, 1000000)");
        assert_eq!(rows(&db, "select min(id), count(*) from best"), ["-1 10"]);
        assert_eq!(rows(&db, "select min(id), count(*) from best_of_each"), ["-1 6"]);
        [effort]
    });
}

/// A chain from 1 down to 5, beside `count` other nodes under 1.
fn tree(count: usize) -> String {
    format!(
        "create table node(id integer primary key, parent int);
         create index node_parent on node(parent);
         insert into node {} select i, case when i <= 5 then nullif(i - 1, 0) else 1 end from n;
         create view ancestry as with recursive up(above, below) as (
           select parent, id from node where parent is not null
           union select up.above, node.id from up join node on node.parent = up.below)
         select * from up;",
        numbers(count + 5)
    )
}

#[test]
fn a_leaf_of_a_closure_and_a_check_for_cycles() {
    assert_flat(|count| {
        let db = database(&format!(
            "{} create materialized view closure as select * from ancestry;
             create assertion no_cycles check (not exists (select 1 from ancestry where above = below));
             insert into node values (-1, 5); delete from node where id = -1",
            tree(count)
        ));
        let added = effort_of(&db, "insert into node values (-1, 5)");
        assert_eq!(
            rows(&db, "select above from closure where below = -1 order by 1"),
            ["1", "2", "3", "4", "5"]
        );
        let taken = effort_of(&db, "delete from node where id = -1");
        let moved = effort_of(&db, "update node set parent = 2 where id = 5");
        let refused = effort(&db, || {
            let error = db.execute_batch("update node set parent = 4 where id = 3").unwrap_err();
            assert_eq!(error.rule(), Some("no_cycles"));
        });
        // What the refused write did to the closure has been taken back, and not dropped.
        [added, taken, moved, refused, effort_of(&db, "insert into node values (-2, 4)")]
    });
}

#[test]
fn a_check_for_cycles_that_follows_only_the_changed_row() {
    assert_flat(|count| {
        let db = database(&format!(
            "{} define rule no_cycles on replace node (parent)
             if node.id in (with recursive up(id) as (
               select node.parent union select n.parent from up join node n using (id)) select id from up)
             then abort",
            tree(count)
        ));
        assert!(db.take_warnings().is_empty());
        let refused = effort(&db, || {
            drop(db.execute_batch("update node set parent = 5 where id = 2").unwrap_err())
        });
        [refused, effort_of(&db, "update node set parent = 2 where id = 5")]
    });
}

#[test]
fn a_row_appended_under_a_running_sum() {
    assert_flat(|count| {
        let db = database(&format!(
            "create table entry(id integer primary key, amount int);
             insert into entry {} select i, 1 from n;
             create materialized view balance as select id, sum(amount) over w so_far,
               row_number() over w n, lag(amount) over w before from entry window w as (order by id);
             insert into entry(amount) values (1)",
            numbers(count)
        ));
        let appended = effort_of(&db, "insert into entry(amount) values (7)");
        assert_eq!(rows(&db, "select max(so_far) from balance"), [(count + 8).to_string()]);
        [appended]
    });
}

#[test]
fn what_sqlite_runs_again_needs_no_upkeep_between_events() {
    let db = database(&format!(
        "create table t(v int); create table visit(n int); create table log(v int);
         insert into t {} select i from n;
         define rule show on append visit if top.v > 0
         from top in (select max(v) v from (select v from t order by v limit (select count(*) from log) + 2))
         then append log (top.v);
         insert into visit values (1)",
        numbers(FEW)
    ));
    // Its token.
    assert_eq!(effort_of(&db, "insert into t values (0)"), 1);
    db.execute_batch("delete from t where v = 2; insert into visit values (2)").unwrap();
    assert_eq!(rows(&db, "select v from log"), ["2", "3"]);
}

#[test]
fn a_join_in_every_arm_of_an_or_is_a_join() {
    let db = database(&format!(
        "create table a(id integer primary key, v int); create table b(a int, v int);
         insert into a {0} select i, i % 3 from n; insert into b {0} select i, i % 5 from n",
        numbers(FEW)
    ));
    let query = "select a.id from a, b where (a.id = b.a and a.v = 1) or (b.a = a.id and b.v = 2)";
    assert!(effort_of(&db, &format!("create materialized view m as {query}")) < 10 * FEW as u64);
    assert_eq!(rows(&db, "select * from m order by 1"), rows(&db, &format!("{query} order by 1")));
}

/// Items, of parts of which one in a hundred is rare.
fn items() -> Database {
    database(&format!(
        "create table part(id integer primary key, rare int); create table item(part int, size int);
         create index item_part on item(part);
         insert into part {} select i, i % 100 = 0 from n;
         insert into item {} select 1 + i % 200, i % 7 from n",
        numbers(200),
        numbers(20_000)
    ))
}

#[test]
fn a_whole_join_starts_where_it_reads_least() {
    let db = items();
    let define = "create materialized view m as select size from item, part where size > 1 and part = id and rare";
    assert!(effort_of(&db, define) < 2_000);
}

#[test]
fn a_group_that_no_row_asks_for_is_not_worked_out() {
    let db = items();
    let query =
        "select id from part where rare and (select avg(size) from item where part = id) > 5";
    db.execute_batch(&format!("create materialized view m as {query}")).unwrap();
    assert!(effort_of(&db, "insert into item values (7, 1000)") < 10);
    db.execute_batch("insert into item values (100, 1000); update part set rare = 1 where id = 7")
        .unwrap();
    assert_eq!(rows(&db, "select * from m order by 1"), ["7", "100"]);
    // Its last row leaves as the group changes.
    db.execute_batch("insert into item values (8, 1000)").unwrap();
    db.execute_batch(
        "do update part set rare = id = 8; delete from item where size = 1000 and part != 8; end",
    )
    .unwrap();
    assert_eq!(rows(&db, "select * from m"), ["8"]);
}

#[test]
fn many_small_groups_are_read_once_and_held_nowhere() {
    let file = File::new(&format!(
        "create table ord(id integer primary key); create table line(ord int, qty int);
         create index line_ord on line(ord);
         insert into ord {} select i from n;
         insert into line {} select (i + 1) / 2, iif(i = 14, 9, 1) from n",
        numbers(15_000),
        numbers(30_000)
    ));
    let db = file.open();
    let define = "create materialized view m as select id from ord
                  where id in (select ord from line group by ord having sum(qty) > 9)";
    // Each line and each group, but not each order.
    assert!(effort_of(&db, define) < 46_000);
    assert!(db.work().stored_bytes < 10_000);
    assert_eq!(rows(&db, "select count(*) < 10 from ariel_cache"), ["1"]);
    assert!(effort_of(&file.open(), "insert into line values (20, 8)") < 50);
    assert_eq!(rows(&db, "select * from m order by 1"), ["7", "20"]);
}
