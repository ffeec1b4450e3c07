//! Sorts more entries than memory may hold, so that a large map is written in the order of its keys.
//!
//! The sorted runs wait in the state store. There they are undone with the transaction and encrypted
//! with the file, as a temporary file would not be. Each page is freed as it is merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use super::{NodeState, unreadable};
use crate::error::Result;
use crate::value::{Key, Row, Scalar};

/// A part of a run fits in a cell of SQLite's, which reads all of a longer one to compare it.
const CHUNK_BYTES: usize = 800;
/// The lengths of a record's key and value, which follow.
const HEADER_BYTES: usize = 2 * size_of::<u32>();

pub struct Sorter {
    runs: NodeState,
    run_count: u32,
    most_bytes: usize,
    /// Those of the run that is being gathered.
    records: Vec<u8>,
    places: Vec<Place>,
}

struct Place {
    /// The start of the key, which settles most comparisons.
    prefix: [u64; 2],
    start: usize,
}

/// Where the parts of a record lie.
struct Record {
    key: Range<usize>,
    value: Range<usize>,
}

/// The next entry of a run. Of those with one key, an earlier run's comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Key,
    run: u32,
    /// The number of the chunk that follows this one.
    next_chunk: u32,
    chunk: Vec<u8>,
    start: usize,
}

fn record_at(records: &[u8], start: usize) -> Record {
    let length = |at: usize| records[at..].first_chunk().map_or(0, |it| u32::from_le_bytes(*it));
    let key = start + HEADER_BYTES..start + HEADER_BYTES + length(start) as usize;
    Record { value: key.end..key.end + length(start + size_of::<u32>()) as usize, key }
}

fn chunk_key(run: u32, chunk: u32) -> [u8; 8] {
    (u64::from(run) << 32 | u64::from(chunk)).to_be_bytes()
}

fn visit(records: &[u8], start: usize, each: &mut Visitor<'_>) -> Result<()> {
    let Record { key, value } = record_at(records, start);
    each(&records[key], Row::from_bytes(&records[value]).ok_or_else(unreadable)?)
}

type Visitor<'a> = dyn FnMut(&[u8], Row) -> Result<()> + 'a;

impl Sorter {
    /// For a map that can be written now.
    pub fn new(state: &NodeState, most_bytes: usize) -> Self {
        let runs = state.part(&"sorted runs");
        Self { runs, run_count: 0, most_bytes, records: Vec::new(), places: Vec::new() }
    }

    pub fn push(&mut self, key: &[u8], value: &Row) -> Result<()> {
        let mut prefix = [0; 16];
        let length = key.len().min(prefix.len());
        prefix[..length].copy_from_slice(&key[..length]);
        let prefix = u128::from_be_bytes(prefix);
        let prefix = [(prefix >> 64) as u64, prefix as u64];
        self.places.push(Place { prefix, start: self.records.len() });
        let parts = [key, value.bytes()];
        self.records.extend(parts.map(|part| (part.len() as u32).to_le_bytes()).as_flattened());
        parts.iter().for_each(|part| self.records.extend_from_slice(part));
        let bytes = self.records.len() + size_of_val(&*self.places);
        if bytes > self.most_bytes { self.write_run() } else { Ok(()) }
    }

    fn sort(&mut self) {
        let records = &self.records;
        let rest = |place: &Place| (&records[record_at(records, place.start).key], place.start);
        self.places
            .sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| rest(a).cmp(&rest(b))));
    }

    fn write_run(&mut self) -> Result<()> {
        if self.run_count == 0 {
            self.runs.discard()?;
        }
        self.sort();
        let (mut chunk, mut number) = (Vec::new(), 0);
        for (index, Place { start, .. }) in self.places.iter().enumerate() {
            chunk.extend_from_slice(
                &self.records[*start..record_at(&self.records, *start).value.end],
            );
            if chunk.len() >= CHUNK_BYTES || index + 1 == self.places.len() {
                self.runs
                    .put(&chunk_key(self.run_count, number), &Row::of([Scalar::Blob(&*chunk)]))?;
                chunk.clear();
                number += 1;
            }
        }
        self.run_count += 1;
        self.records.clear();
        self.places.clear();
        Ok(())
    }

    /// Takes a chunk out of the file, unless its run has ended.
    fn head(&self, run: u32, number: u32) -> Result<Option<Head>> {
        let place = chunk_key(run, number);
        let Some(saved) = self.runs.get(&place)? else { return Ok(None) };
        let Scalar::Blob(chunk) = saved.get(0) else { return Err(unreadable()) };
        self.runs.delete(&place)?;
        let key = Key::new(&chunk[record_at(chunk, 0).key]);
        Ok(Some(Head { key, run, next_chunk: number + 1, chunk: chunk.to_vec(), start: 0 }))
    }

    /// Visits the entries by key, and those of one key in the order in which they came.
    pub fn finish(mut self, each: &mut Visitor<'_>) -> Result<()> {
        if self.run_count == 0 {
            self.sort();
            return self
                .places
                .iter()
                .try_for_each(|place| visit(&self.records, place.start, each));
        }
        self.write_run()?;
        (self.records, self.places) = Default::default();
        let mut heads = BinaryHeap::new();
        for run in 0..self.run_count {
            heads.extend(self.head(run, 0)?.map(Reverse));
        }
        while let Some(mut first) = heads.peek_mut() {
            let Reverse(head) = &mut *first;
            visit(&head.chunk, head.start, each)?;
            head.start = record_at(&head.chunk, head.start).value.end;
            if head.start < head.chunk.len() {
                head.key = Key::new(&head.chunk[record_at(&head.chunk, head.start).key]);
            } else if let Some(next) = self.head(head.run, head.next_chunk)? {
                *head = next;
            } else {
                PeekMut::pop(first);
            }
        }
        Ok(())
    }
}
