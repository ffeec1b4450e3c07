//! The rows of a table-valued function. They never change, and none is stored.

use rusqlite::ErrorCode;

use super::alpha::Alpha;
use super::fetch::Visitor;
use crate::error::{Error, Result};
use crate::expr::{Expr, RowEnv, digest};
use crate::network::{Flow, Network};
use crate::value::{KeyBuffer, Row, RowBuilder, Scalar};

/// Visits the rows that the function gives for its arguments, and that pass the selection.
pub fn call(
    net: &Network,
    alpha: &Alpha,
    arguments: Result<Row>,
    each: &mut Visitor<'_>,
) -> Result<Flow> {
    let cx = &net.cx;
    let source = &alpha.relation.source;
    let function = source.function().expect("only a function has arguments");
    let is_excused = |error: &Error| {
        function.is_lenient && error.sqlite_error_code() == Some(ErrorCode::Unknown)
    };
    cx.check_interrupt()?;
    cx.work.borrow_mut().probes += 1;
    let arguments = match arguments {
        Err(error) if is_excused(&error) => return Ok(Flow::Continue(())),
        other => other?,
    };
    let sql = net.cx.sqlite.statement(&function.sql);
    let mut query = sql.start()?;
    for position in 0..arguments.width() {
        query.bind(position + 1, arguments.get(position))?;
    }
    let digest = digest(&arguments);
    let mut count = 0;
    while query.step().or_else(|error| if is_excused(&error) { Ok(false) } else { Err(error) })? {
        count += 1;
        cx.check_growth(count, 0, source.name())?;
        cx.work.borrow_mut().rows_visited += 1;
        let mut identity = KeyBuffer::default();
        identity.extend(&digest);
        identity.push_count(count);
        let mut row = RowBuilder::default();
        row.push(Scalar::Blob(&identity));
        for value in query.columns() {
            cx.sqlite.byte_limit.check_value(value)?;
            row.push(value);
        }
        let row = row.finish();
        if Expr::all_hold(&alpha.selection, &mut RowEnv::one(&cx.sqlite, &row))?
            && each(&row)?.is_break()
        {
            return Ok(Flow::Break(()));
        }
    }
    Ok(Flow::Continue(()))
}
