//! What `drivers::client` promises a language binding, beyond what Python's tests can reach.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

use ariel::drivers::client::{Connection, Failure, Phase, Request, Traced};
use ariel::rusqlite::ffi;
use ariel::rusqlite::functions::FunctionFlags;
use ariel::{OpenFlags, ValueRef};

const PLAIN: FunctionFlags = FunctionFlags::empty();

fn open() -> Connection {
    ariel::drivers::enable();
    Connection::open(c":memory:", OpenFlags::default()).unwrap()
}

/// Runs a script, and gives the first column of its rows.
fn run(db: &Connection, mut script: &CStr) -> Result<Vec<String>, Failure> {
    let mut values = Vec::new();
    while !script.is_empty() {
        let (statement, rest) = db.prepare(script)?;
        while statement.step()? {
            values.push(String::from_utf8_lossy(statement.row()?.bytes(0)).into_owned());
        }
        script = rest;
    }
    Ok(values)
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn a_statement_keeps_its_connections_rules_and_handlers() {
    let db = open();
    run(&db, c"create table t(v); define rule positive if t.v < 0 then abort").unwrap();
    let heard = Rc::new(RefCell::new(Vec::new()));
    let log = Rc::clone(&heard);
    db.set_trace(Some(move |traced: Traced| log.borrow_mut().push(traced.sql)));
    let (insert, _) = db.prepare(c"insert into t values (?)").unwrap();
    drop(db);
    insert.bind(1, ValueRef::Integer(-1)).unwrap();
    assert_eq!(insert.step().unwrap_err().cause.unwrap().rule(), Some("positive"));
    assert_eq!(*heard.borrow(), ["insert into t values (-1)"]);
    drop(insert);
    assert_eq!(Rc::strong_count(&heard), 1);
}

#[test]
fn a_panic_in_a_callback_fails_the_statement() {
    let db = open();
    db.create_function(c"broken", 0, PLAIN, |_| panic!("out of order")).unwrap();
    let failure = run(&db, c"select broken()").unwrap_err();
    assert_eq!(failure.message, "a function panicked: out of order");
    db.set_progress_handler(1, || panic!());
    assert_eq!(run(&db, c"select 1").unwrap_err().code, ffi::SQLITE_INTERRUPT);
    db.set_progress_handler(0, || panic!());
    db.set_authorizer(Some(|_: Request| panic!()));
    assert_eq!(run(&db, c"select 1").unwrap_err().code, ffi::SQLITE_AUTH);
}

#[test]
fn a_groups_state_is_dropped_though_its_query_fails() {
    let db = open();
    let token = Rc::new(());
    let held = Rc::clone(&token);
    db.create_aggregate(c"tally", 1, PLAIN, true, move |call, phase, state| {
        let (sum, _) = state.get_or_insert_with(|| (0, Rc::clone(&held)));
        match (phase, call.arguments().next()) {
            (Phase::Step, Some(ValueRef::Integer(n))) => *sum += n,
            (Phase::Inverse, Some(ValueRef::Integer(n))) => *sum -= n,
            (_, Some(_)) => return Err(Failure::new(ffi::SQLITE_MISMATCH, "not an integer")),
            (_, None) => call.set_result(ValueRef::Integer(*sum)),
        }
        Ok(())
    })
    .unwrap();
    run(&db, c"create table t(v); insert into t values (1), (2), (4)").unwrap();
    let sums = run(&db, c"select tally(v) over (order by v rows 1 preceding) from t").unwrap();
    assert_eq!(sums, ["1", "3", "6"]);
    let (total, _) = db.prepare(c"select tally(v) from t").unwrap();
    assert!(total.step().unwrap());
    assert_eq!(total.row().unwrap().value(0), ValueRef::Integer(7));
    let failure = run(&db, c"insert into t values ('x'); select tally(v) from t").unwrap_err();
    assert_eq!((failure.code, &*failure.message), (ffi::SQLITE_MISMATCH, "not an integer"));
    assert_eq!(Rc::strong_count(&token), 2);
}

#[test]
fn a_replaced_functions_destructor_finds_the_new_one() {
    let db = Rc::new(open());
    let found = Rc::new(RefCell::new(Vec::new()));
    let (same, log) = (Rc::clone(&db), Rc::clone(&found));
    let guard = OnDrop(move || *log.borrow_mut() = run(&same, c"select f()").unwrap());
    db.create_function(c"f", 0, PLAIN, move |_| {
        let _held = &guard;
        Ok(())
    })
    .unwrap();
    db.create_function(c"f", 0, PLAIN, |call| {
        call.set_result(ValueRef::Text(b"new"));
        Ok(())
    })
    .unwrap();
    assert_eq!(*found.borrow(), ["new"]);
}

#[test]
fn a_handler_that_removes_itself_lasts_until_it_returns() {
    let db = Rc::new(open());
    let is_dropped = Rc::new(Cell::new(false));
    let (same, flag, seen) = (Rc::clone(&db), Rc::clone(&is_dropped), Rc::clone(&is_dropped));
    let guard = OnDrop(move || flag.set(true));
    db.set_authorizer(Some(move |_| {
        let _held = &guard;
        same.set_authorizer(None::<fn(Request) -> i32>);
        if seen.get() { ffi::SQLITE_DENY } else { ffi::SQLITE_OK }
    }));
    assert_eq!(run(&db, c"select 1").unwrap(), ["1"]);
    assert!(is_dropped.get());
}
