//! Callbacks that use their own connection, which a thread-local lets any of them reach.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::mpsc::channel;
use std::time::{Duration, SystemTime};

use ariel::rusqlite::functions::{Aggregate, Context, FunctionFlags};
use ariel::{AlphaPolicy, Database, ListenerId, Notice, rusqlite};

use crate::support::{database, refusal, rows};

const SCHEMA: &str = "
    create table t(id integer primary key, g text, v int); create table free(v);
    create table log(id); create table late(id);
    create materialized view sums as select g, sum(v) as v, tally(v) as n from t group by g;
    define rule picky if same(t.v) < 0 or t.g > 'zz' collate plain then abort;
    define rule timely if t.v > clock() then abort;
    create rule logged after insert on t begin
      insert into log select same(new.id); call procedure(); notify added (id = new.id);
    end;
    create rule lately deferred after insert on t begin
      call procedure(); insert into late values (same(new.id));
    end";
const INSERT: &str = "insert into t(g, v) values ('a', same(2)), ('b', 3)";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Function,
    Aggregate,
    Collation,
    Procedure,
    Listener,
    Trace,
    Clock,
    Destructor,
}

type Action = fn(&Database);

thread_local! {
    static DB: RefCell<Option<Rc<Database>>> = const { RefCell::new(None) };
    static LISTENER: Cell<Option<ListenerId>> = const { Cell::new(None) };
    /// The kind of callback that is to act, after how many calls, and what it does.
    static PLAN: Cell<Option<(Kind, usize, Action)>> = const { Cell::new(None) };
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

fn current() -> Rc<Database> {
    DB.with_borrow(Option::clone).unwrap()
}

fn called(kind: Kind) {
    match PLAN.get() {
        Some((planned, 0, action)) if planned == kind => {
            PLAN.set(None);
            if let Err(panic) = catch_unwind(|| action(&current())) {
                HAS_PANICKED.set(!panic.is::<()>());
                resume_unwind(panic);
            }
        }
        Some((planned, turn, action)) if planned == kind => {
            PLAN.set(Some((kind, turn - 1, action)))
        }
        _ => {}
    }
}

/// What each callback owns.
struct State(Kind);

impl State {
    fn called(&self) {
        called(self.0);
    }
}

impl Drop for State {
    fn drop(&mut self) {
        called(Kind::Destructor);
    }
}

impl Aggregate<i64, i64> for State {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<i64> {
        Ok(0)
    }

    fn step(&self, _: &mut Context<'_>, count: &mut i64) -> rusqlite::Result<()> {
        self.called();
        *count += 1;
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, count: Option<i64>) -> rusqlite::Result<i64> {
        self.called();
        Ok(count.unwrap_or(0))
    }
}

/// Replaces every callback. Functions and collations are refused while a statement runs.
fn register(db: &Database) {
    let flags = FunctionFlags::SQLITE_DETERMINISTIC;
    let state = State(Kind::Function);
    drop(db.create_scalar_function("same", 1, flags, move |call| {
        state.called();
        call.get::<i64>(0)
    }));
    drop(db.create_aggregate_function("tally", 1, flags, State(Kind::Aggregate)));
    let state = State(Kind::Collation);
    drop(db.create_collation("plain", move |a, b| {
        state.called();
        a.cmp(b)
    }));
    let state = State(Kind::Procedure);
    db.create_procedure("procedure", move |_| {
        state.called();
        Ok(())
    });
    let state = State(Kind::Listener);
    if let Some(earlier) = LISTENER.replace(Some(db.listen(move |_| state.called()))) {
        db.unlisten(earlier);
    }
    let state = State(Kind::Trace);
    db.set_trace(move |_| state.called());
    let state = State(Kind::Clock);
    db.set_clock_source(move || {
        state.called();
        SystemTime::now()
    });
}

const ACTIONS: &[(&str, Action)] = &[
    ("replace all", register),
    ("remove", |db| {
        db.unlisten(LISTENER.get().unwrap());
        db.clear_trace();
        drop(db.remove_function("same", 1));
    }),
    ("panic", |_| resume_unwind(Box::new(()))),
    ("read", |db| drop(db.execute("select same(v), clock() from t order by g collate plain", []))),
    ("write", |db| drop(db.execute(INSERT, []))),
    ("write unwatched", |db| drop(db.execute("insert into free values (1)", []))),
    ("commit", |db| drop(db.execute("commit", []))),
    ("rollback", |db| drop(db.execute("rollback", []))),
    ("create", |db| drop(db.execute("create table other(v)", []))),
    ("check", |db| drop(db.execute_batch("check rules; why rule picky"))),
    ("inspect", |db| drop((db.rules(), db.network(None), db.work(), db.take_warnings()))),
    ("policy", |db| db.set_alpha_policy(AlphaPolicy::Stored)),
    ("budget", |db| db.set_memory_budget(1 << 20)),
    ("tick", |db| drop((db.tick(), db.next_deadline()))),
    ("transition", |db| drop(db.transition(|db| db.execute(INSERT, [])))),
    ("dry run", |db| drop(db.dry_run(INSERT, []))),
    ("load", |db| drop(db.load_rules("define rule extra on delete t then abort"))),
];

/// Says whether the callback was called that often.
fn try_at(kind: Kind, turn: usize, action: Action) -> bool {
    let db = Rc::new(Database::open_in_memory().unwrap());
    DB.set(Some(Rc::clone(&db)));
    LISTENER.take();
    register(&db);
    db.execute_batch(SCHEMA).unwrap();
    PLAN.set(Some((kind, turn, action)));
    register(&db);
    for step in [INSERT, "begin", INSERT, "commit"] {
        drop(db.execute(step, []));
    }
    let is_reached = PLAN.take().is_none();
    assert!(!HAS_PANICKED.take());
    drop(db.execute("rollback", []));
    register(&db);
    db.execute(INSERT, []).unwrap();
    let query = "select g, sum(v), count(*) from t group by g";
    assert_eq!(rows(&db, "select * from sums order by g"), rows(&db, query));
    for log in ["select * from log order by 1", "select * from late order by 1"] {
        assert_eq!(rows(&db, log), rows(&db, "select id from t order by 1"));
    }
    DB.take();
    is_reached
}

#[test]
fn each_callback_may_do_anything_to_its_connection() {
    use Kind::*;
    let mut failures = Vec::new();
    for kind in [Function, Aggregate, Collation, Procedure, Listener, Trace, Clock, Destructor] {
        for (name, action) in ACTIONS {
            let mut turn = 0;
            loop {
                match catch_unwind(AssertUnwindSafe(|| try_at(kind, turn, *action))) {
                    Ok(true) => turn += 1 + turn / 3,
                    Ok(false) => break assert!(turn > 0, "{kind:?} is never called"),
                    Err(_) => break failures.push(format!("{kind:?} {name} at {turn}")),
                }
            }
        }
    }
    assert_eq!(failures, [""; 0]);
}

#[test]
fn listeners_that_write_and_change_the_listeners_keep_the_order() {
    let db =
        Rc::new(database("create table t(v); define rule tell on append t then notify n (t.v)"));
    DB.set(Some(Rc::clone(&db)));
    let (sender, heard) = channel();
    let hear = move |who: &str, notice: &Notice| {
        let Notice::Notification(notification) = notice else { panic!("{notice:?}") };
        sender.send(format!("{who} {notification}")).unwrap();
    };
    let first = hear.clone();
    LISTENER.set(Some(db.listen(move |notice| {
        let (db, added) = (current(), first.clone());
        db.unlisten(LISTENER.get().unwrap());
        db.listen(move |notice| added("added", notice));
        db.execute("insert into t values (2)", []).unwrap();
        first("first", notice);
    })));
    db.listen(move |notice| hear("second", notice));
    db.execute("insert into t values (1)", []).unwrap();
    let expected = ["first n(v = 1)", "second n(v = 1)", "second n(v = 2)", "added n(v = 2)"];
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), expected);
    DB.take();
}

#[test]
fn a_collation_or_a_clock_that_panics_fails_the_write() {
    let db = database("create table t(v text); create table e(at)");
    db.create_collation("nervous", |_, _| panic!("no order")).unwrap();
    db.execute_batch("define rule r if t.v > 'a' collate nervous then abort").unwrap();
    refusal(&db, "insert into t values ('b')", &["collation nervous panicked: no order"]);
    db.execute_batch("define rule old if e.at < clock() - 5 then abort").unwrap();
    db.set_clock_source(|| panic!("no time"));
    refusal(&db, "insert into e values (1e10)", &["source panicked: no time"]);
    assert_eq!(rows(&db, "select * from t union all select * from e"), [""; 0]);
    // A time past any calendar's end is cut off.
    db.set_clock_source(|| SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 60));
    db.tick().unwrap();
}
