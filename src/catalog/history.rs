//! The stored record of when a rule's events arrived, and of what its facts were before.

use super::store::damaged;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Row, Scalar};

/// One rule's part of `ariel_arrival` and `ariel_history`.
#[derive(Clone, Copy)]
pub struct History<'a> {
    pub sqlite: &'a Sqlite,
    pub rule: &'a str,
}

/// What a row is known by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity {
    /// Its primary key, or else all its values.
    pub key: Vec<u8>,
    /// Tells apart the equal rows of a table with no primary key. Otherwise zero.
    pub rowid: i64,
}

/// A change to a fact.
pub struct Change {
    pub epoch: i64,
    /// `None` if it was not selected.
    pub earlier: Option<EarlierFact>,
}

#[derive(PartialEq)]
pub struct EarlierFact {
    /// Its identity's key, and the values that the rule reads.
    pub values: Row,
    pub rowid: i64,
}

/// Which of the two records is meant.
#[derive(Clone, Copy)]
pub enum Record {
    Arrivals,
    Changes,
}

impl Identity {
    /// As the column `identity` has it.
    fn stored(&self) -> Vec<u8> {
        let rowid = self.rowid.to_be_bytes();
        [&self.key[..], if self.rowid == 0 { &[][..] } else { &rowid }].concat()
    }

    fn from_stored(stored: &[u8], rowid: i64) -> Option<Self> {
        let key = if rowid == 0 { stored } else { stored.strip_suffix(&rowid.to_be_bytes())? };
        Some(Self { key: key.to_vec(), rowid })
    }
}

impl<'a> History<'a> {
    pub fn epoch(self) -> Result<i64> {
        Ok(self.sqlite.value("select epoch from main.ariel_state", &[])?.as_integer().unwrap_or(0))
    }

    pub fn begin_epoch(self) -> Result<i64> {
        self.sqlite.execute("update main.ariel_state set epoch = epoch + 1", &[])?;
        self.epoch()
    }

    /// The epoch of the earliest arrival on record.
    pub fn first_arrival(self) -> Result<Option<i64>> {
        let select = "select min(epoch) from main.ariel_arrival where rule = ?1";
        Ok(self.sqlite.value(select, &[DatumRef::str(self.rule)])?.as_integer())
    }

    pub fn arrival(self, variable: usize, event: &Identity) -> Result<Option<i64>> {
        let select = "select epoch from main.ariel_arrival \
            where rule = ?1 and variable = ?2 and identity = ?3";
        Ok(self.sqlite.value(select, &self.key(variable, &event.stored()))?.as_integer())
    }

    pub fn record_arrival(self, variable: usize, event: &Identity, epoch: i64) -> Result<()> {
        let stored = event.stored();
        let [rule, variable, identity] = self.key(variable, &stored);
        let [epoch, rowid] = [epoch, event.rowid].map(Scalar::Integer);
        let insert = "replace into main.ariel_arrival values (?1, ?2, ?3, ?4, ?5)";
        self.sqlite.execute(insert, &[rule, variable, identity, epoch, rowid])
    }

    pub fn forget_arrival(self, variable: usize, event: &Identity) -> Result<()> {
        let delete = "delete from main.ariel_arrival \
            where rule = ?1 and variable = ?2 and identity = ?3";
        self.sqlite.execute(delete, &self.key(variable, &event.stored()))
    }

    pub fn record_change(self, variable: usize, fact: &Identity, change: &Change) -> Result<()> {
        let stored = fact.stored();
        let [rule, variable, identity] = self.key(variable, &stored);
        let (earlier, earlier_rowid) = match &change.earlier {
            Some(EarlierFact { values, rowid }) => (Scalar::Blob(values.bytes()), *rowid),
            None => (Scalar::Null, 0),
        };
        let [epoch, rowid, earlier_rowid] =
            [change.epoch, fact.rowid, earlier_rowid].map(Scalar::Integer);
        let insert = "replace into main.ariel_history values (?1, ?2, ?3, ?4, ?5, ?6, ?7, true)";
        self.sqlite
            .execute(insert, &[rule, variable, identity, epoch, earlier, rowid, earlier_rowid])
    }

    /// Says that no row has had this identity since `epoch`. An equal one may come to have its rowid.
    pub fn record_leaving(self, variable: usize, fact: &Identity, epoch: i64) -> Result<()> {
        let stored = fact.stored();
        let [rule, variable, identity] = self.key(variable, &stored);
        let update = "update main.ariel_history set is_present = false \
            where rule = ?1 and variable = ?2 and identity = ?3 and epoch < ?4";
        self.sqlite.execute(update, &[rule, variable, identity, Scalar::Integer(epoch)])
    }

    /// The latest change in `epochs` that left a fact with this identity, and if that `is_present`
    /// the fact that has it now.
    pub fn latest_change(
        self,
        variable: usize,
        fact: &Identity,
        epochs: std::ops::Range<i64>,
        is_present: bool,
    ) -> Result<Option<Change>> {
        let stored = fact.stored();
        let [rule, variable, identity] = self.key(variable, &stored);
        let select = "select epoch, earlier, earlier_row_id from main.ariel_history \
            where rule = ?1 and variable = ?2 and identity = ?3 \
            and epoch >= ?4 and epoch < ?5 and is_present >= ?6 order by epoch desc limit 1";
        let [start, end, is_present] =
            [epochs.start, epochs.end, is_present.into()].map(Scalar::Integer);
        let parameters = [rule, variable, identity, start, end, is_present];
        let mut changes = self.sqlite.rows(select, &parameters, |row| {
            let read = || {
                let earlier = match row.column(1) {
                    Scalar::Null => None,
                    values => Some(EarlierFact {
                        values: Row::from_blob(values)?,
                        rowid: row.column(2).as_integer()?,
                    }),
                };
                Some(Change { epoch: row.column(0).as_integer()?, earlier })
            };
            read().ok_or_else(|| damaged("ariel_history has an unreadable row"))
        })?;
        Ok(changes.pop())
    }

    /// The identities of the rows that are there and have a record.
    pub fn present(self, record: Record, variable: usize) -> Result<Vec<Identity>> {
        let select = match record {
            Record::Arrivals => {
                "select identity, row_id from main.ariel_arrival where rule = ?1 and variable = ?2"
            }
            Record::Changes => {
                "select distinct identity, row_id from main.ariel_history \
                 where rule = ?1 and variable = ?2 and is_present"
            }
        };
        let parameters = [DatumRef::str(self.rule), Scalar::Integer(variable as i64)];
        self.sqlite.rows(select, &parameters, |row| {
            let identity = match (row.column(0), row.column(1)) {
                (Scalar::Blob(stored), Scalar::Integer(rowid)) => {
                    Identity::from_stored(stored, rowid)
                }
                _ => None,
            };
            identity.ok_or_else(|| damaged("a rule's history has an unreadable row"))
        })
    }

    /// Gives a row's record to the equal row that has this rowid.
    pub fn renumber(
        self,
        record: Record,
        variable: usize,
        row: &Identity,
        rowid: i64,
    ) -> Result<()> {
        let update = match record {
            Record::Arrivals => {
                "update or replace main.ariel_arrival set identity = ?4, row_id = ?5 \
                 where rule = ?1 and variable = ?2 and identity = ?3"
            }
            Record::Changes => {
                "update or replace main.ariel_history set identity = ?4, row_id = ?5 \
                 where rule = ?1 and variable = ?2 and identity = ?3 and is_present"
            }
        };
        let [former, fresh] = [row.stored(), Identity { rowid, ..row.clone() }.stored()];
        let [rule, variable, former] = self.key(variable, &former);
        self.sqlite.execute(
            update,
            &[rule, variable, former, Scalar::Blob(&fresh), Scalar::Integer(rowid)],
        )
    }

    /// Forgets the changes that came before every remaining event.
    pub fn prune(self) -> Result<()> {
        let first = Scalar::Integer(self.first_arrival()?.unwrap_or(i64::MAX));
        let delete = "delete from main.ariel_history where rule = ?1 and epoch <= ?2";
        self.sqlite.execute(delete, &[DatumRef::str(self.rule), first])
    }

    pub fn clear(self) -> Result<()> {
        if !self.sqlite.has_table("ariel_arrival")? {
            return Ok(());
        }
        let delete = "delete from main.ariel_arrival where rule = ?1";
        self.sqlite.execute(delete, &[DatumRef::str(self.rule)])?;
        self.prune()
    }

    fn key(self, variable: usize, identity: &'a [u8]) -> [DatumRef<'a>; 3] {
        [DatumRef::str(self.rule), Scalar::Integer(variable as i64), Scalar::Blob(identity)]
    }
}
