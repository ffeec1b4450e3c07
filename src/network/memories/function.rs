//! The rows of a table-valued function. They never change, and none is stored.

use super::alpha::Alpha;
use super::fetch::Visitor;
use crate::error::Result;
use crate::expr::{Expr, RowEnv, digest};
use crate::network::{Flow, Network};
use crate::value::{KeyBuffer, Row, RowBuilder, Scalar};

/// Visits the rows that the function gives for these arguments, and that pass the selection.
pub fn call(net: &Network, alpha: &Alpha, arguments: &Row, each: &mut Visitor<'_>) -> Result<Flow> {
    let cx = &net.cx;
    let source = &alpha.relation.source;
    cx.check_interrupt()?;
    cx.work.borrow_mut().probes += 1;
    let sql = net.cx.sqlite.statement(source.function().expect("only a function has arguments"));
    let mut query = sql.start()?;
    for position in 0..arguments.width() {
        query.bind(position + 1, arguments.get(position))?;
    }
    let digest = digest(arguments);
    let mut count = 0;
    while query.step()? {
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
