//! Query modification: writes `order by` and windows back as SQL.
//!
//! A term that means a result column is written as that column's number, since our SQL labels
//! columns that the rule's did not, and a label would capture a name.

use super::expr::Printer;
use super::select::PrintedQuery;
use crate::error::{Error, Result};
use crate::syntax::ast::{
    Column, Expr, ExprKind, Frame, FrameBound, Name, NamedWindow, Order, Over, Window,
};
use crate::syntax::quote;

fn bare_name(term: &Expr) -> Option<&Name> {
    match &term.without_collate().0.kind {
        ExprKind::Column(Column { variable: None, name, previous: false, .. }) => Some(name),
        _ => None,
    }
}

/// The term as the number of a result column.
fn numbered(term: &Expr, ordinal: usize) -> String {
    match term.without_collate().1 {
        Some(collation) => format!("{ordinal} collate {}", quote(&collation.text)),
        None => ordinal.to_string(),
    }
}

/// The result column that a bare name labels, though no `as` says so.
fn labelled(term: &Expr, query: &PrintedQuery) -> Option<usize> {
    let name = bare_name(term)?;
    Some(1 + query.columns.iter().position(|column| name.is(&column.name))?)
}

fn clause(terms: &[Order], printed: Vec<String>) -> String {
    let directed = |(order, sql): (&Order, String)| {
        let direction = match (order.descending, order.nulls_first) {
            (false, true) => "",
            (false, false) => " nulls last",
            (true, false) => " desc",
            (true, true) => " desc nulls first",
        };
        sql + direction
    };
    let terms: Vec<_> = terms.iter().zip(printed).map(directed).collect();
    if terms.is_empty() { String::new() } else { format!(" order by {}", terms.join(", ")) }
}

impl Printer<'_, '_> {
    /// The `order by` of an aggregate or a window, whose terms are plain expressions.
    pub fn order_by(&mut self, terms: &[Order]) -> Result<String> {
        let printed =
            terms.iter().map(|order| Ok(self.sort_key(&order.expr)?.sql)).collect::<Result<_>>()?;
        Ok(clause(terms, printed))
    }

    /// The `order by` of a query with one core, whose scope is open.
    pub fn result_order(&mut self, terms: &[Order], query: &PrintedQuery) -> Result<String> {
        let mut printed = Vec::new();
        for Order { expr: term, .. } in terms {
            printed.push(match self.aliased(term) {
                Some(ordinal) => numbered(term, ordinal),
                None => self.sort_key(term).map(|key| key.sql).or_else(|error| {
                    labelled(term, query).map(|ordinal| numbered(term, ordinal)).ok_or(error)
                })?,
            });
        }
        Ok(clause(terms, printed))
    }

    fn aliased(&mut self, term: &Expr) -> Option<usize> {
        let name = bare_name(term)?;
        self.innermost()
            .aliases
            .iter()
            .find(|alias| name.is(&alias.name))
            .map(|alias| alias.ordinal)
    }

    /// The result column that a term of a compound's `order by` means in the core that is open.
    pub fn ordinal_in(&mut self, term: &Expr, core: &PrintedQuery) -> Option<usize> {
        let bare = term.without_collate().0;
        if let Some(ordinal) = term.ordinal() {
            return ordinal.try_into().ok();
        }
        self.aliased(term).or_else(|| {
            let depth = self.scopes.len();
            let sql = self.sql(bare);
            self.scopes.truncate(depth);
            let sql = sql.ok()?;
            let collated = format!("({sql} collate ");
            let is_term = |value: &String| *value == sql || value.starts_with(&collated);
            Some(1 + core.values.iter().position(is_term)?)
        })
    }

    /// The `order by` of a compound, given what [`Self::ordinal_in`] made of each term.
    pub fn compound_order(
        terms: &[Order],
        ordinals: &[Option<usize>],
        query: &PrintedQuery,
    ) -> Result<String> {
        let mut printed = Vec::new();
        for (Order { expr: term, .. }, ordinal) in terms.iter().zip(ordinals) {
            let Some(ordinal) = ordinal.or_else(|| labelled(term, query)) else {
                return Err(Error::definition("this term matches no result column", term.at));
            };
            printed.push(numbered(term, ordinal));
        }
        Ok(clause(terms, printed))
    }

    pub fn over(&mut self, over: &Over) -> Result<String> {
        Ok(match over {
            Over::Named(name) => format!(" over {}", quote(&name.text)),
            Over::Defined(window) => format!(" over ({})", self.window(window)?),
        })
    }

    pub fn window_clause(&mut self, windows: &[NamedWindow]) -> Result<String> {
        let mut sql = String::new();
        for NamedWindow { name, window } in windows {
            sql += if sql.is_empty() { " window " } else { ", " };
            sql += &format!("{} as ({})", quote(&name.text), self.window(window)?);
        }
        Ok(sql)
    }

    fn window(&mut self, window: &Window) -> Result<String> {
        let mut sql = window.base.as_ref().map(|base| quote(&base.text)).unwrap_or_default();
        if !window.partition_by.is_empty() {
            sql += &format!(" partition by {}", self.sort_keys(&window.partition_by)?);
        }
        sql += &self.order_by(&window.order_by)?;
        if let Some(frame @ Frame { start, end, .. }) = &window.frame {
            sql += &frame.sql(&self.frame_bound(start)?, &self.frame_bound(end)?);
        }
        Ok(sql.trim_start().to_owned())
    }

    fn frame_bound(&mut self, bound: &FrameBound) -> Result<String> {
        Ok(match bound {
            FrameBound::UnboundedPreceding => "unbounded preceding".to_owned(),
            FrameBound::Preceding(offset) => format!("{} preceding", self.sql(offset)?),
            FrameBound::CurrentRow => "current row".to_owned(),
            FrameBound::Following(offset) => format!("{} following", self.sql(offset)?),
            FrameBound::UnboundedFollowing => "unbounded following".to_owned(),
        })
    }
}
