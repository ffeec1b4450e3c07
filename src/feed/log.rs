//! The log of recent commits: a header, and then a ring of records.
//!
//! | Header | Record |
//! |---|---|
//! | [`MAGIC`] | the length of its images, in 4 bytes |
//! | the offset of the latest record, and of its end | the stamp before the commit, and a checksum |
//! | the [`Wanted`] slots, and whether it has had several followers | the stamp after it, and a checksum |
//! | | the images |
//!
//! Offsets only grow, and seed the checksums, so a record that is torn or overwritten is never
//! believed. A record is appended before its commit, under SQLite's write lock. The stamp after is
//! added once the commit is known to stand. A failure to read or write makes a gap, and nothing worse.

use std::ops::Range;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Images;
use super::log_file::{LogFile, MAGIC};
use super::wanted::{Slot, Wanted};
use crate::sqlite::{Sqlite, Stamp};

const RING_BYTES: u64 = 4 * super::recorder::MOST_BYTES as u64;

const TAIL_AT: u64 = MAGIC.len() as u64;
const WANTED_AT: u64 = TAIL_AT + 16;
const SEVERAL_AT: u64 = WANTED_AT + Wanted::SLOTS as u64;
const RING_AT: u64 = SEVERAL_AT + 1;

/// A stamp and a checksum.
const SEAL_BYTES: usize = size_of::<Stamp>() + 8;
const HEADING_BYTES: usize = 4 + 2 * SEAL_BYTES;

/// The pauses for a writer that has committed, and has yet to say so. It may be in a checkpoint.
const PATIENCE: [u64; 6] = [50, 100, 200, 400, 800, 1600];

pub struct Log(LogFile);

/// What the followers ask of a writer.
pub struct Demand {
    pub wanted: Wanted,
    /// If not, a writer that follows the log is the only one who would read its records.
    pub has_had_several: bool,
}

/// A record that has been appended.
#[derive(Clone, Copy)]
pub struct Published {
    start: u64,
    pub end: u64,
}

struct Record<'a> {
    before: Stamp,
    /// `None` until it is confirmed.
    after: Option<Stamp>,
    images: &'a [u8],
}

/// How far some records lead.
enum Trail {
    /// All the way. The next record begins here.
    Complete(u64),
    Unconfirmed,
    Broken,
}

/// A stamp, with a checksum of it and of some bytes.
fn seal(stamp: Stamp, covered: &[u8], offset: u64) -> [u8; SEAL_BYTES] {
    let checksum = xxh3_64_with_seed(covered, xxh3_64_with_seed(&stamp.0, offset));
    let mut sealed = [0; SEAL_BYTES];
    let (first, last) = sealed.split_at_mut(size_of::<Stamp>());
    first.copy_from_slice(&stamp.0);
    last.copy_from_slice(&checksum.to_le_bytes());
    sealed
}

fn unseal(sealed: &[u8; SEAL_BYTES], covered: &[u8], offset: u64) -> Option<Stamp> {
    let stamp = Stamp(*sealed.first_chunk()?);
    (seal(stamp, covered, offset) == *sealed).then_some(stamp)
}

impl<'a> Record<'a> {
    /// The one that `bytes` start with, which lie at `offset`.
    fn parse(bytes: &'a [u8], offset: u64) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (before, rest) = rest.split_first_chunk()?;
        let (after, rest) = rest.split_first_chunk()?;
        let images = rest.get(..u32::from_le_bytes(*length) as usize)?;
        Some(Self {
            before: unseal(before, images, offset)?,
            after: unseal(after, &[], !offset),
            images,
        })
    }
}

impl Log {
    pub fn open(sqlite: &Sqlite) -> Option<Self> {
        LogFile::open(sqlite).map(Self)
    }

    /// For a connection that holds a [`Membership`](super::Membership).
    pub fn join(sqlite: &Sqlite) -> Option<Self> {
        let log = Self::open(sqlite)?;
        // The first to join makes the file long enough for the header.
        let has_header = log.0.read(&mut [0], SEVERAL_AT).is_some();
        log.0.write(&[has_header.into()], SEVERAL_AT).map(|()| log)
    }

    /// Has every follower log its own commits. Two that join at once may each think itself alone.
    pub fn ask_for_all(&self) {
        self.0.write(&[1], SEVERAL_AT);
    }

    /// Whether some connection follows it. If none does, it is deleted.
    pub fn is_followed(&self) -> bool {
        !self.0.delete_if_unused()
    }

    pub fn demand(&self) -> Option<Demand> {
        let mut bytes = [0; Wanted::SLOTS + 1];
        self.0.read(&mut bytes, WANTED_AT)?;
        let mut wanted = Wanted::default();
        wanted.0.copy_from_slice(&bytes[..Wanted::SLOTS]);
        Some(Demand { wanted, has_had_several: bytes[Wanted::SLOTS] != 0 })
    }

    pub fn want(&self, Slot(slot): Slot) {
        self.0.write(&[1], WANTED_AT + slot as u64);
    }

    /// Where the latest record lies.
    fn tail(&self) -> Option<Range<u64>> {
        let mut tail = [[0; 8]; 2];
        self.0.read(tail.as_flattened_mut(), TAIL_AT)?;
        let [start, end] = tail.map(u64::from_le_bytes);
        (start <= end && end < u64::MAX / 2).then_some(start..end)
    }

    /// The offset of the latest record, whose commit may be yet to come.
    pub fn latest(&self) -> Option<u64> {
        self.tail().map(|tail| tail.start)
    }

    pub fn append(&self, before: Stamp, images: &Images) -> Option<Published> {
        let (start, images) = (self.tail().map_or(0, |tail| tail.end), images.bytes());
        let length = (images.len() as u32).to_le_bytes();
        let record = [&length[..], &seal(before, images, start), &[0; SEAL_BYTES], images].concat();
        let end = start + record.len() as u64;
        self.write_ring(&record, start)?;
        self.0.write([start, end].map(u64::to_le_bytes).as_flattened(), TAIL_AT)?;
        Some(Published { start, end })
    }

    pub fn confirm(&self, Published { start, .. }: Published, after: Stamp) {
        self.write_ring(&seal(after, &[], !start), start + (HEADING_BYTES - SEAL_BYTES) as u64);
    }

    /// Adds to `images` the commits that lead from one stamp to another, and gives the offset past
    /// them. `None` if the records from `offset` on do not lead there.
    pub fn read(&self, offset: u64, stretch: Range<Stamp>, images: &mut Images) -> Option<u64> {
        let mut pauses = PATIENCE.into_iter().map(Duration::from_micros);
        loop {
            let bytes = self.read_ring(offset..self.tail()?.end)?;
            let mut commits = Vec::new();
            match follow(&bytes, offset, &stretch, &mut commits) {
                Trail::Complete(end) => {
                    commits.into_iter().for_each(|commit| images.append(commit));
                    return Some(end);
                }
                Trail::Unconfirmed => std::thread::sleep(pauses.next()?),
                Trail::Broken => return None,
            }
        }
    }

    fn write_ring(&self, bytes: &[u8], offset: u64) -> Option<()> {
        let (first, wrapped) = bytes.split_at(bytes.len().min(room_at(offset)));
        self.0.write(first, RING_AT + offset % RING_BYTES)?;
        self.0.write(wrapped, RING_AT)
    }

    fn read_ring(&self, Range { start, end }: Range<u64>) -> Option<Vec<u8>> {
        let length = end.checked_sub(start).filter(|length| *length <= RING_BYTES)? as usize;
        let mut bytes = vec![0; length];
        let (first, wrapped) = bytes.split_at_mut(length.min(room_at(start)));
        self.0.read(first, RING_AT + start % RING_BYTES)?;
        self.0.read(wrapped, RING_AT)?;
        Some(bytes)
    }
}

/// The bytes from an offset to the end of the ring.
fn room_at(offset: u64) -> usize {
    (RING_BYTES - offset % RING_BYTES) as usize
}

/// Gathers the images of the records that lead through a stretch. The others are of commits that
/// came earlier, failed or wrote nothing.
fn follow<'a>(
    mut bytes: &'a [u8],
    mut offset: u64,
    stretch: &Range<Stamp>,
    commits: &mut Vec<&'a [u8]>,
) -> Trail {
    let (mut reached, mut otherwise) = (stretch.start, Trail::Broken);
    while reached != stretch.end {
        let Some(Record { before, after, images }) = Record::parse(bytes, offset) else {
            return otherwise;
        };
        match after {
            _ if before != reached => {}
            None => otherwise = Trail::Unconfirmed,
            Some(after) => {
                commits.push(images);
                (reached, otherwise) = (after, Trail::Broken);
            }
        }
        bytes = &bytes[HEADING_BYTES + images.len()..];
        offset += (HEADING_BYTES + images.len()) as u64;
    }
    Trail::Complete(offset)
}
