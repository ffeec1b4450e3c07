//! Binds expressions.

use std::sync::Arc;

use super::scope::{Binder, Parameters, spelled};
use super::subquery::Unknown;
use super::types::{Type, Typed};
use crate::error::{Error, Result};
use crate::expr::{Expr, Set};
use crate::limits::with_stack;
use crate::syntax::Place;
use crate::syntax::ast::{self, Arithmetic, Arm, Comparator, ExprKind, Literal, Unary};
use crate::value::decimal::FLOAT_DIGITS;
use crate::value::{Bytes, Datum, DatumRef, short_real};

/// The decimal that a literal spells, if a float would lose some of its digits.
pub fn long_decimal(expr: &ast::Expr) -> Option<rust_decimal::Decimal> {
    let ExprKind::Literal(Literal::Real(text)) = &expr.kind else { return None };
    (text.len() > FLOAT_DIGITS as usize).then(|| text.parse().ok()).flatten()
}

fn misused_row(at: Place) -> Error {
    Error::definition("row value misused", at)
}

impl Binder<'_> {
    /// Adds a condition to the current block.
    pub fn require(&mut self, condition: &ast::Expr) -> Result<()> {
        let mut conjuncts = condition.conjuncts();
        conjuncts
            .sort_by_cached_key(|conjunct| super::joined_deadline::may_join_deadline(conjunct));
        for conjunct in conjuncts {
            // Where NULL is as good as false, these need only look for a row.
            let test = match &conjunct.kind {
                ExprKind::Exists(select) => self.exists(select, Unknown::MayBeFalse)?,
                ExprKind::InSelect(subject, select) => {
                    self.membership(subject, select, Unknown::MayBeFalse)?
                }
                _ => self.expr(conjunct)?.expr,
            };
            test.split_into(&mut self.scope().parts.conjuncts);
        }
        Ok(())
    }

    pub fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    pub fn expr(&mut self, expr: &ast::Expr) -> Result<Typed> {
        self.expansion.spend(1, expr.at)?;
        with_stack(|| self.operation(expr))
    }

    fn operation(&mut self, expr: &ast::Expr) -> Result<Typed> {
        let at = expr.at;
        Ok(match &expr.kind {
            ExprKind::Literal(literal) => Expr::Constant(self.literal(literal)?).into(),
            ExprKind::Column(column) => self.column(column)?,
            ExprKind::Parameter(number) => match &self.parameters {
                Parameters::Open => Expr::Parameter(number - 1).into(),
                Parameters::Bound(values) => Expr::Constant(values.get(number - 1).owned()).into(),
                Parameters::Refused => {
                    return Err(Error::definition("no parameter is allowed here", at));
                }
            },
            ExprKind::All(_) => return Err(Error::definition("\"all\" is not one value", at)),
            ExprKind::Row(_) => return Err(misused_row(at)),
            ExprKind::Unary(operator, operand) => self.unary(*operator, operand)?,
            ExprKind::Arithmetic(operator, pair) => {
                let operands = self.operands(&pair[0], &pair[1])?;
                self.arithmetic(*operator, operands)
            }
            ExprKind::Compare(comparator, pair) => {
                self.comparison(*comparator, &pair[0], &pair[1])?
            }
            ExprKind::Concat(pair) => {
                let [a, b] = [self.expr(&pair[0])?, self.expr(&pair[1])?];
                Typed {
                    ty: Type::over([&a.ty, &b.ty]),
                    expr: Expr::Concat(Box::new([a.expr, b.expr])),
                }
            }
            ExprKind::Operator(symbol, pair) => {
                let operands = self.exprs(pair.iter())?;
                self.by_sqlite(operands, false, |parts| parts.join(&format!(" {symbol} ")))
            }
            ExprKind::And(parts) => combined(self.exprs(parts)?, Expr::And),
            ExprKind::Or(parts) => combined(self.exprs(parts)?, Expr::Or),
            ExprKind::Between(between) => {
                let low =
                    self.comparison(Comparator::GreaterOrEqual, &between.subject, &between.low)?;
                let high =
                    self.comparison(Comparator::LessOrEqual, &between.subject, &between.high)?;
                combined(vec![low, high], Expr::And)
            }
            ExprKind::InList(subject, list) => self.in_list(subject, list)?,
            ExprKind::InSelect(subject, select) => {
                self.membership(subject, select, Unknown::Null)?.into()
            }
            ExprKind::Exists(select) => self.exists(select, Unknown::Null)?.into(),
            ExprKind::Subquery(select) => self.scalar(select)?,
            ExprKind::Case(case) => self.case(case)?,
            ExprKind::Cast(operand, type_name) => {
                let operand = self.expr(operand)?;
                let ty = operand.ty.clone().cast(type_name);
                let cast = |parts: &[String]| format!("cast({} as {type_name})", parts[0]);
                Typed { ty, ..self.by_sqlite(vec![operand], false, cast) }
            }
            ExprKind::Collate(operand, name) => {
                let Typed { expr, ty } = self.expr(operand)?;
                Typed { expr, ty: ty.collated(self.env.collation(&name.text, name.at)?) }
            }
            ExprKind::Call(call) => self.call(call, expr)?,
            ExprKind::Lag(lag) => self.lag(lag)?.into(),
            ExprKind::InLast(event, duration) => self.in_last(event, *duration)?.into(),
        })
    }

    fn literal(&self, literal: &Literal) -> Result<Datum> {
        Ok(match literal {
            Literal::Null => Datum::Null,
            Literal::Bool(truth) => Datum::Integer((*truth).into()),
            Literal::Integer(integer) => Datum::Integer(*integer),
            Literal::Real(text) => match short_real(text) {
                Some(real) => Datum::Real(real),
                _ => self.env.sqlite().value("select cast(?1 as real)", &[DatumRef::str(text)])?,
            },
            Literal::Text(text) => Datum::text(text),
            Literal::Blob(blob) => Datum::Blob(Bytes::new(blob)),
        })
    }

    /// Binds two operands. Beside money, a literal keeps all its digits.
    fn operands(&mut self, left: &ast::Expr, right: &ast::Expr) -> Result<[Typed; 2]> {
        let mut pair = [self.expr(left)?, self.expr(right)?];
        if pair.iter().any(|operand| operand.ty.decimal) {
            for (operand, syntax) in pair.iter_mut().zip([left, right]) {
                if let Some(exact) = long_decimal(syntax) {
                    operand.expr = Expr::Constant(Datum::Decimal(exact));
                }
            }
        }
        Ok(pair)
    }

    fn arithmetic(&self, operator: Arithmetic, [a, b]: [Typed; 2]) -> Typed {
        let ty = Type::carrying([&a.ty, &b.ty]);
        let exact = ty.decimal;
        let operands = Box::new([a.expr, b.expr]);
        Typed { expr: Expr::Arithmetic { operator, exact, operands }, ty }
    }

    fn unary(&mut self, operator: Unary, operand: &ast::Expr) -> Result<Typed> {
        let Typed { expr, ty } = self.expr(operand)?;
        Ok(match operator {
            Unary::Not => Typed { expr: expr.negated(), ty: Type::over([&ty]) },
            Unary::Plus => Typed { expr, ty: Type { affinity: None, ..ty } },
            Unary::Minus => {
                let zero = Expr::Constant(Datum::Integer(0)).into();
                self.arithmetic(Arithmetic::Subtract, [zero, Typed { expr, ty }])
            }
            Unary::BitNot => {
                self.by_sqlite(vec![Typed { expr, ty }], false, |parts| format!("~{}", parts[0]))
            }
        })
    }

    pub fn compare(&self, comparator: Comparator, left: Typed, right: Typed) -> Typed {
        let how = left.ty.against(&right.ty, &self.env.binary);
        let ty = Type::over([&left.ty, &right.ty]);
        Typed { expr: Expr::compare(comparator, how, left.expr, right.expr), ty }
    }

    fn comparison(
        &mut self,
        comparator: Comparator,
        left: &ast::Expr,
        right: &ast::Expr,
    ) -> Result<Typed> {
        if let Some(test) = self.deadline(comparator, left, right)? {
            return Ok(test.into());
        }
        let mut bare_right = right;
        while let ExprKind::Collate(inner, _) = &bare_right.kind {
            bare_right = inner;
        }
        match (&left.kind, comparator, &bare_right.kind) {
            (ExprKind::Row(lefts), _, ExprKind::Row(rights)) if lefts.len() == rights.len() => {
                by_pairs(comparator, |comparator| {
                    lefts
                        .iter()
                        .zip(rights)
                        .map(|(a, b)| self.comparison(comparator, a, b))
                        .collect()
                })
            }
            _ if may_be_row(left) && may_be_row(right) => {
                let lefts = self.row_values(left)?;
                let rights = self.row_values(right)?;
                if lefts.len() != rights.len() {
                    return Err(misused_row(left.at));
                }
                by_pairs(comparator, |comparator| {
                    let pairs = lefts.iter().cloned().zip(rights.iter().cloned());
                    Ok(pairs.map(|(a, b)| self.compare(comparator, a, b)).collect())
                })
            }
            (_, Comparator::Is | Comparator::IsNot, ExprKind::Literal(Literal::Bool(truth))) => {
                let operand = self.expr(left)?;
                let right = self.expr(right)?;
                let test = Expr::Is(*truth, Box::new(operand.expr));
                let expr = if comparator == Comparator::Is { test } else { test.negated() };
                Ok(Typed { expr, ty: Type::over([&operand.ty, &right.ty]) })
            }
            _ => {
                let [a, b] = self.operands(left, right)?;
                if comparator == Comparator::NotEqual {
                    self.warn_of_null_change(left, right);
                }
                Ok(self.compare(comparator, a, b))
            }
        }
    }

    /// `v.c != previous v.c` misses a change to or from NULL.
    fn warn_of_null_change(&mut self, left: &ast::Expr, right: &ast::Expr) {
        let (ExprKind::Column(a), ExprKind::Column(b)) = (&left.kind, &right.kind) else { return };
        let Some(previous) = [a, b].into_iter().find(|column| column.previous) else { return };
        let nullable = self.find_at(0, previous).ok().flatten().and_then(|found| {
            Some(self.binding(found).relation.source.table()?.columns[found.column?].nullable)
        });
        if self.in_condition && nullable == Some(true) {
            let name = spelled(previous);
            self.findings.warnings.push(format!(
                "!= against previous {name} misses a change to or from NULL; \"is not\" sees it"
            ));
        }
    }

    fn in_list(&mut self, subject: &ast::Expr, list: &[ast::Expr]) -> Result<Typed> {
        if may_be_row(subject) && list.iter().all(may_be_row) {
            let tests = list.iter().map(|row| self.comparison(Comparator::Equal, subject, row));
            return Ok(combined(tests.collect::<Result<_>>()?, Expr::Or));
        }
        let subject = self.expr(subject)?;
        let mut items = self.exprs(list)?;
        let mut ty = Type::over([&subject.ty].into_iter().chain(items.iter().map(|item| &item.ty)));
        // The items' affinities and collations never count. SQLite reads one plain constant as `=`.
        if items.is_empty() {
            ty = Type::default();
        } else if items.len() == 1 && items[0].expr.slots().is_empty() && !items[0].ty.explicit {
            items[0].ty.affinity = None;
            return Ok(self.compare(Comparator::Equal, subject, items.remove(0)));
        }
        let how = subject.ty.against(&Type::default(), &self.env.binary);
        let constant = |item: &Typed| match &item.expr {
            Expr::Constant(value) if how.collation.has_keys() => Some(value.clone()),
            _ => None,
        };
        let values = items.iter().map(constant).collect::<Option<Vec<_>>>();
        if let Some(values) = values.filter(|values| !values.is_empty()) {
            let expr = Expr::InSet(
                Box::new(subject.expr),
                Arc::new(Set::new(how, values, self.env.sqlite())?),
            );
            return Ok(Typed { expr, ty });
        }
        self.expansion.spend(
            subject.expr.size() * items.len(),
            list.first().map_or_else(Place::default, |e| e.at),
        )?;
        let equals = |item: Typed| {
            Expr::compare(Comparator::Equal, how.clone(), subject.expr.clone(), item.expr)
        };
        Ok(Typed { expr: Expr::Or(items.into_iter().map(equals).collect()), ty })
    }

    fn case(&mut self, case: &ast::Case) -> Result<Typed> {
        let mut arms = Vec::new();
        let mut types = Vec::new();
        let mut results = Vec::new();
        for arm in &case.arms {
            let when = match &case.subject {
                Some(subject) => self.comparison(Comparator::Equal, subject, &arm.when)?,
                None => self.expr(&arm.when)?,
            };
            let then = self.expr(&arm.then)?;
            results.push(then.ty.clone());
            types.extend([when.ty, then.ty]);
            arms.push(Arm { when: when.expr, then: then.expr });
        }
        let otherwise = case.otherwise.as_ref().map_or(Ok(Expr::NULL.into()), |e| self.expr(e))?;
        let ty = Type::over(types.iter().chain([&otherwise.ty]));
        let ty = results.iter().chain([&otherwise.ty]).fold(ty, Type::or);
        Ok(Typed { expr: Expr::Case(arms.into(), Box::new(otherwise.expr)), ty })
    }

    /// The values of a row, or the one value of anything else.
    pub fn row_values(&mut self, expr: &ast::Expr) -> Result<Vec<Typed>> {
        match &expr.kind {
            ExprKind::Row(parts) => self.exprs(parts),
            ExprKind::Subquery(select) => self.row_of(select),
            _ => self.exprs([expr]),
        }
    }
}

pub fn combined(parts: Vec<Typed>, make: impl FnOnce(Box<[Expr]>) -> Expr) -> Typed {
    let ty = Type::over(parts.iter().map(|part| &part.ty));
    Typed { expr: make(parts.into_iter().map(|part| part.expr).collect()), ty }
}

/// Whether it is a row value, or a subquery that may give several columns.
pub fn may_be_row(expr: &ast::Expr) -> bool {
    match &expr.kind {
        ExprKind::Row(_) => true,
        ExprKind::Subquery(select) => match select.cores[0].items.as_slice() {
            [only] => only.expr().is_none_or(|only| matches!(only.kind, ExprKind::All(_))),
            _ => true,
        },
        _ => false,
    }
}

/// Compares two row values. `each` compares them pair by pair.
fn by_pairs(
    comparator: Comparator,
    mut each: impl FnMut(Comparator) -> Result<Vec<Typed>>,
) -> Result<Typed> {
    let ordering = match comparator {
        Comparator::Equal | Comparator::Is => {
            return Ok(combined(each(comparator)?, Expr::And));
        }
        Comparator::NotEqual | Comparator::IsNot => {
            return Ok(combined(each(comparator)?, Expr::Or));
        }
        Comparator::Less | Comparator::LessOrEqual => Comparator::Less,
        Comparator::Greater | Comparator::GreaterOrEqual => Comparator::Greater,
    };
    // The first pair that is not equal decides.
    let pairs = each(Comparator::Equal)?.into_iter().zip(each(ordering)?);
    let arms = pairs.map(|(equal, decision)| Arm {
        when: Expr::Is(true, Box::new(equal.expr)).negated(),
        then: decision.expr,
    });
    Ok(Expr::Case(arms.collect(), Box::new(Expr::truth(comparator != ordering))).into())
}
