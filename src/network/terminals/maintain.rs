//! Works out the writes that keep a maintained table equal to its rule's rows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::rule_node::Terminal;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Constraint, Expr, KeyPart, Selector, Slot};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::scan;
use crate::network::memories::lookup::Lookup;
use crate::network::{Cause, Flow, Network, RuleNode};
use crate::plan::{Maintain, RowLayout, Source};
use crate::syntax::ast::Comparator;
use crate::transition::Side;
use crate::value::{Collation, Datum, DatumRef, Key, KeyBuffer, Row, Scalar};

pub struct MaintainNode {
    /// Finds the table's rows by primary key, or else by all their maintained values.
    holders: Lookup,
    /// For each of its constraints, the index of the value.
    key: Vec<usize>,
    /// The rows that have come or gone since the last firing, by identity.
    touched: RefCell<BTreeMap<Key, Wanted>>,
    refresh: Cell<bool>,
    cause: Cell<Cause>,
}

/// An identity and the values, and whether the table should hold them.
struct Wanted {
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
        let collation =
            |column: usize| match table.primary_key.iter().find(|key| key.column == column) {
                Some(key) if plan.keyed => Some(if key.collation.has_keys() {
                    key.collation.clone()
                } else {
                    binary.clone()
                }),
                _ => (!plan.keyed).then(|| binary.clone()),
            };
        let mut key = Vec::new();
        let mut equal = Vec::new();
        for (index, &column) in plan.columns.iter().enumerate() {
            let Some(collation) = collation(column) else { continue };
            let column = &table.columns[column];
            let comparison = Comparison { affinity: column.affinity.for_comparison(), collation };
            let part = KeyPart {
                expr: Expr::Column { slot: Slot::FIRST, position: column.position },
                comparison,
            };
            equal.push(Constraint { part, comparator: Comparator::Is, value: Expr::NULL });
            key.push(index);
        }
        let alpha = net.alpha(&Source::Table(Rc::clone(table)), None, &Rc::default());
        alpha.probed.set(true);

        Self {
            holders: Lookup::new(alpha, Selector::new(equal)),
            key,
            touched: RefCell::default(),
            refresh: Cell::new(false),
            cause: Cell::default(),
        }
    }

    /// How many rows have come or gone, with one more for a refresh.
    pub fn pending_count(&self) -> usize {
        usize::from(self.refresh.get()) + self.touched.borrow().len()
    }

    pub fn clear(&self) {
        self.touched.take();
        self.refresh.set(false);
        self.cause.take();
    }

    /// Asks for the whole table to be compared.
    pub fn refresh(&self) {
        self.refresh.set(true);
    }

    /// Takes the tokens of the rule's rows.
    pub fn note(&self, rows: &Alpha, refresh: bool, cause: Cause) {
        self.refresh.update(|earlier| earlier || refresh);
        self.cause.update(|earlier| earlier.max(cause));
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
            self.touched
                .borrow_mut()
                .insert(Key::new(identity), Wanted { row: row.clone(), present });
        }
    }

    fn key_values(&self, row: &Row) -> Vec<Datum> {
        self.key.iter().map(|index| row.get(RowLayout::column(*index)).owned()).collect()
    }

    fn encoded(&self, key: &[Datum]) -> Key {
        key_of(
            key.iter()
                .map(Datum::view)
                .zip(self.holders.selector.equal.iter().map(|equality| equality.part.collation())),
        )
    }
}

/// A row of the table, as the rule would give it.
fn as_derived(plan: &Maintain, held: &Row) -> Row {
    let values =
        || plan.columns.iter().map(|column| held.get(plan.table.columns[*column].position));
    let binary = Collation::Binary(plan.table.encoding);
    let identity = key_of(values().zip(std::iter::repeat(&binary)));
    Row::of([Scalar::Blob(&*identity)].into_iter().chain(values()))
}

impl RuleNode {
    /// The firing that made a maintain rule pending.
    pub fn maintenance_cause(&self) -> Cause {
        match &self.terminal {
            Terminal::Maintain(node) => node.cause.take(),
            Terminal::View(node) => node.cause.take(),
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
        if node.refresh.take() {
            let _ = scan(net, &node.holders.alpha, None, &mut |held| {
                node.want(&as_derived(plan, held), false);
                Ok(Flow::Continue(()))
            })?;
            let _ = scan(net, self.query.joins[0].alpha(Slot::FIRST), None, &mut |row| {
                node.want(row, true);
                Ok(Flow::Continue(()))
            })?;
        }
        let touched = node.touched.take();
        let mut claimed = hashbrown::HashSet::new();
        let mut repairs = Vec::new();
        for present in [true, false] {
            for Wanted { row, .. } in touched.values().filter(|wanted| wanted.present == present) {
                let key = node.key_values(row);
                let encoded = node.encoded(&key);
                let mut holders = Vec::new();
                let _ = node.holders.current(net, &key, &mut |held| {
                    holders.extend(
                        (node.encoded(&node.key_values(&as_derived(plan, held))) == encoded)
                            .then(|| held.clone()),
                    );
                    Ok(Flow::Continue(()))
                })?;
                let is_row = |held: &Row| as_derived(plan, held).field(0) == row.field(0);
                if !present {
                    holders.retain(|held| is_row(held) && !claimed.contains(&encoded));
                } else if plan.keyed && key.iter().any(Datum::is_null) {
                    return Err(Error::value(format!(
                        "a row for {} has NULL in its key",
                        plan.table.name
                    )));
                } else {
                    let held = holders.pop();
                    let rival = held.as_ref().filter(|held| !is_row(held));
                    if !claimed.insert(encoded)
                        || rival.map_or(Ok(false), |held| {
                            let row = as_derived(plan, held);
                            match row.get(0) {
                                Scalar::Blob(identity)
                                    if let Some(wanted) = touched.get(identity) =>
                                {
                                    Ok(wanted.present)
                                }
                                _ => self.derives(net, &row, plan),
                            }
                        })?
                    {
                        let key: Vec<_> =
                            key.iter().map(|value| value.view().to_string()).collect();
                        return Err(Error::value(format!(
                            "two different rows for {} have the key {}",
                            plan.table.name,
                            key.join(", ")
                        )));
                    }
                    repairs.extend(match (rival.is_some(), held) {
                        (true, Some(held)) => Some(Repair::Update { held, values: row.clone() }),
                        (_, None) => Some(Repair::Insert { values: row.clone() }),
                        (false, Some(_)) => None,
                    });
                }
                repairs.extend(holders.into_iter().map(|held| Repair::Delete { held }));
            }
        }
        Ok(repairs)
    }

    /// Whether the rule's matches give this row.
    fn derives(&self, net: &Network, row: &Row, plan: &Maintain) -> Result<bool> {
        let relation = self.relation(Slot::FIRST);
        let values = RowLayout::with_keys(plan.columns.len())
            .keys()
            .map(|position| row.get(position).owned())
            .collect();
        Ok(relation.row_by_key(net, values, Side::After)?.is_some())
    }
}
