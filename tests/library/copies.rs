//! A file stays whole through dumps, vacuums, backups and rebuilds, by us or by another program.

use ariel::Database;
use ariel::rusqlite::MAIN_DB;
use ariel::rusqlite::backup::Progress;

use crate::support::{File, database, numbers, refusal, rows};

const GUARDS: [&str; 3] = ["off", "on", "follow"];
const POST: &str = "insert into posting(account, amount) values (1, 7)";

/// Its rowids have gaps, which a copy may close, and its groups are kept in the file.
fn setup(guard: &str) -> String {
    format!(
        "create table posting(account int, amount int); create table log(amount);
        insert into posting {} select i % 3, i from n;
        delete from posting where amount % 7 = 0;
        create materialized view balance as select account, sum(amount), max(amount) from posting group by account;
        create assertion positive check (not exists (select 1 from posting where amount < 0));
        create rule audit after insert on posting begin insert into log values (new.amount); end;
        guard {guard}",
        numbers(900)
    )
}

fn bank(guard: &str) -> File {
    let file = File::new(&setup(guard));
    assert!(!rows(&file.open(), "select 1 from ariel_cache").is_empty());
    file
}

#[track_caller]
fn assert_rules_work(db: &Database) {
    db.execute_batch(&format!("delete from posting where amount > 890; {POST}")).unwrap();
    assert_eq!(
        rows(db, "select * from balance order by 1"),
        rows(db, "select account, sum(amount), max(amount) from posting group by 1")
    );
    refusal(db, "update posting set amount = -1", &["positive"]);
}

/// Also that no rule has fired for the copying, and that the guard does what it did.
#[track_caller]
fn assert_whole(file: &File, guard: &str) {
    let db = file.open();
    assert_rules_work(&db);
    let outside = file.plain().execute_batch("insert into posting values (2, 8)");
    assert_eq!(outside.is_err(), guard == "on");
    db.execute_batch("tick").unwrap();
    assert_eq!(rows(&db, "check rules"), [""; 0], "{guard}");
    let heard: &[&str] = if guard == "follow" { &["7", "8"] } else { &["7"] };
    assert_eq!(rows(&db, "select amount from log"), heard);
    assert_eq!(rows(&db, "pragma integrity_check"), ["ok"]);
}

fn plain_backup(from: &File, to: &File) {
    from.plain().backup(MAIN_DB, &to.path, None::<fn(Progress)>).unwrap();
}

fn run(file: &File, is_ours: bool, script: &str) {
    match is_ours {
        true => file.open().execute_batch(script).unwrap(),
        false => file.plain().execute_batch(script).unwrap(),
    }
}

#[test]
fn vacuums_and_rebuilds_leave_the_rules_and_the_guard_at_work() {
    let scripts = [
        "vacuum",
        "analyze",
        "begin; create table p(note, amount int, account int); insert into p select null, amount, account from posting;
        drop table posting; alter table p rename to posting; alter table posting drop column note;
        create table p(account int, amount int); insert into p select account, amount from posting;
        drop table posting; alter table p rename to posting; commit",
        "begin; alter table posting rename to p; create table posting(account int, amount int);
        insert into posting select * from p; drop table p; commit",
    ];
    for guard in GUARDS {
        for script in scripts {
            for is_ours in [true, false] {
                let file = bank(guard);
                run(&file, is_ours, script);
                assert_whole(&file, guard);
            }
        }
    }
}

#[test]
fn vacuum_into_and_a_backup_give_whole_copies() {
    for guard in GUARDS {
        let file = bank(guard);
        for is_ours in [true, false] {
            let copy = File::new("");
            run(&file, is_ours, &format!("vacuum into '{}'", copy.path.display()));
            assert_whole(&copy, guard);
            let copy = File::new("");
            match is_ours {
                true => file.open().backup(&copy.path).unwrap(),
                false => plain_backup(&file, &copy),
            }
            assert_whole(&copy, guard);
        }
        assert_whole(&file, guard);
    }
}

#[test]
fn a_backup_of_a_database_in_memory_is_fit_to_be_shared() {
    for guard in GUARDS {
        let memory = database(&setup(guard));
        assert_rules_work(&memory);
        memory.execute_batch("delete from posting where amount < 100; delete from log").unwrap();
        let copy = File::new("");
        memory.backup(&copy.path).unwrap();
        assert_whole(&copy, guard);
    }
}

#[test]
fn an_open_connection_notices_that_its_file_is_restored_from_a_backup() {
    for guard in GUARDS {
        let file = bank(guard);
        let copy = File::new("");
        file.open().backup(&copy.path).unwrap();
        let db = file.open();
        db.execute_batch("delete from posting where amount < 500").unwrap();
        plain_backup(&copy, &file);
        assert_rules_work(&db);
    }
}

#[test]
fn changes_that_wait_in_the_log_travel_with_a_copy() {
    let file = bank("follow");
    file.plain().execute_batch("insert into posting values (2, 8)").unwrap();
    let vacuumed = File::new("");
    run(&file, true, &format!("vacuum into '{}'", vacuumed.path.display()));
    let backup = File::new("");
    file.open().backup(&backup.path).unwrap();
    run(&file, true, "vacuum");
    for db in [vacuumed.open(), backup.open(), file.open()] {
        assert_rules_work(&db);
        assert_eq!(rows(&db, "select amount from log"), ["8", "7"]);
    }
}

#[test]
fn changes_that_a_plain_vacuum_has_renumbered_are_heard() {
    let file = bank("follow");
    file.plain().execute_batch("insert into posting values (2, 8); vacuum").unwrap();
    let db = file.open();
    let notices = db.subscribe();
    assert_rules_work(&db);
    assert!(notices.try_recv().is_err());
    assert_eq!(rows(&db, "select amount from log"), ["8", "7"]);
}
