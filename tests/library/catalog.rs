//! The catalog: old files, dumps, damage and newer formats.

use ariel::{Database, ErrorKind, OpenFlags, RuleState};

use crate::support::{File, cost_of, database, refusal, rows};

/// Both hold what `format-1.setup.sql` left. The dump is sqlite3's.
const FORMAT_1: &[u8] = include_bytes!("../files/format-1.db");
const FORMAT_1_DUMP: &str = include_str!("../files/format-1.dump.sql");
/// The same for `format-2.setup.sql`.
const FORMAT_2: &[u8] = include_bytes!("../files/format-2.db");
const FORMAT_2_DUMP: &str = include_str!("../files/format-2.dump.sql");

fn holding(bytes: &[u8]) -> File {
    let file = File::new("");
    std::fs::write(&file.path, bytes).unwrap();
    file
}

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
    let file = holding(FORMAT_1);
    carry_on(&file);
    assert_eq!(rows(&file.open(), "select format from ariel_state"), ["3"]);
}

#[test]
fn a_catalog_is_made_or_migrated_while_a_query_is_open() {
    for file in [File::new(""), holding(FORMAT_1)] {
        file.plain().execute_batch("create table fresh(v)").unwrap();
        let db = file.open();
        let mut names = db.prepare("select name from sqlite_schema").unwrap();
        let mut open = names.query([]).unwrap();
        assert!(open.next().unwrap().is_some());
        db.execute_batch("define rule positive if fresh.v < 0 then abort").unwrap();
        refusal(&db, "insert into fresh values (-1)", &["positive"]);
    }
}

#[test]
fn a_file_of_format_1_is_not_migrated_by_reading_or_by_a_write_that_is_undone() {
    let file = holding(FORMAT_1);
    let read_only =
        Database::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    for db in [&read_only, &file.open()] {
        assert_eq!(rows(db, "select clock(), count(*) from door"), ["102 2"]);
        assert_eq!(rows(db, "check rules"), [""; 0]);
        assert_eq!(db.rules().unwrap().len(), 5);
        assert!(!rows(db, "explain rule levels").is_empty());
    }
    read_only.tick().unwrap();
    refusal(&read_only, "delete from door", &["readonly"]);
    let db = file.open();
    db.execute_batch("begin; insert into door values (3, 0, 0); rollback").unwrap();
    assert!(std::fs::read(&file.path).unwrap() == FORMAT_1);
    carry_on(&file);
    assert_eq!(rows(&read_only, "check rules"), [""; 0]);
}

/// A process is killed as it writes past its limit on the size of files. So each limit stops the
/// migration at another page, of the journal or of the database.
#[cfg(unix)]
#[test]
fn a_migration_that_is_killed_half_way_leaves_a_whole_file() {
    /// Set in the child processes, to the file that they migrate.
    const VICTIM: &str = "ARIEL_MIGRATION_FILE";
    if let Ok(path) = std::env::var(VICTIM) {
        let db = Database::open(path).unwrap();
        return db.execute_batch("pragma synchronous = off; tick").unwrap();
    }
    let mut half_written = 0;
    for blocks in (0..).step_by(2) {
        let file = holding(FORMAT_1);
        let limited =
            format!("ulimit -c 0; ulimit -f {blocks}; exec \"$0\" a_migration_that_is_killed");
        let mut command = std::process::Command::new("sh");
        command.args(["-c", &limited]).arg(std::env::current_exe().unwrap());
        let child = command.env(VICTIM, &file.path).output().unwrap();
        let has_journal = file.path.with_extension("db-journal").exists();
        half_written += u32::from(has_journal && std::fs::read(&file.path).unwrap() != FORMAT_1);
        let format = if child.status.success() { "3" } else { "1" };
        assert_eq!(rows(&file.open(), "select format from ariel_state"), [format]);
        assert_eq!(rows(&file.open(), "pragma integrity_check"), ["ok"]);
        carry_on(&file);
        if child.status.success() {
            break;
        }
        assert_eq!(child.status.code(), None, "{child:?}");
    }
    assert!(half_written > 0, "no kill left the file half written");
}

/// Shows that the rules, the kept groups, the guard and the changes in the log are all there.
fn carry_on_with_format_2(file: &File) {
    let db = file.open();
    assert_eq!(rows(&db, "select * from log"), ["2:2>2:10"]);
    assert_eq!(rows(&db, "check rules").len(), 1);
    db.execute_batch("tick; delete from posting where id = 301").unwrap();
    file.plain().execute_batch("delete from posting where id = 300").unwrap();
    db.execute_batch("tick").unwrap();
    assert_eq!(
        rows(&db, "select * from log where rowid > 1"),
        ["1:1>:", ":>301:1000", "299:299>299:5", "301:1000>:", "300:300>:"]
    );
    assert_eq!(
        rows(&db, "select account, n, total, top from balance order by 1"),
        ["0 149 22358 298", "1 149 22205 297"]
    );
    refusal(&db, "update posting set amount = 9000 where id = 2", &["bounded"]);
    assert!(cost_of(&file.open(), "insert into posting(account, amount) values (0, 1)").reads < 50);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn a_file_of_format_2_and_its_dump_open_whole() {
    let file = holding(FORMAT_2);
    let waiting = "select exists (select 1 from ariel_cache), exists (select 1 from ariel_change)";
    assert_eq!(rows(&file.open(), waiting), ["1 1"]);
    carry_on_with_format_2(&file);
    carry_on_with_format_2(&File::new(FORMAT_2_DUMP));
    let by_way_of_memory = File::new("");
    database(FORMAT_2_DUMP).backup(&by_way_of_memory.path).unwrap();
    carry_on_with_format_2(&by_way_of_memory);
    let file = File::new("");
    file.plain().execute_batch(FORMAT_2_DUMP).unwrap();
    carry_on_with_format_2(&file);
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
        ["3 9"]
    );
}

#[test]
fn a_new_catalog_has_the_shape_of_a_migrated_one_from_its_first_event() {
    let shape = "select s.type, s.name, t.wr, c.name, c.type, c.\"notnull\", c.dflt_value, c.pk,
          (select group_concat(x.name || x.coll || l.\"unique\") from pragma_index_list(s.name) l, pragma_index_xinfo(l.name) x)
        from sqlite_schema s left join pragma_table_list(s.name) t left join pragma_table_xinfo(s.name) c
        where s.tbl_name glob 'ariel_*' order by s.name, c.cid";
    let old = holding(FORMAT_1);
    old.open().execute_batch("tick").unwrap();
    let new = File::new("create table t(at); define rule r if t.at < 0 then abort");
    assert_eq!(
        rows(&new.open(), "select name from sqlite_schema where name = 'ariel_event'"),
        [""; 0]
    );
    new.open().execute_batch("define event t time at").unwrap();
    assert_eq!(rows(&new.open(), shape), rows(&old.open(), shape));
}

fn damaged_by(edit: &str) -> (File, Database) {
    let file = File::new(
        "create table t(v); create table free(v); insert into t values (1); define rule r if t.v < 0 then abort;
        create table ping(at); define event ping time at",
    );
    file.plain().execute_batch(edit).unwrap();
    let db = file.open();
    assert_eq!([rows(&db, "select v from t"), rows(&db, "retrieve (t.v)")], [["1"], ["1"]]);
    (file, db)
}

#[test]
fn a_newer_or_damaged_catalog_refuses_writes_clearly_and_the_tables_stay_readable() {
    for (edit, complaint) in [
        ("update ariel_state set format = 4", "format version 4, which is newer"),
        ("update ariel_state set format = 'one'", "damaged"),
        ("update ariel_state set clock = 1e30", "damaged"),
        ("delete from ariel_state", "damaged"),
        ("drop table ariel_state", "damaged"),
        ("drop table ariel_rule", "damaged"),
        ("drop table ariel_event", "damaged"),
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
    db.execute_batch("insert into ariel_state(format) values (3)").unwrap();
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
