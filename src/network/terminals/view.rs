//! Works out the writes that keep a materialized view's table equal to its query, duplicates included.
//!
//! The table is the only state. A row that leaves the query takes one equal row out of the table,
//! and a row that changes changes one in place. If none is there, all rows are compared instead.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::backlog::Backlog;
use super::maintain::Repair;
use crate::catalog::key_collation;
use crate::error::Result;
use crate::expr::{Comparison, Constraint, Expr, KeyPart, RowEnv, Selector, Slot};
use crate::network::joins::join::Join;
use crate::network::memories::fetch::scan;
use crate::network::memories::lookup::Lookup;
use crate::network::{Flow, Network};
use crate::plan::{Maintain, RowLayout, Source};
use crate::syntax::ast::Comparator;
use crate::transition::{EntryId, Side};
use crate::value::{Collation, DatumRef, Row, RowBuilder};

pub struct ViewNode {
    /// Finds the table's rows by [`Maintain::key`].
    holders: Lookup,
    pub(super) backlog: Backlog<EntryId, Replacement>,
}

/// Values as the table would hold them, from field 1 on.
pub struct Replacement {
    old: Option<Row>,
    new: Option<Row>,
}

/// The values of one of the table's rows.
fn values_held(plan: &Maintain, held: &Row) -> Row {
    let values = plan.table.columns.iter().map(|column| held.get(column.position));
    Row::of([DatumRef::Null].into_iter().chain(values))
}

/// The values of one of the query's rows.
fn values_wanted(net: &Network, query: &Join, row: &Row) -> Result<Row> {
    let mut values = RowBuilder::default();
    values.push(DatumRef::Null);
    for output in &query.branch.outputs {
        values.push(output.eval(&mut RowEnv::one(&net.cx.sqlite, row))?.view());
    }
    Ok(values.finish())
}

fn key<'a>(plan: &'a Maintain, values: &'a Row) -> impl Iterator<Item = DatumRef<'a>> {
    plan.key.iter().map(|column| values.get(RowLayout::column(*column)))
}

impl ViewNode {
    pub fn new(net: &Network, plan: &Maintain) -> Self {
        let equality = |column: &usize| {
            let column = &plan.table.columns[*column];
            // That of the view's index. The rows that it finds are then compared exactly.
            let collation = match key_collation(&column.collation) {
                Collation::Binary(_) => Collation::Binary(plan.table.encoding),
                folding => folding,
            };
            let comparison = Comparison { affinity: column.affinity.for_comparison(), collation };
            let part = KeyPart {
                expr: Expr::Column { slot: Slot::FIRST, position: column.position },
                comparison,
            };
            Constraint { part, comparator: Comparator::Is, value: Expr::NULL }
        };
        let alpha = net.alpha(&Source::Table(Arc::clone(&plan.table)), None, &Rc::default());
        alpha.probed.set(true);
        Self {
            holders: Lookup::new(alpha, Selector::new(plan.key.iter().map(equality))),
            backlog: Backlog::default(),
        }
    }

    /// Takes the tokens of the query's rows.
    pub fn note(&self, net: &Network, query: &Join) -> Result<()> {
        let rows = query.alpha(Slot::FIRST);
        let delta = rows.relation.delta.borrow();
        let mut touched = self.backlog.touched.borrow_mut();
        for token in rows.tokens.borrow().iter() {
            let values = |side| {
                delta.row(token.entry, side).map(|row| values_wanted(net, query, row)).transpose()
            };
            let old = match touched.remove(&token.entry) {
                Some(earlier) => earlier.old,
                None => values(Side::Before)?,
            };
            let new = values(Side::After)?;
            if old != new {
                touched.insert(token.entry, Replacement { old, new });
            }
        }
        Ok(())
    }

    /// The writes that bring the table up to date.
    pub fn repairs(&self, net: &Network, plan: &Maintain, query: &Join) -> Result<Vec<Repair>> {
        let touched = self.backlog.touched.take();
        if !self.backlog.refresh.take()
            && let Some(repairs) = self.follow(net, plan, touched)?
        {
            return Ok(repairs);
        }
        self.compare_all(net, plan, query)
    }

    /// `None` if the table lacks a row that it should hold.
    fn follow(
        &self,
        net: &Network,
        plan: &Maintain,
        touched: BTreeMap<EntryId, Replacement>,
    ) -> Result<Option<Vec<Repair>>> {
        let mut leaving = HashMap::<&Row, usize>::new();
        for old in touched.values().filter_map(|replacement| replacement.old.as_ref()) {
            *leaving.entry(old).or_default() += 1;
        }
        let mut holders = HashMap::<&Row, Vec<Row>>::new();
        for (old, count) in leaving {
            let found = holders.entry(old).or_default();
            let key: Vec<_> = key(plan, old).map(DatumRef::owned).collect();
            let _ = self.holders.current(net, &key, &mut |held| {
                if values_held(plan, held) == *old {
                    found.push(held.clone());
                }
                Ok(if found.len() < count { Flow::Continue(()) } else { Flow::Break(()) })
            })?;
        }
        let mut repairs = Vec::new();
        for Replacement { old, new } in touched.values() {
            let mut held = None;
            if let Some(old) = old {
                let Some(found) = holders.get_mut(old).and_then(Vec::pop) else { return Ok(None) };
                held = Some(found);
            }
            repairs.extend(Repair::of(held, new.clone()));
        }
        Ok(Some(repairs))
    }

    fn compare_all(&self, net: &Network, plan: &Maintain, query: &Join) -> Result<Vec<Repair>> {
        let mut holders = HashMap::<Row, Vec<Row>>::new();
        let _ = scan(net, &self.holders.alpha, None, &mut |held| {
            holders.entry(values_held(plan, held)).or_default().push(held.clone());
            Ok(Flow::Continue(()))
        })?;
        let mut missing = Vec::new();
        let _ = scan(net, query.alpha(Slot::FIRST), None, &mut |row| {
            let values = values_wanted(net, query, row)?;
            if holders.get_mut(&values).and_then(Vec::pop).is_none() {
                missing.push(values);
            }
            Ok(Flow::Continue(()))
        })?;
        // A group whose values are off is mended in place.
        let mut surplus = HashMap::<Row, Vec<Row>>::new();
        for (values, held) in holders {
            surplus.entry(Row::of(key(plan, &values))).or_default().extend(held);
        }
        let mut repairs = Vec::new();
        for values in missing {
            let held = surplus.get_mut(&Row::of(key(plan, &values))).and_then(Vec::pop);
            repairs.extend(Repair::of(held, Some(values)));
        }
        let mut surplus: Vec<_> = surplus.into_values().flatten().collect();
        surplus.sort_by_key(|held| held.get(0).as_integer());
        repairs.extend(surplus.into_iter().map(|held| Repair::Delete { held }));
        Ok(repairs)
    }
}
