//! A filter's terminal, with the selection index that takes its rows to the queries they concern.

use std::rc::Rc;

use super::Id;
use crate::expr::{Expr, RowEnv};
use crate::network::selection::SelectionIndex;
use crate::network::{Context, LiveNode, Network};
use crate::plan::{Filter, Horizon, List};
use crate::sqlite::Sqlite;
use crate::syntax::ast::Comparator;
use crate::value::{Datum, Row, Sorting};

pub struct FilterNode {
    pub plan: Id,
    filter: Filter,
    index: SelectionIndex<Member>,
    _node: Rc<LiveNode>,
}

/// A query's entry in an index, which lasts for as long as the query holds it.
pub struct Member {
    query: Id,
    tests: Box<[Expr]>,
}

/// Where a full result ends: the first term of its last row, which is not NULL.
pub struct End<'a> {
    pub term: &'a Datum,
    pub sorting: &'a Sorting,
}

/// An expression with a query's values for its parameters.
pub fn filled(expr: &Expr, values: &Row) -> Expr {
    let mut expr = expr.clone();
    expr.visit_mut(&mut |part| {
        if let Expr::Parameter(index) = *part {
            *part = Expr::Constant(values.get(index).owned());
        }
    });
    expr
}

/// Leaves out the arms that the values have ruled out, as in `?1 is null or project = ?1`.
fn simplified(test: Expr, sqlite: &Sqlite) -> Expr {
    let Expr::Or(arms) = test else { return test };
    let is_ruled_out = |arm: &Expr| {
        arm.slots().is_empty()
            && Expr::all_hold(std::slice::from_ref(arm), &mut RowEnv(sqlite, &[]))
                .is_ok_and(|holds| !holds)
    };
    let mut arms: Vec<_> = arms.into_iter().filter(|arm| !is_ruled_out(arm)).collect();
    if arms.len() == 1 { arms.remove(0) } else { Expr::Or(arms.into()) }
}

/// The ways in which a row can sort no later than the end.
fn within(
    Horizon { term, comparison }: &Horizon,
    End { term: last, sorting }: &End<'_>,
) -> Vec<Option<Expr>> {
    let test = |comparator, value| {
        Some(Expr::compare(comparator, comparison.clone(), term.clone(), value))
    };
    let comparator =
        if sorting.descending { Comparator::GreaterOrEqual } else { Comparator::LessOrEqual };
    let mut ways = vec![test(comparator, Expr::Constant((*last).clone()))];
    ways.extend(sorting.nulls_first.then(|| test(Comparator::Is, Expr::NULL)));
    ways
}

impl FilterNode {
    pub fn new(net: &Network, filter: Filter, id: Id, plan: Id) -> Self {
        Self {
            plan,
            _node: LiveNode::new(net, &filter.query, id),
            filter,
            index: SelectionIndex::default(),
        }
    }

    pub fn has_horizon(&self) -> bool {
        self.filter.horizon.is_some()
    }

    pub fn list(&self) -> Option<&List> {
        self.filter.list.as_ref()
    }

    /// Enters a query in the index.
    pub fn admit(
        &mut self,
        sqlite: &Sqlite,
        query: Id,
        values: &Row,
        end: Option<&End<'_>>,
    ) -> Vec<Rc<Member>> {
        let mut tests = Vec::new();
        for test in &self.filter.tests {
            simplified(filled(test, values), sqlite).split_into(&mut tests);
        }
        let ways = self
            .filter
            .horizon
            .as_ref()
            .zip(end)
            .map_or(vec![None], |(horizon, end)| within(horizon, end));
        let admit = |way: Option<Expr>| {
            let member = Rc::new(Member {
                query,
                tests: way.into_iter().chain(tests.iter().cloned()).collect(),
            });
            self.index.insert(&member, &member.tests, sqlite);
            member
        };
        ways.into_iter().map(admit).collect()
    }

    /// Calls `each` with the queries that a row concerns, and whether that is certain. It is not for
    /// a row that cannot be tested.
    pub fn offer(&mut self, cx: &Context, row: &Row, mut each: impl FnMut(Id, bool)) {
        self.index.offer(row, cx, |offer| {
            cx.work.borrow_mut().selections_tested += 1;
            let Member { query, tests } = &*offer.member;
            match Expr::all_hold(tests, &mut RowEnv::one(&cx.sqlite, row)) {
                Ok(false) => {}
                verdict => each(*query, verdict.is_ok()),
            }
        });
    }
}
