//! The transaction's changes, kept for deferred rules.

use std::rc::Rc;

use crate::catalog::Table;
use crate::value::{Row, RowBuilder};

#[derive(Clone)]
pub enum Logged {
    Change {
        table: Rc<Table>,
        statement: u64,
        old: Option<Row>,
        new: Option<Row>,
    },
    /// A deferred rule became active here.
    Activated {
        rule: Rc<str>,
    },
}

/// Entries stay until the transaction ends, so a rollback can bring used-up events back.
#[derive(Default)]
pub struct Log {
    entries: Vec<Logged>,
    read: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LogMark {
    length: usize,
    read: usize,
}

impl Log {
    pub fn push(&mut self, entry: Logged) {
        self.entries.push(entry);
    }

    pub fn has_unread(&self) -> bool {
        self.read < self.entries.len()
    }

    pub fn read_next(&mut self) -> Option<Logged> {
        let entry = self.entries.get(self.read)?.clone();
        self.read += 1;
        Some(entry)
    }

    pub fn mark(&self) -> LogMark {
        LogMark { length: self.entries.len(), read: self.read }
    }

    pub fn rewind(&mut self, mark: LogMark) {
        self.entries.truncate(mark.length);
        self.read = mark.read;
    }
}

impl Logged {
    /// A row of `was`, laid out for the table that has its name now. New columns are NULL.
    pub fn refit(row: &Row, was: &Table, now: &Table) -> Row {
        let source = |index: usize| {
            let renamed = (was.columns.len() == now.columns.len()).then_some(index);
            was.column_index(&now.columns[index].name)
                .or(renamed)
                .map(|index| was.columns[index].position)
        };
        let mut refitted = RowBuilder::default();
        let rowid = now.columns.iter().position(|column| column.position == 0).and_then(source);
        refitted.push_packed(row.field(rowid.unwrap_or(0)));
        for (index, column) in now.columns.iter().enumerate() {
            match source(index).filter(|_| column.position != 0) {
                Some(position) => refitted.push_packed(row.field(position)),
                None => refitted.push_unread(),
            }
        }
        refitted.finish()
    }
}
