//! What a statement is, and what it may write.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::Database;
use super::write::Reach;
use crate::catalog::{Table, is_catalog_table};
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::syntax::ast::{self};
use crate::syntax::{Class, Place, classify, clears_table, has_word, parse};

/// How many statements `prepare_cached` remembers.
pub const CACHED_STATEMENTS: usize = 64;

pub struct Analysis {
    pub text: Rc<str>,
    pub kind: Kind,
    /// The SQL that it runs as. For our commands with parameters, the first only receives those.
    pub parts: Vec<Part>,
    pub read_only: bool,
    /// The generation in which our commands were turned into SQL.
    pub translated: u64,
    pub effects: RefCell<Effects>,
    /// A copy from `effects`, which every run asks for.
    pub trigger_reads_changes: Cell<bool>,
    /// Whether it is SQL's `delete` of a whole table, with no other clause.
    pub clears_table: bool,
    reach: Cell<Reach>,
    /// Whether it is SQL that writes only unwatched tables, deletes nothing and gives no rows.
    bare: Cell<bool>,
    appending: RefCell<Appending>,
    /// The generation in which `effects` and `reach` were found.
    checked: Cell<u64>,
}

/// Whether a statement does nothing but append a few rows that can be erased.
enum Appending {
    Unknown,
    No,
    To(Rc<Table>),
}

pub enum Kind {
    Sqlite(Class),
    /// A data command of ours, or a block.
    Commands {
        has_parameters: bool,
    },
    Directive(Box<ast::Statement>),
    Empty,
}

pub struct Part {
    pub sql: Rc<str>,
    /// The command that it comes from, if it is not the statement's own text.
    pub at: Option<Place>,
}

impl Analysis {
    /// Whether rules care about it, by the schema and rules now in memory.
    #[inline]
    pub fn reach(&self, db: &Database) -> Result<Reach> {
        if self.checked.get() != db.generation.get() {
            let (prepared, effects) = db.prepare_parts(&self.text, &self.parts)?;
            self.effects.replace(effects);
            self.note_reach(db, &prepared);
        }
        Ok(self.reach.get())
    }

    /// Whether it is known, with no need to ask SQLite, that it can run with no hook.
    #[inline]
    pub fn is_bare(&self, db: &Database) -> bool {
        self.bare.get() && self.checked.get() == db.generation.get()
    }

    /// The table to which it appends a few rows, if that is all that it does and they can be
    /// erased. Ask for its reach first.
    #[inline]
    pub fn appends_to(&self, db: &Database) -> Result<Option<Rc<Table>>> {
        let appending = &mut *self.appending.borrow_mut();
        if let Appending::Unknown = appending {
            *appending = self.find_appending(db)?;
        }
        Ok(if let Appending::To(table) = appending { Some(Rc::clone(table)) } else { None })
    }

    #[cold]
    fn find_appending(&self, db: &Database) -> Result<Appending> {
        /// Longer ones are likely to have too many rows.
        const LONGEST: usize = 2048;
        let effects = self.effects.borrow();
        let is_plain =
            |part: &Part| part.sql.len() <= LONGEST && !has_word(&part.sql, &["from", "replace"]);
        if let [name] = effects.written.as_slice()
            && !(effects.updates || effects.deletes || effects.writes_elsewhere)
            && self.parts.iter().all(is_plain)
            && let Some(table) = db.schema.main_table(name)?
            && db.can_erase(&table)?
        {
            return Ok(Appending::To(table));
        }
        Ok(Appending::No)
    }

    fn note_reach(&self, db: &Database, prepared: &[rusqlite::Statement<'_>]) {
        let effects = self.effects.borrow();
        // Deciding by table, never by operation: a `replace` that deletes is reported as an insert.
        let reach = |table: &String| match table {
            _ if is_catalog_table(table) => Reach::Catalog,
            _ if db.cx.capture.cares_about(table) => Reach::Watched,
            _ => Reach::Unwatched,
        };
        let redefines_catalog = effects.redefined.iter().any(|table| is_catalog_table(table));
        let reaches = effects.written.iter().map(reach);
        let written = reaches
            .max_by_key(|reach| (*reach == Reach::Watched, *reach))
            .unwrap_or(Reach::Elsewhere);
        self.reach.set(if redefines_catalog { Reach::Catalog } else { written });
        let is_silent =
            matches!(self.kind, Kind::Sqlite(Class::Data)) && prepared[0].column_count() == 0;
        self.bare.set(
            is_silent
                && self.reach.get() == Reach::Unwatched
                && !(effects.deletes || effects.trigger_reads_changes),
        );
        self.appending.replace(Appending::Unknown);
        self.trigger_reads_changes.set(effects.trigger_reads_changes);
        self.checked.set(db.generation.get());
    }
}

impl Database {
    /// Analyses a statement, and gives its parts prepared.
    pub(super) fn analyse(&self, text: &str) -> Result<(Analysis, Vec<rusqlite::Statement<'_>>)> {
        if let Some(start) = text.find('\0') {
            // SQLite would take it for the end, and might lose a `where`.
            return Err(Error::syntax(
                "a statement cannot hold a NUL character",
                Place { start, end: start + 1 },
            ));
        }
        let text: Rc<str> = text.into();
        let (kind, parts) = match classify(&text) {
            Class::Empty => (Kind::Empty, Vec::new()),
            Class::Ours => self.translate(&text, parse(&text)?)?,
            class => (Kind::Sqlite(class), vec![Part { sql: Rc::clone(&text), at: None }]),
        };
        let (prepared, effects) = self.prepare_parts(&text, &parts)?;
        let (read_only, translated) =
            (prepared.iter().all(rusqlite::Statement::readonly), self.generation.get());
        let analysis = Analysis {
            clears_table: matches!(kind, Kind::Sqlite(Class::Data))
                && effects.deletes
                && clears_table(&text),
            bare: Cell::new(false),
            text,
            kind,
            parts,
            read_only,
            translated,
            effects: RefCell::new(effects),
            trigger_reads_changes: Cell::new(false),
            reach: Cell::new(Reach::Elsewhere),
            appending: RefCell::new(Appending::Unknown),
            checked: Cell::new(0),
        };
        analysis.note_reach(self, &prepared);
        Ok((analysis, prepared))
    }

    fn prepare_parts(
        &self,
        text: &str,
        parts: &[Part],
    ) -> Result<(Vec<rusqlite::Statement<'_>>, Effects)> {
        let prepare = |part: &Part| {
            self.sqlite
                .connection()
                .prepare(&part.sql)
                .map_err(|error| (error, part.at, Rc::clone(&part.sql)))
        };
        match self.hooks.effects_of(|| parts.iter().map(prepare).collect()) {
            (Ok(prepared), effects) => Ok((prepared, effects)),
            (Err((error, at, sql)), _) => Err(self.explained(error, text, at, &sql)),
        }
    }
}
