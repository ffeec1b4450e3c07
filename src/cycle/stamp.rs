//! Gives new events their time, before any rule sees them.

use std::rc::Rc;

use crate::catalog::{Column, Table};
use crate::error::{Error, Result};
use crate::network::Context;
use crate::syntax::quote;
use crate::time;
use crate::transition::{Side, Watch};
use crate::value::Row;

/// Stamps the events appended without a time, and refuses any time that is not one.
#[inline(always)]
pub fn check_and_stamp(cx: &Context) -> Result<()> {
    each_event_table(cx, |watch, column| {
        stamp(cx, watch, column)?;
        check(watch, column)
    })
}

/// Stamps the events appended since the last call, so that the next command reads their times.
#[inline(always)]
pub fn stamp_appended(cx: &Context) -> Result<()> {
    each_event_table(cx, |watch, column| stamp(cx, watch, column))
}

/// Visits each event table written in this step, with its time column.
#[inline(always)]
fn each_event_table(cx: &Context, each: impl Fn(&Watch, &Column) -> Result<()>) -> Result<()> {
    let any = cx.capture.written().iter().any(|watch| watch.table.event.is_some());
    if any { visit_event_tables(cx, &each) } else { Ok(()) }
}

fn visit_event_tables(cx: &Context, each: &dyn Fn(&Watch, &Column) -> Result<()>) -> Result<()> {
    for index in 0.. {
        let watch = match cx.capture.written().get(index) {
            Some(watch) if watch.table.event.is_some() => Rc::clone(watch),
            Some(_) => continue,
            None => break,
        };
        let table = &watch.table;
        table.event.iter().try_for_each(|event| each(&watch, &table.columns[event.column]))?;
    }
    Ok(())
}

fn check(watch: &Watch, column: &Column) -> Result<()> {
    let (delta, position) = (watch.delta.borrow(), column.position);
    for &entry in delta.changed() {
        let (before, Some(row)) = (delta.row(entry, Side::Before), delta.current(entry)) else {
            continue;
        };
        if before.is_none_or(|before| before.field(position) != row.field(position)) {
            time::parse(row.get(position)).map_err(|error| {
                Error::value(format!("{}.{}: {error}", watch.table.name, column.name))
            })?;
        }
    }
    Ok(())
}

fn stamp(cx: &Context, watch: &Watch, column: &Column) -> Result<()> {
    let delta = watch.delta.borrow();
    let unseen = &delta.changed()[watch.stamped.replace(delta.changed().len())..];
    let appended = unseen.iter().filter(|entry| delta.row(**entry, Side::Before).is_none());
    let rows = appended.filter_map(|entry| delta.current(*entry));
    let unstamped: Vec<Row> =
        rows.filter(|row| row.get(column.position).is_null()).cloned().collect();
    drop(delta);
    if unstamped.is_empty() {
        return Ok(());
    }
    let last_write = cx.sqlite.last_write();
    write_times(cx, &watch.table, column, &unstamped)?;
    cx.sqlite.restore_last_write(last_write);
    Ok(())
}

fn write_times(cx: &Context, table: &Table, column: &Column, unstamped: &[Row]) -> Result<()> {
    let now =
        if column.textual_time { time::spelled } else { time::seconds }(cx.clock.get().micros());
    let sql = cx.sqlite.sql(&format!(
        "update {} set {} = ?1 where {}",
        table.qualified(),
        quote(&column.name),
        table.locate(2)
    ));
    cx.sqlite.keep_prepared(&sql);
    for row in unstamped {
        sql.execute(&[now.view()].into_iter().chain(table.located(row)).collect::<Vec<_>>())?;
        cx.capture.end_statement()?;
    }
    Ok(())
}
