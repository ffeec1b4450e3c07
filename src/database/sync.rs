//! Keeps what we hold in memory true to the file, which other connections may change.

use std::cell::Cell;

use super::Database;
use crate::catalog::{State, Store};
use crate::error::Result;
use crate::sqlite::Sqlite;

/// What we know of the file, and how sure we are.
#[derive(Default)]
pub struct Known {
    /// No other connection can reach the database.
    private: bool,
    pub attached: Cell<bool>,
    /// The journal is off, so a rollback does nothing.
    pub cannot_undo: Cell<bool>,
    loaded: Cell<bool>,
    /// Checked against the file in this transaction, in which no one else can change it.
    synced: Cell<bool>,
    clock_is_sure: Cell<bool>,
    /// The caller has written to the catalog itself, as a restore does. It is read again once the
    /// transaction ends, so that nothing fires meanwhile.
    pub catalog_edited: Cell<bool>,
    data_version: Cell<u32>,
    schema_version: Cell<i64>,
    /// `None` if the file has no catalog.
    pub state: Cell<Option<State>>,
}

impl Known {
    pub fn new(private: bool) -> Self {
        Self { private, ..Self::default() }
    }

    /// Whether the rules in memory can be trusted without asking SQLite.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.loaded.get() && (self.private || self.synced.get())
    }

    pub fn has_synced(&self) -> bool {
        self.synced.get()
    }

    #[inline]
    pub fn needs_lock(&self) -> bool {
        !self.private && !self.synced.get()
    }

    /// `begin immediate` locks attached databases too, which the statement may not need.
    pub fn locks_all_cheaply(&self) -> bool {
        !self.private && !self.attached.get()
    }

    pub fn doubt_clock(&self) {
        self.clock_is_sure.set(false);
    }

    /// Our own commit moves the data version, and is no news.
    pub fn committed(&self, sqlite: &Sqlite) {
        if self.synced.get() && !self.private {
            self.data_version.set(sqlite.data_version());
        }
    }
}

impl Database {
    /// Brings the rules, the caches and the clock up to date. A lock must be held.
    #[inline]
    pub(super) fn sync(&self) -> Result<()> {
        let known = &self.known;
        if known.loaded.get() && known.synced.get() && known.clock_is_sure.get() {
            Ok(())
        } else {
            self.refresh()
        }
    }

    fn refresh(&self) -> Result<()> {
        let (known, store) = (&self.known, Store(&self.sqlite));
        let outside_write =
            known.needs_lock() && self.sqlite.data_version() != known.data_version.get();
        if outside_write && known.loaded.get() {
            self.drop_caches();
            known.doubt_clock();
            let revision = |state: Option<State>| state.map(|state| state.revision);
            let same_rules = self.schema_version()? == known.schema_version.get()
                && (store.format()? > 0).then(|| store.state()).transpose().map(revision)?
                    == revision(known.state.get());
            known.loaded.set(same_rules);
        }
        if !known.loaded.get() {
            known.state.set((store.format()? > 0).then(State::default));
            self.load()?;
        } else if !known.clock_is_sure.get()
            && (outside_write || self.is_timed() || self.cx.clock.manual.get())
        {
            self.read_state()?;
        }
        if !known.private {
            known.data_version.set(self.sqlite.data_version());
        }
        self.session.deferred_clock.update(|clock| clock.or(Some(self.cx.clock.get())));
        known.clock_is_sure.set(true);
        known.synced.set(true);
        Ok(())
    }

    fn load(&self) -> Result<()> {
        self.next_generation();
        let counts = self.rulebook.take().into_counts();
        self.event_tables.take();
        self.cx.capture.forget_tables();
        self.schema.forget_all();
        self.note_own_changes()?;
        if self.known.state.get().is_some() {
            let store = Store(&self.sqlite);
            for event in store.events()? {
                self.schema.set_event(self.schema.id(&event.table), Some(event.clone()));
                self.bind_event_table(&event.table)?;
            }
            self.load_stored_rules()?;
        }
        self.rulebook.borrow_mut().loaded(counts);
        self.known.loaded.set(true);
        Ok(())
    }

    fn schema_version(&self) -> Result<i64> {
        Ok(self.sqlite.value("pragma main.schema_version", &[])?.as_integer().unwrap_or(0))
    }

    fn read_state(&self) -> Result<()> {
        let state = self.known.state.get().map(|_| Store(&self.sqlite).state()).transpose()?;
        self.known.state.set(state);
        let State { manual_clock, clock, .. } = state.unwrap_or_default();
        self.cx.clock.manual.set(manual_clock);
        self.cx.clock.set(clock);
        self.cycle.immediate.network.set_clock(clock);
        Ok(())
    }

    /// Takes the file's schema and catalog, as they are now, to be those in memory.
    pub(super) fn note_own_changes(&self) -> Result<()> {
        self.known.schema_version.set(self.schema_version()?);
        if self.known.catalog_edited.get() { Ok(()) } else { self.read_state() }
    }

    /// Says that the schema or the catalog is about to change, so that a rollback reads them again.
    pub(super) fn begin_edition(&self) {
        self.session.next_edition(self.is_autocommit());
        self.next_generation();
    }

    /// Has the rules read again when they are next needed.
    pub(super) fn forget_rules(&self) {
        self.begin_edition();
        self.schema.forget_views();
        self.known.loaded.set(false);
    }

    /// Creates the catalog if there is none.
    pub(super) fn store(&self) -> Result<Store<'_>> {
        if self.known.state.get().is_none() {
            self.begin_edition();
            Store(&self.sqlite).migrate()?;
            self.known.state.set(Some(State::default()));
            self.note_own_changes()?;
        }
        Ok(Store(&self.sqlite))
    }

    /// At the end of a transaction.
    pub(super) fn end_catalog_edit(&self) {
        self.known.synced.set(false);
        self.read_catalog_edits();
    }

    pub(super) fn read_catalog_edits(&self) {
        if self.known.catalog_edited.take() {
            self.forget_rules();
        }
    }
}
