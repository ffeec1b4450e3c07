//! Reads and writes `ariel_waiting`: the work that rules could not do when it came.

use std::ops::Range;

use super::SavedRow;
use super::store::damaged;
use crate::error::Result;
use crate::sqlite::{Execution, Sqlite};
use crate::time::Instant;
use crate::value::{DatumRef, Row};

/// What a rule has yet to do.
#[derive(Clone)]
pub enum Work {
    /// To fire for a match of one of its parts. The rows are by slot.
    Match { part: usize, rows: Vec<SavedRow> },
    /// To hear a change.
    Change(SavedChange),
    /// To meet the deadlines in this stretch.
    Period(Range<Instant>),
    /// To compare its table with its query.
    Refresh,
}

#[derive(Clone)]
pub struct SavedChange {
    pub table: String,
    /// Whether `replace` put the new row in the old one's place.
    pub is_replace: bool,
    pub old: SavedRow,
    pub new: SavedRow,
}

/// What set some work off.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Occasion {
    #[default]
    Time = 0,
    /// Another program's write, which no check can refuse.
    OtherProgram = 1,
}

#[derive(Clone)]
pub struct Item {
    pub id: i64,
    pub rule: String,
    pub work: Work,
    /// What tells a match from the rule's others, if it can be tested again.
    pub key: Option<Vec<u8>>,
    pub occasion: Occasion,
    /// How often it has failed on a connection that had all it needs.
    pub attempts: i64,
    pub has_been_reported: bool,
}

/// All that waits for one rule.
pub struct Backlog {
    pub rule: String,
    pub count: u64,
    /// The first failure among them.
    pub error: Option<String>,
}

/// Which items are meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Selection {
    All = 0,
    /// Those with no attempt.
    Untried = 1,
}

#[derive(Clone, Copy)]
pub struct Waiting<'a>(pub &'a Sqlite);

/// The numbers are stored.
const MATCH: i64 = 0;
const CHANGE: i64 = 1;
const PERIOD: i64 = 2;
const REFRESH: i64 = 3;

impl Work {
    fn pack(&self) -> (i64, Row) {
        let integer = DatumRef::Integer;
        match self {
            Self::Match { part, rows } => {
                let rows = rows.iter().flat_map(SavedRow::pack);
                (MATCH, Row::of([integer(*part as i64)].into_iter().chain(rows)))
            }
            Self::Change(SavedChange { table, is_replace, old, new }) => {
                let heading = [DatumRef::str(table), integer((*is_replace).into())];
                (CHANGE, Row::of(heading.into_iter().chain(old.pack()).chain(new.pack())))
            }
            Self::Period(period) => (PERIOD, Row::of([period.start.0, period.end.0].map(integer))),
            Self::Refresh => (REFRESH, Row::default()),
        }
    }

    fn unpack(kind: i64, packed: &Row) -> Option<Self> {
        let values: Vec<_> = packed.values().collect();
        Some(match (kind, values.as_slice()) {
            (MATCH, [part, rows @ ..]) => Self::Match {
                part: part.as_integer()?.try_into().ok()?,
                rows: rows.chunks(2).map(SavedRow::unpack).collect::<Option<_>>()?,
            },
            (CHANGE, [table, is_replace, rows @ ..]) => Self::Change(SavedChange {
                table: table.to_text(),
                is_replace: is_replace.as_integer()? != 0,
                old: SavedRow::unpack(rows.get(..2)?)?,
                new: SavedRow::unpack(rows.get(2..)?)?,
            }),
            (PERIOD, [start, end]) => {
                Self::Period(Instant(start.as_integer()?)..Instant(end.as_integer()?))
            }
            (REFRESH, []) => Self::Refresh,
            _ => return None,
        })
    }
}

impl Item {
    /// About what it takes in memory.
    pub fn footprint(&self) -> usize {
        let rows = match &self.work {
            Work::Match { rows, .. } => rows.iter().map(SavedRow::footprint).sum(),
            Work::Change(SavedChange { old, new, .. }) => old.footprint() + new.footprint(),
            Work::Period(_) | Work::Refresh => 0,
        };
        size_of::<Self>() + rows
    }
}

/// From a row of `select * from ariel_waiting`.
fn item(row: &Execution<'_>) -> Result<Item> {
    let unpack = || {
        Some(Item {
            id: row.column(0).as_integer()?,
            rule: row.column(1).to_text(),
            work: Work::unpack(row.column(2).as_integer()?, &Row::from_blob(row.column(4))?)?,
            key: if let DatumRef::Blob(key) = row.column(3) { Some(key.to_vec()) } else { None },
            occasion: match row.column(5).as_integer()? {
                0 => Occasion::Time,
                _ => Occasion::OtherProgram,
            },
            attempts: row.column(6).as_integer()?,
            has_been_reported: !row.column(7).is_null(),
        })
    };
    unpack().ok_or_else(|| damaged("ariel_waiting has an unreadable row"))
}

impl Waiting<'_> {
    pub fn add(
        self,
        rule: &str,
        work: Work,
        key: Option<Vec<u8>>,
        occasion: Occasion,
    ) -> Result<Item> {
        let (kind, packed) = work.pack();
        let row = [
            DatumRef::str(rule),
            DatumRef::Integer(kind),
            key.as_deref().map_or(DatumRef::Null, DatumRef::Blob),
            DatumRef::Blob(packed.bytes()),
            DatumRef::Integer(occasion as i64),
        ];
        let insert = "insert into main.ariel_waiting(rule, kind, key, work, followed) \
            values (?1, ?2, ?3, ?4, ?5)";
        self.0.execute(insert, &row)?;
        let id = self.0.last_write().rowid;
        let rule = rule.to_owned();
        Ok(Item { id, rule, work, key, occasion, attempts: 0, has_been_reported: false })
    }

    fn last_of_kind(self, rule: &str, kind: i64) -> Result<Option<Item>> {
        let select = "select * from main.ariel_waiting where rule = ?1 and key is null and kind = ?2 \
            order by id desc limit 1";
        Ok(self.0.rows(select, &[DatumRef::str(rule), DatumRef::Integer(kind)], item)?.pop())
    }

    /// Unless one waits already, which is then due again.
    pub fn add_refresh(self, rule: &str, occasion: Occasion) -> Result<()> {
        match self.last_of_kind(rule, REFRESH)? {
            Some(known) => self.0.execute(
                "update main.ariel_waiting set attempts = 0 where id = ?1",
                &[DatumRef::Integer(known.id)],
            ),
            None => self.add(rule, Work::Refresh, None, occasion).map(drop),
        }
    }

    /// It joins a period that ends where it starts.
    pub fn add_period(self, rule: &str, mut period: Range<Instant>) -> Result<()> {
        if let Some(Item { id, work: Work::Period(earlier), attempts: 0, .. }) =
            self.last_of_kind(rule, PERIOD)?
            && earlier.end == period.start
        {
            period.start = earlier.start;
            self.remove(id)?;
        }
        self.add(rule, Work::Period(period), None, Occasion::Time).map(drop)
    }

    /// In order.
    pub fn ids(self, selection: Selection) -> Result<Vec<i64>> {
        let select = "select id from main.ariel_waiting where attempts = 0 or not ?1 order by id";
        self.0.rows(select, &[DatumRef::Integer(selection as i64)], |row| {
            Ok(row.column(0).as_integer().unwrap_or(0))
        })
    }

    pub fn get(self, id: i64) -> Result<Option<Item>> {
        let select = "select * from main.ariel_waiting where id = ?1";
        Ok(self.0.rows(select, &[DatumRef::Integer(id)], item)?.pop())
    }

    /// The rules that have work with no attempt.
    pub fn untried_rules(self) -> Result<Vec<String>> {
        let select = "select distinct rule from main.ariel_waiting where attempts = 0";
        self.0.rows(select, &[], |row| Ok(row.column(0).to_text()))
    }

    /// The tables of the rules that have matches or deadlines waiting.
    pub fn watched_tables(self) -> Result<Vec<String>> {
        let select = "select watched from main.ariel_binding join main.ariel_rule on id = rule \
        where name in (select rule from main.ariel_waiting where key is not null or kind = ?1)";
        let lists = self
            .0
            .rows(select, &[DatumRef::Integer(PERIOD)], |row| Ok(Row::from_blob(row.column(0))))?;
        Ok(lists.iter().flatten().flat_map(Row::values).map(|name| name.to_text()).collect())
    }

    pub fn remove(self, id: i64) -> Result<()> {
        self.0.execute("delete from main.ariel_waiting where id = ?1", &[DatumRef::Integer(id)])
    }

    pub fn has_matches(self, rule: &str) -> Result<bool> {
        let select = "select 1 from main.ariel_waiting where rule = ?1 and key is not null";
        Ok(!self.0.value(select, &[DatumRef::str(rule)])?.is_null())
    }

    /// That of the newest item, or 0.
    pub fn last_id(self) -> Result<i64> {
        Ok(self.0.value("select max(id) from main.ariel_waiting", &[])?.as_integer().unwrap_or(0))
    }

    /// Among the items up to the id `last`.
    pub fn has_match(self, rule: &str, key: &[u8], last: i64) -> Result<bool> {
        let select = "select 1 from main.ariel_waiting where rule = ?1 and key = ?2 and id <= ?3";
        let values = [DatumRef::str(rule), DatumRef::Blob(key), DatumRef::Integer(last)];
        Ok(!self.0.value(select, &values)?.is_null())
    }

    /// One of those with this key.
    pub fn remove_match(self, rule: &str, key: &[u8]) -> Result<()> {
        let delete = "delete from main.ariel_waiting where id = \
            (select id from main.ariel_waiting where rule = ?1 and key = ?2)";
        self.0.execute(delete, &[DatumRef::str(rule), DatumRef::Blob(key)])
    }

    pub fn remove_all(self, rule: &str) -> Result<()> {
        self.0.execute("delete from main.ariel_waiting where rule = ?1", &[DatumRef::str(rule)])
    }

    /// Makes a rule's work due, as if it had never been tried.
    pub fn renew(self, rule: &str) -> Result<()> {
        let update = "update main.ariel_waiting set attempts = 0, error = null where rule = ?1";
        self.0.execute(update, &[DatumRef::str(rule)])
    }

    pub fn note_failure(self, id: i64, attempts: i64, error: &str) -> Result<()> {
        let update = "update main.ariel_waiting set attempts = ?2, error = ?3 where id = ?1";
        let row = [DatumRef::Integer(id), DatumRef::Integer(attempts), DatumRef::str(error)];
        self.0.execute(update, &row)
    }

    /// `None` if nothing waits.
    pub fn fewest_attempts(self) -> Result<Option<i64>> {
        Ok(self.0.value("select min(attempts) from main.ariel_waiting", &[])?.as_integer())
    }

    /// Why a rule's table has yet to be compared with its query, if it has.
    pub fn refresh_failure(self, rule: &str) -> Result<Option<String>> {
        let select =
            "select ifnull(error, 'it waits for tick') from main.ariel_waiting where rule = ?1";
        Ok(self.0.rows(select, &[DatumRef::str(rule)], |row| Ok(row.column(0).to_text()))?.pop())
    }

    pub fn backlogs(self) -> Result<Vec<Backlog>> {
        let select = "select rule, count(*), (select error from main.ariel_waiting first \
            where first.rule = own.rule and error is not null order by id) \
            from main.ariel_waiting own group by rule";
        self.0.rows(select, &[], |row| {
            Ok(Backlog {
                rule: row.column(0).to_text(),
                count: row.column(1).as_integer().unwrap_or(0) as u64,
                error: (!row.column(2).is_null()).then(|| row.column(2).to_text()),
            })
        })
    }
}
