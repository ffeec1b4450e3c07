//! What one step does to each group.

use std::hash::BuildHasher;
use std::rc::Rc;

use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::SmallVec;

use crate::error::Result;
use crate::network::aggregates::Group;
use crate::network::joins::ordered::OutputOrder;
use crate::network::journal::Undo;
use crate::network::{Network, Relation};
use crate::plan::{Aggregate, RowLayout};
use crate::value::{Datum, Key, Row, Sign};

/// The rows that leave and join one group in a step.
pub struct Adjustment {
    pub key: Key,
    /// The values of that key.
    pub values: Row,
    pub leaving: SmallVec<[Row; 1]>,
    pub joining: SmallVec<[Row; 1]>,
}

/// In the order in which the step first reached each group, so that every run gives the same.
#[derive(Default)]
pub struct Adjustments {
    pub list: Vec<Adjustment>,
    /// The places of all but the last. The next row is often in that one, or there is no next row.
    places: HashTable<usize>,
    hasher: DefaultHashBuilder,
}

impl Adjustments {
    /// The one for a key, whose `values` are asked for if it is new.
    #[inline]
    pub fn of(
        &mut self,
        key: Key,
        values: impl FnOnce() -> Result<Row>,
    ) -> Result<&mut Adjustment> {
        let Self { list, places, hasher } = self;
        if let Some(last) = list.len().checked_sub(1) {
            let is_it = |place: &usize| list[*place].key == key;
            let earlier = || places.find(hasher.hash_one(&key), is_it).copied();
            if let Some(place) = Some(last).filter(is_it).or_else(earlier) {
                return Ok(&mut list[place]);
            }
            let hash = |place: &usize| hasher.hash_one(&list[*place].key);
            places.insert_unique(hash(&last), last, hash);
        }
        let values = values()?;
        Ok(list.push_mut(Adjustment {
            key,
            values,
            leaving: SmallVec::new(),
            joining: SmallVec::new(),
        }))
    }
}

impl Adjustment {
    /// Makes the adjustment, or takes it back.
    pub fn apply(&self, group: &mut Group, aggregates: &[Aggregate], sign: Sign) -> Result<()> {
        let (out, into) = match sign {
            Sign::Plus => (&self.leaving, &self.joining),
            Sign::Minus => (&self.joining, &self.leaving),
        };
        for row in out {
            group.add(aggregates, row, Sign::Minus)?;
        }
        for row in into {
            group.add(aggregates, row, Sign::Plus)?;
        }
        Ok(())
    }

    /// The first of its rows' values in an order, or NULL. If it has taken away all of a group's
    /// leading rows, none of those that are left comes before that.
    pub fn first(&self, OutputOrder { output, sorting }: OutputOrder<'_>) -> Datum {
        let rows = self.leaving.iter().chain(&self.joining);
        let values = rows.map(|row| row.get(RowLayout::column(output)));
        values.min_by(|a, b| sorting.compare(*a, *b)).map_or(Datum::Null, |first| first.owned())
    }

    pub fn enter_in_journal(&self, net: &Network, relation: &Rc<Relation>) {
        let enter = |rows: &[Row], sign| {
            for row in rows {
                let relation = Rc::downgrade(relation);
                net.journal.push(Undo::Input { relation, row: row.clone(), sign });
            }
        };
        enter(&self.leaving, Sign::Minus);
        enter(&self.joining, Sign::Plus);
    }
}
