//! `.dump`, and restoring from it.

use crate::sandbox::{Sandbox, script};

/// A sandbox with `old.db` made by `setup`, and `new.db` restored from its dump.
#[track_caller]
fn restored(setup: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.feed(&["old.db"], setup).ok();
    let dump = sandbox.run(&["old.db", ".dump"]).ok();
    assert_eq!(sandbox.feed(&["new.db"], &dump).ok(), "");
    sandbox
}

#[track_caller]
fn assert_both_print(sandbox: &Sandbox, input: &str, expected: &str) {
    assert_eq!(sandbox.feed(&["old.db"], input).ok(), expected);
    assert_eq!(sandbox.feed(&["new.db"], input).ok(), expected);
}

#[test]
fn a_plain_dump_reads_as_sqlite3s_does() {
    let run = script(
        "create table t(a, b); create index i on t(a); insert into t values (1, 'x');\n.dump",
    );
    assert_eq!(
        run.ok(),
        "PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE t(a, b);
INSERT INTO t VALUES(1,'x');
CREATE INDEX i on t(a);
COMMIT;
"
    );
}

#[test]
fn every_value_and_name_survives() {
    let sandbox = restored(
        r#"create table "a ""b""; --"("select", twice as ("select" || "select"));
        insert into "a ""b""; --" values (null), (-9223372036854775808), (0.1 + 0.2), (1e999), (5e-324),
            (3.0), (x''), (x'00ff'), (''), ('it''s'), (char(13, 10, 92, 10)), ('\n' || char(10)),
            (char(97, 0, 98)), (cast(x'e9' as text)), (char(10) || '.quit' || char(10));"#,
    );
    let same = r#"attach 'old.db' as old;
        select count(*) from main."a ""b""; --" n join old."a ""b""; --" o on n.rowid = o.rowid
        where n."select" is o."select" and typeof(n."select") = typeof(o."select");"#;
    assert_eq!(sandbox.feed(&["new.db"], same).ok(), "15\n");
}

#[test]
fn sequences_triggers_views_statistics_and_virtual_tables_survive() {
    let sandbox = restored(
        "create table t(id integer primary key autoincrement);
        create table log(id);
        create index i on log(id);
        create trigger note after insert on t begin insert into log values (new.id); end;
        create view v as select count(*) from log -- the rows
        ;
        insert into t values (1), (9); delete from t where id = 9; analyze;
        create virtual table docs using fts5(body); insert into docs values ('hello world');",
    );
    let input = "select * from v; insert into t default values returning id;
        select stat from sqlite_stat1 where idx = 'i'; select * from docs('hello');";
    assert_both_print(&sandbox, input, "2\n10\n2 1\nhello world\n");
}

#[test]
fn rules_keep_their_order_and_state_and_do_not_fire_again() {
    let sandbox = restored(
        "create table t(x); create table log(what); create table big(x);
        define rule second_name if t.x > 0 then append log ('a' || t.x);
        define rule first_name on append t
          then append log ('b' || t.x);
        install rule idle if t.x > 0 then append log ('c' || t.x);
        define rule keep if t.x > 1 then maintain big (x = t.x);
        guard on;
        set clock manual at 100;
        insert into t values (2);",
    );
    let input = "insert into t values (3);
        select group_concat(what) from log; select group_concat(x) from big; retrieve (clock());";
    assert_both_print(&sandbox, input, "a2,b2,a3,b3\n2,3\n100\n");
    sandbox.run(&["new.db", "delete from big"]).failed("keep");
}

#[test]
fn restored_rules_work_at_once_on_the_restoring_connection() {
    let dump = script("create table t(x); define rule no if t.x < 0 then abort;\n.dump").ok();
    script(dump + "insert into t values (-1);").failed("rule no: aborted");
}

#[test]
fn a_partial_dump_says_that_it_has_no_rules() {
    let setup = "create table a(x); create table b(x); insert into a values (1);
        define rule r if a.x < 0 then abort; guard on;\n";
    assert_eq!(
        script(format!("{setup}.dump a%")).warned("only a whole .dump includes the rules"),
        "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\nCREATE TABLE a(x);\nINSERT INTO a VALUES(1);\nCOMMIT;\n"
    );
    let run = script(format!("{setup}.dump --data-only"));
    assert_eq!(run.warned("rules"), "INSERT INTO a VALUES(1);\n");
}

#[test]
fn text_survives_between_encodings() {
    let values = r"(char(10) || 'C:\new'), ('\n\n1\r' || char(13, 10, 92, 10)), (char(97, 0, 98)),
        ('\0' || char(0, 10, 0)), ('é' || char(0x1f600, 13))";
    let count = format!("select count(*) from t where v in (values {values})");
    for from in ["utf-8", "utf-16le"] {
        let setup = format!("pragma encoding = '{from}'; create table t(v);");
        let dump = script(format!("{setup} insert into t values {values};\n.dump")).ok();
        for to in ["utf-8", "utf-16le", "utf-16be"] {
            let restored = script(format!("pragma encoding = '{to}';\n{dump}{count}"));
            assert_eq!(restored.ok(), "5\n", "{from} to {to}");
        }
    }
    let dump = script("create table t as select cast(x'6162e963' as text) v;\n.dump").ok();
    let restored = script(format!("pragma encoding = 'utf-16le';\n{dump}select v from t"));
    assert_eq!(restored.ok(), "ab\u{fffd}E9c\n");
}

#[test]
fn zero_keeps_its_sign() {
    let sandbox = restored("create table t(v); insert into t values (-0.0), (0.0);");
    assert_both_print(&sandbox, "select sign(atan2(v, -1)) from t;", "-1\n1\n");
}

#[test]
fn the_guard_and_what_other_programs_have_left_survive() {
    for (guard, heard) in [("off", "9\n"), ("on", "9\n"), ("follow", "7\n8\n9\n")] {
        let sandbox = Sandbox::new();
        let setup = format!(
            "create table t(id integer primary key, v); create table log(v);
            insert into t(v) with recursive n(i) as (values (1) union all select i + 1 from n where i < 400) select 1 from n;
            create materialized view total as select sum(v) from t;
            create rule audit after insert on t begin insert into log values (new.v); end;
            guard {guard};"
        );
        sandbox.feed(&["old.db"], setup).ok();
        let plain = |name, sql: &str| {
            ariel::rusqlite::Connection::open(sandbox.path(name)).unwrap().execute_batch(sql)
        };
        assert_eq!(plain("old.db", "insert into t(v) values (7)").is_err(), guard == "on");
        let dump = sandbox.run(&["old.db", ".dump"]).ok();
        sandbox.feed(&["ours.db"], &dump).ok();
        plain("theirs.db", &dump).unwrap();
        for name in ["ours.db", "theirs.db"] {
            assert_eq!(plain(name, "insert into t(v) values (8)").is_err(), guard == "on");
            let total = if guard == "on" { 409 } else { 424 };
            let script = "insert into t(v) values (9); select * from log; select * from total;";
            assert_eq!(sandbox.feed(&[name], script).ok(), format!("{heard}{total}\n"));
        }
    }
}

#[test]
fn a_restore_leaves_a_stale_view_for_the_next_write() {
    let sandbox = Sandbox::new();
    let setup = "create table t(v); create table log(what); create virtual table words using fts5(x);
        create view plain as select v from t;
        create materialized view copy as select v from plain;
        create rule heard after insert on copy begin insert into log values ('rule'); notify hi(); end;
        create trigger seen after insert on copy begin insert into log values ('trigger'); end;
        guard off;";
    sandbox.feed(&["old.db"], setup).ok();
    let plain = ariel::rusqlite::Connection::open(sandbox.path("old.db")).unwrap();
    plain.execute_batch("insert into t values (1)").unwrap();
    let dump = sandbox.run(&["old.db", ".dump"]).ok();
    assert_eq!(sandbox.feed(&["new.db"], &dump).ok(), "");
    let script = "select count(*) from log; tick; select * from log;";
    assert_both_print(&sandbox, script, "0\nnotify: hi()\ntrigger\nrule\n");
}
