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

/// A change to a fact.
pub struct Change {
    pub epoch: i64,
    /// Its identity and the values that the rule reads, or `None` if it was not selected.
    pub earlier: Option<Row>,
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

    pub fn arrival(self, variable: usize, identity: &[u8]) -> Result<Option<i64>> {
        let select = "select epoch from main.ariel_arrival \
                      where rule = ?1 and variable = ?2 and identity = ?3";
        Ok(self.sqlite.value(select, &self.key(variable, identity))?.as_integer())
    }

    pub fn record_arrival(self, variable: usize, identity: &[u8], epoch: i64) -> Result<()> {
        let [rule, variable, identity] = self.key(variable, identity);
        let insert = "replace into main.ariel_arrival values (?1, ?2, ?3, ?4)";
        self.sqlite.execute(insert, &[rule, variable, identity, Scalar::Integer(epoch)])
    }

    pub fn forget_arrival(self, variable: usize, identity: &[u8]) -> Result<()> {
        let delete =
            "delete from main.ariel_arrival where rule = ?1 and variable = ?2 and identity = ?3";
        self.sqlite.execute(delete, &self.key(variable, identity))
    }

    pub fn record_change(self, variable: usize, identity: &[u8], change: &Change) -> Result<()> {
        let [rule, variable, identity] = self.key(variable, identity);
        let earlier = change.earlier.as_ref().map_or(Scalar::Null, |row| Scalar::Blob(row.bytes()));
        let insert = "replace into main.ariel_history values (?1, ?2, ?3, ?4, ?5)";
        self.sqlite
            .execute(insert, &[rule, variable, identity, Scalar::Integer(change.epoch), earlier])
    }

    /// The latest change in `epochs` that left a fact with this identity.
    pub fn latest_change(
        self,
        variable: usize,
        identity: &[u8],
        epochs: std::ops::Range<i64>,
    ) -> Result<Option<Change>> {
        let [rule, variable, identity] = self.key(variable, identity);
        let select = "select epoch, earlier from main.ariel_history \
                      where rule = ?1 and variable = ?2 and identity = ?3 and epoch >= ?4 and epoch < ?5 \
                      order by epoch desc limit 1";
        let (start, end) = (Scalar::Integer(epochs.start), Scalar::Integer(epochs.end));
        let mut changes =
            self.sqlite.rows(select, &[rule, variable, identity, start, end], |row| {
                let unreadable = || damaged("ariel_history has an unreadable row");
                let earlier = match row.column(1) {
                    Scalar::Null => None,
                    Scalar::Blob(bytes) => Some(Row::from_bytes(bytes).ok_or_else(unreadable)?),
                    _ => return Err(unreadable()),
                };
                Ok(Change { epoch: row.column(0).as_integer().ok_or_else(unreadable)?, earlier })
            })?;
        Ok(changes.pop())
    }

    /// Forgets the changes that came before every remaining event.
    pub fn prune(self) -> Result<()> {
        let first = Scalar::Integer(self.first_arrival()?.unwrap_or(i64::MAX));
        let delete = "delete from main.ariel_history where rule = ?1 and epoch <= ?2";
        self.sqlite.execute(delete, &[DatumRef::str(self.rule), first])
    }

    pub fn clear(self) -> Result<()> {
        let delete = "delete from main.ariel_arrival where rule = ?1";
        self.sqlite.execute(delete, &[DatumRef::str(self.rule)])?;
        self.prune()
    }

    fn key(self, variable: usize, identity: &'a [u8]) -> [DatumRef<'a>; 3] {
        [DatumRef::str(self.rule), Scalar::Integer(variable as i64), Scalar::Blob(identity)]
    }
}
