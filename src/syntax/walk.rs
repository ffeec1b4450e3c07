//! Every expression and query of a rule, at any depth.

use super::Nested;
use super::ast::{CommandKind, Core, Definition, Expr, Item, Range, Select, Source};

impl<'a> Nested<'a> {
    /// This part and all those within it, each before its own parts.
    pub fn descendants(self) -> impl Iterator<Item = Self> {
        let mut unvisited = vec![self];
        std::iter::from_fn(move || {
            let part = unvisited.pop()?;
            let inner = match part {
                Self::Expr(expr) => expr.parts(),
                Self::Select(select) => select.parts(),
            };
            unvisited.extend(inner.into_iter().rev());
            Some(part)
        })
    }

    pub fn as_select(self) -> Option<&'a Select> {
        if let Self::Select(select) = self { Some(select) } else { None }
    }

    pub fn as_expr(self) -> Option<&'a Expr> {
        if let Self::Expr(expr) = self { Some(expr) } else { None }
    }
}

/// The queries that stand in a `from`.
fn subqueries(from: &[Range]) -> impl Iterator<Item = Nested<'_>> {
    from.iter().filter_map(|range| match &range.source {
        Source::Select(select) => Some(Nested::Select(select)),
        Source::Table(_) | Source::Function(..) => None,
    })
}

fn parts_of_from(from: &[Range]) -> impl Iterator<Item = Nested<'_>> {
    subqueries(from).chain(from.iter().flat_map(Range::exprs).map(Nested::Expr))
}

fn parts_of_core(core: &Core) -> impl Iterator<Item = Nested<'_>> {
    subqueries(&core.from).chain(core.exprs().map(Nested::Expr))
}

impl Select {
    /// Its outermost expressions and queries.
    pub fn parts(&self) -> Vec<Nested<'_>> {
        let order = self.order_by.iter().map(|order| &order.expr);
        (self.with.iter().map(|cte| Nested::Select(&cte.select)))
            .chain(self.cores.iter().flat_map(parts_of_core))
            .chain(order.chain(&self.limit).chain(&self.offset).map(Nested::Expr))
            .collect()
    }

    /// The queries of its `with` and its `from`s.
    pub fn sources(&self) -> impl Iterator<Item = &Self> {
        self.parts().into_iter().filter_map(Nested::as_select)
    }
}

impl CommandKind {
    /// Its outermost expressions and queries.
    pub fn parts(&self) -> Vec<Nested<'_>> {
        match self {
            Self::Append(append) => parts_of_core(&append.rows).collect(),
            Self::Insert(insert) => {
                let upserts = insert.upserts.iter().flat_map(|upsert| {
                    let values = upsert.assignments.iter().map(|assignment| &assignment.value);
                    values.chain(&upsert.filter)
                });
                let ctes = insert.prefix.with.iter().map(|cte| &cte.select);
                let queries = ctes.chain(&insert.rows).map(Nested::Select);
                queries.chain(upserts.map(Nested::Expr)).collect()
            }
            Self::Modify(modify) => {
                let ctes = modify.sql.iter().flat_map(|prefix| &prefix.with);
                let values = modify.assignments().iter().map(|assignment| &assignment.value);
                (ctes.map(|cte| Nested::Select(&cte.select)))
                    .chain(parts_of_from(&modify.from))
                    .chain(values.chain(&modify.filter).map(Nested::Expr))
                    .collect()
            }
            Self::Select(select) | Self::Retrieve(select) => vec![Nested::Select(select)],
            Self::Abort(message) => message.iter().map(Nested::Expr).collect(),
            Self::Call(_, items) | Self::Notify(_, items) | Self::Maintain(_, items) => {
                items.iter().filter_map(Item::expr).map(Nested::Expr).collect()
            }
            Self::Sql | Self::Halt => Vec::new(),
        }
    }
}

impl Definition {
    pub fn commands(&self) -> impl Iterator<Item = &CommandKind> {
        let commands = match self {
            Self::Production(rule) => rule.action.as_slice(),
            Self::Row(rule) => &rule.body,
            Self::Assertion(_) | Self::View(_) => &[],
        };
        commands.iter().map(|command| &command.kind)
    }

    /// Its outermost expressions and queries.
    pub fn parts(&self) -> Vec<Nested<'_>> {
        let mut parts: Vec<_> = match self {
            Self::Production(rule) => {
                let order = rule.for_each.iter().flatten().map(|order| &order.expr);
                let exprs = rule.condition.iter().chain(order).map(Nested::Expr);
                exprs.chain(parts_of_from(&rule.from)).collect()
            }
            Self::Row(rule) => rule.condition.iter().map(Nested::Expr).collect(),
            Self::Assertion(assertion) => {
                let exprs = [&assertion.condition].into_iter().chain(&assertion.message);
                exprs.map(Nested::Expr).collect()
            }
            Self::View(view) => vec![Nested::Select(&view.select)],
        };
        parts.extend(self.commands().flat_map(CommandKind::parts));
        parts
    }
}
