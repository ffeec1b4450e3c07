//! Other connections, other programs, and the guard.

use std::time::Duration;

use ariel::rusqlite::ErrorCode;
use ariel::{AlphaPolicy, Database, OpenFlags, RuleState};

use crate::support::{File, refusal, rows};

const MODES: [&str; 2] = ["pragma journal_mode = wal", "pragma journal_mode = delete"];
const JOIN: &str = "create table a(k int); create table b(k int); create table hit(k int); create table big(k int primary key);
    define rule meet if a.k = b.k then append hit (a.k);
    define rule small if a.k > 100 then abort;
    define rule bigs if b.k > 5 then maintain big (b.k)";

#[test]
fn each_transition_sees_the_current_rules_and_rows() {
    for mode in MODES {
        let file = File::new(&format!("{mode}; {JOIN}; create table free(k); guard off"));
        let (first, second) = (file.open(), file.open());
        first.set_alpha_policy(AlphaPolicy::Stored);
        let mut unwatched = first.prepare("insert into free values (1)").unwrap();
        unwatched.execute([]).unwrap();
        first.execute_batch("insert into a values (1)").unwrap();
        second
            .execute_batch("insert into b values (2); define rule closed on append free then abort")
            .unwrap();
        file.plain().execute_batch("insert into b values (3)").unwrap();
        assert_eq!(unwatched.execute([]).unwrap_err().rule(), Some("closed"));
        first.execute_batch("begin; insert into a values (2), (3); commit").unwrap();
        second.execute_batch("drop rule meet").unwrap();
        first.execute_batch("insert into a values (2)").unwrap();
        assert_eq!(rows(&second, "select * from hit"), ["2", "3"]);
    }
}

#[test]
fn our_own_commits_keep_the_caches_and_others_do_not_reload_the_rules() {
    for mode in MODES {
        let file = File::new(&format!("{mode}; {JOIN}; insert into b values (1), (2), (3)"));
        let db = file.open();
        db.set_alpha_policy(AlphaPolicy::Stored);
        db.execute_batch("insert into a values (9)").unwrap();
        let before = db.work();
        db.execute_batch("insert into a values (9); begin; insert into hit values (0); commit; insert into a values (9)").unwrap();
        assert_eq!(db.work().rows_visited, before.rows_visited);
        file.open().execute_batch("insert into b values (4)").unwrap();
        db.execute_batch("insert into a values (9)").unwrap();
        assert_eq!(
            (db.work().rows_visited, db.work().rules_compiled),
            (before.rows_visited + 4, before.rules_compiled)
        );
    }
}

#[test]
fn writers_wait_for_each_other_and_lose_nothing() {
    for mode in MODES {
        let file = File::new(&format!(
            "{mode}; create table t(v); create table total(n); insert into total values (0);
             define rule add on append t if new(total) then replace total (n = total.n + t.v)"
        ));
        let scripts = [
            "insert into t values (1)",
            "begin; append t (1); commit",
            "savepoint s; insert into t values (1); release s",
        ];
        std::thread::scope(|scope| {
            for (db, script) in scripts.map(|script| (file.open(), script)) {
                db.busy_timeout(Duration::from_secs(60)).unwrap();
                scope.spawn(move || (0..30).for_each(|_| db.execute_batch(script).unwrap()));
            }
        });
        assert_eq!(rows(&file.open(), "select n from total"), ["90"]);
    }
}

#[test]
fn a_busy_database_gives_an_error_and_never_half_a_transition() {
    let file = File::new(&format!("{JOIN}; insert into b values (1)"));
    let (db, other) = (file.open(), file.plain());
    db.busy_timeout(Duration::from_millis(20)).unwrap();
    // A writer stops us at the start, and a reader at the commit.
    for lock in ["begin immediate", "begin; select * from a"] {
        other.execute_batch(lock).unwrap();
        let error = refusal(&db, "insert into a values (1)", &["locked"]);
        assert_eq!(
            (error.sqlite_error_code(), db.is_autocommit()),
            (Some(ErrorCode::DatabaseBusy), true)
        );
        other.execute_batch("commit").unwrap();
    }
    db.execute_batch("insert into b values (1); insert into a values (1)").unwrap();
    assert_eq!(rows(&db, "select count(*) from hit"), ["2"]);
}

#[test]
fn check_rules_finds_what_another_program_let_in() {
    let file = File::new(&format!("{JOIN}; insert into b values (6), (7); guard off"));
    let db = file.open();
    assert_eq!(rows(&db, "check rules"), [""; 0]);
    file.plain()
        .execute_batch("insert into a values (101), (102); update b set k = 8 where k = 7")
        .unwrap();
    assert_eq!(rows(&db, "check rules"), ["small 2", "bigs 2"]);
    db.execute_batch("delete from a; activate rule bigs").unwrap();
    assert_eq!(
        (rows(&db, "check rules").len(), rows(&db, "select group_concat(k) from big")),
        (0, vec!["6,8".to_owned()])
    );
}

#[test]
fn the_guard_follows_the_rules_and_survives_a_rebuild() {
    let file = File::new(&format!("{JOIN}; guard on"));
    let db = file.open();
    let guarded = |table: &str| match file
        .plain()
        .execute_batch(&format!("insert into {table} values (0); delete from {table}"))
    {
        Ok(()) => false,
        Err(error) if error.to_string().contains("guarded by Ariel rules") => true,
        Err(error) => panic!("{error}"),
    };
    assert_eq!(["a", "b", "big", "hit"].map(guarded), [true, true, true, false]);
    db.execute_batch("insert into a values (1); define rule seen on delete hit then halt; drop rule meet; drop rule bigs").unwrap();
    assert_eq!(["a", "b", "big", "hit"].map(guarded), [true, false, false, true]);
    db.execute_batch("begin; alter table a rename to old; create table a(k int); insert into a select * from old; commit").unwrap();
    assert_eq!(["a", "old"].map(guarded), [true, false]);
    db.execute_batch("alter table a add column extra; alter table a drop column extra; guard off")
        .unwrap();
    assert_eq!(["a", "hit"].map(guarded), [false, false]);
}

#[test]
fn a_rule_that_another_program_broke_bars_only_its_own_tables() {
    let file = File::new(&format!("{JOIN}; create table free(k); guard off"));
    let db = file.open();
    db.execute_batch("insert into a values (1)").unwrap();
    file.plain().execute_batch("alter table hit rename to hits").unwrap();
    db.execute_batch("insert into free values (1); create table more(k)").unwrap();
    refusal(&db, "insert into b values (1)", &["rule meet", "no such table: hit"]);
    assert_eq!(db.rules().unwrap()[0].state, RuleState::Broken);
    db.execute_batch("alter table hits rename to hit; insert into b values (1)").unwrap();
    assert_eq!(rows(&db, "select * from hit"), ["1"]);
    file.plain().execute_batch("alter table a rename column k to key").unwrap();
    refusal(&db, "delete from a", &["a.k"]);
    db.execute_batch(
        "drop rule meet; define or replace rule small if a.key > 100 then abort; delete from a",
    )
    .unwrap();
}

#[test]
fn a_read_only_file_reads_and_explains_and_refuses_writes() {
    let file = File::new(&format!("{JOIN}; insert into a values (1)"));
    let db = Database::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    for write in
        ["insert into b values (1)", "define rule r on append a then halt", "begin; delete a"]
    {
        assert_eq!(refusal(&db, write, &[]).sqlite_error_code(), Some(ErrorCode::ReadOnly));
    }
    db.execute_batch("commit; explain rule meet; check rules; tick; create temp table notes(v); append notes (a.k)").unwrap();
    assert_eq!(rows(&db, "retrieve (notes.v)"), ["1"]);
}

#[test]
fn attached_tables_can_be_written_by_rules_and_never_pass_for_ours() {
    let (file, side) =
        (File::new(JOIN), File::new("create table a(k int); create table audit(k int)"));
    let db = file.open();
    db.execute("attach ?1 as side", [side.path.to_str()]).unwrap();
    db.execute_batch("set attached on; insert into side.a values (500); define rule audit priority 1 on append a then append side.audit (a.k)").unwrap();
    refusal(&db, "define rule r on append side.audit then halt", &["attached"]);
    refusal(&db, "insert into a values (101)", &["small"]);
    db.execute_batch("create temp table a(k); insert into a values (600); insert into main.a values (2); detach side").unwrap();
    refusal(&db, "insert into main.a values (3)", &["rule audit"]);
    assert_eq!(rows(&side.open(), "select * from audit"), ["2"]);
}

#[test]
fn the_guard_of_an_attached_file_holds() {
    let guarded = "create table a_b(k int); create table free(k int);
        define rule small if a_b.k > 100 then abort; guard on";
    let (file, side) = (File::new(guarded), File::new(guarded));
    let db = file.open();
    db.execute("attach ?1 as side", [side.path.to_str()]).unwrap();
    db.execute_batch(
        "create temp trigger copy after insert on side.a_b begin insert into a_b values (0); end",
    )
    .unwrap();
    for write in
        ["insert into side.a_b values (500)", "update side.a_b set k = 1", "append side.a_b (500)"]
    {
        refusal(&db, write, &["guarded by Ariel"]);
        db.execute_batch("insert into main.a_b values (1); insert into side.free values (1)")
            .unwrap();
    }
    assert_eq!(
        rows(&db, "select count(*) from side.a_b union all select sum(k) from a_b"),
        ["0", "3"]
    );
}

#[test]
fn a_file_that_a_transaction_has_not_used_can_be_detached() {
    let (file, side) = (File::new(JOIN), File::new("create table audit(k int)"));
    let db = file.open();
    db.execute_batch("begin").unwrap();
    db.execute("attach ?1 as side", [side.path.to_str()]).unwrap();
    db.execute_batch("insert into a values (2); detach side; commit").unwrap();
    assert_eq!(rows(&db, "select name from pragma_database_list where seq > 1"), [""; 0]);
}

#[test]
fn rolling_back_to_an_outermost_savepoint_keeps_what_others_put_in_an_empty_file() {
    const FILL: &str = "create table kept(v); insert into kept values (1)";
    for fills_inside in [false, true] {
        let folder = tempfile::TempDir::new().unwrap();
        let open = || Database::open(folder.path().join("empty.db")).unwrap();
        let (ours, theirs) = (open(), open());
        theirs.busy_timeout(Duration::ZERO).unwrap();
        ours.execute_batch("tick").unwrap();
        if fills_inside {
            ours.execute_batch("savepoint s").unwrap();
            let error = theirs.execute_batch(FILL).unwrap_err();
            assert_eq!(error.sqlite_error_code(), Some(ErrorCode::DatabaseBusy));
            ours.execute_batch("release s").unwrap();
        }
        theirs.execute_batch(FILL).unwrap();
        ours.execute_batch("savepoint s; create table undone(v); rollback to s; release s")
            .unwrap();
        assert_eq!(rows(&open(), "select v from kept"), ["1"]);
    }
}
