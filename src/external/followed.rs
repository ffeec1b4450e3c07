//! Works out the net changes of other programs from what their triggers have logged.
//!
//! The order of the log cannot be trusted: a trigger of the user's may run before ours, and have its
//! own changes logged first. So the versions of each row are counted. One that left more often than
//! it came is the row as it was, and the table has the row as it is.
//!
//! A log that memory cannot hold is read in parts. Each has the rows that were first changed in one
//! stretch, with all their entries. A row that moves from one part to another is deleted and inserted.

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::change_log::{Entry, LoggedRow, LoggedTable};
use super::layout::Origin;
use super::{ChangeLog, Layouts, renumbered};
use crate::catalog::{Schema, Table, TableId};
use crate::error::Result;
use crate::transition::{Change, heap_bytes};
use crate::value::{Key, Row};

#[derive(Default)]
pub struct Followed {
    /// In the order in which the rows were first changed.
    pub changes: Vec<Change>,
    /// The tables that are not as their log says they should be.
    pub doubtful: Vec<Arc<Table>>,
    /// If this is only a part: the entries that it is of, which must be removed before the next is read.
    pub part: Option<Vec<i64>>,
}

/// What a row takes on its way to being a change, besides its versions.
const PLACE_BYTES: usize = 640;

/// All that the log says of one rowid or key.
struct Place {
    table: Arc<Table>,
    first: Entry,
    /// The number of the entry that first changed the row that was there at the start.
    rank: Option<usize>,
    /// The first version that was logged there.
    sample: Row,
    /// Each version that has come more often than it has left, or less.
    balance: SmallVec<[Version; 2]>,
    /// The row there, if the last that was heard of it is that it was in another's way.
    threatened: Option<Threat>,
    occupant: Occupant,
}

/// What is known of the row that is at a place now. It goes with the row when that moves.
#[derive(Default)]
struct Occupant {
    /// Where it was at the start. `None` if it is new.
    origin: Option<usize>,
    /// If it is new and has been updated: the declared key that it came with.
    first_key: Option<Key>,
    /// The number of the entry that first changed it.
    rank: Option<usize>,
}

struct Threat {
    row: Row,
    /// The number of its entry.
    rank: usize,
}

struct Version {
    row: Row,
    count: i64,
}

#[derive(Default)]
struct Ledger {
    places: Vec<Place>,
    by_identity: HashMap<(TableId, Vec<u8>), usize>,
    /// Where each row that `replace` removed was at the start, by the declared key that it then had.
    displaced: HashMap<(TableId, Key), usize>,
    /// The row whose update is half read.
    moving: Occupant,
    entries: usize,
    ids: Vec<i64>,
    bytes: usize,
    /// Whether it takes no more places.
    is_full: bool,
    has_passed_over: bool,
}

impl Place {
    fn count(&mut self, row: Row, count: i64) {
        match self.balance.iter().position(|version| version.row == row) {
            Some(index) if self.balance[index].count + count == 0 => {
                drop(self.balance.remove(index))
            }
            Some(index) => self.balance[index].count += count,
            None => self.balance.push(Version { row, count }),
        }
    }

    /// What its rows take, with the one that the table has there.
    fn bytes(&self) -> usize {
        let versions = self.balance.iter().map(|version| &version.row);
        let rows = versions.chain(self.threatened.as_ref().map(|threat| &threat.row));
        rows.chain([self.predicted().unwrap_or(&self.sample)])
            .map(|row| heap_bytes(Some(row)))
            .sum()
    }

    /// Whether at most one row is left over at either end. Renumbering can bring two to one rowid.
    fn is_balanced(&self) -> bool {
        let surplus = |sign: i64| -> i64 {
            self.balance.iter().map(|version| (sign * version.count).max(0)).sum()
        };
        surplus(1) <= 1 && surplus(-1) <= 1
    }

    fn predicted(&self) -> Option<&Row> {
        self.balance.iter().rfind(|version| version.count > 0).map(|version| &version.row)
    }

    /// The row that was there at the start, given the one that is there now.
    fn start(&self, current: Option<&Row>) -> Option<Row> {
        match self.balance.iter().find(|version| version.count < 0) {
            Some(version) => Some(version.row.clone()),
            None if self.balance.is_empty()
                && self.first != Entry::Inserted
                && self.first != Entry::UpdatedTo =>
            {
                current.map(|_| self.sample.clone())
            }
            None => None,
        }
    }

    /// The row that the table has there.
    fn current(&self, schema: &Schema) -> Result<Option<Row>> {
        let table = &self.table;
        let sql = schema.sqlite.sql(&format!("{} where {}", table.select_rows(), table.locate(1)));
        schema.sqlite.keep_prepared(&sql);
        let mut query = sql.start_with(&Vec::from_iter(table.located(&self.sample)))?;
        query.step()?.then(|| table.selected_row(&schema.usage(table), &query)).transpose()
    }
}

impl Ledger {
    fn note(&mut self, LoggedRow { id, table, entry, row }: LoggedRow, most_bytes: usize) {
        let (next, identity) = (self.places.len(), (table.id, row.field(0).to_vec()));
        if self.is_full && !self.by_identity.contains_key(&identity) {
            self.has_passed_over = true;
            self.moving = Occupant::default();
            return;
        }
        let index = *self.by_identity.entry(identity).or_insert(next);
        self.ids.push(id);
        self.bytes += size_of_val(&id);
        if index == next {
            self.bytes += PLACE_BYTES;
            let sample = row.clone();
            self.places.push(Place {
                table,
                first: entry,
                rank: None,
                sample,
                balance: SmallVec::new(),
                threatened: None,
                occupant: Occupant { origin: Some(index), ..Occupant::default() },
            });
        }
        self.entries += 1;
        let held = if index == next { 0 } else { self.places[index].bytes() };
        match entry {
            Entry::InTheWay => self.threaten(index, row),
            Entry::Deleted | Entry::UpdatedFrom => self.leave(index, entry, row),
            Entry::Inserted | Entry::UpdatedTo => self.arrive(index, entry, row),
        }
        self.bytes = (self.bytes + self.places[index].bytes()) - held;
        let is_half_read = matches!(entry, Entry::InTheWay | Entry::UpdatedFrom);
        self.is_full |= self.bytes > most_bytes && !is_half_read;
    }

    fn threaten(&mut self, index: usize, row: Row) {
        self.places[index].threatened = Some(Threat { row, rank: self.entries });
    }

    fn leave(&mut self, index: usize, entry: Entry, row: Row) {
        // This is then the row that took its place, whose insert is yet to be logged.
        if self.places[index].threatened.as_ref().is_some_and(|threat| threat.row != row) {
            self.displace(index);
        }
        let mut leaving = self.vacate(index, self.entries);
        let place = &mut self.places[index];
        let was_threatened = place.threatened.take().is_some();
        // With recursive triggers on, a displaced row is logged as deleted.
        let is_displaced = was_threatened && entry == Entry::Deleted;
        if leaving.origin.is_none()
            && let Some(key) = place.table.declared_key(&row)
        {
            leaving.first_key.get_or_insert(key);
        }
        if is_displaced {
            self.note_displaced(index, &leaving, &row);
        }
        self.places[index].count(row, -1);
        self.moving = leaving;
    }

    fn arrive(&mut self, index: usize, entry: Entry, row: Row) {
        self.displace(index);
        let place = &mut self.places[index];
        place.occupant = std::mem::take(&mut self.moving);
        if entry == Entry::Inserted {
            place.occupant = Occupant::default();
        }
        place.occupant.rank.get_or_insert(self.entries);
        place.count(row, 1);
    }

    /// Notes that the row at a place is gone, if it was in another's way.
    fn displace(&mut self, index: usize) {
        let place = &mut self.places[index];
        let Some(Threat { row, rank }) = place.threatened.take() else { return };
        let occupant = self.vacate(index, rank);
        self.note_displaced(index, &occupant, &row);
        self.places[index].count(row, -1);
    }

    /// A new row that took another's place hands that one's origin on.
    fn note_displaced(&mut self, index: usize, occupant: &Occupant, row: &Row) {
        let table = &self.places[index].table;
        let inherited = || self.displaced.get(&(table.id, occupant.first_key.clone()?)).copied();
        if let (Some(origin), Some(key)) =
            (occupant.origin.or_else(inherited), table.declared_key(row))
        {
            self.displaced.insert((table.id, key), origin);
        }
    }

    /// Takes away the row at a place, as the entry numbered `rank` did.
    fn vacate(&mut self, index: usize, rank: usize) -> Occupant {
        let place = &mut self.places[index];
        place.rank.get_or_insert(rank);
        let mut occupant = std::mem::take(&mut place.occupant);
        occupant.rank.get_or_insert(rank);
        occupant
    }
}

impl Followed {
    /// Reads the log of some tables, or as much as takes `most_bytes`. After each entry, `check` is told
    /// whether any has been left out.
    pub fn read(
        schema: &Schema,
        tables: &[Arc<Table>],
        may_be_renumbered: bool,
        most_bytes: usize,
        check: impl Fn(bool) -> Result<()>,
    ) -> Result<Self> {
        let mut wanted = Vec::new();
        for table in tables {
            let origins = Layouts(&schema.sqlite).origins(table)?;
            wanted.push(LoggedTable { table: Arc::clone(table), origins });
        }
        let mut ledger = Ledger::default();
        ChangeLog(&schema.sqlite).read(schema, &wanted, |logged| {
            ledger.note(logged, most_bytes);
            check(ledger.has_passed_over)
        })?;
        let mut followed = Self::default();
        let mut currents = Vec::new();
        for index in 0..ledger.places.len() {
            let current = ledger.places[index].current(schema)?;
            if current.is_none() {
                ledger.displace(index);
            }
            let place = &ledger.places[index];
            let logged = wanted.iter().find(|logged| logged.table == place.table);
            let logged = logged.expect("only those tables were read");
            let is_as_logged = match (place.predicted(), &current) {
                (Some(predicted), Some(row)) => agree(logged, predicted, row),
                (Some(_), None) => false,
                (None, Some(row)) => place.balance.is_empty() && agree(logged, &place.sample, row),
                (None, None) => true,
            };
            let is_settled = is_as_logged && place.is_balanced();
            if !is_settled && !followed.doubtful.contains(&place.table) {
                followed.doubtful.push(Arc::clone(&place.table));
            }
            currents.push(current);
        }
        followed.changes = pair(&ledger, currents);
        for logged in wanted
            .iter()
            .filter(|logged| may_be_renumbered && followed.doubtful.contains(&logged.table))
        {
            // The changes take the places of those that they replace, among the other tables'.
            let mut reread = renumbered::changes(schema, logged, &ledger.ids)?.into_iter();
            let changes = std::mem::take(&mut followed.changes).into_iter();
            followed.changes =
                changes
                    .filter_map(|change| {
                        if change.table == logged.table { reread.next() } else { Some(change) }
                    })
                    .collect();
            followed.changes.extend(reread);
        }
        Ok(Self { part: ledger.has_passed_over.then_some(ledger.ids), ..followed })
    }
}

/// Whether two rows are the same in every column that is logged.
fn agree(LoggedTable { table, origins }: &LoggedTable, one: &Row, other: &Row) -> bool {
    one == other
        || table.columns.iter().zip(origins).all(|(column, origin)| {
            matches!(origin, Origin::Unlogged(_))
                || one.field(column.position) == other.field(column.position)
        })
}

/// Gives each row that is there now the row that it was.
fn pair(Ledger { places, displaced, .. }: &Ledger, currents: Vec<Option<Row>>) -> Vec<Change> {
    let net = |(place, current): (&Place, &Option<Row>)| Change {
        table: Arc::clone(&place.table),
        statement: Change::NET,
        old: place.start(current.as_ref()),
        new: None,
    };
    let mut changes: Vec<_> = places.iter().zip(&currents).map(net).collect();
    let mut inserts = Vec::new();
    for (index, current) in currents.into_iter().enumerate() {
        let Some(row) = current else { continue };
        let Place { table, occupant, .. } = &places[index];
        // A row that `replace` put in place of one with the same declared key is that row, to all
        // but row rules.
        let successor = || {
            let mut keys = occupant.first_key.clone().into_iter().chain(table.declared_key(&row));
            keys.find_map(|key| displaced.get(&(table.id, key)).copied())
        };
        match occupant.origin.or_else(successor).map(|origin| &mut changes[origin]) {
            Some(change) if change.old.is_some() && change.new.is_none() => {
                change.new = Some(row);
                if occupant.origin.is_none() {
                    change.statement = Change::REPLACED;
                    inserts.push((occupant.rank, change.put_back()));
                }
            }
            _ => inserts.push((
                occupant.rank,
                Change {
                    table: Arc::clone(table),
                    statement: Change::NET,
                    old: None,
                    new: Some(row),
                },
            )),
        }
    }
    let ranked = places.iter().map(|place| place.rank).zip(changes);
    let mut ordered: Vec<_> = ranked
        .filter(|(_, change)| change.old != change.new || change.statement == Change::REPLACED)
        .chain(inserts)
        .collect();
    // A row that differs with no entry to say when comes last.
    ordered.sort_by_key(|(rank, _)| rank.unwrap_or(usize::MAX));
    ordered.into_iter().map(|(_, change)| change).collect()
}
