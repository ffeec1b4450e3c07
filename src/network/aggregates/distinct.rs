//! `distinct` before an aggregate that needs only its values.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading};
use crate::error::Result;
use crate::plan::Aggregate;
use crate::value::{Collation, Datum, Key, KeyBuffer, Sign};

/// Passes a value on when its first row comes, and when its last row goes.
struct Distinct<A> {
    inner: A,
    collation: Collation,
    seen: HashMap<Key, Occurrences>,
}

struct Occurrences {
    /// As it was passed on. An equal value may be of another type.
    value: Datum,
    count: i64,
}

/// The accumulator, behind `distinct` if the aggregate says so.
pub fn if_asked(aggregate: &Aggregate, inner: impl Accumulator + 'static) -> Box<dyn Accumulator> {
    match aggregate.distinct.clone() {
        Some(collation) => Box::new(Distinct { inner, collation, seen: HashMap::new() }),
        None => Box::new(inner),
    }
}

impl<A: Accumulator> Accumulator for Distinct<A> {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        if input.value.is_null() {
            return Ok(0);
        }
        let mut key = KeyBuffer::default();
        key.push(input.value, &self.collation);
        let value = match self.seen.entry(key.finish()) {
            Entry::Vacant(entry) => {
                entry.insert(Occurrences { value: input.value.owned(), count: sign.unit() });
                input.value.owned()
            }
            Entry::Occupied(entry) if entry.get().count + sign.unit() == 0 => entry.remove().value,
            Entry::Occupied(mut entry) => {
                entry.get_mut().count += sign.unit();
                return Ok(0);
            }
        };
        let bytes = key.len() + size_of::<Occurrences>() + ENTRY_OVERHEAD;
        let growth = self.inner.add(Input { value: value.view(), ..input }, sign)?;
        Ok(growth + sign.unit() as isize * bytes as isize)
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        self.inner.value(reading)
    }
}
