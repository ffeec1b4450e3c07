//! Undoing appends by deleting them.
//!
//! A savepoint costs as much as two inserts, since SQLite copies each page that is written under
//! it. So a transition that begins by appending a few rows to plain tables only notes their rowids.
//! It opens its savepoint before the first write of any other kind, if one comes.

use std::cell::RefCell;
use std::rc::Rc;

use super::Database;
use crate::catalog::Table;
use crate::error::Result;
use crate::sqlite::Sql;
use crate::transition::Appended;
use crate::value::DatumRef;

/// Past so many rows a savepoint is the cheaper, and the quicker to undo.
const MOST_NOTED: usize = 16;

#[derive(Clone)]
struct Eraser {
    /// The generation in which it was found.
    generation: u64,
    /// `None` if deleting a row would not undo its append.
    delete: Option<Rc<Sql>>,
}

/// By table id.
#[derive(Default)]
pub struct Erasers(RefCell<Vec<Option<Eraser>>>);

impl Database {
    /// Whether deleting a row that was just appended to a table of the main database leaves
    /// everything as it was.
    #[inline]
    pub(super) fn can_erase(&self, table: &Table) -> Result<bool> {
        if let Some(Some(eraser)) = self.erasers.0.borrow().get(table.id.0)
            && eraser.generation == self.generation.get()
        {
            return Ok(eraser.delete.is_some());
        }
        self.find_eraser(table)
    }

    #[cold]
    fn find_eraser(&self, table: &Table) -> Result<bool> {
        let erasable = table.takes_plain_appends() && !self.schema.has_dependents(table)?;

        let delete = erasable.then(|| self.sqlite.sql(&table.delete_sql()));
        let mut erasers = self.erasers.0.borrow_mut();
        let length = erasers.len().max(table.id.0 + 1);
        erasers.resize(length, None);
        erasers[table.id.0] = Some(Eraser { generation: self.generation.get(), delete });
        Ok(erasable)
    }

    /// Keeps the transition undoable through a write that appends `rows` rows to a table, or that
    /// does anything else.
    #[inline]
    pub(super) fn keep_undoable(&self, appends_to: Option<&Rc<Table>>, rows: usize) -> Result<()> {
        let appends = &self.cx.capture.appends;
        if !appends.is_open() {
            return Ok(());
        }
        let target = match appends_to {
            Some(table)
                if appends.rows.borrow().len() + rows <= MOST_NOTED && self.can_erase(table)? =>
            {
                Some(Rc::clone(table))
            }
            _ => self.sqlite.open_savepoint().map(|()| None)?,
        };
        appends.target.replace(target);
        Ok(())
    }

    /// Undoes the innermost unit's writes: those under its savepoint, and then those before it.
    pub(super) fn undo_writes(&self) -> Result<()> {
        let appends = &self.cx.capture.appends;
        if appends.target.take().is_none() {
            self.sqlite.undo_savepoint()?;
        }
        self.hooks.arm(false);
        for Appended { table, rowid } in appends.rows.take().into_iter().rev() {
            let eraser = self.erasers.0.borrow()[table.0].clone();
            let delete = eraser.and_then(|eraser| eraser.delete);
            let delete = delete.expect("appends are noted only where they can be erased");
            delete.execute(&[DatumRef::Integer(rowid)])?;
        }
        Ok(())
    }
}
