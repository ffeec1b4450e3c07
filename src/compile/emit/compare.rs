//! Query modification: writes comparisons back as SQL, exact where they are of money.

use super::collation::pinned;
use super::expr::{Printed, Printer};
use crate::compile::bind::expr::{long_decimal, may_be_row};
use crate::compile::bind::types::Type;
use crate::error::Result;

use crate::syntax::ast::{self, Comparator, Expr, ExprKind, Literal};
use crate::value::{Affinity, Collation};

/// About how much SQL one term prints as.
const BYTES_PER_TERM: usize = 8;

/// The SQL of a subject, and of what it is compared with.
struct Compared {
    subject: String,
    others: Vec<String>,
    /// Whether our own function must compare them.
    exact: bool,
    /// The collation for each of the others, where SQLite must be told.
    pins: Option<Vec<Collation>>,
    /// The subject's collation.
    own: Collation,
}

impl Compared {
    /// The subject's comparison with one of the others, on its own.
    fn test(&self, comparator: Comparator, other: usize) -> String {
        let right = &self.others[other];
        let left = match &self.pins {
            _ if self.exact => return exactly(&self.subject, comparator, right),
            Some(pins) => &pinned(&self.subject, &pins[other]),
            None => &self.subject,
        };
        format!("({left} {} {right})", comparator.symbol())
    }

    /// The subject, if one spelling of it serves for all the others.
    fn common_subject(&self) -> Option<String> {
        match self.pins.as_deref() {
            _ if self.exact => None,
            Some([first, rest @ ..]) => {
                rest.iter().all(|pin| pin == first).then(|| pinned(&self.subject, first))
            }
            _ => Some(self.subject.clone()),
        }
    }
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
        let before = self.match_reads;
        let mut printed = all().map(|expr| self.expr(expr)).collect::<Result<Vec<_>>>()?;
        keep_digits(&mut printed, all());
        let exact = printed.iter().any(|value| value.tagged)
            || (!all().any(may_be_row)
                && lacks_numeric_affinity(printed.iter().map(|value| &value.ty)));
        let mut pins = None;
        if self.match_reads.all > before.all && !all().any(may_be_row) {
            let types = all().zip(&printed).map(|(expr, value)| self.collating(expr, &value.ty));
            pins = self.pins(before, &types.collect::<Result<Vec<_>>>()?);
        }
        let own = self.collating(subject, &printed[0].ty)?.collation_or(&self.binder.env.binary);
        let size = printed[0].sql.len() * printed.len();
        let mut sql = printed.into_iter().map(|value| value.sql);
        let compared = Compared {
            subject: sql.next().unwrap_or_default(),
            others: sql.collect(),
            exact,
            pins,
            own,
        };
        if compared.others.len() > 1 && compared.common_subject().is_none() {
            // The subject is spelled out for each of the others.
            self.binder.expansion.spend(size / BYTES_PER_TERM, subject.at)?;
        }
        Ok(compared)
    }

    pub(super) fn between(&mut self, between: &ast::Between) -> Result<String> {
        if let ast::Between { subject: row @ Expr { kind: ExprKind::Row(_), .. }, low, high } =
            between
        {
            let low = self.comparison(Comparator::GreaterOrEqual, row, low)?;
            return Ok(format!(
                "({low} and {})",
                self.comparison(Comparator::LessOrEqual, row, high)?
            ));
        }
        let compared =
            self.compared(&between.subject, [&between.low, &between.high].into_iter())?;
        Ok(match compared.common_subject() {
            Some(subject) => format!("({subject} between {})", compared.others.join(" and ")),
            None => format!(
                "({} and {})",
                compared.test(Comparator::GreaterOrEqual, 0),
                compared.test(Comparator::LessOrEqual, 1)
            ),
        })
    }

    pub(super) fn in_list(&mut self, subject: &Expr, list: &[Expr]) -> Result<String> {
        let is_row = may_be_row(subject);
        let Compared { mut subject, others, exact, pins, own } =
            self.compared(subject, list.iter())?;
        // Only the subject's collation counts here.
        if pins.is_some() && !exact {
            subject = pinned(&subject, &own);
        }
        let orders = || others.iter().map(|item| format!("ariel_compare({subject}, {item})"));
        Ok(match exact {
            true => format!("(0 in ({}))", orders().collect::<Vec<_>>().join(", ")),
            // The sign keeps a lone subquery from being taken for the list.
            false
                if let [only] = others.as_slice()
                    && !is_row =>
            {
                format!("({subject} in (+{only}))")
            }
            false => format!("({subject} in ({}))", others.join(", ")),
        })
    }

    pub(super) fn in_select(&mut self, subject: &Expr, select: &ast::Select) -> Result<String> {
        let before = self.match_reads;
        let parts = match &subject.kind {
            ExprKind::Row(parts) => parts.as_slice(),
            _ => std::slice::from_ref(subject),
        };
        let subjects = parts.iter().map(|part| self.value(part)).collect::<Result<Vec<_>>>()?;
        let query = self.select(select)?;
        if let ([Printed { sql, ty, .. }], [column]) = (&*subjects, &*query.columns)
            && lacks_numeric_affinity([ty, &column.ty].into_iter())
        {
            let amounts = "select ariel_numeric(amount) from ariel_amounts";
            let list = format!("with ariel_amounts(amount) as ({}) {amounts}", query.sql);
            return Ok(format!("(ariel_numeric({sql}) in ({list}))"));
        }
        let mut values: Vec<_> = subjects.iter().map(|subject| subject.sql.clone()).collect();
        if values.len() == query.last_types.len() {
            for (index, other) in query.last_types.iter().enumerate() {
                let own = self.collating(&parts[index], &subjects[index].ty)?;
                if let Some(pins) = self.pins(before, &[own, other.clone()]) {
                    values[index] = pinned(&values[index], &pins[0]);
                }
            }
        }
        Ok(format!("(({}) in ({}))", values.join(", "), query.sql))
    }

    pub(super) fn comparison(
        &mut self,
        comparator: Comparator,
        left: &Expr,
        right: &Expr,
    ) -> Result<String> {
        match (&left.kind, comparator, &right.kind) {
            (_, Comparator::Is | Comparator::IsNot, ExprKind::Literal(Literal::Bool(truth))) => {
                Ok(format!("({} {} {truth})", self.sql(left)?, comparator.symbol()))
            }
            (ExprKind::Row(lefts), _, ExprKind::Row(rights)) if lefts.len() == rights.len() => {
                let mut sides = [Vec::new(), Vec::new()];
                for (left, right) in lefts.iter().zip(rights) {
                    let mut pair = self.compared(left, [right].into_iter())?;
                    if pair.exact {
                        // Their order against zero is their order against each other.
                        sides[0].push(format!(
                            "{}({}, {})",
                            order_function(comparator),
                            pair.subject,
                            pair.others[0]
                        ));
                        sides[1].push("0".to_owned());
                    } else {
                        sides[0].extend(pair.common_subject());
                        sides[1].append(&mut pair.others);
                    }
                }
                let [lefts, rights] = sides.map(|side| side.join(", "));
                Ok(format!("(({lefts}) {} ({rights}))", comparator.symbol()))
            }
            _ => Ok(self.compared(left, [right].into_iter())?.test(comparator, 0)),
        }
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
            Some(compared) => match compared.common_subject() {
                Some(subject) => (format!("case {subject}"), compared.others),
                None => {
                    let tests =
                        (0..case.arms.len()).map(|arm| compared.test(Comparator::Equal, arm));
                    ("case".to_owned(), tests.collect())
                }
            },
        };
        let arms = tests.iter().zip(&case.arms).map(|(test, arm)| (Some(test), &arm.then));
        let mut ty = Type::default();
        for (when, result) in arms.chain(case.otherwise.iter().map(|otherwise| (None, otherwise))) {
            sql.extend(when.map(|when| format!(" when {when}")));
            let result = self.passed(result)?.plain();
            ty = ty.or(&result.ty);
            sql += &format!(" {} {}", if when.is_some() { "then" } else { "else" }, result.sql);
        }
        Ok(Printed::new(sql + " end", ty))
    }
}

/// Whether one operand is an amount that SQLite would not compare with another's text as a number.
fn lacks_numeric_affinity<'t>(operands: impl Iterator<Item = &'t Type> + Clone) -> bool {
    let types = || operands.clone();
    let is_numeric =
        |ty: &Type| ty.affinity.map(Affinity::for_comparison) == Some(Affinity::Numeric);
    types().any(|ty| ty.is_amount() && ty.affinity.is_none())
        && !types().any(|ty| ty.explicit || is_numeric(ty))
}

/// Beside money, a literal keeps all its digits.
fn keep_digits<'e>(operands: &mut [Printed], syntax: impl IntoIterator<Item = &'e Expr>) {
    if operands.iter().any(|operand| operand.ty.decimal) {
        for (operand, exact) in operands.iter_mut().zip(syntax.into_iter().map(long_decimal)) {
            if let Some(exact) = exact {
                operand.sql = format!("ariel_decimal('{exact}')");
                operand.tagged = true;
            }
        }
    }
}

/// A comparison of values that may be tagged decimals.
fn exactly(left: &str, comparator: Comparator, right: &str) -> String {
    format!("({}({left}, {right}) {} 0)", order_function(comparator), comparator.symbol())
}

/// The function that gives -1, 0 or 1 for such values.
fn order_function(comparator: Comparator) -> &'static str {
    match comparator {
        Comparator::Is | Comparator::IsNot => "ariel_compare_nulls",
        _ => "ariel_compare",
    }
}
