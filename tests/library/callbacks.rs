//! Procedures, listeners, the application's functions, and the trace.

use std::sync::mpsc::{Receiver, channel};

use ariel::rusqlite::functions::FunctionFlags;
use ariel::{Database, ErrorKind, Notice};

use crate::support::{File, database, refusal, rows};

fn heard(notices: &Receiver<Notice>) -> Vec<String> {
    let text = |notice| match notice {
        Notice::Notification(notification) => notification.to_string(),
        other => panic!("unexpected {other:?}"),
    };
    notices.try_iter().map(text).collect()
}

#[test]
fn listeners_hear_committed_work_only_and_in_order() {
    let db = database(
        "create table t(id integer primary key, v); insert into t values (1, 0), (2, 0);
         define rule tell priority 1 on replace t then notify moved (t.id, was = previous t.v, now = t.v);
         define rule cap if t.v > 9 then abort",
    );
    let (sender, counted) = channel();
    let removed = db.listen(move |_| sender.send(()).unwrap());
    db.listen(|_| panic!("a listener's own trouble"));
    let notices = db.subscribe();
    db.execute_batch("begin; update t set v = 1; savepoint s; update t set v = 2; rollback to s")
        .unwrap();
    refusal(&db, "update t set v = 10", &["cap"]);
    db.execute_batch("update t set v = 3 where id = 1").unwrap();
    assert_eq!(heard(&notices), [""; 0]);
    db.execute_batch("commit; begin; update t set v = 4; rollback").unwrap();
    assert_eq!(
        heard(&notices),
        [
            "moved(id = 1, was = 0, now = 1)",
            "moved(id = 2, was = 0, now = 1)",
            "moved(id = 1, was = 1, now = 3)"
        ]
    );
    assert!(db.unlisten(removed) && !db.unlisten(removed));
    db.execute_batch("update t set v = 5 where id = 2").unwrap();
    assert_eq!((heard(&notices).len(), counted.try_iter().count()), (1, 3));
}

#[test]
fn a_procedure_reads_the_transition_so_far_and_cannot_write() {
    let (db, (sender, seen)) = (database("create table t(v)"), channel());
    db.create_procedure("look", move |call| {
        let total: i64 = call.database().query_row("retrieve (sum(t.v))", [], |row| row.get(0))?;
        let refused = ["delete from t", "commit", "drop rule r", "drop table t"]
            .iter()
            .all(|sql| call.database().execute(sql, []).is_err());
        Ok(sender.send((call.rule().to_owned(), call.get::<i64>(0)?, total, refused))?)
    });
    db.execute_batch(
        "define rule r on append t then call LOOK (t.v); insert into t values (1), (2)",
    )
    .unwrap();
    assert_eq!(
        Vec::from_iter(seen.try_iter()),
        [("r".to_owned(), 1, 3, true), ("r".to_owned(), 2, 3, true)]
    );
    assert_eq!(db.take_warnings(), []);
}

#[test]
fn a_callback_that_fails_or_panics_undoes_the_transition_and_no_more() {
    let db = database("create table t(v); create table log(v)");
    db.create_procedure("fussy", |call| match call.get(0)? {
        1 => Err("not one".into()),
        2 => panic!("not two"),
        _ => Ok(()),
    });
    let nervous = |call: &mut ariel::rusqlite::functions::Context<'_>| {
        call.get(0).inspect(|v: &i64| assert_ne!(*v, 3))
    };
    db.create_scalar_function("nervous", 1, FunctionFlags::SQLITE_DETERMINISTIC, nervous).unwrap();
    db.execute_batch("define rule r if nervous(t.v) then do append log (t.v) call fussy (t.v) end; begin; insert into t values (7)").unwrap();
    db.set_trace(|_| panic!("a tracer's own trouble"));
    assert!(matches!(
        refusal(&db, "insert into t values (1)", &["rule r", "not one"]).kind(),
        ErrorKind::Callback(_)
    ));
    refusal(&db, "insert into t values (2)", &["rule r", "panicked: not two"]);
    refusal(&db, "insert into t values (3)", &["rule r"]);
    let abandoned = || {
        db.transition::<(), ariel::Error>(|db| {
            panic!("{:?}", db.execute("insert into t values (4)", []))
        })
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(abandoned)).is_err());
    db.execute_batch("insert into t values (8); commit").unwrap();
    assert_eq!(rows(&db, "select v from t union all select v from log"), ["7", "8", "7", "8"]);
}

fn register(db: &Database) {
    db.create_scalar_function("half", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
        Ok(call.get::<i64>(0)? / 2)
    })
    .unwrap();
    db.create_collation("by_length", |a, b| a.len().cmp(&b.len())).unwrap();
    db.create_procedure("ping", |_| Ok(()));
}

#[test]
fn a_file_opens_without_its_functions_and_the_writes_that_need_them_fail() {
    let file = File::new(
        "create table a(v); create table b(v); create table c(v); create table d(v); create table log(v)",
    );
    let db = file.open();
    register(&db);
    db.execute_batch(
        "define rule tests if half(a.v) = 2 then append log ('a');
         define rule acts if b.v > 0 then insert into log select half(b.v);
         define rule calls on append c then call ping ();
         define rule sorts if d.v > 'zz' collate by_length for each match order by d.v collate by_length desc then append log (d.v)",
    )
    .unwrap();
    let db = file.open();
    refusal(&db, "insert into a values (4)", &["rule tests", "half"]);
    refusal(&db, "insert into b values (8)", &["rule acts", "half"]);
    refusal(&db, "insert into c values (1)", &["rule calls", "ping"]);
    refusal(&db, "insert into d values (1)", &["rule sorts", "by_length"]);
    db.execute_batch("insert into b values (0); create index by_v on b(v)").unwrap();
    register(&db);
    db.execute_batch(
        "insert into a values (5); insert into b values (8); insert into c values (1)",
    )
    .unwrap();
    db.execute_batch("insert into d values ('z'), ('bbb'), ('aaaa')").unwrap();
    assert_eq!(rows(&db, "select * from log"), ["a", "4", "aaaa", "bbb"]);
}

#[test]
fn the_trace_follows_a_write_through_the_network() {
    let db = database(
        "create table t(id integer primary key, v int);
         define rule clamp priority 1 if t.v > 9 then replace t (v = 9);
         define rule never if t.v > 20 then abort;
         define rule noted if t.v = 9 then halt",
    );
    let (sender, events) = channel();
    db.set_trace(move |event| sender.send(event.to_string()).unwrap());
    db.execute_batch("insert into t values (1, 30)").unwrap();
    assert_eq!(
        Vec::from_iter(events.try_iter()),
        [
            "append t(id = 1, v = 30)",
            "token + t(id = 1, v = 30) to t where t.v > 9",
            "token + t(id = 1, v = 30) to t where t.v > 20",
            "match clamp: t(id = 1, v = 30)",
            "match never: t(id = 1, v = 30)",
            "fire clamp on t(id = 1, v = 30)",
            "replace t(id = 1, v = 9), was v = 30",
            "token - t(id = 1, v = 30) to t where t.v > 9",
            "token - t(id = 1, v = 30) to t where t.v > 20",
            "token + t(id = 1, v = 9) to t where t.v = 9",
            "unmatch never: t(id = 1, v = 30)",
            "match noted: t(id = 1, v = 9)",
            "fire noted (after clamp) on t(id = 1, v = 9)",
        ]
    );
    db.clear_trace();
    db.execute_batch("insert into t values (2, 10), (3, 10)").unwrap();
    let counts: Vec<_> = db
        .rules()
        .unwrap()
        .iter()
        .map(|rule| (rule.firings, rule.matches, rule.time.is_zero()))
        .collect();
    assert_eq!(
        (events.try_iter().count(), counts),
        (0, vec![(2, 3, false), (0, 0, false), (2, 3, false)])
    );
}

#[test]
fn rules_that_end_by_themselves_get_no_warning() {
    let db = database(
        "create table t(id integer primary key, v int not null, n int, parent int); create table log(v);
         define rule clamp if t.v > 9 then replace t (v = 9);
         define rule stamp no loop on replace t then replace t (n = t.n + 1);
         define rule count on replace t (v) if t.v != previous t.v then replace t (n = t.n + 1);
         define rule prune on delete t then delete c from c in t where c.parent = t.id;
         define rule note on append t then append log (random());
         define rule adopt if not exists (select 1 from t p where p.id = t.parent) and t.parent then append t (t.parent, 0, 0, null)",
    );
    assert_eq!(db.take_warnings(), []);
}

fn add_digits(a: &str, b: &str) -> String {
    let digit = |text: &str, place| text.bytes().rev().nth(place).map_or(0, |byte| byte - b'0');
    let (mut sum, mut carry) = (String::new(), 0);
    for place in 0..=a.len().max(b.len()) {
        let total = digit(a, place) + digit(b, place) + carry;
        sum.insert(0, char::from(b'0' + total % 10));
        carry = total / 10;
    }
    sum.trim_start_matches('0').to_owned()
}

#[test]
fn fibonacci_of_200_runs_with_a_registered_addition() {
    let db = database("create table fib(n integer primary key, value text)");
    let add = |call: &mut ariel::rusqlite::functions::Context<'_>| {
        Ok(add_digits(&call.get::<String>(0)?, &call.get::<String>(1)?))
    };
    db.create_scalar_function("big_add", 2, FunctionFlags::SQLITE_DETERMINISTIC, add).unwrap();
    db.execute_batch(
        "define rule ask if fib.n > 1 and not exists (select 1 from fib f where f.n = fib.n - 1) then append fib (n = fib.n - 1);
         define rule first_two if fib.value is null and fib.n <= 2 then replace fib (value = 1);
         define rule answer if f.value is null and a.n = f.n - 1 and b.n = f.n - 2 and a.value notnull and b.value notnull
         from f in fib, a in fib, b in fib then replace f (value = big_add(a.value, b.value));
         insert into fib(n) values (200)",
    )
    .unwrap();
    assert_eq!(
        rows(&db, "select value from fib where n = 200"),
        ["280571172992510140037611932413038677189525"]
    );
}

#[test]
fn a_call_with_no_arguments_passes_none() {
    let db = database("create table t(v)");
    let (sender, counts) = channel();
    db.create_procedure("ping", move |call| Ok(sender.send(call.arguments().len())?));
    db.execute_batch(
        "create rule by_row after insert on t begin call ping(); call ping(null); end;
         define rule by_set on append t then call ping();
         insert into t values (1)",
    )
    .unwrap();
    assert_eq!(counts.try_iter().collect::<Vec<_>>(), [0, 1, 0]);
}
