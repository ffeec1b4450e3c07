//! Finds the result column that a term of `group by` or `order by` means.

use super::from::Output;
use crate::error::{Error, Result};
use crate::syntax::ast::{Column, Expr, ExprKind};

/// The one that it means by its number, or by one of these `names`.
pub fn result_column<'n>(
    term: &Expr,
    mut names: impl ExactSizeIterator<Item = Option<&'n str>>,
) -> Result<Option<usize>> {
    if let Some(ordinal) = term.ordinal() {
        let index = usize::try_from(ordinal).ok().and_then(|ordinal| ordinal.checked_sub(1));
        let missing = || Error::definition(format!("there is no result column {ordinal}"), term.at);
        return index.filter(|index| *index < names.len()).map(Some).ok_or_else(missing);
    }
    Ok(match &term.without_collate().0.kind {
        ExprKind::Column(Column { variable: None, name, .. }) => {
            names.position(|own| own.is_some_and(|own| name.is(own)))
        }
        _ => None,
    })
}

pub fn alias(output: &Output) -> Option<&str> {
    output.named.then_some(&output.name)
}

/// A term of `order by`, with the result column that it means in its place.
pub fn order_term(term: &Expr, outputs: &[Output]) -> Result<Expr> {
    let Some(index) = result_column(term, outputs.iter().map(alias))? else {
        return Ok(term.clone());
    };
    let value = outputs[index].expr.clone();
    Ok(match term.without_collate().1 {
        Some(name) => Expr { at: value.at, kind: ExprKind::Collate(Box::new(value), name.clone()) },
        None => value,
    })
}

/// Likewise for `group by`, where a table's column comes before an alias.
pub fn group_term(term: &Expr, outputs: &[Output]) -> Result<Expr> {
    if term.ordinal().is_some() { order_term(term, outputs) } else { Ok(term.clone()) }
}
