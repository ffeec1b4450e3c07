//! The selection index: from a row to the members, such as α-memories, that may accept it.
//!
//! Selections with the same indexable shape share a *dimension*: a hash on the equalities, under
//! which an interval index serves one range. What is offered is tested again, unless
//! the selection only compares columns with numbers, and the row is at no end of its range.

use std::rc::{Rc, Weak};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::intervals::{Hit, Intervals};
use crate::error::Result;
use crate::expr::{Constraint, Expr, KeyPart, RowEnv, Selector, Slot, Slots};
use crate::network::Context;
use crate::sqlite::Sqlite;
use crate::value::{Affinity, Datum, Key, KeyBuffer, Row};

/// The most points that one selection's `in` lists are multiplied out to, past its first list.
const MOST_POINTS: usize = 1024;

pub struct SelectionIndex<T> {
    /// Those with nothing to index them by, which are offered every row.
    unindexed: SmallVec<[Weak<T>; 1]>,
    dimensions: Vec<Dimension<T>>,
    inserted: usize,
    /// How many members were there at the last sweep for those that no rule holds any more.
    survivors: usize,
    dead_met: usize,
}

struct Dimension<T> {
    equal: Vec<KeyPart>,
    range: Option<KeyPart>,
    buckets: HashMap<Key, Bucket<T>>,
}

enum Bucket<T> {
    All(SmallVec<[Weak<T>; 1]>),
    Ranged(Box<Intervals<Weak<T>>>),
}

/// A part that must equal one of some constants.
struct Choice {
    part: KeyPart,
    values: Vec<Expr>,
}

/// An `in` list, or equalities on one expression joined by `or`.
fn choice(conjunct: &Expr) -> Option<Choice> {
    match conjunct {
        Expr::InSet(subject, set) if subject.slots() == Slots::of(Slot::FIRST) => Some(Choice {
            part: KeyPart { expr: (**subject).clone(), comparison: set.comparison.clone() },
            values: set.values.iter().cloned().map(Expr::Constant).collect(),
        }),
        Expr::Or(parts) => {
            let equality = |part| {
                Constraint::of(part, Slot::FIRST, &|value| value.slots().is_empty())
                    .filter(Constraint::is_equality)
            };
            let equalities = parts.iter().map(equality).collect::<Option<Vec<_>>>()?;
            let part = equalities.first()?.part.clone();
            let alike = equalities.iter().all(|equality| equality.part == part);
            alike.then(|| Choice {
                part,
                values: equalities.into_iter().map(|equality| equality.value).collect(),
            })
        }
        _ => None,
    }
}

/// What an `in` list or its like is indexed on.
pub fn listed(conjunct: &Expr) -> Option<KeyPart> {
    choice(conjunct).map(|choice| choice.part)
}

fn push_constant(part: &KeyPart, value: &Expr, key: &mut KeyBuffer, sqlite: &Sqlite) -> Result<()> {
    value.with_value(&mut RowEnv(sqlite, &[]), |value, _| {
        part.comparison.push_key(value, key, sqlite)
    })
}

/// Where in the index a selection belongs.
#[derive(Default)]
struct Placement {
    equal: Vec<KeyPart>,
    range: Option<KeyPart>,
    points: Vec<KeyBuffer>,
    low: KeyBuffer,
    high: KeyBuffer,
    /// Whether it says all that the selection does, but for whether the range holds its ends.
    exact: bool,
}

/// A member that may accept a row.
pub struct Offer<T> {
    pub member: Rc<T>,
    /// Whether the row may be at an end of its range.
    pub is_borderline: bool,
}

/// Whether keys order a table's values as the constraint does. Those of text and money may not.
fn is_numeric(Constraint { part, value, .. }: &Constraint) -> bool {
    matches!(part.expr, Expr::Column { .. })
        && part.comparison.affinity != Affinity::Text
        && matches!(value, Expr::Constant(Datum::Integer(_) | Datum::Real(_)))
}

impl Placement {
    fn of(selection: &[Expr], sqlite: &Sqlite) -> Result<Self> {
        let selector = Selector::of_selection(selection);
        let exact = selector.constraints().filter(|constraint| is_numeric(constraint)).count()
            == selection.len();
        let mut placement = Self { range: selector.range().cloned(), exact, ..Self::anywhere() };
        match &selector.low {
            Some(low) => push_constant(&low.part, &low.value, &mut placement.low, sqlite)?,
            None => placement.low.push_past_null(),
        }
        match &selector.high {
            Some(high) => push_constant(&high.part, &high.value, &mut placement.high, sqlite)?,
            None => placement.high.push_past_all(),
        }
        let single =
            |equality: Constraint| Choice { part: equality.part, values: vec![equality.value] };
        for Choice { part, values } in
            selector.equal.into_iter().map(single).chain(selection.iter().filter_map(choice))
        {
            if placement.points.len() > 1 && placement.points.len() * values.len() > MOST_POINTS {
                continue;
            }
            let mut longer = Vec::new();
            for (point, value) in placement
                .points
                .iter()
                .flat_map(|point| values.iter().map(move |value| (point, value)))
            {
                longer.push(point.clone());
                longer.last_mut().map_or(Ok(()), |key| push_constant(&part, value, key, sqlite))?;
            }
            longer.sort_by(|a, b| (**a).cmp(b));
            longer.dedup_by(|a, b| **a == **b);
            placement.points = longer;
            placement.equal.push(part);
        }
        Ok(placement)
    }

    fn anywhere() -> Self {
        Self { points: vec![KeyBuffer::default()], ..Self::default() }
    }
}

impl<T> Default for SelectionIndex<T> {
    fn default() -> Self {
        Self {
            unindexed: SmallVec::new(),
            dimensions: Vec::new(),
            inserted: 0,
            survivors: 0,
            dead_met: 0,
        }
    }
}

impl<T> SelectionIndex<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unindexed.is_empty() && self.dimensions.is_empty()
    }

    /// Says whether a table's row that is offered, and is not borderline, needs no further test.
    pub fn insert(&mut self, member: &Rc<T>, selection: &[Expr], sqlite: &Sqlite) -> bool {
        self.inserted += 1;
        if self.inserted > self.survivors.max(64) {
            self.sweep();
        }
        // A constant that fails to evaluate will fail again, for the row that comes to need it.
        let placement = Placement::of(selection, sqlite).unwrap_or_else(|_| Placement::anywhere());
        let Placement { equal, range, points, low, high, exact } = placement;
        if equal.is_empty() && range.is_none() {
            self.unindexed.push(Rc::downgrade(member));
            return exact;
        }
        let existing =
            self.dimensions.iter().position(|other| other.equal == equal && other.range == range);
        let index = existing.unwrap_or_else(|| {
            self.dimensions.push(Dimension { equal, range, buckets: HashMap::new() });
            self.dimensions.len() - 1
        });
        let Dimension { range, buckets, .. } = &mut self.dimensions[index];
        for point in points {
            let empty = || {
                if range.is_some() {
                    Bucket::Ranged(Box::default())
                } else {
                    Bucket::All(SmallVec::new())
                }
            };
            match buckets.entry(point.finish()).or_insert_with(empty) {
                Bucket::All(members) => members.push(Rc::downgrade(member)),
                Bucket::Ranged(intervals) => {
                    intervals.insert(low.finish(), high.finish(), Rc::downgrade(member))
                }
            }
        }
        exact
    }

    /// Calls `each` with every member that may accept the row, once.
    #[inline]
    pub fn offer(&mut self, row: &Row, cx: &Context, mut each: impl FnMut(Offer<T>)) {
        for member in &self.unindexed {
            match member.upgrade() {
                Some(member) => each(Offer { is_borderline: false, member }),
                None => self.dead_met += 1,
            }
        }
        if !self.dimensions.is_empty() {
            self.offer_indexed(row, cx, &mut each);
        }
        if self.dead_met > self.survivors + self.inserted {
            self.sweep();
        }
    }

    #[inline(never)]
    fn offer_indexed(&mut self, row: &Row, cx: &Context, each: &mut impl FnMut(Offer<T>)) {
        let env = &mut RowEnv::one(&cx.sqlite, row);
        let mut offer = |member: &Weak<T>, hit: Hit| match member.upgrade() {
            Some(member) => each(Offer { is_borderline: hit != Hit::Inside, member }),
            None => self.dead_met += 1,
        };
        for Dimension { equal, range, buckets } in &mut self.dimensions {
            let mut key = KeyBuffer::default();
            let mut keyed = equal.iter().all(|part| part.push(env, &mut key).is_ok());
            let point = key.len();
            keyed &= range.iter().all(|part| part.push(env, &mut key).is_ok());
            let (point, position) = key.split_at(point);
            if !keyed {
                // An earlier conjunct may guard the expression that failed, so let each decide.
                let mut all = Vec::new();
                for bucket in buckets.values() {
                    bucket.for_each(|member| all.push(member.clone()));
                }
                all.sort_by_key(Weak::as_ptr);
                all.dedup_by(|a, b| a.ptr_eq(b));
                for member in &all {
                    offer(member, Hit::NearAnEnd);
                }
                continue;
            }
            let bucket =
                if equal.is_empty() { buckets.values_mut().next() } else { buckets.get_mut(point) };
            match bucket {
                Some(Bucket::All(members)) => {
                    for member in members.iter() {
                        offer(member, Hit::Inside);
                    }
                }
                Some(Bucket::Ranged(intervals)) => {
                    let visited = intervals.stab(position, &mut offer);
                    cx.work.borrow_mut().index_nodes_visited += visited;
                }
                None => {}
            }
        }
    }

    fn sweep(&mut self) {
        let is_live = |member: &Weak<T>| member.strong_count() > 0;
        self.inserted = 0;
        self.unindexed.retain(|member| is_live(member));
        self.survivors = self.unindexed.len();
        self.dead_met = 0;
        self.dimensions.retain_mut(|dimension| {
            dimension.buckets.retain(|_, bucket| {
                let live = match bucket {
                    Bucket::All(members) => {
                        members.retain(|member| is_live(member));
                        members.len()
                    }
                    Bucket::Ranged(intervals) => {
                        intervals.retain(is_live);
                        intervals.len()
                    }
                };
                self.survivors += live;
                live > 0
            });
            !dimension.buckets.is_empty()
        });
    }
}

impl<T> Bucket<T> {
    fn for_each(&self, each: impl FnMut(&Weak<T>)) {
        match self {
            Self::All(members) => members.iter().for_each(each),
            Self::Ranged(intervals) => intervals.values().for_each(each),
        }
    }
}
