//! What aborts and traces say of matches.

use std::sync::mpsc;

use ariel::{ErrorKind, TraceEvent};

use crate::support::{database, refusal};

#[test]
fn an_abort_gives_the_previous_values() {
    let db = database(
        "create table doc(id, state); insert into doc values (1, 'draft');
         define rule flow if previous doc.state = 'draft' and doc.state = 'done' then abort",
    );
    let error = refusal(&db, "update doc set state = 'done'", &["flow"]);
    let ErrorKind::Abort(abort) = error.kind() else { panic!("{error}") };
    let found = &abort.matches[0];
    assert_eq!(found.rows.len(), 1);
    assert_eq!(found.previous[0].get::<i64>("id").unwrap(), 1);
    assert_eq!(found.to_string(), "doc(id = 1, state = 'done'), previous doc(state = 'draft')");
}

#[test]
fn the_trace_shows_what_no_loop_suppressed() {
    for clauses in ["if t.n > 0", "on replace t", "on replace t for each match"] {
        let db = database(&format!(
            "create table t(n); insert into t values (0);
             define rule r no loop {clauses} then replace t (n = t.n + 1)"
        ));
        let (sender, suppressed) = mpsc::channel();
        db.set_trace(move |event| {
            if matches!(event, TraceEvent::MatchSuppressed { .. }) {
                sender.send(event.to_string()).unwrap();
            }
        });
        db.execute_batch("update t set n = 1").unwrap();
        assert_eq!(suppressed.try_iter().collect::<Vec<_>>(), ["no loop r: t(n = 2)"], "{clauses}");
    }
}
