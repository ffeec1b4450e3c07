//! Eight writers and a watcher share one file, while one after another is killed.
//!
//! `ARIEL_CROWD_SECONDS` sets how long that goes on, in each journal mode.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use ariel::rusqlite::{Connection, ErrorCode};
use ariel::{Database, Notice};
use fastrand::Rng;

use crate::sandbox::Sandbox;

const TEST: &str = "crowd::every_check_holds_and_nothing_fires_twice_or_is_lost";
/// Set in the writers, to their place in [`ROLES`].
const PLACE: &str = "ARIEL_CROWD_PLACE";
const PATIENCE: Duration = Duration::from_secs(120);
const ACCOUNTS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// Keeps one connection.
    Lasting,
    /// Opens one for each transaction.
    Fleeting,
    /// Knows only SQLite.
    Plain,
    Watcher,
}

const ROLES: [Role; 9] = {
    use Role::{Fleeting, Lasting, Plain, Watcher};
    [Lasting, Lasting, Lasting, Fleeting, Fleeting, Plain, Plain, Plain, Watcher]
};

/// There are postings enough for their groups to be kept in the file.
const SETUP: &str = "
create table account(id integer primary key, funds int);
create table posting(id integer primary key autoincrement, code int unique, account int, amount int);
create table job(name text primary key, role text, at);
create table audit(posting int, arrivals int, amount int);
create table done(job text); create table receipt(job text); create table overdue(job text);
create table balance(account integer primary key, total int);
insert into account with recursive n(i) as (values (1) union all select i + 1 from n where i < 8)
  select i, 100 from n;
create assertion solvent check (not exists (select 1 from account where funds < 0));
create assertion conserved check ((select sum(funds) from account) = 800) initially deferred;
create rule audited after insert or update or delete on posting begin
  insert into audit values (coalesce(new.id, old.id), (new.id is not null) - (old.id is not null),
    coalesce(new.amount, 0) - coalesce(old.amount, 0));
end;
define rule working on append job then do append done (job.name); notify fired (job = job.name); end;
define rule receipted deferred on append done then append receipt (done.job);
define rule balances if new(g) from g in (select account, sum(amount) total from posting group by account)
  then maintain balance (g.all);
create materialized view spread as select account, count(*), min(amount), max(amount) from posting group by account;
create materialized view variety as select count(distinct amount) from posting;
create materialized view worth as select id, funds + total from account join balance on account = id;
insert into posting(code, account, amount)
  with recursive n(i) as (values (1) union all select i + 1 from n where i < 600) select i, i % 8 + 1, i from n;
guard follow;";

const DEADLINES: &str = "define event job time at;
define rule aged when unmatched if job in last 0.2 then append overdue (job.name);";

/// Each pair must give the same rows, as often.
const EQUALS: [[&str; 2]; 9] = [
    ["select * from balance", "select account, sum(amount) from posting group by account"],
    [
        "select * from spread",
        "select account, count(*), min(amount), max(amount) from posting group by account",
    ],
    ["select * from variety", "select count(distinct amount) from posting"],
    [
        "select * from worth",
        "select a.id, funds + sum(amount) from account a join posting on account = a.id group by a.id",
    ],
    ["select sum(funds), min(funds) >= 0 from account", "values (800, 1)"],
    ["select job from done", "select name from job"],
    ["select job from receipt", "select name from job"],
    [
        "select posting, sum(arrivals) n, sum(amount) total from audit group by posting having n or total",
        "select id, 1, amount from posting",
    ],
    ["select count(*) from ariel_change", "values (0)"],
];

/// A transaction that adds a job. Only rules keep it from overdrawing, unless it is `Plain`.
fn transaction(random: &mut Rng, role: Role, job: &str) -> String {
    let code = random.u32(1..800);
    let account = random.u32(1..=ACCOUNTS);
    let payee = account % ACCOUNTS + 1;
    let amount = random.u32(1..90);
    let work = match random.u8(..6) {
        0 => format!("replace into posting(code, account, amount) values ({code}, {account}, {amount})"),
        1 => format!("insert or ignore into posting(code, account, amount) values ({code}, {account}, {amount})"),
        2 => format!("update posting set account = {account}, amount = amount + 1 where code between {code} and {code} + 3"),
        3 => format!("delete from posting where code = {code}"),
        _ if role == Role::Plain => format!(
            "update account set funds = funds + 1 where id = {payee} and (select funds from account where id = {account}) > 0;
            update account set funds = funds - 1 where id = {account} and funds > 0"
        ),
        _ => format!(
            "update account set funds = funds - {amount} where id = {account};
            update account set funds = funds + {amount} + {} where id = {payee}",
            u8::from(random.u8(..8) == 0)
        ),
    };
    format!(
        "begin immediate; insert into job(name, role) values ('{job}', '{role:?}'); {work}; commit"
    )
}

fn open(path: impl AsRef<std::path::Path>) -> Database {
    let db = Database::open(path).unwrap();
    db.busy_timeout(PATIENCE).unwrap();
    db.execute_batch("pragma synchronous = off").unwrap();
    db
}

fn open_and_listen() -> Database {
    let db = open("app.db");
    db.listen(|notice| match notice {
        Notice::Notification(sent) => match &sent.record.fields[0].value {
            ariel::Value::Text(job) => println!("fired {job}"),
            other => println!("unexpected {other:?}"),
        },
        other => println!("unexpected {other:?}"),
    });
    db
}

/// Stops by itself, should the test have died.
fn write_until_killed(role: Role) {
    let started = Instant::now();
    let mut random = Rng::new();
    let mut db = (role != Role::Plain).then(open_and_listen);
    let plain = Connection::open("app.db").unwrap();
    plain.busy_timeout(PATIENCE).unwrap();
    plain.execute_batch("pragma synchronous = off").unwrap();
    println!();
    while started.elapsed() < 5 * PATIENCE {
        let job = format!("{:016x}", random.u64(..));
        let script = transaction(&mut random, role, &job);
        match db.as_ref().map(|db| (db, db.execute_batch(&script))) {
            None => {
                plain.execute_batch(&script).unwrap();
                println!("committed {job}");
            }
            Some((_, Ok(()))) => println!("committed {job}"),
            Some((db, Err(error))) => {
                assert!(error.abort().is_some(), "{error}");
                db.execute_batch("rollback").unwrap();
                println!("refused {job}");
            }
        }
        if role == Role::Fleeting {
            db = Some(open_and_listen());
        }
        // SQLite's locks have no queue, so a writer that never pauses would starve the rest.
        std::thread::sleep(Duration::from_millis(random.u64(..30)));
    }
}

/// Killed when it is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn start(sandbox: &Sandbox, place: usize) -> Process {
    let mut command = sandbox.command(&["-watch", "app.db"]);
    if ROLES[place] != Role::Watcher {
        command = Command::new(std::env::current_exe().unwrap());
        command.args([TEST, "--exact", "--nocapture"]).env(PLACE, place.to_string());
        command.current_dir(sandbox.path(""));
    }
    let append = |name| File::options().append(true).create(true).open(sandbox.path(name)).unwrap();
    Process(command.stdout(append("output")).stderr(append("errors")).spawn().unwrap())
}

fn texts(db: &Database, query: &str) -> Vec<String> {
    let mut statement = db.prepare(query).unwrap();
    let width = statement.column_count();
    let spell = |row: &ariel::Row<'_>| {
        let value = |index| match row.get_ref(index)? {
            ariel::ValueRef::Text(text) => Ok(String::from_utf8_lossy(text).into_owned()),
            other => Ok(format!("{other:?}")),
        };
        Ok((0..width).map(value).collect::<ariel::Result<Vec<_>>>()?.join(" "))
    };
    let mut rows: Vec<_> = statement.query_map([], spell).unwrap().map(Result::unwrap).collect();
    rows.sort();
    rows
}

fn assert_consistent(db: &Database) {
    while let Err(error) = db.execute_batch("begin immediate") {
        assert_eq!(error.sqlite_error_code(), Some(ErrorCode::DatabaseBusy));
    }
    db.tick().unwrap();
    for [kept, wanted] in EQUALS {
        assert!(texts(db, kept) == texts(db, wanted), "{kept} differs from {wanted}");
    }
    assert_eq!(texts(db, "check rules"), [""; 0]);
    db.execute_batch("commit").unwrap();
}

/// The jobs that the lines with this start name.
fn jobs<'a>(output: &'a str, start: &str) -> Vec<&'a str> {
    let rests = output.lines().filter_map(|line| line.strip_prefix(start));
    rests.map(|rest| rest.trim_end_matches(['"', '}'])).collect()
}

const WATCHED: &str = r#"{"type":"notification","rule":"working","name":"fired","values":{"job":""#;

fn run_crowd(journal_mode: &str, deadlines: &str, length: Duration) {
    let sandbox = Sandbox::new();
    let db = open(sandbox.path("app.db"));
    db.execute_batch(&format!("pragma journal_mode = {journal_mode}; {SETUP} {deadlines}"))
        .unwrap();
    assert!(!texts(&db, "select 1 from ariel_cache where shelf != 0").is_empty());
    let notices = db.subscribe();
    let mut processes: Vec<_> = (0..ROLES.len()).map(|place| start(&sandbox, place)).collect();
    let started = Instant::now();
    let mut kills = 0;
    let has_seen_all = || {
        texts(&db, "select distinct role from job").len() == 3
            && texts(&db, "select 1 from job limit 100").len() == 100
            && !jobs(&sandbox.read("output"), "refused ").is_empty()
    };
    while started.elapsed() < length || kills < ROLES.len() || !has_seen_all() {
        assert!(started.elapsed() < length + PATIENCE, "the writers have stalled");
        std::thread::sleep(Duration::from_millis(fastrand::u64(50..250)));
        let place = kills * 4 % ROLES.len();
        let has_ended = processes[place].0.try_wait().unwrap().is_some();
        assert!(!has_ended, "{:?} ended: {}", ROLES[place], sandbox.read("errors"));
        processes[place].0.kill().unwrap();
        processes[place] = start(&sandbox, place);
        kills += 1;
        if kills % 10 == 0 {
            assert_consistent(&db);
        }
    }
    drop(processes);
    assert_consistent(&db);
    assert_eq!(texts(&db, "pragma integrity_check"), ["ok"]);
    let stored = texts(&db, "select name from job");
    if !deadlines.is_empty() {
        while let Some(wait) = db.next_deadline().unwrap() {
            std::thread::sleep(wait);
            db.tick().unwrap();
        }
        assert!(texts(&db, "select job from overdue") == stored, "a deadline was not met once");
    }

    assert_eq!(sandbox.read("errors"), "");
    let output = sandbox.read("output");
    let is_unexpected = |line: &&str| {
        line.starts_with("unexpected") || (line.starts_with('{') && !line.starts_with(WATCHED))
    };
    assert_eq!(output.lines().find(is_unexpected), None);
    assert!(notices.try_iter().all(|notice| matches!(notice, Notice::Notification(_))));
    let stored: BTreeSet<_> = stored.iter().map(String::as_str).collect();
    let committed = jobs(&output, "committed ");
    let refused = jobs(&output, "refused ");
    let watched = jobs(&output, WATCHED);
    let fired = jobs(&output, "fired ");
    assert!(committed.iter().chain(&fired).chain(&watched).all(|job| stored.contains(job)));
    assert!(!refused.iter().any(|job| stored.contains(job)));
    for heard in [&fired, &watched] {
        assert_eq!(BTreeSet::from_iter(heard).len(), heard.len(), "a notice came twice");
    }
    println!(
        "{journal_mode}: {kills} kills, {} commits ({}), {} refusals, {} notices from the watcher",
        stored.len(),
        texts(&db, "select role || ' ' || count(*) from job group by role").join(", "),
        refused.len(),
        watched.len()
    );
}

#[test]
fn every_check_holds_and_nothing_fires_twice_or_is_lost() {
    if let Ok(place) = std::env::var(PLACE) {
        return write_until_killed(ROLES[place.parse::<usize>().unwrap()]);
    }
    let seconds = std::env::var("ARIEL_CROWD_SECONDS").map_or(2, |text| text.parse().unwrap());
    // With deadlines every rule is compiled at once, and without them only when it is needed.
    run_crowd("wal", "", Duration::from_secs(seconds));
    run_crowd("delete", DEADLINES, Duration::from_secs(seconds));
}
