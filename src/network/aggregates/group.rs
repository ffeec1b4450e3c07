//! Aggregates that rows can join and leave.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use smallvec::SmallVec;

use crate::error::Result;
use crate::expr::to_text;
use crate::plan::{Aggregate, Function};
use crate::sqlite::Sqlite;
use crate::value::{
    Bytes, Datum, DatumRef, Key, KeyBuffer, Row, Scalar, Sign, SortKey, Sorting, Sum,
};

/// What a map spends on an entry besides the entry's own data.
const ENTRY_OVERHEAD: usize = 64;

/// The aggregates of the rows with one key. A row is an identity, the keys and the inputs.
pub struct Group {
    pub keys: Vec<Datum>,
    pub rows: i64,
    pub footprint: isize,
    accumulators: SmallVec<[Accumulator; 1]>,
}

struct Accumulator {
    state: State,
    /// For `count` and the sums with `distinct`: the values in, and how often each occurs.
    seen: Option<Box<HashMap<Key, Occurrences>>>,
}

struct Occurrences {
    value: Datum,
    count: i64,
}

enum State {
    Count(i64),
    Sum(Box<Sum>),
    /// Every row, so that the first can be lost.
    Ordered(BTreeMap<SortKey, Row>),
}

impl Aggregate {
    pub fn has_input(&self) -> bool {
        !matches!(self.function, Function::Exists | Function::CountRows)
    }

    /// Whether it needs its rows told apart and in order.
    pub fn is_ordered(&self) -> bool {
        matches!(self.function, Function::Extreme | Function::First | Function::Concat)
    }
}

impl Group {
    pub fn new(aggregates: &[Aggregate], keys: Vec<Datum>) -> Self {
        let accumulator = |aggregate: &Aggregate| Accumulator {
            state: match aggregate.function {
                Function::Sum | Function::Total | Function::Average => State::Sum(Box::default()),
                _ if aggregate.is_ordered() => State::Ordered(BTreeMap::new()),
                _ => State::Count(0),
            },
            seen: (aggregate.distinct.is_some() && !aggregate.is_ordered()).then(Box::default),
        };
        let per_aggregate = size_of::<Accumulator>() + size_of::<Sum>();
        let footprint = size_of::<Self>()
            + ENTRY_OVERHEAD
            + size_of_val(&*keys)
            + aggregates.len() * per_aggregate;
        Self {
            keys,
            rows: 0,
            footprint: footprint as isize,
            accumulators: aggregates.iter().map(accumulator).collect(),
        }
    }

    /// Adds a row, or takes it out.
    pub fn add(&mut self, aggregates: &[Aggregate], row: &Row, sign: Sign) -> Result<()> {
        self.rows += sign.unit();
        for (accumulator, aggregate) in self
            .accumulators
            .iter_mut()
            .zip(aggregates)
            .filter(|(_, aggregate)| aggregate.has_input())
        {
            let position = 1 + self.keys.len() + aggregate.input;
            let value = row.get(position);
            match (&mut accumulator.state, aggregate.function) {
                (_, function) if value.is_null() && function != Function::First => {}
                (State::Ordered(rows), function) => {
                    let terms = position + 1 + usize::from(function == Function::Concat);
                    let mut key = SortKey::with_capacity(aggregate.order.len() + 1);
                    aggregate
                        .order
                        .iter()
                        .zip(terms..)
                        .for_each(|(sorting, term)| key.push(row.get(term).owned(), sorting));
                    key.push(row.get(0).owned(), &Sorting::ASCENDING);
                    self.footprint += sign.unit() as isize
                        * (key.footprint() + row.footprint() + ENTRY_OVERHEAD) as isize;
                    let _ = if sign == Sign::Plus {
                        rows.insert(key, row.clone())
                    } else {
                        rows.remove(&key)
                    };
                }
                _ => self.footprint += accumulator.add(aggregate, value, sign)?,
            }
        }
        Ok(())
    }

    pub fn value(&self, index: usize, aggregate: &Aggregate, sqlite: &Sqlite) -> Result<Datum> {
        let position = 1 + self.keys.len() + aggregate.input;
        Ok(match (&self.accumulators[index].state, aggregate.function) {
            (_, Function::Exists) => Datum::truth(Some(self.rows > 0)),
            (_, Function::CountRows) => Datum::Integer(self.rows),
            (State::Count(count), _) => Datum::Integer(*count),
            (State::Sum(sum), Function::Sum) => sum.sum(aggregate.exact)?,
            (State::Sum(sum), Function::Total) => sum.total(aggregate.exact)?,
            (State::Sum(sum), _) => sum.average(aggregate.exact)?,
            (State::Ordered(rows), Function::Concat) => {
                concatenate(rows.values(), position, aggregate, sqlite)?
            }
            (State::Ordered(rows), _) => {
                rows.values().next().map_or(Datum::Null, |row| row.get(position).owned())
            }
        })
    }
}

impl Accumulator {
    /// Gives the change in its footprint.
    fn add(&mut self, aggregate: &Aggregate, value: DatumRef<'_>, sign: Sign) -> Result<isize> {
        let (mut counted, mut growth) = (value.owned(), 0);
        if let Some((seen, collation)) = self.seen.as_mut().zip(aggregate.distinct.as_ref()) {
            let mut key = KeyBuffer::default();
            key.push(value, collation);
            match seen.entry(key.finish()) {
                Entry::Vacant(entry) => {
                    entry.insert(Occurrences { value: counted.clone(), count: sign.unit() });
                }
                Entry::Occupied(entry) if entry.get().count + sign.unit() == 0 => {
                    counted = entry.remove().value
                }
                Entry::Occupied(mut entry) => {
                    entry.get_mut().count += sign.unit();
                    return Ok(0);
                }
            }
            growth = sign.unit() as isize
                * (key.len() + size_of::<Occurrences>() + ENTRY_OVERHEAD) as isize;
        }
        match &mut self.state {
            State::Count(count) => *count += sign.unit(),
            State::Sum(sum) => sum.add(counted.view(), sign, aggregate.exact)?,
            State::Ordered(_) => {}
        }
        Ok(growth)
    }
}

/// `group_concat`. Each row holds its value at `position`, and then the separator before it.
fn concatenate<'r>(
    rows: impl Iterator<Item = &'r Row>,
    position: usize,
    aggregate: &Aggregate,
    sqlite: &Sqlite,
) -> Result<Datum> {
    let (mut text, mut seen) = (None::<Vec<u8>>, hashbrown::HashSet::new());
    for row in rows {
        if let Some(collation) = &aggregate.distinct {
            let mut key = KeyBuffer::default();
            key.push(row.get(position), collation);
            if !seen.insert(key.finish()) {
                continue;
            }
        }
        let separator = text.is_some().then_some(position + 1);
        for position in separator.into_iter().chain([position]) {
            if let Scalar::Text(piece) = to_text(row.get(position).owned(), sqlite)? {
                text.get_or_insert_default().extend_from_slice(&piece);
            }
        }
    }
    Ok(text.map_or(Datum::Null, |text| Datum::Text(Bytes::new(&text))))
}
