//! Writes bound expressions for people to read.

use super::{
    Aggregate, Block, Branch, Function, Presence, RowLayout, Source, Subquery, SubqueryForm,
    Variable,
};
use crate::expr::{Expr, Slot};
use crate::sqlite::{BOX_FUNCTION, VALUE_FUNCTION};
use crate::syntax::ast::{Comparator, Micros};
use crate::time::seconds;
use crate::value::Sorting;

/// Knows the names of the slots in some nested blocks.
#[derive(Clone, Default)]
pub struct Describer<'a> {
    blocks: Vec<&'a Block>,
    /// The variable in slot 0, for a selection.
    alone: Option<&'a Variable>,
    /// A subquery whose results are written as the columns that they come from.
    opened: Option<Slot>,
}

fn offset_text(offset: Micros) -> String {
    match offset {
        0 => String::new(),
        _ => format!(" {} {}", if offset < 0 { '-' } else { '+' }, seconds(offset.abs()).view()),
    }
}

impl<'a> Describer<'a> {
    pub fn of(block: &'a Block) -> Self {
        Self { blocks: vec![block], ..Self::default() }
    }

    /// For expressions over one variable's row, in slot 0.
    pub fn alone(variable: &'a Variable) -> Self {
        Self { alone: Some(variable), ..Self::default() }
    }

    pub fn inside(&self, block: &'a Block) -> Self {
        Self { blocks: self.blocks.iter().copied().chain([block]).collect(), ..Self::default() }
    }

    pub fn conjunction<'e>(&self, conjuncts: impl IntoIterator<Item = &'e Expr>) -> String {
        conjuncts
            .into_iter()
            .map(|conjunct| self.operand(conjunct, true))
            .collect::<Vec<_>>()
            .join(" and ")
    }

    pub fn expr(&self, expr: &Expr) -> String {
        let list = |exprs: &[Expr]| {
            exprs.iter().map(|expr| self.expr(expr)).collect::<Vec<_>>().join(", ")
        };
        let infix = |[a, b]: &[Expr; 2], symbol: &str, loose| {
            format!("{} {symbol} {}", self.side(a, loose), self.side(b, loose))
        };
        match expr {
            Expr::Constant(value) => value.view().to_string(),
            Expr::Parameter(index) => format!("?{}", index + 1),
            Expr::Column { slot, position } => self.column(*slot, *position),
            Expr::Subquery { slot, position } => self.subquery(*slot, *position),
            Expr::Time { slot, offset, .. } => {
                format!(
                    "timeof({}){}",
                    self.variable(*slot).map_or("?", |v| &v.name),
                    offset_text(*offset)
                )
            }
            Expr::Clock { offset, .. } => format!("clock(){}", offset_text(*offset)),
            Expr::Due { seconds: inner, .. } | Expr::Seconds(inner) | Expr::Stored(_, inner) => {
                self.expr(inner)
            }
            Expr::Crossing { test, operands } => {
                let test = test.with_columns(&mut |position| match position.checked_sub(1) {
                    Some(index) => operands[index].clone(),
                    None => Expr::Clock { offset: 0 },
                });
                format!("(the time from which {})", self.expr(&test))
            }
            Expr::Not(inner) => format!("not {}", self.operand(inner, false)),
            Expr::Is(truth, inner) => match self.exists_behind(expr) {
                Some(subquery) => {
                    let opened = Self { opened: Some(subquery.slot), ..self.clone() };
                    self.query(subquery, 0, Some(opened.operand(inner, true)))
                }
                None => format!("{} is {truth}", self.operand(inner, false)),
            },
            Expr::And(parts) => self.conjunction(parts),
            Expr::Or(parts) => {
                parts.iter().map(|part| self.operand(part, true)).collect::<Vec<_>>().join(" or ")
            }
            Expr::Compare(Comparator::Less, _, pair)
                if matches!(pair[0], Expr::Due { is_early: true, .. }) =>
            {
                infix(pair, "<=", true)
            }
            Expr::Compare(comparator, _, pair) => infix(pair, comparator.symbol(), true),
            Expr::InSet(subject, set) => {
                let values = set.values.iter().map(|value| value.view().to_string());
                let values: Vec<_> =
                    values.chain(set.has_null.then(|| "NULL".to_owned())).collect();
                format!("{} in ({})", self.operand(subject, false), values.join(", "))
            }
            Expr::Arithmetic { operator, operands, .. } => {
                infix(operands, operator.symbol(), false)
            }
            Expr::Concat(pair) => infix(pair, "||", false),
            Expr::Case(arms, otherwise) => {
                let arms = arms.iter().map(|arm| {
                    format!(" when {} then {}", self.expr(&arm.when), self.expr(&arm.then))
                });
                let otherwise = if **otherwise == Expr::NULL {
                    String::new()
                } else {
                    format!(" else {}", self.expr(otherwise))
                };
                format!("case{}{otherwise} end", arms.collect::<String>())
            }
            Expr::Coalesce(choices) => format!("coalesce({})", list(choices)),
            Expr::SortKey { terms, .. } => list(terms),
            Expr::Yields(operands) => {
                let variable =
                    operands[0].slots().iter().next().and_then(|slot| self.variable(slot));
                let name = variable.map_or("?", |variable| &variable.name);
                let function = variable.map_or("?", |variable| variable.source.name());
                format!("{name} in {function}({})", list(&operands[1..]))
            }
            Expr::Sql { sql, arguments, .. } => {
                let mut values = arguments.iter().map(|argument| self.operand(argument, false));
                let text = sql.text().trim_start_matches("select ").replace('"', "");
                let text = text.replace(&format!("{VALUE_FUNCTION}(?)"), "?");
                let text = text.replace(VALUE_FUNCTION, "").replace(BOX_FUNCTION, "");
                text.split('?')
                    .map(|piece| piece.to_owned() + &values.next().unwrap_or_default())
                    .collect()
            }
        }
    }

    /// An operand of an infix operator, which needs no parentheses around arithmetic if `loose`.
    fn side(&self, expr: &Expr, loose: bool) -> String {
        match expr {
            Expr::Arithmetic { .. } | Expr::Concat(_) | Expr::Time { .. } if loose => {
                self.expr(expr)
            }
            _ => self.operand(expr, false),
        }
    }

    /// In parentheses unless it stands alone, or is a comparison and `loose`.
    fn operand(&self, expr: &Expr, loose: bool) -> String {
        match expr {
            Expr::And(parts) | Expr::Or(parts) if parts.len() == 1 => {
                self.operand(&parts[0], loose)
            }
            Expr::And(_) | Expr::Or(_) => format!("({})", self.expr(expr)),
            _ if self.exists_behind(expr).is_some() => self.expr(expr),
            Expr::Not(_)
            | Expr::Is(..)
            | Expr::Compare(..)
            | Expr::InSet(..)
            | Expr::Arithmetic { .. }
            | Expr::Concat(_)
                if !loose =>
            {
                format!("({})", self.expr(expr))
            }
            _ => self.expr(expr),
        }
    }

    fn variable(&self, slot: Slot) -> Option<&'a Variable> {
        let mut variables = self.blocks.iter().flat_map(|block| &block.variables);
        self.alone.or_else(|| {
            variables
                .find(|v| v.slot == slot || v.event.as_ref().is_some_and(|e| e.previous == slot))
        })
    }

    fn column(&self, slot: Slot, position: usize) -> String {
        let Some(variable) = self.variable(slot) else { return format!("key{position}") };
        let column = match &variable.source {
            Source::Table(table) => table.name_at(position),
            Source::Derived(derived) => RowLayout::column_at(position)
                .and_then(|n| derived.columns.get(n))
                .map(String::as_str),
        };
        let previous = if self.alone.is_none() && variable.slot != slot { "previous " } else { "" };
        format!("{previous}{}.{}", variable.name, column.unwrap_or("key"))
    }

    fn subquery_in(&self, slot: Slot) -> Option<&'a Subquery> {
        self.blocks.iter().flat_map(|block| &block.subqueries).find(|it| it.slot == slot)
    }

    /// The subquery of the `exists` that was made into this test.
    fn exists_behind(&self, test: &Expr) -> Option<&'a Subquery> {
        let Expr::Is(true, inequality) = test else { return None };
        let first = inequality.order_terms()?.remove(0);
        [first.greater, first.lesser].iter().find_map(|side| match side {
            Expr::Subquery { slot, .. } => {
                self.subquery_in(*slot).filter(|it| it.stands_for_exists)
            }
            _ => None,
        })
    }

    fn subquery(&self, slot: Slot, position: usize) -> String {
        let found = self.subquery_in(slot);
        found.map_or("(subquery)".to_owned(), |subquery| self.query(subquery, position, None))
    }

    /// One of a subquery's results, or whether any of its rows passes a `further_test`.
    fn query(
        &self,
        subquery: &'a Subquery,
        position: usize,
        further_test: Option<String>,
    ) -> String {
        if let SubqueryForm::Decorrelated { groups, .. } = &subquery.form
            && groups.rerun().is_some()
        {
            return format!("({})", groups.label);
        }
        let branch = &subquery.branches()[0];
        let (inner, aggregate, mut tests, inputs) = match &subquery.form {
            SubqueryForm::Correlated { aggregates, .. } => {
                (self.inside(&branch.block), &aggregates[position], Vec::new(), &branch.outputs[..])
            }
            SubqueryForm::Decorrelated { groups, keys } => {
                let inner = Self::of(&branch.block);
                let grouping = groups.grouping().expect("a keyed subquery groups");
                let correlation = |index: usize| {
                    let comparator = if grouping.keys[index].null_safe {
                        Comparator::Is
                    } else {
                        Comparator::Equal
                    };
                    format!(
                        "{} {} {}",
                        inner.side(&branch.outputs[index], true),
                        comparator.symbol(),
                        self.side(&keys[index], true)
                    )
                };
                let correlations = (0..keys.len()).map(correlation).collect();
                (inner, &grouping.aggregates[position], correlations, &branch.outputs[keys.len()..])
            }
        };
        if self.opened == Some(subquery.slot) {
            return inner.expr(&inputs[aggregate.input]);
        }
        let is_exists = aggregate.function == Function::Exists || further_test.is_some();
        tests.extend(inner.tests(&branch.block).into_iter().chain(further_test));
        let filter = if tests.is_empty() {
            String::new()
        } else {
            format!(" where {}", tests.join(" and "))
        };
        let rows = format!("from {}{filter}", from_list(branch));
        let term = |(term, sorting): (&Expr, &Sorting)| {
            inner.expr(term) + if sorting.descending { " desc" } else { "" }
        };
        let result = inner.aggregate(aggregate, inputs);
        match aggregate.function {
            _ if is_exists => format!("exists (select 1 {rows})"),
            Function::First if !aggregate.order.is_empty() => {
                let terms = inputs[aggregate.input + 1..].iter().zip(&aggregate.order).map(term);
                format!(
                    "(select {result} {rows} order by {})",
                    terms.collect::<Vec<_>>().join(", ")
                )
            }
            _ => format!("(select {result} {rows})"),
        }
    }

    /// A block's selections and conjuncts.
    pub fn tests(&self, block: &'a Block) -> Vec<String> {
        let selected = block.variables.iter().filter(|variable| !variable.selection.is_empty());
        let selections =
            selected.map(|variable| Self::alone(variable).conjunction(&*variable.selection));
        selections
            .chain(block.conjuncts.iter().map(|conjunct| self.operand(conjunct, true)))
            .collect()
    }

    pub fn aggregate(&self, aggregate: &Aggregate, inputs: &[Expr]) -> String {
        let input = || self.expr(&inputs[aggregate.input]);
        let distinct = if aggregate.distinct.is_some() { "distinct " } else { "" };
        match &aggregate.function {
            Function::Other(other) => {
                let arguments = &inputs[aggregate.input + 1..][..other.arguments];
                let arguments: Vec<_> = arguments.iter().map(|value| self.expr(value)).collect();
                format!("{}({distinct}{})", other.name, arguments.join(", "))
            }
            Function::Exists => "1".to_owned(),
            Function::CountRows => "count(*)".to_owned(),
            Function::First => input(),
            Function::Extreme => format!(
                "{}({})",
                if aggregate.order[0].descending { "max" } else { "min" },
                input()
            ),
            function => format!("{}({distinct}{})", function.name(), input()),
        }
    }
}

fn from_list(branch: &Branch) -> String {
    let term = |variable: &Variable| {
        let optional = if variable.presence == Presence::Required { "" } else { "optional " };
        match variable.source.name() {
            source if source == variable.name => format!("{optional}{source}"),
            source => format!("{optional}{source} {}", variable.name),
        }
    };
    branch.block.variables.iter().map(term).collect::<Vec<_>>().join(", ")
}
