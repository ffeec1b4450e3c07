//! Gives new events their time, before any rule sees them.

use std::rc::Rc;

use crate::error::{Error, Result};
use crate::network::Context;
use crate::syntax::quote;
use crate::time;
use crate::transition::{Side, Watch};
use crate::value::{DatumRef, Row};

/// Stamps the events appended without a time, and refuses any time that is not one.
#[inline]
pub fn check_and_stamp(cx: &Context) -> Result<()> {
    for index in 0.. {
        let watch = match cx.capture.written().get(index) {
            Some(watch) if watch.table.event.is_some() => Rc::clone(watch),
            Some(_) => continue,
            None => break,
        };
        stamp(cx, &watch)?;
    }
    Ok(())
}

fn stamp(cx: &Context, watch: &Watch) -> Result<()> {
    let Some(column) = watch.table.event.as_ref().map(|event| &watch.table.columns[event.column])
    else {
        return Ok(());
    };
    let (table, delta, mut unstamped) = (&watch.table, watch.delta.borrow(), Vec::<Row>::new());
    for &entry in delta.changed() {
        let Some(row) = delta.current(entry) else { continue };
        let (before, time) = (delta.row(entry, Side::Before), row.get(column.position));
        if before.is_some_and(|before| before.field(column.position) == row.field(column.position))
        {
            continue;
        } else if time.is_null() && before.is_none() {
            unstamped.push(row.clone());
        } else {
            time::parse(time).map_err(|error| {
                Error::value(format!("{}.{}: {error}", table.name, column.name))
            })?;
        }
    }
    drop(delta);
    if unstamped.is_empty() {
        return Ok(());
    }
    let now =
        if column.textual_time { time::spelled } else { time::seconds }(cx.clock.get().micros());
    let sql = cx.sqlite.sql(&format!(
        "update {} set {} = ?1 where {}",
        table.qualified(),
        quote(&column.name),
        table.locate(2)
    ));
    cx.sqlite.keep_prepared(&sql);
    let locators = table.locators();
    for row in &unstamped {
        let key = locators.iter().map(|locator| row.get(locator.position));
        sql.execute(
            &[now.view()].into_iter().chain(key).collect::<smallvec::SmallVec<[DatumRef<'_>; 4]>>(),
        )?;
        cx.capture.end_statement()?;
    }
    Ok(())
}
