//! Walks over the syntax tree.

use super::ast::{
    Bound, Constraint, Core, Expr, ExprKind, Item, Name, Over, Range, Select, Source, Window,
};

/// A direct part of an expression.
#[derive(Clone, Copy)]
pub enum Nested<'a> {
    Expr(&'a Expr),
    Select(&'a Select),
}

impl Expr {
    pub fn parts(&self) -> Vec<Nested<'_>> {
        let exprs: Vec<&Expr> = match &self.kind {
            ExprKind::Literal(_)
            | ExprKind::Parameter(_)
            | ExprKind::Column(_)
            | ExprKind::All(_)
            | ExprKind::InLast(..) => return Vec::new(),
            ExprKind::Lag(lag) => {
                let bounds = lag.least.iter().chain(&lag.most);
                bounds
                    .filter_map(|bound| {
                        if let Bound::Seconds(seconds) = bound { Some(seconds) } else { None }
                    })
                    .collect()
            }
            ExprKind::InSelect(subject, select) => {
                return vec![Nested::Expr(subject), Nested::Select(select)];
            }
            ExprKind::Exists(select) | ExprKind::Subquery(select) => {
                return vec![Nested::Select(select)];
            }
            ExprKind::Unary(_, e) | ExprKind::Cast(e, _) | ExprKind::Collate(e, _) => vec![e],
            ExprKind::Arithmetic(_, pair)
            | ExprKind::Compare(_, pair)
            | ExprKind::Concat(pair)
            | ExprKind::Operator(_, pair) => pair.iter().collect(),
            ExprKind::And(all) | ExprKind::Or(all) | ExprKind::Row(all) => all.iter().collect(),
            ExprKind::Between(between) => vec![&between.subject, &between.low, &between.high],
            ExprKind::InList(subject, list) => [&**subject].into_iter().chain(list).collect(),
            ExprKind::Case(case) => {
                let arms = case.arms.iter().flat_map(|arm| [&arm.when, &arm.then]);
                case.subject.iter().chain(arms).chain(&case.otherwise).collect()
            }
            ExprKind::Call(call) if call.variable().is_some() => return Vec::new(),
            ExprKind::Call(call) => {
                let order = call.order_by.iter().map(|order| &order.expr);
                let window =
                    call.window.iter().filter_map(Over::definition).flat_map(Window::exprs);
                call.arguments.iter().chain(order).chain(&call.filter).chain(window).collect()
            }
        };
        exprs.into_iter().map(Nested::Expr).collect()
    }

    /// The expressions directly in it, but for those of subqueries and of an aggregate's clauses.
    pub fn operands_mut(&mut self) -> Vec<&mut Self> {
        match &mut self.kind {
            ExprKind::Literal(_)
            | ExprKind::Parameter(_)
            | ExprKind::Column(_)
            | ExprKind::All(_)
            | ExprKind::Lag(_)
            | ExprKind::InLast(..)
            | ExprKind::Exists(_)
            | ExprKind::Subquery(_) => Vec::new(),
            ExprKind::Unary(_, e)
            | ExprKind::Cast(e, _)
            | ExprKind::Collate(e, _)
            | ExprKind::InSelect(e, _) => vec![e],
            ExprKind::Arithmetic(_, pair)
            | ExprKind::Compare(_, pair)
            | ExprKind::Concat(pair)
            | ExprKind::Operator(_, pair) => pair.iter_mut().collect(),
            ExprKind::And(all) | ExprKind::Or(all) | ExprKind::Row(all) => all.iter_mut().collect(),
            ExprKind::Between(between) => {
                vec![&mut between.subject, &mut between.low, &mut between.high]
            }
            ExprKind::InList(subject, list) => [&mut **subject].into_iter().chain(list).collect(),
            ExprKind::Case(case) => {
                let arms = case.arms.iter_mut().flat_map(|arm| [&mut arm.when, &mut arm.then]);
                case.subject.iter_mut().chain(arms).chain(&mut case.otherwise).collect()
            }
            ExprKind::Call(call) => call.arguments.iter_mut().collect(),
        }
    }

    /// Whether `test` holds for this expression or a part of it. Subqueries are not entered.
    pub fn any(&self, test: &mut impl FnMut(Nested<'_>) -> bool) -> bool {
        test(Nested::Expr(self))
            || self.parts().into_iter().any(|part| match part {
                Nested::Expr(expr) => expr.any(test),
                Nested::Select(_) => test(part),
            })
    }

    pub fn has_subquery(&self) -> bool {
        self.any(&mut |part| matches!(part, Nested::Select(_)))
    }
}

impl Item {
    pub fn expr(&self) -> Option<&Expr> {
        match self {
            Self::Everything(_) => None,
            Self::Value { expr, .. } => Some(expr),
        }
    }
}

impl Range {
    /// Its `on` condition and the arguments of its function.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let arguments = match &self.source {
            Source::Function(_, arguments) => arguments.as_slice(),
            _ => &[],
        };
        let of_groups = self.groups.iter().map(|group| &group.constraint);
        arguments
            .iter()
            .chain([&self.constraint].into_iter().chain(of_groups).filter_map(Constraint::on))
    }

    /// Its own, and those of the joins in parentheses that start with it.
    fn names(&self) -> impl Iterator<Item = &Name> {
        self.groups.iter().filter_map(|group| group.alias.as_ref()).chain([&self.name])
    }
}

impl Constraint {
    pub fn on(&self) -> Option<&Expr> {
        if let Self::On(on) = self { Some(on) } else { None }
    }

    /// Whether it makes one column of those that have the same name.
    pub fn merges(&self) -> bool {
        matches!(self, Self::Using(_) | Self::Natural)
    }
}

impl Core {
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        (self.items.iter().filter_map(Item::expr))
            .chain(self.from.iter().flat_map(Range::exprs))
            .chain(self.filter.iter().chain(&self.group_by).chain(&self.having))
            .chain(self.windows.iter().flat_map(|named| named.window.exprs()))
    }
}

/// The variables that `exprs` name and neither `declared` nor a subquery declares, each once, in
/// order of appearance.
pub fn free_variables<'a>(
    exprs: impl IntoIterator<Item = &'a Expr>,
    declared: &'a [Range],
) -> Vec<Name> {
    let mut search =
        Search { declared: declared.iter().flat_map(Range::names).collect(), free: vec![] };
    for expr in exprs {
        search.expr(expr);
    }
    search.free
}

struct Search<'a> {
    declared: Vec<&'a Name>,
    free: Vec<Name>,
}

impl<'a> Search<'a> {
    fn name(&mut self, name: &Name) {
        if !self.declared.iter().copied().chain(&self.free).any(|known| known.is(&name.text)) {
            self.free.push(name.clone());
        }
    }

    fn expr(&mut self, expr: &'a Expr) {
        match &expr.kind {
            ExprKind::Column(column) if let Some(name) = &column.variable => self.name(name),
            ExprKind::All(all) => self.name(&all.variable),
            ExprKind::InLast(name, _) => self.name(name),
            ExprKind::Lag(lag) => {
                self.name(&lag.later);
                self.name(&lag.earlier);
            }
            ExprKind::Call(call) if let Some(name) = call.variable() => self.name(&name),
            _ => {}
        }
        for part in expr.parts() {
            match part {
                Nested::Expr(expr) => self.expr(expr),
                Nested::Select(select) => self.select(select),
            }
        }
    }

    fn select(&mut self, select: &'a Select) {
        for cte in &select.with {
            self.select(&cte.select);
        }
        for core in &select.cores {
            for range in &core.from {
                if let Source::Select(inner) = &range.source {
                    self.select(inner);
                }
            }
            let outer = self.declared.len();
            self.declared.extend(core.from.iter().flat_map(Range::names));
            let order = if select.cores.len() == 1 { select.order_by.iter() } else { [].iter() };
            for expr in core.exprs().chain(order.map(|order| &order.expr)) {
                self.expr(expr);
            }
            self.declared.truncate(outer);
        }
    }
}
