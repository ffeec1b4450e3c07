use std::rc::Rc;
use std::sync::Arc;

use super::*;
use crate::catalog::Schema;
use crate::sqlite::{Opener, Sqlite};
use crate::value::DatumRef;

/// `t(k text primary key, v)`, whose rowid is incidental.
fn table() -> Arc<Table> {
    let connection = rusqlite::Connection::open_in_memory().unwrap();
    connection.execute_batch("create table t(k text primary key, v)").unwrap();
    Schema::new(Rc::new(Sqlite::new(connection, Opener::Ariel).unwrap()), Rc::default())
        .main_table("t")
        .unwrap()
        .unwrap()
}

fn row(rowid: i64, key: &str, value: i64) -> Option<Row> {
    Some(Row::of([DatumRef::Integer(rowid), DatumRef::str(key), DatumRef::Integer(value)]))
}

/// Each row that differs in this step, as it was before and as it is.
fn step(delta: &mut DeltaSet) -> Vec<[Option<Row>; 2]> {
    delta.begin_step();
    let sides =
        |id: &EntryId| [Side::Before, Side::After].map(|side| delta.row(*id, side).cloned());
    let changes = delta.changed().iter().map(sides).collect();
    delta.end_step();
    changes
}

#[test]
fn changes_to_one_row_fold_into_its_net_change() {
    let table = table();
    let mut delta = DeltaSet::default();
    delta.record(&table, 0, None, row(1, "new", 1));
    delta.record(&table, 1, row(1, "new", 1), row(1, "new", 2));
    delta.record(&table, 2, row(2, "gone", 1), row(2, "gone", 2));
    delta.record(&table, 3, row(2, "gone", 2), None);
    delta.record(&table, 4, row(3, "same", 1), row(3, "same", 2));
    delta.record(&table, 5, row(3, "same", 2), row(3, "same", 1));
    delta.record(&table, 6, None, row(4, "brief", 1));
    delta.record(&table, 7, row(4, "brief", 1), None);
    assert_eq!(step(&mut delta), [[None, row(1, "new", 2)], [row(2, "gone", 1), None]]);
}

#[test]
fn a_delete_and_an_insert_of_one_key_are_one_row_within_a_statement_only() {
    let table = table();
    let mut delta = DeltaSet::default();
    let deleted = delta.record(&table, 0, row(1, "a", 1), None);
    assert_eq!(delta.record(&table, 0, None, row(9, "a", 2)), deleted);
    let deleted = delta.record(&table, 1, row(2, "b", 1), None);
    assert_ne!(delta.record(&table, 2, None, row(2, "b", 2)), deleted);
    assert_eq!(
        step(&mut delta),
        [[row(1, "a", 1), row(9, "a", 2)], [row(2, "b", 1), None], [None, row(2, "b", 2)]]
    );
}

#[test]
fn a_later_step_measures_from_the_last_and_keeps_the_start() {
    let table = table();
    let mut delta = DeltaSet::default();
    let id = delta.record(&table, 0, row(1, "a", 1), row(5, "a", 2));
    step(&mut delta);
    assert_eq!(delta.record(&table, 1, row(5, "a", 2), row(5, "a", 3)), id);
    assert_eq!(step(&mut delta), [[row(5, "a", 2), row(5, "a", 3)]]);
    assert_eq!(delta.start(id), row(1, "a", 1).as_ref());
}

#[test]
fn only_the_first_and_the_latest_version_count_as_held() {
    let table = table();
    let large = "k".repeat(1000);
    let mut delta = DeltaSet::default();
    delta.record(&table, 0, row(1, &large, 0), row(1, &large, 1));
    let held = delta.bytes();
    assert!(held > 2000);
    for value in 1..50 {
        delta.record(&table, 0, row(1, &large, value), row(1, &large, value + 1));
    }
    assert_eq!(delta.bytes(), held);
}
