//! Query modification: writes comparisons back as SQL, exact where they are of money.

use super::bind::long_decimal;
use super::print::{Printed, Printer};
use super::types::Type;
use crate::error::Result;
use crate::sqlite::Extent;
use crate::syntax::ast::{self, Comparator, Expr, ExprKind, Literal};
use crate::syntax::quote;

/// About how much SQL one term prints as.
const BYTES_PER_TERM: usize = 8;

/// The SQL of a subject, and of what it is compared with.
struct Compared {
    subject: String,
    others: Vec<String>,
    /// Whether one of them is a tagged decimal.
    exact: bool,
}

impl Printer<'_, '_> {
    pub(super) fn operands(&mut self, left: &Expr, right: &Expr) -> Result<[Printed; 2]> {
        let mut pair = [self.expr(left)?, self.expr(right)?];
        keep_digits(&mut pair, [left, right]);
        Ok(pair)
    }

    /// A subject, and then the values that it is compared with.
    fn compared<'e>(
        &mut self,
        subject: &'e Expr,
        others: impl Iterator<Item = &'e Expr> + Clone,
    ) -> Result<Compared> {
        let all = || [subject].into_iter().chain(others.clone());
        let mut printed = all().map(|expr| self.expr(expr)).collect::<Result<Vec<_>>>()?;
        keep_digits(&mut printed, all());
        let exact = printed.iter().any(|value| value.tagged);
        if exact {
            // The subject is spelled out for each of the others.
            self.binder.spend(printed[0].sql.len() * printed.len() / BYTES_PER_TERM, subject.at)?;
        }
        let mut sql = printed.into_iter().map(|value| value.sql);
        Ok(Compared { subject: sql.next().unwrap_or_default(), others: sql.collect(), exact })
    }

    pub(super) fn between(&mut self, between: &ast::Between) -> Result<String> {
        let Compared { subject, others, exact } =
            self.compared(&between.subject, [&between.low, &between.high].into_iter())?;
        let (low, high) = (&others[0], &others[1]);
        Ok(match exact {
            true => format!(
                "({} and {})",
                exactly(&subject, Comparator::GreaterOrEqual, low),
                exactly(&subject, Comparator::LessOrEqual, high)
            ),
            false => format!("({subject} between {low} and {high})"),
        })
    }

    pub(super) fn in_list(&mut self, subject: &Expr, list: &[Expr]) -> Result<String> {
        let Compared { subject, others, exact } = self.compared(subject, list.iter())?;
        let orders = || others.iter().map(|item| format!("ariel_compare({subject}, {item})"));
        Ok(match exact {
            true => format!("(0 in ({}))", orders().collect::<Vec<_>>().join(", ")),
            false => format!("({subject} in ({}))", others.join(", ")),
        })
    }

    pub(super) fn comparison(
        &mut self,
        comparator: Comparator,
        left: &Expr,
        right: &Expr,
    ) -> Result<String> {
        let ([a, b], symbol) = (self.operands(left, right)?, comparator.symbol());
        let tests_truth = matches!(
            (comparator, &right.kind),
            (Comparator::Is | Comparator::IsNot, ExprKind::Literal(Literal::Bool(_)))
        );
        if (a.tagged || b.tagged) && !tests_truth {
            return Ok(exactly(&a.sql, comparator, &b.sql));
        }
        // The current match's columns lack a column's rank among collations, so say which wins.
        let collated = |side: &Printed| side.ty.collation.as_ref().is_some_and(|c| !c.is_binary());
        let columns = [left, right].iter().all(|side| matches!(side.kind, ExprKind::Column(_)));
        let mut collation = String::new();
        if self.extent == Extent::Current && columns && (collated(&a) || collated(&b)) {
            collation = format!(
                " collate {}",
                quote(a.ty.against(&b.ty, &self.binder.binary).collation.name())
            );
        }
        Ok(format!("({}{collation} {symbol} {})", a.plain().sql, b.plain().sql))
    }

    pub(super) fn case(&mut self, case: &ast::Case) -> Result<Printed> {
        let whens = case.arms.iter().map(|arm| &arm.when);
        let (mut sql, tests) = match case
            .subject
            .as_ref()
            .map(|subject| self.compared(subject, whens.clone()))
            .transpose()?
        {
            None => ("case".to_owned(), whens.map(|when| self.sql(when)).collect::<Result<_>>()?),
            Some(Compared { subject, others, exact: false }) => (format!("case {subject}"), others),
            Some(Compared { subject, others, .. }) => (
                "case".to_owned(),
                others.iter().map(|when| exactly(&subject, Comparator::Equal, when)).collect(),
            ),
        };
        let arms = tests.iter().zip(&case.arms).map(|(test, arm)| (Some(test), &arm.then));
        let mut ty = Type::default();
        for (when, result) in arms.chain(case.otherwise.iter().map(|otherwise| (None, otherwise))) {
            sql.extend(when.map(|when| format!(" when {when}")));
            let result = self.value(result)?;
            ty.decimal |= result.ty.decimal;
            sql += &format!(" {} {}", if when.is_some() { "then" } else { "else" }, result.sql);
        }
        Ok(Printed::new(sql + " end", ty))
    }
}

/// Beside money, a literal keeps all its digits.
fn keep_digits<'e>(operands: &mut [Printed], syntax: impl IntoIterator<Item = &'e Expr>) {
    if operands.iter().any(|operand| operand.ty.decimal) {
        for (operand, exact) in operands.iter_mut().zip(syntax.into_iter().map(long_decimal)) {
            if let Some(exact) = exact {
                (operand.sql, operand.tagged) = (format!("ariel_decimal('{exact}')"), true);
            }
        }
    }
}

/// A comparison of values that may be tagged decimals.
fn exactly(left: &str, comparator: Comparator, right: &str) -> String {
    let function = match comparator {
        Comparator::Is | Comparator::IsNot => "ariel_compare_nulls",
        _ => "ariel_compare",
    };
    format!("({function}({left}, {right}) {} 0)", comparator.symbol())
}
