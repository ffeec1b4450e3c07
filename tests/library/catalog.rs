//! The catalog: old files, dumps, damage and newer formats.

use ariel::{Database, ErrorKind, RuleState};

use crate::support::{File, refusal, rows};

/// Both hold what `format-1.setup.sql` left. The dump is sqlite3's.
const FORMAT_1: &[u8] = include_bytes!("../files/format-1.db");
const FORMAT_1_DUMP: &str = include_str!("../files/format-1.dump.sql");

/// Shows that the rules, their state, the guard, the clock and the facts' history are all there.
fn carry_on(file: &File) {
    let db = file.open();
    assert_eq!(rows(&db, "select * from log"), ["armed 1", "armed 2"]);
    let states: Vec<_> = db
        .rules()
        .unwrap()
        .into_iter()
        .map(|rule| format!("{} {}", rule.name, rule.state))
        .collect();
    assert_eq!(
        states,
        ["armed active", "spare inactive", "breach active", "quiet active", "levels active"]
    );
    assert!(file.plain().execute_batch("delete from door").is_err());
    db.execute_batch(
        "insert into motion(door, force) values (1, 5), (2, 5), (2, 1); advance clock 10",
    )
    .unwrap();
    assert_eq!(rows(&db, "select * from log where rowid > 2"), ["breach 2", "quiet 3 at 105"]);
    assert_eq!(
        rows(&db, "select clock(), (select count(*) from opened), (select sum(n) from level)"),
        ["112 0 2"]
    );
    refusal(&db, "delete from level", &["levels"]);
}

#[test]
fn a_file_of_format_1_opens_whole() {
    let file = File::new("");
    std::fs::write(&file.path, FORMAT_1).unwrap();
    carry_on(&file);
}

#[test]
fn a_dump_restores_through_sqlite_or_through_us_and_fires_nothing() {
    carry_on(&File::new(FORMAT_1_DUMP));
    let file = File::new("");
    file.plain().execute_batch(FORMAT_1_DUMP).unwrap();
    carry_on(&file);
}

#[test]
fn a_backup_holds_the_rules() {
    let copy = File::new("");
    File::new(FORMAT_1_DUMP).open().backup(&copy.path).unwrap();
    carry_on(&copy);
}

#[test]
fn nothing_of_ours_is_stored_until_something_is_defined() {
    let file = File::new(
        "create table t(v); insert into t values (1); append t (2); check rules; tick; select clock(); pragma user_version = 9",
    );
    let db = file.open();
    refusal(&db, "define rule r if t.v = 1 then abort", &["rule r"]);
    assert_eq!(rows(&db, "select name from sqlite_schema"), ["t"]);
    db.execute_batch("install rule r if t.v = 1 then abort").unwrap();
    assert_eq!(
        rows(&db, "select format, user_version from ariel_state, pragma_user_version"),
        ["2 9"]
    );
}

fn damaged_by(edit: &str) -> (File, Database) {
    let file = File::new(
        "create table t(v); create table free(v); insert into t values (1); define rule r if t.v < 0 then abort",
    );
    file.plain().execute_batch(edit).unwrap();
    let db = file.open();
    assert_eq!([rows(&db, "select v from t"), rows(&db, "retrieve (t.v)")], [["1"], ["1"]]);
    (file, db)
}

#[test]
fn a_newer_or_damaged_catalog_refuses_writes_clearly_and_the_tables_stay_readable() {
    for (edit, complaint) in [
        ("update ariel_state set format = 3", "format version 3, which is newer"),
        ("update ariel_state set format = 'one'", "damaged"),
        ("update ariel_state set clock = 1e30", "damaged"),
        ("delete from ariel_state", "damaged"),
        ("drop table ariel_state", "damaged"),
        ("drop table ariel_rule", "damaged"),
        ("update ariel_rule set active = 'yes'", "damaged"),
        ("insert into ariel_event values ('t', 'v', -1)", "damaged"),
    ] {
        let (_file, db) = damaged_by(edit);
        assert!(
            matches!(
                refusal(&db, "insert into t values (2)", &[complaint]).kind(),
                ErrorKind::Catalog(_)
            ),
            "{edit}"
        );
    }
    let (_file, db) = damaged_by("delete from ariel_state");
    db.execute_batch("insert into ariel_state(format) values (2)").unwrap();
    refusal(&db, "insert into t values (-1)", &["rule r: aborted"]);
}

#[test]
fn a_damaged_rule_can_be_replaced() {
    let (_file, db) =
        damaged_by("update ariel_rule set definition = 'define rule r if t.v < then'");
    db.execute_batch("insert into free values (1)").unwrap();
    refusal(&db, "insert into t values (2)", &["rule r", "damaged"]);
    assert_eq!(db.rules().unwrap()[0].state, RuleState::Broken);
    db.execute_batch("define or replace rule r if t.v < 0 then abort; insert into t values (2)")
        .unwrap();
}
