//! Works out the writes that keep a maintained table equal to its rule's rows.

use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::backlog::Backlog;
use super::rule_node::Terminal;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Constraint, Expr, KeyPart, Selector, Slot};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::scan;
use crate::network::memories::lookup::{Lookup, Values};
use crate::network::{Cause, Flow, Network, RuleNode};
use crate::plan::{Maintain, RowLayout, Source};
use crate::syntax::ast::Comparator;
use crate::transition::Side;
use crate::value::{Collation, Datum, DatumRef, Key, KeyBuffer, Row, Scalar};

pub struct MaintainNode {
    /// Finds the table's rows by [`Maintain::key`].
    holders: Lookup,
    /// The rows that have come or gone since the last firing, by identity.
    pub(super) backlog: Backlog<Key, Wanted>,
}

/// An identity and the values, and whether the table should hold them.
pub struct Wanted {
    row: Row,
    present: bool,
}

/// One write to a maintained table. Values start at field 1.
pub enum Repair {
    Delete { held: Row },
    Update { held: Row, values: Row },
    Insert { values: Row },
}

impl Repair {
    /// The row of the table that it changes.
    pub fn held(&self) -> Option<&Row> {
        match self {
            Self::Delete { held } | Self::Update { held, .. } => Some(held),
            Self::Insert { .. } => None,
        }
    }

    /// The values that it writes.
    pub fn values(&self) -> Option<&Row> {
        match self {
            Self::Insert { values } | Self::Update { values, .. } => Some(values),
            Self::Delete { .. } => None,
        }
    }

    /// The write that makes a row of the table into one with these values.
    pub(super) fn of(held: Option<Row>, values: Option<Row>) -> Option<Self> {
        match (held, values) {
            (Some(held), Some(values)) => Some(Self::Update { held, values }),
            (Some(held), None) => Some(Self::Delete { held }),
            (None, values) => values.map(|values| Self::Insert { values }),
        }
    }
}

fn key_of<'a>(values: impl Iterator<Item = (DatumRef<'a>, &'a Collation)>) -> Key {
    let mut key = KeyBuffer::default();
    for (value, collation) in values {
        key.push(value, collation);
    }
    key.finish()
}

impl MaintainNode {
    pub fn new(net: &Network, plan: &Maintain) -> Self {
        let table = &plan.table;
        let binary = Collation::Binary(plan.table.encoding);
        let equality = |place: &usize| {
            let index = plan.columns[*place];
            let declared = table.primary_key.iter().find(|key| plan.keyed && key.column == index);
            let collation = declared.map(|key| &key.collation).filter(|own| own.has_keys());
            let column = &table.columns[index];
            let comparison = Comparison {
                affinity: column.affinity.for_comparison(),
                collation: collation.unwrap_or(&binary).clone(),
            };
            let part = KeyPart {
                expr: Expr::Column { slot: Slot::FIRST, position: column.position },
                comparison,
            };
            Constraint { part, comparator: Comparator::Is, value: Expr::NULL }
        };
        let selector = Selector::new(plan.key.iter().map(equality));
        let alpha = net.alpha(&Source::Table(Arc::clone(table)), None, &Rc::default());
        alpha.probed.set(true);
        Self { holders: Lookup::new(alpha, selector), backlog: Backlog::default() }
    }

    /// Takes the tokens of the rule's rows.
    pub fn note(&self, rows: &Alpha) {
        let delta = rows.relation.delta.borrow();
        for token in rows.tokens.borrow().iter() {
            let side = if token.enters { Side::After } else { Side::Before };
            if let Some(row) = delta.row(token.entry, side) {
                self.want(row, token.enters);
            }
        }
    }

    fn want(&self, row: &Row, present: bool) {
        if let Scalar::Blob(identity) = row.get(0) {
            self.backlog
                .touched
                .borrow_mut()
                .insert(Key::new(identity), Wanted { row: row.clone(), present });
        }
    }

    fn encoded<'a>(&'a self, key: impl Iterator<Item = DatumRef<'a>>) -> Key {
        key_of(
            key.zip(self.holders.selector.equal.iter().map(|equality| equality.part.collation())),
        )
    }

    /// The table's rows that have a key, which is also `encoded`.
    fn holders(
        &self,
        net: &Network,
        plan: &Maintain,
        key: &[Datum],
        encoded: &Key,
    ) -> Result<SmallVec<[Row; 1]>> {
        let mut holders = SmallVec::new();
        let _ = self.holders.current(net, key, &mut |held| {
            if self.encoded(plan.key.iter().map(|index| value_held(plan, held, *index))) == *encoded
            {
                holders.push(held.clone());
            }
            Ok(Flow::Continue(()))
        })?;
        Ok(holders)
    }
}

fn key_values(plan: &Maintain, row: &Row) -> Values {
    plan.key.iter().map(|index| row.get(RowLayout::column(*index)).owned()).collect()
}

/// One of the maintained values of a row of the table.
fn value_held<'a>(plan: &Maintain, held: &'a Row, index: usize) -> DatumRef<'a> {
    held.get(plan.table.columns[plan.columns[index]].position)
}

/// The identity that the rule would give a row of the table.
fn identity_held(plan: &Maintain, held: &Row) -> Key {
    let binary = Collation::Binary(plan.table.encoding);
    key_of((0..plan.columns.len()).map(|index| (value_held(plan, held, index), &binary)))
}

/// A row of the table, as the rule would give it.
fn as_derived(plan: &Maintain, held: &Row) -> Row {
    let identity = identity_held(plan, held);
    let values = (0..plan.columns.len()).map(|index| value_held(plan, held, index));
    Row::of([Scalar::Blob(&*identity)].into_iter().chain(values))
}

impl RuleNode {
    /// The firing that made a maintain rule pending.
    pub fn maintenance_cause(&self) -> Cause {
        match &self.terminal {
            Terminal::Maintain(node) => node.backlog.cause.take(),
            Terminal::View(node) => node.backlog.cause.take(),
            Terminal::Pattern | Terminal::Event | Terminal::Row(_) => Cause::default(),
        }
    }

    /// The writes that bring the maintained table up to date: deletes, then updates, then inserts.
    pub fn repairs(&self, net: &Network) -> Result<Vec<Repair>> {
        let mut repairs = match (&self.terminal, self.plan.maintains()) {
            (Terminal::Maintain(node), Some(plan)) => self.distinct_repairs(net, node, plan)?,
            (Terminal::View(node), Some(plan)) => node.repairs(net, plan, &self.query.joins[0])?,
            _ => Vec::new(),
        };
        repairs.sort_by_key(|repair| match repair {
            Repair::Delete { .. } => 0,
            Repair::Update { .. } => 1,
            Repair::Insert { .. } => 2,
        });
        Ok(repairs)
    }

    fn distinct_repairs(
        &self,
        net: &Network,
        node: &MaintainNode,
        plan: &Maintain,
    ) -> Result<Vec<Repair>> {
        if node.backlog.refresh.take() {
            let _ = scan(net, &node.holders.alpha, None, &mut |held| {
                node.want(&as_derived(plan, held), false);
                Ok(Flow::Continue(()))
            })?;
            let _ = scan(net, self.query.joins[0].alpha(Slot::FIRST), None, &mut |row| {
                node.want(row, true);
                Ok(Flow::Continue(()))
            })?;
        }
        let touched = node.backlog.touched.take();
        let mut claimed = hashbrown::HashSet::new();
        let mut repairs = Vec::new();
        for (identity, Wanted { row, .. }) in touched.iter().filter(|(_, wanted)| wanted.present) {
            let key = key_values(plan, row);
            if plan.keyed && key.iter().any(Datum::is_null) {
                let table = &plan.table.name;
                return Err(Error::value(format!("a row for {table} has NULL in its key")));
            }
            let encoded = node.encoded(key.iter().map(Datum::view));
            let mut holders = node.holders(net, plan, &key, &encoded)?;
            let mut is_contested = !claimed.insert(encoded);
            match holders.pop().map(|held| (identity_held(plan, &held), held)) {
                None => repairs.push(Repair::Insert { values: row.clone() }),
                Some((rival, held)) if rival != *identity && !is_contested => {
                    is_contested = match touched.get(&rival) {
                        Some(wanted) => wanted.present,
                        None => self.derives(net, &as_derived(plan, &held), plan)?,
                    };
                    repairs.push(Repair::Update { held, values: row.clone() });
                }
                Some(_) => {}
            }
            if is_contested {
                let key: Vec<_> = key.iter().map(|value| value.view().to_string()).collect();
                return Err(Error::value(format!(
                    "two different rows for {} have the key {}",
                    plan.table.name,
                    key.join(", ")
                )));
            }
            repairs.extend(holders.into_iter().map(|held| Repair::Delete { held }));
        }
        for (identity, Wanted { row, .. }) in touched.iter().filter(|(_, wanted)| !wanted.present) {
            let key = key_values(plan, row);
            let encoded = node.encoded(key.iter().map(Datum::view));
            if !claimed.contains(&encoded) {
                let holders = node.holders(net, plan, &key, &encoded)?.into_iter();
                let gone = holders.filter(|held| identity_held(plan, held) == *identity);
                repairs.extend(gone.map(|held| Repair::Delete { held }));
            }
        }
        Ok(repairs)
    }

    /// Whether the rule's matches give this row.
    fn derives(&self, net: &Network, row: &Row, plan: &Maintain) -> Result<bool> {
        let relation = self.relation(Slot::FIRST);
        let values: Vec<_> = RowLayout::with_keys(plan.columns.len())
            .keys()
            .map(|position| row.get(position))
            .collect();
        Ok(relation.keyed().row_by_key(net, relation, &values, Side::After)?.is_some())
    }
}
