//! Live queries on one connection: what they show, when they tell, and what they cost.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, SystemTime};

use ariel::{AlphaPolicy, Database, Live, named_params};

use crate::support::{Watched, cost_of, database, numbers, rows};

const NOTHING: [&str; 0] = [];

fn issues(projects: usize, each: usize) -> Database {
    database(&format!(
        "create table user(id integer primary key, name text);
         create table member(user int, project int, primary key (user, project));
         create index member_project on member(project);
         create table issue(id integer primary key, project int, owner int, modified int, note);
         create index issue_project on issue(project, modified);
         create index issue_owner on issue(owner);
         insert into user {users} select i, 'user ' || i from n;
         insert into member select id, id from user;
         insert into issue {all} select i, 1 + i % {projects}, 1 + i % {projects}, i, null from n",
        users = numbers(projects),
        all = numbers(projects * each),
    ))
}

fn runs(db: &Database, script: &str) -> u64 {
    let before = db.work().live_runs;
    db.execute_batch(script).unwrap();
    db.work().live_runs - before
}

#[test]
fn a_commit_is_told_once_with_its_net_difference() {
    let db = database("create table t(v, unread); insert into t(v) values (1), (2), (2)");
    let watched =
        Watched::new(&db, "select v from t where v < :most order by v", named_params! {":most": 9});
    assert_eq!(
        (watched.rows(), watched.heard()),
        (vec!["1".into(), "2".into(), "2".into()], vec![])
    );
    db.execute_batch(
        "begin; insert into t(v) values (3), (4); delete from t where v = 4 or rowid = 2",
    )
    .unwrap();
    assert_eq!(watched.heard(), NOTHING);
    db.execute_batch("commit").unwrap();
    assert_eq!(watched.heard(), ["+3 -2"]);
    let idle =
        "begin; delete from t; rollback; update t set unread = 1; insert into t(v) values (10)";
    assert_eq!((runs(&db, idle), watched.heard()), (0, vec![]));
    db.execute_batch("delete from t").unwrap();
    assert_eq!(watched.heard(), ["+ -1,2,3"]);
}

#[test]
fn a_change_of_order_alone_is_a_change() {
    for policy in [AlphaPolicy::Auto, AlphaPolicy::Stored] {
        let db = database(
            "create table t(name, rank); insert into t values ('a', 1), ('b', 2), ('c', 3)",
        );
        db.set_alpha_policy(policy);
        let watched = Watched::new(&db, "select name from t order by rank", []);
        db.execute_batch(
            "update t set rank = 2.5 where name = 'b'; update t set rank = 0 where name = 'c'",
        )
        .unwrap();
        assert_eq!(watched.heard(), ["+ -"]);
        assert_eq!(watched.rows(), ["c", "a", "b"]);
    }
}

#[test]
fn an_open_order_and_open_ties_stay_put() {
    for policy in [AlphaPolicy::Auto, AlphaPolicy::Stored] {
        let db = database(
            "create table t(name, rank); insert into t values ('c', 1), ('a', 1), ('b', 1)",
        );
        db.set_alpha_policy(policy);
        let queries = [
            "name from t",
            "name from t order by rank desc",
            "name from t order by rank desc limit 2",
        ];
        let all = queries.map(|query| Watched::new(&db, &format!("select {query}"), []));
        db.execute_batch("create index by_rank on t(rank, name); analyze; vacuum").unwrap();
        db.execute_batch("insert into t values ('z', 0); delete from t where name = 'z'").unwrap();
        assert_eq!(all.each_ref().map(|it| it.rows().concat()), ["cab", "cab", "ca"], "{policy:?}");
        assert_eq!(all.each_ref().map(|it| it.heard().len()), [2, 2, 0]);
        db.execute_batch("delete from t where name = 'a'").unwrap();
        assert_eq!(all[2].heard(), ["+b -a"]);
    }
}

#[test]
fn a_short_sorted_list_is_run_again_only_for_a_tie_or_for_the_next_row() {
    let db = database(
        "create table t(name, points); insert into t values ('a', 9), ('b', 7), ('c', 5), ('d', 3)",
    );
    let query = "select name, points from t where points > ? order by points desc limit ?";
    let watched = Watched::new(&db, query, [1.0, 3.0]);
    for (write, expected_runs, names) in [
        ("update t set points = 8 where name = 'd'", 0, "adb"),
        ("update t set points = 10 where name = 'd'", 0, "dab"),
        ("update t set name = 'e' where name = 'a'", 0, "deb"),
        ("insert into t values ('f', 2)", 0, "deb"),
        ("insert into t values ('g', 9)", 1, "deg"),
        ("delete from t where name in ('d', 'e', 'b', 'c')", 1, "gf"),
        ("update t set points = 1 where name = 'g'", 0, "f"),
    ] {
        assert_eq!(runs(&db, write), expected_runs, "{write}");
        assert_eq!(watched.rows().iter().map(|row| &row[..1]).collect::<String>(), names);
    }
}

#[test]
fn an_edited_list_is_what_sqlite_gives() {
    let db =
        database("create table t(id integer primary key, k int, v, r real, s text collate nocase)");
    let queries = [
        "select v, id from t where k = 1 order by v desc limit 4",
        "select r, s from t where k < 2 order by r nulls last, s desc limit 5",
        "select s, v from t where s like 'a%' or v > '1' order by s collate binary, v",
        "select s, id, r from t order by s, id desc limit 3",
        "select * from t where r between 1 and '20' order by v, id limit -1",
    ];
    let all = queries.map(|query| Watched::new(&db, query, []));
    let values = "null 1 1.0 2 2.5 3 4 5 6 7 8 9 10 20 30 '1' '3' 'a' 'A' 'ab' 'B' 'c' x'61'";
    let values: Vec<_> = values.split(' ').collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..600 {
        let mut write = || {
            let [v, r, s] = [(); 3].map(|()| rng.choice(&values).unwrap());
            let (id, k) = (rng.u8(..14), rng.u8(..3));
            match rng.u8(..6) {
                0 => format!("delete from t where id = {id}"),
                1 => format!("update t set k = {k} where id = {id}"),
                _ => format!("replace into t values ({id}, {k}, {v}, {r}, {s})"),
            }
        };
        let script = format!("{}; begin; {}; {}; commit", write(), write(), write());
        db.execute_batch(&script).unwrap();
        for (watched, query) in all.iter().zip(queries) {
            assert_eq!(watched.rows(), rows(&db, query), "{query} after {script}");
        }
    }
    assert!(db.work().live_edits > 1000, "{:?}", db.work());
}

#[test]
fn money_is_sqlites() {
    let db = database("create table t(amount decimal(10, 2)); insert into t values (0.1)");
    db.set_alpha_policy(AlphaPolicy::Stored);
    let query = "select sum(amount), max(amount) * 3 from t";
    let watched = Watched::new(&db, query, []);
    db.execute_batch("insert into t values (0.2)").unwrap();
    watched.explains("kept up");
    assert_eq!(watched.rows(), rows(&db, query));
    assert_eq!(watched.rows(), ["0.30000000000000004 0.6000000000000001"]);
}

#[test]
fn a_write_runs_only_the_queries_that_it_concerns() {
    let cases = [
        (
            "select id from issue where project = ? order by modified desc limit 5",
            "update issue set modified = 1e6 where id = 7",
        ),
        ("select id from issue where ?1 is null or project = ?1", "delete from issue where id = 7"),
        (
            "select name from issue join user on owner = user.id where project = ?",
            "update user set name = 'x' where id = 7",
        ),
        (
            "select name from issue left join user on owner = user.id where project = ?",
            "delete from user where id = 7",
        ),
        (
            "select id from issue where project in (select project from member where user = ?)",
            "delete from issue where id = 7",
        ),
        (
            "select * from (select project, count(*) from issue group by 1) where project = ?",
            "delete from issue where id = 7",
        ),
        (
            "select id from issue where id > ? * 4 order by id limit 4",
            "delete from issue where id = 50",
        ),
    ];
    for (query, write) in cases {
        let costs = [20, 200].map(|projects| {
            let db = issues(projects, 5);
            let all: Vec<_> =
                (1..=projects as i64).map(|project| Watched::new(&db, query, [project])).collect();
            let reached = || db.work().live_runs + db.work().live_edits;
            let before = reached();
            let cost = cost_of(&db, write);
            assert_eq!(all.iter().filter(|it| !it.heard().is_empty()).count(), 1, "{query}");
            (reached() - before, cost.selections)
        });
        assert!(costs[0].0 == 1 && costs[0] == costs[1], "{query}: {costs:?}");
    }
}

#[test]
fn a_costly_query_follows_a_write_at_the_cost_of_the_change() {
    let queries = [
        "select count(*), sum(modified) from issue",
        "select project, max(modified) from issue group by project",
        "select id from issue order by modified % 1000 desc, id limit 10",
        "select issue.id, name from issue join user on owner = user.id order by modified",
    ];
    for query in queries {
        let costs = [200, 2000].map(|each| {
            let db = issues(10, each);
            let watched = Watched::new(&db, query, []);
            db.execute_batch("insert into issue values (100000, 1, 1, 100999, null)").unwrap();
            let cost =
                cost_of(&db, "update issue set modified = 200999, owner = 2 where id = 100000");
            assert_eq!((watched.rows(), db.work().live_runs), (rows(&db, query), 1), "{query}");
            cost.reads
        });
        assert!(costs[1] <= costs[0] && costs[0] < 50, "{query}: {costs:?}");
    }
}

#[test]
fn a_query_that_grows_costly_is_taken_over() {
    let db = database("create table t(v)");
    let watched = Watched::new(&db, "select sum(v) from t", []);
    watched.explains("run again");
    db.execute_batch(&format!("insert into t {} select i from n", numbers(5000))).unwrap();
    assert_eq!(runs(&db, "insert into t values (1)"), 0);
    assert_eq!(watched.heard(), ["+12502500 -NULL", "+12502501 -12502500"]);
}

#[test]
fn a_full_text_query_runs_again_when_its_table_changes() {
    let db = database(
        "create table other(v); create table post(body);
         create virtual table search using fts5(body, content = '', columnsize = 0)",
    );
    let watched = Watched::new(&db, "select rowid from search where search match ?", ["fox"]);
    watched.explains("search: it is a virtual table");
    assert_eq!(runs(&db, "insert into other values (1)"), 0);
    db.execute_batch("begin; insert into search(rowid, body) values (4, 'a fox'); commit").unwrap();
    assert_eq!(watched.heard(), ["+4 -"]);
}

#[test]
fn temporary_tables_and_the_schema_can_be_followed() {
    let db = database("create table t(v); create temp table t(v)");
    let temporary = Watched::new(&db, "select count(*) from t", []);
    let names = Watched::new(&db, "select name from sqlite_schema", []);
    db.execute_batch("insert into t values (1); create table u(v)").unwrap();
    assert_eq!([temporary.heard(), names.heard()], [["+1 -0"], ["+u -"]]);
}

#[test]
fn a_schema_change_is_followed_or_ends_the_query() {
    let db = database("create table t(a, b); insert into t values (1, 2)");
    let [star, named] =
        ["select * from t", "select b from t"].map(|query| Watched::new(&db, query, []));
    db.execute_batch("alter table t drop column b").unwrap();
    assert_eq!([star.heard(), named.heard()], [["+1 -1 2"], ["no such column: b"]]);
    assert_eq!(star.live.rows().column_names(), ["a"]);
    db.execute_batch("alter table t add column b; delete from t").unwrap();
    assert!(star.live.is_open() && !named.live.is_open() && named.heard().is_empty());
}

#[test]
fn a_query_that_fails_on_a_row_ends_alone_and_refuses_no_write() {
    for policy in [AlphaPolicy::Auto, AlphaPolicy::Stored] {
        let db = database("create table t(v)");
        db.set_alpha_policy(policy);
        let [json, count] = ["select max(v ->> 'a') from t", "select count(*) from t"]
            .map(|it| Watched::new(&db, it, []));
        db.execute_batch("insert into t values ('{')").unwrap();
        assert_eq!([json.heard(), count.heard()], [["malformed JSON"], ["+1 -0"]]);
    }
}

#[test]
fn only_one_select_can_be_live() {
    let db = database("create table t(v)");
    let refusal = |sql, values: &[i64]| {
        db.live(sql, ariel::params_from_iter(values), drop).unwrap_err().to_string()
    };
    for sql in ["delete from t returning v", "pragma user_version", "", "begin", "explain select 1"]
    {
        assert_eq!(refusal(sql, &[]), "only a select can be a live query");
    }
    assert!(refusal("select w from t", &[]).contains("no such column: w"));
    assert!(refusal("select ?", &[]).contains("Wrong number of parameters"));
    assert!(refusal("select 1", &[1]).contains("Wrong number of parameters"));
    assert!(db.live("select 1; select 2", [], drop).is_err());
}

#[test]
fn a_query_opened_in_a_transaction_is_put_right_when_that_ends() {
    let db = database("create table t(v); begin; insert into t values (1)");
    let watched = Watched::new(&db, "select v from t", []);
    assert_eq!(watched.rows(), ["1"]);
    db.execute_batch("rollback").unwrap();
    assert_eq!(watched.heard(), ["+ -1"]);
}

#[test]
fn every_result_is_shown_first_and_a_callback_harms_no_other() {
    let db = database("create table t(v)");
    let later: Arc<Mutex<Vec<Live>>> = Arc::default();
    let (seen, heard) = mpsc::channel();
    let (others, closed) = (Arc::clone(&later), seen.clone());
    let first = move |_| {
        seen.send(others.lock().unwrap().remove(0).rows().len()).unwrap();
        panic!("the callback fails");
    };
    let _first = db.live("select v from t", [], first).unwrap();
    later
        .lock()
        .unwrap()
        .push(db.live("select v from t", [], move |_| closed.send(99).unwrap()).unwrap());
    let last = Watched::new(&db, "select v from t", []);
    db.execute_batch("insert into t values (1)").unwrap();
    assert_eq!((heard.try_iter().collect(), last.heard()), (vec![1], vec!["+1 -".to_owned()]));
}

#[test]
fn the_clock_is_a_deadline() {
    let db = database(
        "set clock manual at 100; create table lease(name, expires int);
         insert into lease values ('a', 110), ('b', 120); create virtual table words using fts5(w)",
    );
    let timed = Watched::new(&db, "select name from lease where expires > clock() + ?", [1]);
    let polled = Watched::new(&db, "select min(expires - clock()) from lease", []);
    timed.explains("from its deadlines");
    db.execute_batch(
        "advance clock 8; advance clock 1; insert into lease values ('c', 130); advance clock 20",
    )
    .unwrap();
    assert_eq!(timed.heard(), ["+ -a", "+c -", "+ -b,c"]);
    assert_eq!(polled.heard(), ["+2 -10", "+1 -2", "+-19 -1"]);
    timed.explains("when it was opened");
}

#[test]
fn the_system_clock_is_met_by_tick() {
    let db = database("create table lease(expires int); insert into lease values (60)");
    let seconds = Arc::new(AtomicU64::new(50));
    let source = Arc::clone(&seconds);
    db.set_clock_source(move || {
        SystemTime::UNIX_EPOCH + Duration::from_secs(source.load(Ordering::Relaxed))
    });
    let watched = Watched::new(&db, "select count(*) from lease where clock() <= expires", []);
    assert_eq!(db.next_deadline().unwrap().map(|wait| wait.as_secs()), Some(10));
    seconds.store(61, Ordering::Relaxed);
    db.tick().unwrap();
    assert_eq!((watched.heard(), db.next_deadline().unwrap()), (vec!["+0 -1".to_owned()], None));
}

#[test]
fn a_query_of_the_time_of_day_is_run_each_second() {
    let db = database("create table t(due)");
    db.execute_batch("insert into t values (unixepoch('subsec') + 0.5)").unwrap();
    let watched =
        Watched::new(&db, "select count(*) from t where due > unixepoch(?, 'subsec')", ["now"]);
    watched.explains("each second");
    assert!(watched.rows() == ["0"] || db.wait(Duration::from_secs(30)).unwrap());
    assert_eq!(watched.rows(), ["0"]);
}

#[test]
fn a_group_never_shows_a_number_that_has_left_it() {
    let db = database("create table t(v); insert into t values (1), (5)");
    db.set_alpha_policy(AlphaPolicy::Stored);
    let queries = [
        "select distinct typeof(v), v from (select distinct v from t) order by v",
        "select v / 2, count(*) from t group by v order by v",
        "select typeof(sum(distinct v)) from t",
        "select typeof(v) from (select v from t union select 5) order by v",
    ];
    let all = queries.map(|query| Watched::new(&db, query, []));
    for write in [
        "update t set v = 1.0 where v = 1",
        "insert into t values (1); delete from t where rowid = 1",
        "insert into t values (1.0)",
        "delete from t where v = 1 and typeof(v) = 'integer'",
    ] {
        db.execute_batch(write).unwrap();
        for (watched, query) in all.iter().zip(queries) {
            assert_eq!(watched.rows(), rows(&db, query), "{query} after {write}");
        }
    }
}

#[test]
fn a_renamed_column_replaces_every_row() {
    let db = database("create table t(a); insert into t values (1), (2)");
    let (sender, edits) = mpsc::channel();
    let count = move |change: ariel::Result<ariel::LiveChange>| {
        sender.send(change.unwrap().edits().count()).unwrap();
    };
    let live = db.live("select * from t", [], count).unwrap();
    db.execute_batch("alter table t rename a to b").unwrap();
    assert_eq!(live.rows().column_names(), ["b"]);
    assert_eq!(Vec::from_iter(edits.try_iter()), [4]);
}
