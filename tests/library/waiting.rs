//! Work that fails waits. Whatever fails meanwhile, each firing happens once in the end.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use ariel::Database;
use ariel::rusqlite::functions::FunctionFlags;

use crate::support::{File, cost_of, rows};

/// Each writes one line for each job, and fails while the job is blocked for it. `same` is in the
/// action of some and the condition of others.
const RULES: [&str; 7] = [
    "define rule r0 if job.due <= clock() then append done (0, job.n)",
    "define rule r1 if job.due <= clock() for each match then append done (1, same(job.n))",
    "define rule r2 deferred if same(job.due) <= clock() then append done (2, job.n)",
    "define rule r3 on append job then append done (3, job.n)",
    "define rule r4 on append job if same(job.n) > 0 then append done (4, job.n)",
    "create rule r5 after insert on job when same(new.n) > 0 begin insert into done values (5, new.n); end",
    "create rule r6 deferred after insert on job begin insert into done values (6, new.n); end",
];

struct World {
    file: File,
    seconds: Arc<AtomicU64>,
}

impl World {
    fn new(setup: &str) -> Self {
        let world = Self { file: File::new(""), seconds: Arc::new(AtomicU64::new(1000)) };
        world.open(true).execute_batch(setup).unwrap();
        world
    }

    fn open(&self, has_function: bool) -> Database {
        let (db, seconds) = (self.file.open(), Arc::clone(&self.seconds));
        db.set_clock_source(move || {
            UNIX_EPOCH + Duration::from_secs(seconds.load(Ordering::Relaxed))
        });
        if has_function {
            let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
            db.create_scalar_function("same", 1, flags, |call| call.get::<ariel::Value>(0))
                .unwrap();
        }
        db
    }

    fn pass(&self, seconds: u64) -> u64 {
        self.seconds.fetch_add(seconds, Ordering::Relaxed) + seconds
    }
}

fn run_program(seed: u64) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let key = ["n integer primary key", "n int primary key", "n int"][random.usize(..3)];
    let world = World::new(&format!(
        "create table job({key}, due int); create table done(rule, n); create table blocked(rule, n); create table free(v);
        insert into job values (-1, null); delete from job; insert into job values (-2, null), (-3, null); delete from job where n = -2;
        create trigger block before insert on done when (new.rule, new.n) in blocked begin select raise(abort, 'blocked'); end;
        guard follow; {}",
        RULES.join(";")
    ));
    let pool = [world.open(true), world.open(true), world.open(false)];
    let plain = world.file.plain();
    let (mut jobs, mut waited) = (0, 0);
    for _ in 0..40 {
        let db = &pool[random.usize(..3)];
        match random.u8(..10) {
            0..3 => {
                jobs += 1;
                let (due, rule) =
                    (world.pass(0) + random.u64(1..6), random.usize(..2 * RULES.len()));
                plain.execute_batch(&format!("insert into blocked values ({rule}, {jobs}); insert into job values ({jobs}, {due})")).unwrap();
            }
            3..5 => _ = world.pass(random.u64(1..5)),
            5 => _ = db.tick(),
            6 => db.execute_batch("insert into free values (1)").unwrap(),
            7 => db.execute_batch("begin; insert into free values (1); rollback").unwrap(),
            8 => plain.execute_batch("vacuum").unwrap(),
            _ => plain
                .execute_batch("delete from blocked where rowid = (select min(rowid) from blocked)")
                .unwrap(),
        }
        waited += plain
            .query_row("select count(*) > 0 from ariel_waiting", [], |row| row.get::<_, u32>(0))
            .unwrap() as usize;
    }
    let db = &pool[0];
    let all = "select rule.value, n from job, json_each('[0, 1, 2, 3, 4, 5, 6]') rule where n > 0";
    let done = "select * from done order by 1, 2";
    world.pass(10);
    // The first try of a deadline's firing is for all its rows together.
    _ = db.tick();
    db.tick().unwrap();
    assert_eq!(
        rows(db, done),
        rows(db, &format!("{all} except select * from blocked order by 1, 2")),
        "seed {seed}"
    );
    db.execute_batch("delete from blocked; tick").unwrap();
    assert_eq!(rows(db, done), rows(db, &format!("{all} order by 1, 2")), "seed {seed}");
    assert_eq!(rows(db, "check rules"), [""; 0], "seed {seed}");
    waited
}

#[test]
fn each_firing_happens_once_whatever_fails_and_whoever_catches_up() {
    let waited: usize = (0..40).map(run_program).sum();
    assert!(waited > 200, "work waited in only {waited} steps");
}

#[test]
fn writes_try_again_ever_less_often() {
    let world = World::new(
        "create table job(due); create table done(n not null); create table free(v);
        define rule r if job.due <= clock() then append done (null); insert into job values (1001)",
    );
    let mut tries = 0;
    for _ in 0..200 {
        world.pass(1);
        tries += u32::from(cost_of(&world.open(true), "insert into free values (1)").firings > 0);
    }
    assert_eq!(tries, 8);
    assert!(world.open(true).next_deadline().unwrap().is_some_and(|wait| wait.as_secs() > 30));
}

#[test]
fn a_connection_that_has_the_procedure_calls_it_with_its_first_write() {
    let world = World::new(
        "create table job(n, due); create table free(v); insert into job values (7, 1001);
        define rule r if job.due <= clock() then call remind(job.n)",
    );
    world.pass(5);
    let (lacking, able) = (world.open(false), world.open(false));
    let (send, calls) = std::sync::mpsc::channel();
    able.create_procedure("remind", move |call| Ok(send.send(call.get::<i64>(0)?)?));
    lacking.execute_batch("insert into free values (1)").unwrap();
    assert_eq!(cost_of(&lacking, "insert into free values (1)").firings, 0);
    able.execute_batch("insert into free values (1); tick").unwrap();
    assert_eq!(calls.try_iter().collect::<Vec<_>>(), [7]);
}

#[test]
fn a_rule_hears_what_was_left_for_it_before_what_came_later() {
    let world = World::new(
        "create table t(id integer primary key, v); create table copy(id, v); guard follow;
        create rule r after insert or update on t begin replace into copy(rowid, id, v) values (new.id, new.id, same(new.v)); end",
    );
    world.file.plain().execute_batch("insert into t values (1, 1)").unwrap();
    world.open(false).tick().unwrap();
    world.file.plain().execute_batch("update t set v = 2").unwrap();
    let db = world.open(true);
    db.tick().unwrap();
    assert_eq!(rows(&db, "select * from copy"), ["1 2"]);
}

#[test]
fn a_row_that_has_been_mended_is_taken_as_it_is_now() {
    let file = File::new(
        "create table sale(id integer primary key, buyer); create table mail(sale, buyer not null); guard follow;
        create rule send after insert on sale begin insert into mail values (new.id, new.buyer); end",
    );
    file.plain().execute_batch("insert into sale values (1, null), (2, 'Bo')").unwrap();
    let db = file.open();
    db.tick().unwrap();
    assert_eq!(rows(&db, "check rules"), ["send 1"]);
    assert!(db.take_warnings()[0].message.contains("NOT NULL"));
    db.execute_batch(
        "alter table sale add column note; update sale set buyer = 'Al' where id = 1; tick",
    )
    .unwrap();
    assert_eq!(rows(&db, "select * from mail"), ["2 Bo", "1 Al"]);
}

#[test]
fn changes_past_the_limit_on_bytes_are_heard_in_parts() {
    let file = File::new(
        "create table t(v); create table log(v); guard follow; define rule r on append t then append log (t.v);
        create materialized view size as select count(*) from t",
    );
    file.plain()
        .execute_batch(&format!("insert into t {} select i from n", crate::support::numbers(500)))
        .unwrap();
    let db = file.open();
    db.execute_batch("set limit bytes 20000; tick").unwrap();
    assert_eq!(
        rows(&db, "select count(distinct v), count(*), size.* from log, size"),
        ["500 500 500"]
    );
}
