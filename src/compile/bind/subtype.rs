//! Keeps a subtype, such as JSON's, through the operators that we evaluate and that pass a value on.

use super::call::SELECT;
use crate::expr::Expr;
use crate::sqlite::BOX_FUNCTION;
use crate::sqlite::RuleSql;
use crate::value::Affinity;

/// The expression with each result that SQLite computes boxed, or `None` if it has none.
pub fn boxed(expr: &Expr) -> Option<Expr> {
    if !matches!(expr, Expr::Case(..) | Expr::Coalesce(_)) {
        return None;
    }
    let mut boxed = expr.clone();
    box_results(&mut boxed, Affinity::Blob).then_some(boxed)
}

/// Has an expression lose the subtype that it may have, as the value of a subquery does.
pub fn drop_subtype(expr: &mut Expr) {
    if matches!(expr, Expr::Sql { .. }) || boxed(expr).is_some() {
        let arguments = Box::new([std::mem::replace(expr, Expr::NULL)]);
        *expr = Expr::Sql { sql: RuleSql::new(&format!("{SELECT}?")), arguments, volatile: false };
    }
}

/// Says whether it found any. `affinity` is what will be applied to them.
fn box_results(expr: &mut Expr, affinity: Affinity) -> bool {
    let results: Vec<&mut Expr> = match expr {
        Expr::Sql { sql, .. } => {
            let value = &sql.text()[SELECT.len()..];
            let numeric = if affinity.for_comparison() == Affinity::Numeric { ", 1" } else { "" };
            *sql = RuleSql::new(&format!("{SELECT}{BOX_FUNCTION}({value}{numeric})"));
            return true;
        }
        Expr::Stored(affinity, value) => return box_results(value, *affinity),
        Expr::Case(arms, otherwise) => {
            arms.iter_mut().map(|arm| &mut arm.then).chain([&mut **otherwise]).collect()
        }
        Expr::Coalesce(choices) => choices.iter_mut().collect(),
        _ => return false,
    };
    let mut found = false;
    for result in results {
        found |= box_results(result, affinity);
    }
    found
}
