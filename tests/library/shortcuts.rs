//! The ways in which a write skips work, each beside the way that skips none.

use ariel::Database;
use ariel::rusqlite::functions::FunctionFlags;

use crate::support::{File, cost_of, database, numbers, refusal, rows};

const TABLES: &str = "create table parent(id integer primary key);
    create table t(id integer primary key, code text collate nocase unique, v int check (v < 100), r real,
      body, parent references parent deferrable initially deferred);
    create index t_lower on t(lower(code)) where v > 0;
    create table bare(rowid, \"odd \"\"name\"); create table log(line); create table switch(is_on);
    create table counted(id integer primary key autoincrement, v);
    create table keyed(k primary key, v) without rowid; create table made(v, twice as (2 * v) stored);
    create virtual table words using fts5(line);
    insert into parent values (1); insert into switch values (0); insert into bare values (7, 'é'), (7, x'00');
    insert into t values (1, 'a', 1, 2, randomblob(20000), 1), (2, 'b', 2, 0.5, '', null), (3, 'c', 3, null, 1.0, 1);
    insert into keyed values (1, 1); insert into made values (1);
    alter table t add column late default 'then';
    create trigger heard after delete on log begin insert into counted(v) values (1); end;";

const ONE_ROW: &[&str] = &[
    "insert into t(id, code, v) values (4, 'd', 4)",
    "insert into t(id, parent) values (4, 99)",
    "update t set v = 9, code = 'z' where id = 1",
    "update t set body = 'short', late = 'now' where id = 1",
    "insert into t(id, v) values (2, 5) on conflict (id) do update set v = excluded.v",
    "update bare set \"odd \"\"name\" = 1 where oid = 2",
    "update t set id = 8 where id = 2",
    "delete from bare where oid = 1",
    "replace into bare(oid, rowid) values (2, 8)",
    "insert into log values ('one')",
];

const OTHERS: &[&str] = &[
    "update t set v = v + 1",
    "update t set id = id + 8",
    "delete from t where id = 1",
    "replace into t(id, code) values (1, 'B')",
    "delete from bare",
    "insert into counted(v) values (1)",
    "update keyed set v = 2 where k = 1",
    "update made set v = 2 where rowid = 1",
    "insert into words values ('one')",
    "insert into log values (own())",
];

fn contents(db: &Database) -> Vec<Vec<String>> {
    let mut queries = vec![
        "select id, code, v, quote(r), hex(body), typeof(body), parent, late from t",
        "select oid, rowid, quote(\"odd \"\"name\") from bare",
        "select line from words('one')",
        "pragma integrity_check",
    ];
    let whole = ["log", "switch", "counted", "keyed", "made", "sqlite_sequence"]
        .map(|table| format!("select * from {table}"));
    queries.extend(whole.iter().map(String::as_str));
    queries.into_iter().map(|query| rows(db, query)).collect()
}

/// Turning the switch runs the statements as a rule's, and then refuses if it was turned to 2.
fn switched(encoding: &str, statements: &str) -> Database {
    let db = database(&format!("pragma encoding = '{encoding}'; {TABLES}"));
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    db.create_scalar_function("own", 0, flags, |_| Ok(1)).unwrap();
    db.execute_batch(&format!(
        "create rule work after update on switch begin {statements}; end;
        define rule refuse if switch.is_on = 2 then abort"
    ))
    .unwrap();
    db
}

#[test]
fn a_refused_write_is_undone_whole_with_a_savepoint_or_without() {
    let many = vec!["insert into log values (1)"; 80].join("; ");
    for encoding in ["utf-8", "utf-16be"] {
        for (first, last) in ONE_ROW.iter().chain(OTHERS).zip(OTHERS.iter().chain(ONE_ROW)) {
            let update = "update t set v = v + 1 where id = 3";
            let several = format!("{update}; {first}; {update}; {last}");
            for statements in [*first, &several, &many] {
                let db = switched(encoding, statements);
                db.execute_batch("begin; insert into log values ('earlier')").unwrap();
                let before = contents(&db);
                let mut open = db.prepare("select id from t").unwrap();
                let mut open = open.query([]).unwrap();
                open.next().unwrap();
                refusal(&db, "update switch set is_on = 2 where rowid = 1", &["rule refuse"]);
                assert_eq!(open.next().unwrap().unwrap().get::<_, i64>(0).unwrap(), 2);
                drop(open);
                assert!(contents(&db) == before, "{statements}");
                db.execute_batch("commit").unwrap();
            }
        }
    }
}

#[test]
#[cfg(feature = "bundled")]
fn only_a_write_that_sqlite_reports_as_one_rows_goes_without_a_savepoint() {
    for (statements, expected) in [(ONE_ROW, 0), (OTHERS, 1)] {
        for statement in statements {
            let db = switched("utf-8", statement);
            db.execute_batch("begin").unwrap();
            let before = db.work().savepoints;
            db.execute_batch("update switch set is_on = 1 where rowid = 1").unwrap();
            assert_eq!(db.work().savepoints - before, expected, "{statement}");
        }
    }
}

const STAFF: &str = "create table emp(id integer primary key, sal int, note text, badge unique);
    create table log(line); insert into emp values (1, 10, 'a', 1), (2, 20, 'b', 2);";

#[test]
fn an_update_that_no_rule_can_notice_is_no_transition() {
    for (rule, notices) in [
        ("define rule r on replace emp (sal) then append log (emp.id)", false),
        ("define rule r if emp.sal > previous emp.sal then append log (emp.id)", false),
        ("create rule r after update of sal on emp begin insert into log values (1); end", false),
        ("create materialized view r as select sum(sal) from emp", false),
        ("define rule r on replace emp then append log (emp.id)", true),
        ("define rule r if emp.sal = 10 then append log (emp.id)", true),
        ("create rule r after update on emp begin insert into log values (1); end", true),
    ] {
        for value in ["'x'", "upper('x')"] {
            let db = database(&format!("{STAFF} {rule}; delete from log; begin"));
            let before = db.work().savepoints;
            db.execute_batch(&format!("update emp set note = {value}; commit")).unwrap();
            assert_eq!(db.work().savepoints > before, notices, "{rule}");
            assert_eq!(!rows(&db, "select * from log").is_empty(), notices, "{rule}");
        }
    }
}

#[test]
fn an_update_of_an_unread_column_is_judged_once_it_can_matter() {
    let file =
        File::new(&format!("{STAFF} define rule gone on delete emp then append log (emp.id)"));
    let db = file.open();
    let mut update = db.prepare("update or replace emp set note = ?1 where id = 1").unwrap();
    update.execute(["x"]).unwrap();
    file.plain().execute_batch("create table other(x)").unwrap();
    update.execute(["y"]).unwrap();
    file.plain().execute_batch("create unique index one_note on emp(note)").unwrap();
    update.execute(["b"]).unwrap();
    assert_eq!(rows(&db, "select * from log"), ["2"]);
    file.open()
        .execute_batch("drop index one_note; define rule no if emp.note = 'z' then abort")
        .unwrap();
    assert_eq!(update.execute(["z"]).unwrap_err().rule(), Some("no"));
}

#[test]
fn a_refusal_shows_a_joined_row_as_it_is_after_an_update_that_no_rule_noticed() {
    let db = database(&format!(
        "{STAFF} create table ask(emp); define rule r on append ask if ask.emp = emp.id and emp.sal = 30 then abort;
        insert into ask values (1); update emp set sal = 30 where id = 1; update emp set note = 'new' where id = 1"
    ));
    let error = refusal(&db, "insert into ask values (1)", &["rule r"]);
    assert!(format!("{:?}", error.abort().unwrap().matches).contains("new"), "{error:?}");
}

#[test]
fn a_lone_change_is_fused_with_its_firing_only_if_it_has_at_most_one() {
    const AUDIT: &str = "define rule a on replace emp (sal) then append log (emp.sal);";
    const ROW: &str =
        "create rule b after update on emp begin insert into log values (new.sal); end;";
    const RAISE: &str =
        "define rule c on replace emp (sal) if emp.sal < 13 then replace emp (sal = emp.sal + 1);";
    for (rules, filter, fused, log) in [
        (AUDIT, "id = 1", 1, "11"),
        (AUDIT, "true", 0, "11 21"),
        (ROW, "id = 1", 1, "11"),
        (&format!("{AUDIT} {ROW}"), "id = 1", 0, "11 11"),
        (&format!("{RAISE} define rule d if emp.sal = 13 then append log (0)"), "id = 1", 1, "0"),
        ("define rule e if emp.sal = 11 and emp.id = log.line then abort", "id = 1", 0, ""),
        (
            "define rule f if emp.sal = 11 and random() is not null then append log (1)",
            "id = 1",
            0,
            "1",
        ),
    ] {
        let db = database(&format!("{STAFF} {rules}"));
        let before = db.work().fused;
        db.execute_batch(&format!("update emp set sal = sal + 1 where {filter}")).unwrap();
        assert_eq!(db.work().fused - before, fused, "{rules}");
        assert_eq!(rows(&db, "select * from log").join(" "), log, "{rules}");
    }
}

fn joined(rules: usize) -> Database {
    let rule = |i: usize| {
        format!(
            "define rule r{i} if emp.dno = dept.dno and emp.sal between {i}0 and {i}9 and dept.open
             when {} then append log ({i}, emp.id, dept.dno);",
            ["matched", "unmatched"][i % 2]
        )
    };
    database(&format!(
        "create table dept(dno int, open int); create table emp(id integer primary key, dno int, sal int);
        create table log(rule, emp, dno); insert into dept {0} select i, 1 from n;
        insert into emp {0} select i, i / 2, i * 7 from n; {1} delete from log",
        numbers(20),
        (0..rules).map(rule).collect::<String>()
    ))
}

#[test]
fn rules_that_share_a_join_share_its_probe() {
    let [few, many] = [20, 2000].map(|rules| {
        let db = joined(rules);
        db.execute_batch("update dept set open = 2 where dno = 4").unwrap();
        let cost = cost_of(&db, "update dept set open = 3 where dno = 4");
        cost.reads + cost.rules
    });
    assert_eq!(few, many);
}

#[test]
fn a_shared_probe_wakes_every_rule_that_probing_alone_would_fire() {
    let [shared, traced] = [joined(16), joined(16)];
    traced.set_trace(|_| {});
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..400 {
        let write = |_| {
            let [a, b, sal] = [rng.u8(1..12), rng.u8(0..12), rng.u8(..160)];
            match rng.u8(..7) {
                0 => format!("update dept set dno = nullif({b}, 0) where dno = {a};"),
                1 => format!("update dept set open = {b} % 3 where dno <= {a};"),
                2 => format!("delete from dept where dno = {a}; delete from emp where dno = {a};"),
                3 | 4 => format!("insert into dept values ({a}, 1);"),
                5 => format!("replace into emp values ({a}, {b}, {sal});"),
                _ => format!("update emp set dno = {b} where dno = {a};"),
            }
        };
        let block = format!("delete from log; do {} end", (0..2).map(write).collect::<String>());
        let [fired, expected] = [&shared, &traced].map(|db| {
            db.execute_batch(&block).unwrap();
            rows(db, "select * from log order by 1, 2, 3")
        });
        assert_eq!(fired, expected, "{block}");
    }
    assert!(
        shared.work().firings > 100 && shared.work().rules_touched < traced.work().rules_touched
    );
}

#[test]
fn a_product_of_long_backlogs_fires_as_its_listed_matches_do() {
    for seed in 0..18 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let tie = [
            "true",
            "job.skill = worker.skill",
            "worker.skill = job.skill and job.done = worker.done",
        ];
        let order = ["job.v desc, worker.v", "worker.v % 3, job.v nulls last", "job.v + job.id"];
        let setup = format!(
            "create table job(id integer primary key, v, skill int, done default 0); create table log(job, worker);
            create table worker(id integer primary key, v, skill text, done default 0);
            insert into job(v, skill) {} select nullif(i * 37 % 23, 5), nullif(i % 4, 3) from n;
            define rule r if not job.done and not worker.done and {} for each match order by {}
            then do insert into log values (job.id, worker.id); update job set done = job.id % {} > 0;
              update worker set done = 1 where worker.id % 9 > 0 or job.id % 8 = 0;
              update job as other set skill = (skill + 1) % 3 where id = job.id + 1 and id % 5 = 0; end",
            numbers(300),
            tie[seed as usize / 6],
            order[seed as usize % 3],
            [1000, 2][seed as usize / 3 % 2],
        );
        let (file, listed) = (File::new(&setup), database(&setup));
        listed.set_trace(|_| {});
        for _ in 0..25 {
            let (id, count) = (rng.u16(1..300), rng.choice([1, 1, 2, 40]).unwrap());
            let write = match rng.u8(..4) {
                0 => format!("update job set done = 0, v = {count} where id % 7 = {id} % 7"),
                1 => format!("delete from job where id = {id}"),
                _ => format!(
                    "insert into worker(v, skill) {} select i * {id} % 7, (i + {id}) % 3 from n",
                    numbers(count)
                ),
            };
            let db = file.open();
            [&db, &listed].iter().for_each(|db| db.execute_batch(&write).unwrap());
            assert_eq!(
                rows(&db, "select * from log"),
                rows(&listed, "select * from log"),
                "{seed}"
            );
        }
        assert!(rows(&listed, "select * from log").len() > 70);
    }
}
