//! A committed notice reaches its worker, whatever happens to either side.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use ariel::{Database, Handling};

use crate::support::{File, database, refusal, rows};

const MAIL: &str = "create table member(id integer primary key, name); create table sent(id, payload);
    create rule greet after insert on member begin notify welcome (id = new.id, who = new.name); end;
    create subscription mail for welcome attempts 1000;";
const PATIENCE: Duration = Duration::from_secs(60);

fn received(db: &Database, statement: &str) -> Vec<String> {
    rows(db, statement).iter().map(|row| row.split(' ').next().unwrap().to_owned()).collect()
}

fn send(db: &Database, notice: &ariel::Delivery) -> Handling {
    db.execute_batch("begin immediate").unwrap();
    db.execute("insert into sent values (?, ?)", (notice.id, &notice.payload)).unwrap();
    Handling::Done
}

const TEST: &str = "subscriptions::each_committed_notice_is_handled_once_among_killed_processes";
/// Set in the child processes, to a role and the file.
const ROLE: &str = "ARIEL_SUBSCRIPTION_ROLE";

/// Stops by itself after far more work than it is given time for.
fn work_until_killed(role: &str, path: &str) {
    let db = Database::open(path).unwrap();
    db.busy_timeout(PATIENCE).unwrap();
    db.execute_batch("pragma synchronous = off").unwrap();
    println!("working");
    if role == "worker" {
        return db.consume("mail", Duration::from_secs(5), |notice| send(&db, notice)).unwrap();
    }
    let join = "insert into member(name) values";
    let scripts = [
        format!("{join} ('kept'), ('kept')"),
        format!("begin immediate; {join} ('undone'); rollback"),
        format!(
            "begin immediate; {join} ('kept'); savepoint s; {join} ('undone'); rollback to s; commit"
        ),
        // Ends the leases of all workers, killed or not.
        "advance clock 100".to_owned(),
    ];
    for script in scripts.iter().cycle().take(2_000) {
        db.execute_batch(script).unwrap();
        std::thread::sleep(Duration::from_millis(3));
    }
}

fn start(role: &str, file: &File) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([TEST, "--exact", "--nocapture"]).stdout(Stdio::piped());
    let mut child = command.env(ROLE, format!("{role} {}", file.path.display())).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("working")));
    child
}

#[test]
fn each_committed_notice_is_handled_once_among_killed_processes() {
    if let Ok(task) = std::env::var(ROLE) {
        let (role, path) = task.split_once(' ').unwrap();
        return work_until_killed(role, path);
    }
    let mut random = fastrand::Rng::with_seed(3);
    for mode in ["wal", "delete"] {
        let file =
            File::new(&format!("pragma journal_mode = {mode}; set clock manual at 0; {MAIL}"));
        let roles = ["writer", "writer", "worker", "worker", "worker"];
        let mut children = roles.map(|role| start(role, &file));
        for victim in
            std::iter::repeat_with(|| random.usize(..roles.len())).take(40).collect::<Vec<_>>()
        {
            std::thread::sleep(Duration::from_millis(random.u64(..40)));
            children[victim].kill().unwrap();
            children[victim].wait().unwrap();
            children[victim] = start(roles[victim], &file);
        }
        for mut child in children {
            child.kill().unwrap();
            child.wait().unwrap();
        }
        let db = file.open();
        assert_ne!(rows(&db, "select count(*) from sent"), ["0"]);
        db.execute_batch("pragma synchronous = off; advance clock 1 day").unwrap();
        db.consume("mail", Duration::ZERO, |notice| send(&db, notice)).unwrap();
        let sent =
            rows(&db, "select id, payload ->> 'id', payload ->> 'who' from sent order by id");
        assert!(sent == rows(&db, "select id, id, 'kept' from member order by id"), "{mode}");
        assert_eq!(rows(&db, "select count(*) from ariel_notice"), ["0"]);
    }
}

#[test]
fn a_reminder_reaches_a_worker_that_starts_after_the_deadline() {
    let file = File::new(
        "create table orders(id integer primary key, placed, paid default 0);
        define rule remind if not orders.paid and orders.placed + 1800 <= clock() then notify unpaid (id = orders.id);
        create subscription reminders for unpaid;
        insert into orders(placed) values (clock()), (clock()); update orders set paid = 1 where id = 1",
    );
    let worker = file.open();
    assert_eq!(worker.next_delivery("reminders", Duration::ZERO).unwrap(), None);
    drop(worker);
    let worker = file.open();
    worker.set_clock_source(|| SystemTime::now() + Duration::from_secs(1801));
    let notice = worker.next_delivery("reminders", Duration::ZERO).unwrap().unwrap();
    assert_eq!(notice.payload, r#"{"id":2}"#);
}

#[test]
fn a_waiting_worker_wakes_for_a_deadline_and_for_the_end_of_a_lease() {
    let file = File::new(
        "create table job(due); define rule late if job.due <= clock() then notify late (n = 1);
        create subscription s",
    );
    let worker = file.open();
    worker.execute_batch("insert into job values (clock() + 0.2)").unwrap();
    assert_eq!(worker.next_delivery("s", PATIENCE).unwrap().unwrap().attempt, 1);
    worker.execute_batch("retry s (1) after 0.2").unwrap();
    assert_eq!(worker.next_delivery("s", PATIENCE).unwrap().unwrap().attempt, 2);
    assert!(!worker.wait(Duration::from_millis(20)).unwrap());
}

#[test]
fn a_failing_handler_is_undone_and_tried_after_a_growing_delay() {
    let db =
        database(&format!("set clock manual at 0; {MAIL} insert into member values (1, 'Ann')"));
    let mut times = Vec::new();
    for _ in 0..8 {
        let fail = |notice: &ariel::Delivery| {
            send(&db, notice);
            times.extend(rows(&db, "select clock()"));
            Handling::Failed
        };
        db.consume("mail", Duration::ZERO, fail).unwrap();
        db.execute_batch("advance clock 1").unwrap();
    }
    assert_eq!(times, ["0", "1", "3", "7"]);
    assert_eq!(rows(&db, "select * from sent"), [""; 0]);
}

#[test]
fn with_nothing_to_give_receive_takes_no_write_lock() {
    let file = File::new(&format!(
        "pragma journal_mode = wal; {MAIL} insert into member values (1, 'Ann')"
    ));
    let (worker, writer) = (file.open(), file.open());
    assert_eq!(received(&worker, "receive from mail"), ["1"]);
    worker.busy_timeout(Duration::ZERO).unwrap();
    writer.execute_batch("begin; insert into member values (2, 'Bob')").unwrap();
    assert_eq!(received(&worker, "receive from mail"), [""; 0]);
}

#[test]
fn a_notice_that_cannot_be_stored_fails_its_write() {
    let db = database(&format!(
        "{MAIL} create or replace rule greet after insert on member
        begin notify welcome (big = hex(zeroblob(50000))); end; pragma max_page_count = 1"
    ));
    refusal(&db, "insert into member values (1, 'Ann')", &["full"]);
    assert_eq!(rows(&db, "select count(*) from member"), ["0"]);
}

#[test]
fn the_first_subscription_makes_the_tables_and_their_loss_is_not_silent() {
    let file = File::new(&MAIL.replace("create subscription", "--"));
    let (writer, other) = (file.open(), file.open());
    writer
        .execute_batch(
            "insert into member values (1, 'Ann'); begin; create subscription s; rollback",
        )
        .unwrap();
    writer.execute_batch("insert into member values (2, 'Bob')").unwrap();
    assert_eq!(
        rows(&writer, "select name from sqlite_schema where name = 'ariel_notice'"),
        [""; 0]
    );
    other.execute_batch("create subscription s").unwrap();
    writer.execute_batch("insert into member values (3, 'Cy')").unwrap();
    assert_eq!(received(&other, "receive from s"), ["1"]);
    file.plain().execute_batch("drop table ariel_notice; drop table ariel_subscription").unwrap();
    refusal(&writer, "insert into member values (4, 'Di')", &["ariel_subscription"]);
    other.execute_batch("create subscription s").unwrap();
    writer.execute_batch("insert into member values (4, 'Di')").unwrap();
    assert_eq!(received(&other, "receive from s"), ["2"]);
}

#[test]
fn a_commit_that_is_tried_again_stores_its_notices_once() {
    let file = File::new(MAIL);
    let (db, reader) = (file.open(), file.plain());
    db.busy_timeout(Duration::ZERO).unwrap();
    reader.execute_batch("begin; select * from member").unwrap();
    db.execute_batch("begin; insert into member values (1, 'Ann')").unwrap();
    refusal(&db, "commit", &["locked"]);
    reader.execute_batch("commit").unwrap();
    db.execute_batch("commit").unwrap();
    assert_eq!(received(&db, "receive from mail"), ["1"]);
}

#[test]
fn a_temporary_subscription_goes_unless_it_is_renewed() {
    let db = database(MAIL);
    let seconds = Arc::new(AtomicU64::new(0));
    let (start, passed) = (SystemTime::now(), Arc::clone(&seconds));
    db.set_clock_source(move || start + Duration::from_secs(passed.load(Ordering::Relaxed)));
    db.execute_batch("create temporary subscription kept; create temporary subscription left_over")
        .unwrap();
    for id in 1..=2 {
        seconds.fetch_add(40, Ordering::Relaxed);
        db.execute_batch("create temporary subscription kept").unwrap();
        db.execute("insert into member(id) values (?)", [id]).unwrap();
    }
    let backlogs = "select subscription, count(*) from ariel_notice group by 1";
    assert_eq!(rows(&db, backlogs), ["kept 2", "mail 2"]);
}

#[test]
fn a_backup_keeps_what_waits_and_an_older_file_takes_a_subscription() {
    let file = File::new(&format!("{MAIL} insert into member values (1, 'Ann')"));
    let copy = file.path.with_extension("copy");
    file.plain().execute("vacuum into ?", [copy.to_str()]).unwrap();
    let db = Database::open(&copy).unwrap();
    db.execute_batch("insert into member values (2, 'Bob')").unwrap();
    assert_eq!(received(&db, "receive from mail"), ["1", "2"]);
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/files")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "db") {
            let copy = file.path.with_file_name(path.file_name().unwrap());
            std::fs::copy(&path, &copy).unwrap();
            let db = Database::open(&copy).unwrap();
            refusal(&db, "receive from s", &["no such subscription"]);
            db.execute_batch("create subscription s; receive from s").unwrap();
        }
    }
}
