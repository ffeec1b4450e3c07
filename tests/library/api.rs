//! Statements, parameters, errors and guards.

use ariel::chrono::{DateTime, Utc};
use ariel::rust_decimal::Decimal;
use ariel::{Database, ErrorKind, Money, OptionalExtension, RuleState, named_params, params};

use crate::support::{File, database, refusal, rows};

const LOGGED: &str =
    "create table t(id integer primary key, v); create table log(id integer primary key, v);
    insert into log values (100, 0);
    define rule twice on append t then do append log (v = t.v) append log (v = t.v) end";

#[test]
fn parameters_bind_in_our_commands_and_blocks_as_in_sql() {
    let db = database("create table t(a, b)");
    db.execute("append t (a = ?2, b = ?1)", ["x", "y"]).unwrap();
    db.execute("do append t (?, ?) insert into t values (?, ?1); end", [1, 2, 3]).unwrap();
    let block =
        "do update t set b = :new where a = :old; replace t (a = :new) where t.b = :new end";
    assert_eq!(db.execute(block, named_params! {":old": 1, ":new": 9}).unwrap(), 2);
    assert_eq!(rows(&db, "select * from t"), ["y x", "9 9", "3 1"]);
    let found = db.query_row("retrieve (n = t.a) where t.b = ?", [9], |row| row.get::<_, i64>("n"));
    assert_eq!(found.unwrap(), 9);
    assert!(db.execute("append t (?, ?)", [1]).is_err());
    assert!(db.execute("check rules", [1]).is_err());
}

#[test]
fn a_prepared_statement_follows_later_rules_triggers_and_columns() {
    let db = database(
        "create table t(v); create table u(v); create table copy(v); insert into u values (0)",
    );
    let mut insert = db.prepare("insert into t values (?1)").unwrap();
    let mut retrieve = db.prepare("retrieve (u.all)").unwrap();
    insert.execute([1]).unwrap();
    db.execute_batch("define rule positive if copy.v < 0 then abort").unwrap();
    insert.execute([-1]).unwrap();
    db.execute_batch(
        "create trigger c after insert on t begin insert into copy values (new.v); end",
    )
    .unwrap();
    assert_eq!(insert.execute([-2]).unwrap_err().rule(), Some("positive"));
    assert_eq!(
        db.prepare_cached("insert into t values (-3)").unwrap().execute([]).unwrap_err().rule(),
        Some("positive")
    );
    db.execute_batch("drop rule positive; alter table u add column w default 7").unwrap();
    db.prepare_cached("insert into t values (-3)").unwrap().execute([]).unwrap();
    assert_eq!(retrieve.query_row([], |row| row.get::<_, i64>("w")).unwrap(), 7);
    assert_eq!(rows(&db, "select v from t"), ["1", "-1", "-3"]);
}

#[test]
fn the_last_write_is_the_callers_whatever_rules_did() {
    let db = database(LOGGED);
    assert_eq!(db.execute("insert into t values (5, 0), (6, 0), (7, 0)", []).unwrap(), 3);
    assert_eq!((db.changes(), db.last_insert_rowid()), (3, 7));
    db.execute_batch("define rule more deferred on append t then append log (v = 1); begin; insert into t values (8, 0), (9, 0); commit").unwrap();
    assert_eq!(rows(&db, "select changes(), last_insert_rowid()"), ["2 9"]);
    db.execute_batch("delete from log where id = 100").unwrap();
    assert_eq!(rows(&db, "select changes()"), ["1"]);
}

#[test]
fn returning_gives_the_rows_as_written_and_rules_run_if_they_are_not_read() {
    let db =
        database("create table t(v); define rule double on append t then replace t (v = 2 * t.v)");
    let mut insert = db.prepare("insert into t values (1), (2), (3) returning v").unwrap();
    assert_eq!(insert.query_row([], |row| row.get::<_, i64>("v")).unwrap(), 1);
    assert_eq!(rows(&db, "select v from t"), ["2", "4", "6"]);
}

#[test]
fn an_abort_holds_the_rule_the_message_and_the_whole_rows() {
    let db = database(
        "create table dept(dno integer primary key, cap int); create table emp(name text, sal int, dno int, photo blob);
         insert into dept values (1, 10); insert into emp values ('Ann', 5, 1, zeroblob(9999)), ('Bob', 9, 1, x'01');
         define rule capped if emp.sal > dept.cap and emp.dno = dept.dno then abort 'over by ' || (emp.sal - dept.cap)",
    );
    let error = refusal(&db, "update dept set cap = 4", &["capped", "over by 1"]);
    let abort = error.abort().unwrap();
    assert_eq!(
        (abort.rule.as_str(), abort.message.as_deref(), abort.match_count),
        ("capped", Some("over by 1"), 2)
    );
    assert_eq!(
        abort.matches[0].to_string(),
        "emp(name = 'Ann', sal = 5, dno = 1), dept(dno = 1, cap = 4)"
    );
    assert_eq!(abort.matches[1].rows[0].get::<Vec<u8>>("photo").unwrap(), [1]);
}

#[test]
fn errors_have_their_line_and_column_in_the_script() {
    let db = database("create table t(größe)");
    for (script, wrong, line, column) in [
        ("select 1;\ndefine rule r\n  if t.größe > t.nope then abort", "t.nope", 3, 16),
        ("select 1; define rule r if t.größe > > 1 then abort", ">", 1, 38),
        ("define rule r on append t then\nappend nowhere (1)", "nowhere", 2, 8),
        ("do delete t;\n update t set größe = = 1; end", "=", 2, 23),
        ("\n\nselect nope from t", "nope", 3, 8),
        ("delete from t \0 where 0", "\0", 1, 15),
    ] {
        let span = refusal(&db, script, &[]).span().unwrap();
        assert_eq!(
            (&script[span.start..span.end], span.line, span.column),
            (wrong, line, column),
            "{script}"
        );
    }
    assert!(matches!(refusal(&db, "append", &[]).kind(), ErrorKind::Syntax(_)));
    assert_eq!(
        db.query_row("select 1 from t", [], |row| row.get::<_, i64>(0)).optional().unwrap(),
        None
    );
}

#[test]
fn guards_roll_back_unless_committed() {
    let mut db = database(LOGGED);
    db.transaction().unwrap().execute("insert into t values (1, 'dropped')", []).unwrap();
    let mut transaction = db.transaction().unwrap();
    let savepoint = transaction.savepoint().unwrap();
    savepoint.execute("insert into t values (2, 'undone')", []).unwrap();
    savepoint.rollback().unwrap();
    let savepoint = transaction.savepoint().unwrap();
    savepoint.execute("insert into t values (3, 'kept')", []).unwrap();
    savepoint.commit().unwrap();
    transaction.commit().unwrap();
    assert_eq!(rows(&db, "select v from log"), ["0", "kept", "kept"]);

    db.execute_batch("define rule never deferred on delete t then abort").unwrap();
    let savepoint = db.savepoint().unwrap();
    savepoint.execute("delete from t", []).unwrap();
    assert_eq!(savepoint.commit().unwrap_err().rule(), Some("never"));
    assert!(db.is_autocommit());
    assert_eq!(rows(&db, "select id from t"), ["3"]);
}

#[test]
fn a_closure_is_one_transition() {
    let db = database(LOGGED);
    let net_append =
        |db: &Database| db.execute_batch("insert into t values (1, 'a'); update t set v = 'b'");
    db.transition(net_append).unwrap();
    assert_eq!(rows(&db, "select v from log where id > 100"), ["b", "b"]);

    let carries_on = db.transition(|db| {
        db.execute("insert into t values (2, 'c'), (1, 'clash')", []).unwrap_err();
        Ok::<_, ariel::Error>(())
    });
    assert!(carries_on.unwrap_err().to_string().contains("failed half way"));
    assert!(db.transition(|db| db.execute_batch("insert into t values (3, 'd'); commit")).is_err());
    assert_eq!(rows(&db, "select count(*) from t"), ["1"]);
}

#[test]
fn a_rules_file_leaves_unchanged_rules_alone() {
    let file = File::new("create table t(v); create table log(what); insert into t values (1)");
    let script = |word: &str| {
        format!(
            "define rule a if t.v > 0 then append log ('a');\ndefine rule b in extra priority 2 if t.v > 0 then append log ('{word}');"
        )
    };
    file.open().load_rules(&script("b")).unwrap();
    file.open().load_rules(&script("b")).unwrap();
    let db = file.open();
    db.load_rules(&script("c")).unwrap();
    let error =
        db.load_rules(&format!("{}\ndefine rule bad if t.w then abort", script("d"))).unwrap_err();
    assert_eq!(error.span().unwrap().line, 3);
    assert_eq!(rows(&db, "select * from log"), ["a", "b", "c"]);
    let rule = &db.rules().unwrap()[1];
    assert_eq!(
        (rule.ruleset.as_str(), rule.priority, rule.state, rule.matches),
        ("extra", 2.0, RuleState::Active, 1)
    );
    assert_eq!(rule.text, "define rule b in extra priority 2 if t.v > 0 then append log ('c')");
}

#[test]
fn dates_and_decimals_bind_and_read_on_any_thread() {
    let db = database(
        "create table sale(at text, price decimal(10, 2)); create table gross(seconds, price decimal(10, 2));
         define event sale time at; define rule tax on append sale then append gross (timeof(sale), sale.price * 1.15)",
    );
    let at = DateTime::from_timestamp(1_900_000_000, 0).unwrap();
    let write = move || {
        db.execute("insert into sale values (?1, ?2)", params![at, Money(Decimal::new(1990, 2))])
            .map(|_| db)
    };
    let db = std::thread::spawn(write).join().unwrap().unwrap();
    let read = |row: &ariel::Row<'_>| {
        Ok((row.get::<_, DateTime<Utc>>(0)?, row.get::<_, i64>(1)?, row.get::<_, Money>(2)?.0))
    };
    let found = db.query_row("select at, seconds, gross.price from sale, gross", [], read).unwrap();
    assert_eq!(found, (at, 1_900_000_000, Decimal::new(22885, 3)));
    assert_eq!(rows(&db, "pragma foreign_keys"), ["1"]);
}

#[test]
fn explain_shows_memories_indexes_joins_and_the_modified_action() {
    let db = database(
        "create table emp(name, sal int, dno int, at); create table dept(dno integer primary key, name text); create table log(a);
         define event emp time at expire;
         define rule pay if emp.sal > 5 and emp.sal <= 9 and emp.dno = dept.dno and dept.name = 'Toy' then append log (emp.name);
         define rule one on delete emp then halt;
         define rule sums if (select sum(e.sal) from emp e where e.dno = dept.dno and e in last 60) > 9 then abort",
    );
    let shows = |rule: &str, wanted: &[&str]| {
        let lines = rows(&db, &format!("explain rule {rule}"));
        wanted.iter().for_each(|line| {
            assert!(lines.iter().any(|shown| shown.starts_with(line)), "{line} in {lines:#?}")
        });
    };
    shows(
        "pay",
        &[
            "memory emp stored: emp where emp.sal > 5 and emp.sal <= 9",
            "index emp closed interval on emp.sal",
            "memory dept virtual: dept where dept.name = 'Toy'",
            "index dept point on dept.name",
            "join emp emp -> dept (virtual, by dept.dno) where emp.dno = dept.dno -> P-node",
            "action 1 insert into \"main\".\"log\" select ariel_p.\"emp.name\" as \"name\" from ariel_pnode_",
        ],
    );
    shows("one", &["memory emp simple dynamic: on delete emp"]);
    shows(
        "sums",
        &[
            "derived subquery over emp aggregate sum(e.sal), grouped by e.dno",
            "event e rows of emp are kept for 60 seconds",
        ],
    );
    db.execute_batch("create materialized view staffed as select distinct dno from emp").unwrap();
    shows("staffed", &["derived staffed distinct rows of emp.dno"]);
    db.set_alpha_policy(ariel::AlphaPolicy::Stored);
    shows("pay", &["memory dept stored"]);
    db.set_alpha_policy(ariel::AlphaPolicy::Virtual);
    shows("pay", &["memory emp virtual"]);
}

#[test]
fn a_statement_that_ran_unwatched_is_seen_by_a_later_rule() {
    let db = database("create table t(v); create table log(what)");
    let mut insert = db.prepare("insert into t values (1), (2)").unwrap();
    let mut clear = db.prepare("delete from t").unwrap();
    let mut both = || [insert.execute([]).unwrap(), clear.execute([]).unwrap()];
    assert_eq!([both(), both()], [[2, 2]; 2]);
    db.execute_batch(
        "define rule came on append t then append log (t.v);
         define rule went on delete t then append log (-t.v)",
    )
    .unwrap();
    assert_eq!(both(), [2, 2]);
    assert_eq!(rows(&db, "select what from log"), ["1", "2", "-1", "-2"]);
}

#[test]
fn a_write_that_starts_to_give_rows_still_runs() {
    let db = database("create table t(v)");
    let mut insert = db.prepare("insert into t values (1)").unwrap();
    assert_eq!([insert.execute([]).unwrap(), insert.execute([]).unwrap()], [1, 1]);
    db.execute_batch("pragma count_changes = on").unwrap();
    assert_eq!([insert.execute([]).unwrap(), insert.execute([]).unwrap()], [1, 1]);
    assert_eq!(rows(&db, "delete from t"), ["4"]);
}

#[test]
fn a_rules_file_may_hold_every_form() {
    let file = File::new("create table t(v); create table log(what); insert into t values (1)");
    let script = |factor: i64| {
        format!(
            "create materialized view m as select sum(v) * {factor} as total from t;
             create index if not exists by_total on m(total);
             create rule r after insert or update on m begin insert into log values (new.total); end;
             create assertion small check (not exists (select * from m where total > 50));"
        )
    };
    for factor in [1, 1, 10] {
        let db = file.open();
        db.load_rules(&script(factor)).unwrap();
        db.execute("update t set v = v + 1", []).unwrap();
    }
    let db = file.open();
    assert_eq!(db.load_rules(&script(100)).unwrap_err().abort().unwrap().rule, "small");
    db.execute("update t set v = 5", []).unwrap();
    assert_eq!(rows(&db, "select what || '' from log"), ["2", "3", "40", "50"]);
}
