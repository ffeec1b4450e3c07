//! The system clock, through a stand-in that the tests move.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use ariel::{Database, Notice};

use crate::support::{File, refusal, rows};

struct World {
    file: File,
    seconds: Arc<AtomicU64>,
}

impl World {
    /// At second 1000, with `late` logging each ask that has no answer within ten seconds.
    fn new(more: &str) -> Self {
        let world = Self { file: File::new(""), seconds: Arc::new(AtomicU64::new(1000)) };
        let setup = "create table ask(id integer primary key, at int); create table answer(ask int, at int);
            create table log(id int, at int); create table other(v);
            define event ask time at expire after 5; define event answer time at;
            define rule late if not exists (select 1 from answer a where a.ask = ask.id and a after[0, 10] ask)
            then append log (ask.id, clock());";
        world.open().execute_batch(&format!("{setup}{more}")).unwrap();
        world
    }

    fn open(&self) -> Database {
        let (db, seconds) = (self.file.open(), Arc::clone(&self.seconds));
        db.set_clock_source(move || {
            UNIX_EPOCH + Duration::from_secs(seconds.load(Ordering::Relaxed))
        });
        db
    }

    fn move_to(&self, seconds: u64) {
        self.seconds.store(seconds, Ordering::Relaxed);
    }
}

#[test]
fn an_application_can_sleep_until_the_next_deadline() {
    let world = World::new("");
    let db = world.open();
    assert_eq!(db.next_deadline().unwrap(), None);
    db.execute_batch("insert into ask(id) values (1)").unwrap();
    world.move_to(1004);
    assert_eq!(
        (db.next_deadline().unwrap(), rows(&db, "select clock()")),
        (Some(Duration::from_millis(6_001)), vec!["1004".to_owned()])
    );
    world.move_to(1010);
    db.tick().unwrap();
    assert_eq!(rows(&db, "select * from log"), [""; 0]);
    world.move_to(1011);
    assert_eq!(db.next_deadline().unwrap(), Some(Duration::ZERO));
    db.tick().unwrap();
    assert_eq!(rows(&db, "select * from log"), ["1 1010"]);
    // Expiry is work too.
    assert_eq!(db.next_deadline().unwrap(), Some(Duration::from_millis(4_001)));
    world.move_to(1016);
    db.tick().unwrap();
    assert_eq!((db.next_deadline().unwrap(), rows(&db, "select * from ask").len()), (None, 0));
}

#[test]
fn a_deadline_is_met_once_across_reopening_rollback_and_a_clock_that_steps_back() {
    let world = World::new("insert into ask values (1, 1000), (2, 1001)");
    let (first, second) = (world.open(), world.open());
    second.tick().unwrap();
    world.move_to(1012);
    first.execute_batch("begin; insert into other values (1); rollback").unwrap();
    assert_eq!(rows(&first, "select * from log"), [""; 0]);
    // A write that fails does not take the deadlines with it.
    refusal(&first, "insert into ask values (1, 0)", &["UNIQUE"]);
    assert_eq!(rows(&first, "select * from log"), ["1 1010", "2 1011"]);
    second.execute_batch("insert into ask values (3, 1001)").unwrap();
    world.move_to(900);
    world.open().execute_batch("tick; insert into ask(id) values (4)").unwrap();
    world.move_to(1013);
    [first, second, world.open()].iter().for_each(|db| db.tick().unwrap());
    assert_eq!(
        rows(&world.open(), "select * from log union all select * from ask where id = 4"),
        ["1 1010", "2 1011", "3 1012", "4 1012"]
    );
}

#[test]
fn a_deadline_that_aborts_never_fails_an_unrelated_write() {
    for (timing, write) in [
        ("", "insert into other values (1)"),
        ("", "begin; insert into other values (1); commit"),
        ("deferred", "insert into other values (1)"),
        ("deferred", "begin; insert into other values (1); commit"),
    ] {
        let world = World::new(&format!(
            "define rule fatal {timing} if log.id = 1 then abort; insert into ask values (1, 1000), (2, 1001)"
        ));
        let db = world.open();
        let notices = db.subscribe();
        world.move_to(1012);
        db.execute_batch(&format!("{write}; {write}; tick")).unwrap();
        let failures: Vec<_> = notices.try_iter().collect();
        assert!(
            matches!(failures.as_slice(), [Notice::TimeFailure(error)] if error.rule() == Some("fatal")),
            "{failures:?}"
        );
        assert_eq!(rows(&db, "select *, (select count(*) from other) from log"), ["2 1011 2"]);
    }
}

#[test]
fn tick_reports_a_failed_deadline_once() {
    let world =
        World::new("define rule fatal on append log then abort; insert into ask(id) values (1)");
    world.move_to(1011);
    assert_eq!(world.open().tick().unwrap_err().rule(), Some("fatal"));
    world.open().tick().unwrap();
}

#[test]
fn an_event_that_a_foreign_key_holds_stays_and_the_others_expire() {
    let world = World::new(
        "create table pin(ask int references ask); insert into ask(id) values (1), (2); insert into pin values (1)",
    );
    let db = world.open();
    world.move_to(1020);
    assert!(db.tick().unwrap_err().to_string().contains("FOREIGN KEY"));
    db.execute_batch("tick; insert into other values (1)").unwrap();
    assert_eq!(rows(&db, "select id from ask"), ["1"]);
}

#[test]
fn a_deadline_on_any_table_sets_the_clock_going() {
    let world = World { file: File::new(""), seconds: Arc::new(AtomicU64::new(1000)) };
    let db = world.open();
    db.execute_batch(
        "create table session(id int, expires int); create table log(id int); create table other(v);
         insert into session values (1, 990), (2, 1010), (3, 1020);
         create view ended as select id from session where expires <= CLOCK();
         define rule note if new(ended) then append log (ended.id)",
    )
    .unwrap();
    assert_eq!(rows(&db, "select id from log"), ["1"]);
    assert_eq!(db.next_deadline().unwrap().map(|wait| wait.as_secs()), Some(10));

    // An earlier deadline must end the quiet period that the last one began.
    db.execute_batch("insert into session values (4, 1005)").unwrap();
    world.move_to(1005);
    db.execute_batch("insert into other values (1)").unwrap();
    assert_eq!(rows(&db, "select id from log"), ["1", "4"]);

    // Only the view names the clock, and no write here is to a table that the rule watches.
    world.move_to(1015);
    world.open().execute_batch("insert into other values (2)").unwrap();
    assert_eq!(rows(&db, "select id from log"), ["1", "4", "2"]);
    db.tick().unwrap();
    assert_eq!(rows(&db, "select id from log"), ["1", "4", "2"]);
}

#[test]
fn a_deadline_that_another_connection_meets_reaches_our_groups() {
    let rehearsal = "begin; advance clock 10; rollback";
    for (timing, first) in [("", ""), ("initially deferred", ""), ("", rehearsal)] {
        let file = File::new(&format!(
            "set clock manual at 100; create table loan(due int);
             create materialized view open as select count(*) n from loan where due > clock();
             create assertion one_late check ((select count(*) from loan where due < clock()) <= 1) {timing}"
        ));
        let (ours, theirs) = (file.open(), file.open());
        ours.execute_batch("insert into loan values (104)").unwrap();
        ours.execute_batch(first).unwrap();
        theirs.execute_batch("advance clock 10").unwrap();
        refusal(&ours, "insert into loan values (50)", &["rule one_late"]);
        ours.execute_batch("insert into loan values (115)").unwrap();
        theirs.execute_batch("delete from loan where due = 104").unwrap();
        ours.execute_batch("insert into loan values (200)").unwrap();
        theirs.execute_batch("advance clock 10").unwrap();
        ours.execute_batch("insert into loan values (300)").unwrap();
        assert_eq!(rows(&ours, "select n from open"), ["2"], "{timing}");
    }
}

#[test]
fn another_programs_row_with_no_readable_deadline_holds_up_nothing_else() {
    for guard in ["guard off", "guard follow"] {
        let world = World::new(&format!(
            "create table job(id int, doc text);
             define rule overdue if job.doc ->> 'open' and job.doc ->> 'due' < clock() then delete job;
             insert into job values (1, json_object('open', 1, 'due', 1005));
             insert into ask(id) values (1); {guard}"
        ));
        let bad_rows =
            "insert into ask values (2, '25/12/2026'); insert into job values (2, '{oops')";
        world.file.plain().execute_batch(bad_rows).unwrap();
        let db = world.open();
        db.execute_batch("insert into other values (1)").unwrap();
        world.move_to(1020);
        db.tick().unwrap();
        assert_eq!(rows(&db, "select id from log"), ["1"], "{guard}");
        assert_eq!(rows(&db, "select id from ask union all select id from job"), ["2", "2"]);
        db.execute_batch(
            "deactivate rule late; deactivate rule overdue; delete from ask; delete from job;
             activate rule late; activate rule overdue",
        )
        .unwrap();
    }
}

#[test]
fn an_expiry_that_a_deferred_assertion_refuses_fails_no_other_write() {
    let world = World::new(
        "create table pin(ask int references ask on delete cascade);
         insert into ask(id) values (1), (2); insert into pin values (1);
         create assertion pinned check (exists (select 1 from pin)) initially deferred",
    );
    let db = world.open();
    let notices = db.subscribe();
    world.move_to(1020);
    db.execute_batch("insert into other values (1); insert into other values (2)").unwrap();
    let Ok(Notice::TimeFailure(failure)) = notices.try_recv() else { panic!("none was reported") };
    assert_eq!(failure.rule(), Some("pinned"));
    assert_eq!(rows(&db, "select id from ask"), ["1"]);
}

#[test]
fn another_programs_row_that_fails_a_view_with_deadlines_holds_up_no_other_rule() {
    let world = World::new(
        "create table job(doc text); create view dated as select doc ->> 'due' as due from job;
         define rule overdue if dated.due < clock() then append other (dated.due);
         insert into ask(id) values (1); guard off",
    );
    world.file.plain().execute_batch("insert into job values ('{oops')").unwrap();
    let db = world.open();
    let notices = db.subscribe();
    world.move_to(1020);
    db.execute_batch("insert into other values (1)").unwrap();
    let Ok(Notice::TimeFailure(failure)) = notices.try_recv() else { panic!("none was reported") };
    assert_eq!(failure.rule(), Some("overdue"));
    assert_eq!(rows(&db, "select id from log"), ["1"]);

    db.execute_batch(
        "deactivate rule overdue; update job set doc = json_object('due', 1025); activate rule overdue",
    )
    .unwrap();
    world.move_to(1030);
    db.tick().unwrap();
    assert_eq!(rows(&db, "select v from other"), ["1", "1025"]);
}

#[test]
fn an_expiry_that_failed_in_a_transaction_is_tried_again_after_its_rollback() {
    let world = World::new(
        "set clock manual; create table pin(ask int references ask);
         insert into ask(id) values (1); insert into pin values (1)",
    );
    let db = world.open();
    refusal(&db, "begin; advance clock 20", &["FOREIGN KEY"]);
    db.execute_batch("rollback; delete from pin; advance clock 20").unwrap();
    assert_eq!(rows(&db, "select count(*) from ask"), ["0"]);
}
