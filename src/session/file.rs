//! Keeps what we hold in memory true to the file, which other connections may change.

use std::cell::Cell;
use std::rc::Rc;

use super::Sharing;
use crate::catalog::State;
use crate::engine::Engine;
use crate::error::Result;
use crate::rules::Rules;
use crate::timekeeper::Timekeeper;
use crate::value::Datum;

/// What we know of the file, and how sure we are.
pub struct FileState {
    engine: Rc<Engine>,
    sharing: Sharing,
    attached: Cell<bool>,
    /// The journal is off, so a rollback does nothing.
    journal_off: Cell<bool>,
    loaded: Cell<bool>,
    /// Checked against the file in this transaction, in which no one else can change it.
    synced: Cell<bool>,
    clock_is_sure: Cell<bool>,
    /// The caller has written to the catalog itself, as a restore does. It is read again once the
    /// transaction ends, so that nothing fires meanwhile.
    catalog_edited: Cell<bool>,
    data_version: Cell<u32>,
    schema_version: Cell<i64>,
    /// `None` if the file has no catalog.
    catalog: Cell<Option<State>>,
}

impl FileState {
    pub fn new(engine: Rc<Engine>, sharing: Sharing) -> Self {
        Self {
            engine,
            sharing,
            attached: Cell::new(false),
            journal_off: Cell::new(false),
            loaded: Cell::new(false),
            synced: Cell::new(false),
            clock_is_sure: Cell::new(false),
            catalog_edited: Cell::new(false),
            data_version: Cell::new(0),
            schema_version: Cell::new(0),
            catalog: Cell::new(None),
        }
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.sharing == Sharing::Shared
    }

    /// Whether the rules in memory can be trusted without asking SQLite.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.loaded.get() && (!self.is_shared() || self.synced.get())
    }

    /// Whether this transaction has looked at the rules.
    pub fn has_synced(&self) -> bool {
        self.synced.get()
    }

    /// Whether [`Self::sync`] has nothing to do.
    #[inline]
    pub fn is_in_sync(&self) -> bool {
        self.loaded.get() && self.synced.get() && self.clock_is_sure.get()
    }

    #[inline]
    pub fn is_clock_sure(&self) -> bool {
        self.clock_is_sure.get()
    }

    /// `begin immediate` locks attached databases too, which the statement may not need.
    pub fn locks_all_cheaply(&self) -> bool {
        self.is_shared() && !self.attached.get()
    }

    pub fn note_attached(&self) {
        self.attached.set(true);
    }

    pub fn read_journal_mode(&self) -> Result<()> {
        let mode = self.engine.sqlite.value("pragma main.journal_mode", &[])?;
        self.journal_off.set(mode == Datum::text("off"));
        Ok(())
    }

    /// Whether there may be rules, and no way to undo a write that they refuse.
    #[inline]
    pub fn lacks_journal(&self) -> bool {
        self.journal_off.get() && self.catalog.get().is_some()
    }

    pub fn is_guarded(&self) -> bool {
        self.catalog.get().is_some_and(|state| state.guard)
    }

    pub fn doubt_clock(&self) {
        self.clock_is_sure.set(false);
    }

    pub fn forget_rules(&self) {
        self.engine.change_catalog();
        self.engine.schema.forget_views();
        self.loaded.set(false);
    }

    /// Brings the rules, the caches and the clock up to date. A lock must be held.
    pub fn sync(&self, rules: &Rules, time: &Timekeeper) -> Result<()> {
        let store = self.engine.store();
        let data_version = if self.is_shared() { self.engine.sqlite.data_version() } else { 0 };
        let outside_write = !self.synced.get() && data_version != self.data_version.get();
        if outside_write && self.loaded.get() {
            self.engine.drop_caches();
            self.doubt_clock();
            // Should the catalog prove unreadable, the rules in memory must not be trusted.
            self.loaded.set(false);
            self.loaded.set(self.has_same_rules()?);
        }
        if !self.loaded.get() {
            let has_catalog = store.format()? > 0;
            self.catalog.set(has_catalog.then(State::default));
            self.note_own_changes(time)?;
            rules.load(has_catalog)?;
            self.loaded.set(true);
        } else if !self.clock_is_sure.get() && (outside_write || time.keeps_time()) {
            self.read_state(time)?;
        }
        self.data_version.set(data_version);
        self.clock_is_sure.set(true);
        self.synced.set(true);
        Ok(())
    }

    fn has_same_rules(&self) -> Result<bool> {
        if self.read_schema_version()? != self.schema_version.get() {
            return Ok(false);
        }
        let store = self.engine.store();
        let revision = if store.format()? > 0 { Some(store.state()?.revision) } else { None };
        Ok(revision == self.catalog.get().map(|state| state.revision))
    }

    fn read_schema_version(&self) -> Result<i64> {
        Ok(self.engine.sqlite.value("pragma main.schema_version", &[])?.as_integer().unwrap_or(0))
    }

    fn read_state(&self, time: &Timekeeper) -> Result<()> {
        if self.catalog.get().is_some() {
            self.catalog.set(Some(self.engine.store().state()?));
        }
        let state = self.catalog.get().unwrap_or_default();
        time.restore_clock(state.clock, state.manual_clock);
        Ok(())
    }

    /// Takes the file's schema and catalog, as they are now, to be those in memory.
    pub fn note_own_changes(&self, time: &Timekeeper) -> Result<()> {
        self.schema_version.set(self.read_schema_version()?);
        if self.catalog_edited.get() { Ok(()) } else { self.read_state(time) }
    }

    /// Creates the catalog if there is none.
    pub fn require_catalog(&self, time: &Timekeeper) -> Result<()> {
        if self.catalog.get().is_none() {
            self.engine.change_catalog();
            self.engine.store().migrate()?;
            self.catalog.set(Some(State::default()));
            self.note_own_changes(time)?;
        }
        Ok(())
    }

    /// Says that the caller is about to write to the catalog.
    pub fn note_catalog_edit(&self) {
        self.engine.change_catalog();
        self.catalog_edited.set(true);
    }

    pub fn read_catalog_edits(&self) {
        if self.catalog_edited.take() {
            self.forget_rules();
        }
    }

    /// Our own commit moves the data version, and is no news.
    pub fn committed(&self) {
        if self.synced.get() && self.is_shared() {
            self.data_version.set(self.engine.sqlite.data_version());
        }
    }

    pub fn end_transaction(&self) {
        self.synced.set(false);
        self.read_catalog_edits();
    }
}
