//! `guard follow`: rules run on other programs' net changes, once.

use ariel::rusqlite::functions::FunctionFlags;
use ariel::{Database, Notice};

use crate::support::{File, cost_of, numbers, refusal, rows};

fn audited(table: &str) -> File {
    File::new(&format!(
        "{table};
insert into t(id, code, v) values (1, 'a', 1), (2, 'b', 2), (3, 'c', 3);
create table log(line);
create rule audit after insert or update or delete on t begin
insert into log values (concat(old.id, old.code, old.v, '>', new.id, new.code, new.v));
end;
guard follow"
    ))
}

/// What rules hear of another program's `writes`.
#[track_caller]
fn heard(file: &File, writes: &str) -> Vec<String> {
    file.plain().execute_batch(writes).unwrap();
    let db = file.open();
    let notices = db.subscribe();
    db.execute_batch("tick; tick").unwrap();
    file.open().execute_batch("tick").unwrap();
    assert!(notices.try_recv().is_err());
    assert_eq!(rows(&db, "select count(*) from ariel_change"), ["0"]);
    let lines = rows(&db, "select line from log order by line");
    db.execute_batch("delete from log").unwrap();
    lines
}

const TABLES: [&str; 4] = [
    "create table t(id integer primary key, code text unique, v)",
    "create table t(id int primary key, code text unique collate nocase, v)",
    "create table t(id int primary key, code text unique, v) without rowid",
    "create table t(id integer primary key, code text, v, twice as (2 * v)); create unique index i on t(lower(code) desc) where v >= 0",
];

#[test]
fn rules_hear_the_net_change_with_the_rows_that_replace_displaced() {
    let cases: [(&str, &[&str]); 10] = [
        ("insert into t values (4, 'd', 4); update t set v = 5 where id = 4", &[">4d5"]),
        ("update t set v = 9; update t set v = id where id > 1", &["1a1>1a9"]),
        ("insert into t values (4, 'd', 4); delete from t where id > 2", &["3c3>"]),
        ("replace into t values (1, 'b', 7)", &["1a1>", "2b2>", ">1b7"]),
        ("replace into t values (1, 'a', 1)", &["1a1>", ">1a1"]),
        ("update or replace t set code = 'c' where id = 1", &["1a1>1c1", "3c3>"]),
        (
            "insert or ignore into t values (1, 'b', 7); insert into t values (2, 'z', 0) on conflict do update set v = 8",
            &["2b2>2b8"],
        ),
        (
            "update t set id = 9 where id = 1; update t set id = 1 where id = 2; update t set id = 2 where id = 9",
            &["1a1>2a1", "2b2>1b2"],
        ),
        ("delete from t where id = 3; insert into t values (3, 'c', 3)", &["3c3>", ">3c3"]),
        ("begin; delete from t; rollback", &[]),
    ];
    for table in TABLES {
        for recursive in ["off", "on"] {
            for (writes, expected) in cases {
                let writes = format!("pragma recursive_triggers = {recursive}; {writes}");
                assert_eq!(heard(&audited(table), &writes), expected, "{table}\n{writes}");
            }
        }
    }
}

#[test]
fn a_row_that_is_replaced_under_a_new_key_is_heard_as_changed() {
    let moved = "update t set id = 7 where id = 1; replace into t(id, code, v) values (7, 'x', 5)";
    let moved_again = format!(
        "{moved}; update t set id = 8 where id = 7; replace into t(id, code, v) values (8, 'y', 6)"
    );
    for table in TABLES {
        for recursive in ["off", "on"] {
            for (writes, expected) in [(moved, "1 7"), (&moved_again, "1 8")] {
                let file = audited(table);
                let rule = "drop rule audit;
define rule moves on replace t then append log (previous t.id || ' ' || t.id)";
                file.open().execute_batch(rule).unwrap();
                let writes = format!("pragma recursive_triggers = {recursive}; {writes}");
                assert_eq!(heard(&file, &writes), [expected], "{table}\n{writes}");
            }
        }
    }
}

#[test]
fn a_trigger_of_the_users_that_runs_before_ours_confuses_nothing() {
    let file = audited(TABLES[0]);
    let trigger = "create temp trigger touch after insert on t begin update t set v = v + 1 where id = new.id; end";
    assert_eq!(
        heard(
            &file,
            &format!(
                "{trigger}; insert into t values (4, 'd', 4); replace into t values (1, 'a', 6)"
            )
        ),
        ["1a1>", ">1a7", ">4d5"]
    );
}

#[test]
fn the_log_follows_the_schema() {
    let file = audited(TABLES[0]);
    file.open().execute_batch("alter table t add column extra; alter table t add column more; alter table t drop column extra").unwrap();
    assert_eq!(heard(&file, "update t set more = 1 where id = 1"), ["1a1>1a1"]);
    assert_eq!(
        heard(&file, "update t set v = 7 where id = 1; create unique index by_v on t(v); vacuum"),
        ["1a1>1a7"]
    );
    assert_eq!(heard(&file, "replace into t values (4, 'd', 7, 0)"), ["1a7>", ">4d7"]);
    let db = file.open();
    db.execute_batch("guard off").unwrap();
    assert_eq!(
        rows(
            &db,
            "select name from sqlite_schema where type = 'trigger' and sql like '%ariel_change%'"
        ),
        [""; 0]
    );
    assert_eq!(heard(&file, "update t set v = 8 where id = 4"), [""; 0]);
}

#[test]
fn our_own_writes_are_not_logged_and_come_after_the_others() {
    let file = audited(TABLES[0]);
    file.plain().execute_batch("update t set v = 5 where id = 1").unwrap();
    let db = file.open();
    db.execute_batch("begin; update t set v = 6 where id = 1; rollback").unwrap();
    assert!(db.execute_batch("insert into t values (1, 'a', 1)").is_err());
    db.execute_batch("update t set v = 7 where id = 1; tick").unwrap();
    assert_eq!(rows(&db, "select line from log"), ["1a1>1a5", "1a5>1a7"]);
}

#[test]
fn a_check_cannot_refuse_what_is_committed_and_the_other_rules_still_run() {
    let file = audited(TABLES[0]);
    let db = file.open();
    db.execute_batch(
        "create table strict(v not null);
create assertion small check (not exists (select 1 from t where v > 10)) initially deferred;
create rule rising after update on t when new.v < old.v begin select raise(abort, 'fell'); end;
create rule failing after update on t begin insert into strict values (null); end",
    )
    .unwrap();
    file.plain()
        .execute_batch("update t set v = 11 where id = 1; update t set v = 0 where id = 2")
        .unwrap();
    let notices = db.subscribe();
    db.execute_batch("tick").unwrap();
    let spell = |notice| match notice {
        Notice::Violation(error) => format!("violated {}", error.abort().unwrap().rule),
        Notice::CatchUpFailure(error) => format!("failed {}", error.rule().unwrap()),
        other => panic!("{other:?}"),
    };
    assert_eq!(
        notices.try_iter().map(spell).collect::<Vec<_>>(),
        ["violated rising", "violated small", "failed failing"]
    );
    assert_eq!(rows(&db, "select line from log"), ["1a1>1a11", "2b2>2b0"]);
    assert_eq!(rows(&file.open(), "check rules"), ["small 1", "rising 1", "failing 2"]);
    db.execute_batch("activate rule rising; drop rule failing; delete from t where id = 1")
        .unwrap();
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn a_broken_assertion_refuses_only_changes_to_what_it_reads() {
    for from in ["t where v < 0", "t join u on u.id = t.id where v < u.least"] {
        // The rule has the other columns heard.
        let file = File::new(&format!(
            "create table t(id integer primary key, v, note); create table u(id integer primary key, least);
            insert into u values (1, 0); create assertion sound check (not exists (select * from {from}));
            define rule other if t.note = 'x' then abort; guard follow"
        ));
        file.plain().execute_batch("insert into t values (1, -1, '')").unwrap();
        let db = file.open();
        db.execute_batch("update t set note = 'seen', v = v").unwrap();
        refusal(&db, "update t set v = -2", &["sound"]);
    }
}

#[test]
fn following_costs_what_the_other_program_changed() {
    let file = File::new(&format!(
        "create table t(g, v); insert into t {} select i % 10, i from n;
create materialized view sums as select g, sum(v) from t group by g; guard follow",
        numbers(5_000)
    ));
    file.plain()
        .execute_batch("insert into t values (1, 1); delete from t where rowid = 2")
        .unwrap();
    let db = file.open();
    assert!(cost_of(&db, "tick").reads < 50);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
    file.plain().execute_batch("delete from sums where g = 4").unwrap();
    db.execute_batch("tick").unwrap();
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn events_that_another_program_appends_are_stamped_and_meet_their_deadlines() {
    let file = File::new(
"set clock manual at 100;
create table ask(id integer primary key, at); create table answer(ask, at); create table late(id);
define event ask time at; define event answer time at;
define rule overdue if not exists (select 1 from answer a where a.ask = ask.id and a after[0, 5] ask) then append late (ask.id);
guard follow",
);
    file.plain()
        .execute_batch("insert into ask(id) values (1), (2); insert into answer(ask) values (1)")
        .unwrap();
    let db = file.open();
    db.execute_batch("advance clock 10").unwrap();
    assert_eq!(rows(&db, "select id, (select min(at) from ask) from late"), ["2 100"]);
}

#[test]
fn another_program_may_add_rename_and_reorder_columns_while_its_changes_wait() {
    let writes = "update t set v = 7 where id = 1; delete from t where id = 2";
    let alterations = [
        "alter table t add column extra default 5",
        "alter table t add column extra; update t set extra = 1 where id = 1",
        "alter table t rename column spare to other",
    ];
    for alteration in alterations {
        for script in [format!("{writes}; {alteration}"), format!("{alteration}; {writes}")] {
            let file = audited(TABLES[0]);
            file.open().execute_batch("alter table t add column spare default 3").unwrap();
            let script = format!("{script}; update t set v = v where id = 3");
            assert_eq!(heard(&file, &script), ["1a1>1a7", "2b2>"], "{script}");
        }
    }
    let file = audited(TABLES[0]);
    let rebuild = "create table n(v, code text unique, id integer primary key);
        insert into n select v, code, id from t; drop table t; alter table n rename to t";
    file.plain().execute_batch(&format!("{writes}; {rebuild}")).unwrap();
    let db = file.open();
    assert_eq!(failures(&db, "tick").len(), 1);
    assert_eq!(rows(&db, "select line from log"), ["1a1>1a7", "2b2>"]);
}

/// The failures in catching up that a script reports.
fn failures(db: &Database, script: &str) -> Vec<String> {
    let notices = db.subscribe();
    db.execute_batch(script).unwrap();
    let spell = |notice| match notice {
        Notice::CatchUpFailure(error) => error.message(),
        other => panic!("{other:?}"),
    };
    notices.try_iter().map(spell).collect()
}

#[test]
fn a_table_that_has_lost_its_triggers_is_reported_once_and_followed_again() {
    let file = audited(TABLES[0]);
    file.plain()
        .execute_batch("drop trigger ariel_log_delete_t; delete from t where id = 1")
        .unwrap();
    let reported = failures(&file.open(), "tick; tick");
    assert!(matches!(&reported[..], [only] if only.contains("may have missed changes to t")));
    assert_eq!(heard(&file, "delete from t where id = 2"), ["2b2>"]);
}

#[test]
fn a_partial_index_may_name_its_table_and_a_table_may_be_named_new() {
    let file = audited(
        "create table t(id integer primary key, code, v); create unique index i on t(code) where t.v > 0",
    );
    assert_eq!(heard(&file, "replace into t values (4, 'a', 4)"), ["1a1>", ">4a4"]);
    let file = File::new(
        "create table new(v unique); insert into new values (1), (2); create table log(line);
        define rule gone on delete new then append log (new.v); guard follow",
    );
    assert_eq!(heard(&file, "replace into new values (2)"), ["2"]);
}

#[test]
fn a_connection_that_cannot_run_a_rule_says_so_runs_the_rest_and_leaves_no_stale_groups() {
    for is_untrusting in [false, true] {
        let file = File::new(&format!(
            "create table t(g, v); create table log(v); insert into t {} select i % 2, 1 from n",
            numbers(1_000)
        ));
        let open = || {
            let db = file.open();
            let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
            db.create_scalar_function("twice", 1, flags, |call| Ok(2 * call.get::<i64>(0)?))
                .unwrap();
            db
        };
        let db = open();
        db.execute_batch(
            "create materialized view sums as select g, sum(twice(v)) total from t group by g;
            create assertion small check ((select sum(twice(v)) from t) < 3000);
            define rule heard on append t if t.v > 0 then append log (t.v);
            guard follow; insert into t values (0, 0)",
        )
        .unwrap();
        file.plain().execute_batch("insert into t values (0, 400)").unwrap();
        let mut reported = match is_untrusting {
            true => failures(&open(), "pragma trusted_schema = off; tick"),
            false => failures(&file.open(), "tick"),
        };
        reported.sort();
        assert!(
            matches!(&reported[..], [one, other] if one.contains("small") && other.contains("sums")),
            "{reported:?}"
        );
        assert_eq!(rows(&db, "select v from log"), ["400"]);
        for db in [db, open()] {
            refusal(&db, "insert into t values (0, 100)", &["small"]);
            db.execute_batch("tick").unwrap();
            assert_eq!(rows(&db, "select total from sums order by g"), ["1800", "1000"]);
        }
    }
}

#[test]
fn however_a_rule_fails_it_alone_waits() {
    let culprits = [
        "define rule culprit on append t if json_extract(t.code, '$.a') = 1 then append spare (1)",
        "define rule culprit if (select sum(v) from t) = 0 then append spare (1)",
        "define rule culprit on append t then append child (99)",
        "define rule culprit on append t then append t (v = 0)",
    ];
    for culprit in culprits {
        let file = audited(TABLES[0]);
        let db = file.open();
        db.execute_batch(&format!(
            "create table spare(v); create table child(id references t deferrable initially deferred);
            create materialized view size as select count(*) from t; {culprit}; set limit depth 50"
        ))
        .unwrap();
        file.plain().execute_batch("insert into t values (4, 'd', 9223372036854775807)").unwrap();
        let reported = failures(&db, "tick");
        assert!(
            matches!(&reported[..], [only] if only.starts_with("rule culprit:")),
            "{reported:?}"
        );
        assert_eq!(rows(&db, "select * from log, size"), [">4d9223372036854775807 4"], "{culprit}");
        assert_eq!(rows(&db, "check rules"), ["culprit 1"], "{culprit}");
        assert!(db.rules().unwrap().iter().all(|rule| rule.state == ariel::RuleState::Active));
    }
}

#[test]
fn an_event_with_a_bad_time_is_reported_and_the_others_are_heard() {
    let file = File::new(
        "create table e(id, at); define event e time at; create table log(id);
        define rule heard on append e then append log (e.id); guard follow",
    );
    file.plain().execute_batch("insert into e values (1, null), (2, 'junk'), (3, 5)").unwrap();
    let db = file.open();
    let reported = failures(&db, "tick");
    assert!(matches!(&reported[..], [only] if only.contains("'junk' is not a time")));
    assert_eq!(rows(&db, "select id from log"), ["1", "3"]);
    db.execute_batch("update e set at = 7 where id = 2; tick").unwrap();
    assert_eq!(rows(&db, "select id from log"), ["1", "3", "2"]);
}

#[test]
fn a_row_is_displaced_through_a_default_or_a_generated_column_too() {
    let file =
        audited("create table t(id integer primary key, code text not null default 'b' unique, v)");
    assert_eq!(heard(&file, "replace into t values (4, null, 4)"), ["2b2>", ">4b4"]);
    let file = audited(
        "create table t(id integer primary key, code, v, w default 1, g as (v * w) unique)",
    );
    assert_eq!(heard(&file, "update or replace t set v = 2 where id = 1"), ["1a1>1a2", "2b2>"]);
}

#[test]
fn an_insert_that_is_ignored_changes_nothing_in_the_order_of_rows() {
    let file = audited(TABLES[0]);
    file.plain()
        .execute_batch("insert or ignore into t values (3, 'z', 0); update t set v = 0")
        .unwrap();
    let db = file.open();
    db.execute_batch("tick").unwrap();
    assert_eq!(rows(&db, "select line from log"), ["1a1>1a0", "2b2>2b0", "3c3>3c0"]);
}

#[test]
fn a_row_keeps_its_own_turn_whichever_rowid_or_key_it_takes() {
    let cases: [(&str, &[&str]); 5] = [
        (
            "delete from t where id = 3; update t set v = 0 where id = 1; insert into t values (3, 'z', 9)",
            &["3c3>", "1a1>1a0", ">3z9"],
        ),
        ("delete from t; insert into t values (7, 'z', 9)", &["1a1>", "2b2>", "3c3>", ">7z9"]),
        (
            "insert into t values (4, 'd', 4); update t set v = 0 where id = 1; update t set id = 5 where id = 4",
            &[">5d4", "1a1>1a0"],
        ),
        (
            "insert into t values (4, 'd', 4); update t set v = 0 where id = 1; replace into t values (4, 'e', 5)",
            &["1a1>1a0", ">4e5"],
        ),
        (
            "update or replace t set code = 'c' where id = 1; update t set code = 'a' where id = 1;
             update t set v = 0 where id = 2; insert into t values (4, 'z', 9)",
            &["3c3>", "2b2>2b0", ">4z9"],
        ),
    ];
    for table in TABLES {
        for recursive in ["off", "on"] {
            for (writes, expected) in cases {
                let file = audited(table);
                let writes = format!("pragma recursive_triggers = {recursive}; {writes}");
                file.plain().execute_batch(&writes).unwrap();
                let db = file.open();
                db.tick().unwrap();
                assert_eq!(rows(&db, "select line from log"), expected, "{table}\n{writes}");
            }
        }
    }
}

#[test]
fn catching_up_in_the_middle_of_a_transaction_excuses_none_of_its_own_writes() {
    let file = File::new(
        "create table t(k, v); create table m(k primary key, v); create table own(v);
        define rule r if new(t) then maintain m (t.k, t.v);
        create assertion small check (not exists (select 1 from own where v > 10)) initially deferred;
        guard off", );
    // The table cannot be mended, so it stays marked, and is tried again when the rules are reread.
    file.plain().execute_batch("insert into t values (1, 1), (1, 2)").unwrap();
    let db = file.open();
    db.execute_batch(
        "begin; insert into own values (11); delete from t where v = 1;
        savepoint s; create table spare(v); rollback to s; insert into own values (1)",
    )
    .unwrap();
    refusal(&db, "commit", &["small"]);
}

#[test]
fn replacing_a_view_warns_of_none_of_our_triggers() {
    let file = audited(TABLES[0]);
    let db = file.open();
    for column in ["v", "code"] {
        db.execute_batch(&format!(
            "create or replace materialized view m as select {column} from t"
        ))
        .unwrap();
    }
    assert!(db.take_warnings().is_empty());
    assert_eq!(heard(&file, "delete from t where id > 1"), ["2b2>", "3c3>"]);
    assert_eq!(rows(&db, "select * from m"), ["a"]);
}

#[test]
fn a_row_that_replaces_another_is_still_that_row_once_it_has_moved() {
    for key in ["integer primary key)", "int primary key)", "int primary key) without rowid"] {
        let file = File::new(&format!(
            "create table t(v, id {key}; create table log(line); insert into t values ('old', 1);
             define rule r on replace t
             then append log (previous t.id || previous t.v || ' to ' || t.id || t.v);
             guard follow"
        ));
        let writes = "replace into t values ('new', 1); update t set id = 2; update t set id = 3";
        file.plain().execute_batch(writes).unwrap();
        let db = file.open();
        db.tick().unwrap();
        assert_eq!(rows(&db, "select * from log"), ["1old to 3new"], "{key}");
    }
}

#[test]
fn a_violation_in_mending_is_kept_with_no_guard_too() {
    let file = File::new(
        "create table t(k); insert into t values (1); create table other(v);
         create materialized view counts as select k, count(*) n from t group by k;
         define rule steady on replace counts (n) then abort; guard off",
    );
    file.plain().execute_batch("insert into t values (1)").unwrap();
    file.open().tick().unwrap();
    let db = file.open();
    assert_eq!(rows(&db, "check rules"), ["steady 1"]);
    // The new table is no reason to catch up again.
    assert_eq!(crate::support::cost_of(&db, "insert into other values (1)").compiled, 0);
}

#[test]
fn a_view_that_another_program_drops_is_reported_and_its_table_stays_guarded() {
    for watched in ["v", "over_v"] {
        let file = File::new(&format!(
            "create table t(x int); create table other(x); create view v as select * from t;
             create view over_v as select * from v;
             create assertion sane check (not exists (select * from {watched} where x < 0)); guard on",
        ));
        file.plain().execute_batch("drop view v").unwrap();
        let db = file.open();
        let failures = failures(&db, "insert into other values (1)");
        let names_it = |failure: &str| failure.replace("main.", "").contains("no such table: v");
        assert!(
            matches!(&failures[..], [only] if only.contains("rule sane: it is broken") && names_it(only)),
            "{failures:?}"
        );
        assert!(file.plain().execute_batch("insert into t values (-1)").is_err());
        db.execute_batch("drop assertion sane").unwrap();
        file.plain().execute_batch("insert into t values (-1)").unwrap();
    }
}

#[test]
fn rows_that_one_row_displaces_are_heard_in_the_order_of_our_own_writes() {
    const WRITES: &str = "insert or replace into t values (1, 'b', 5); delete from t where id = 1";
    for table in &TABLES[..3] {
        let (ours, theirs) = (audited(table), audited(table));
        let deferred = "drop rule audit; create rule audit deferred after delete on t
            begin insert into log values (old.id); end;";
        ours.open().execute_batch(&format!("{deferred} begin; {WRITES}; commit")).unwrap();
        theirs.open().execute_batch(deferred).unwrap();
        theirs.plain().execute_batch(WRITES).unwrap();
        let log = |file: &File| {
            let db = file.open();
            db.tick().unwrap();
            rows(&db, "select line from log order by rowid")
        };
        assert_eq!(log(&ours).len(), 2);
        assert_eq!(log(&theirs), log(&ours), "{table}");
    }
}
