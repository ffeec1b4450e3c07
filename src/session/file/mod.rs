//! Keeps what we hold in memory true to the file, which other connections may change.

mod external;
mod share;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use external::ExternalChanges;

use super::Sharing;
use crate::catalog::{FORMAT, Outline, State, StoreStatus, schema_digest};
use crate::engine::Engine;
use crate::error::Result;
use crate::external::Versions;
use crate::rules::{Installation, Names, Rules};
use crate::timekeeper::Timekeeper;
use crate::value::Datum;

/// What we know of the file, and how sure we are.
pub struct FileState {
    engine: Rc<Engine>,
    sharing: Sharing,
    attached: Cell<bool>,
    /// The journal is off, so a rollback does nothing.
    journal_off: Cell<bool>,
    /// Whether it has been seen to have pages, which it then always does.
    has_pages: Cell<bool>,
    loaded: Cell<bool>,
    /// Checked against the file in this transaction, in which no one else can change it.
    synced: Cell<bool>,
    clock_is_sure: Cell<bool>,
    /// The caller has written to the catalog itself, as a restore does. It is read again once the
    /// transaction ends, so that nothing fires meanwhile.
    catalog_edited: Cell<bool>,
    data_version: Cell<u32>,
    schema_version: Cell<i64>,
    /// Of the schema with that version.
    schema_digest: Cell<u64>,
    /// `None` if the file has no catalog.
    catalog: Cell<Option<State>>,
    installation: Cell<Installation>,
    versions: RefCell<Versions>,
    external: RefCell<Option<ExternalChanges>>,
    /// Whether a rollback may have changed more of the state than the clock.
    state_is_doubted: Cell<bool>,
    /// Whether this transaction may have changed which triggers the file needs.
    may_need_triggers: Cell<bool>,
    /// Whether the file's summary of its schema may be of an earlier one than was loaded.
    may_lack_summary: Cell<bool>,
}

impl FileState {
    pub fn new(engine: Rc<Engine>, sharing: Sharing) -> Self {
        Self {
            engine,
            sharing,
            attached: Cell::new(false),
            journal_off: Cell::new(false),
            has_pages: Cell::new(false),
            loaded: Cell::new(false),
            synced: Cell::new(false),
            clock_is_sure: Cell::new(false),
            catalog_edited: Cell::new(false),
            data_version: Cell::new(0),
            schema_version: Cell::new(0),
            schema_digest: Cell::new(0),
            catalog: Cell::new(None),
            installation: Cell::new(Installation::Lazy),
            versions: RefCell::default(),
            external: RefCell::default(),
            state_is_doubted: Cell::new(false),
            may_need_triggers: Cell::new(false),
            may_lack_summary: Cell::new(false),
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

    /// As [`Self::is_current`], but it asks SQLite whether anyone else has committed.
    pub fn is_unchanged(&self) -> Result<bool> {
        if self.is_current() || !self.loaded.get() {
            return Ok(self.loaded.get());
        }
        self.engine.sqlite.execute("select 1 from main.sqlite_schema limit 1", &[])?;
        Ok(self.engine.sqlite.data_version() == self.data_version.get())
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

    /// Opens a savepoint as the transaction. SQLite's `rollback to` such a one empties the file, if
    /// that was empty when last read before the first write. So it is read first, and if it is empty,
    /// again inside, which keeps others from filling it.
    pub fn open_outermost_savepoint(&self, open: impl FnOnce() -> Result<()>) -> Result<()> {
        let pages = || self.engine.sqlite.value("pragma main.page_count", &[]);
        if !self.is_shared() || self.has_pages.get() {
            return open();
        }
        self.has_pages.set(pages()? != Datum::Integer(0));
        open()?;
        if !self.has_pages.get() {
            pages().or_else(|error| self.engine.sqlite.execute("rollback", &[]).and(Err(error)))?;
        }
        Ok(())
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

    #[inline]
    pub fn has_subscriptions(&self) -> bool {
        self.catalog.get().is_some_and(|state| state.has_subscriptions)
    }

    #[cfg(feature = "drivers")]
    #[inline]
    pub fn has_catalog(&self) -> bool {
        self.catalog.get().is_some()
    }

    #[inline]
    pub fn has_external_changes(&self) -> bool {
        self.external.borrow().is_some()
    }

    pub fn has_logged_changes(&self) -> bool {
        self.external.borrow().as_ref().is_some_and(|external| !external.logged.is_empty())
    }

    pub fn take_external_changes(&self) -> Option<ExternalChanges> {
        self.external.take()
    }

    /// A temporary trigger may take an action's writes to any table.
    pub fn stop_compiling_lazily(&self, rules: &Rules) {
        self.installation.set(Installation::Eager);
        if rules.has_uninstalled() {
            self.forget_rules();
        }
    }

    pub fn doubt_state(&self) {
        self.state_is_doubted.set(true);
        self.doubt_clock();
    }

    pub fn is_state_doubted(&self) -> bool {
        self.state_is_doubted.get()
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
        let data_version = if self.is_shared() { self.engine.sqlite.data_version() } else { 0 };
        let outside_write = !self.synced.get() && data_version != self.data_version.get();
        if outside_write && self.loaded.get() {
            // Should the catalog prove unreadable, what is in memory must not be trusted.
            self.loaded.set(false);
            if self.has_same_rules()? {
                let reading = self.engine.cx.clock.get();
                self.restore_clock(time);
                // A rollback takes the caches back, and leaves the clock to be read again.
                self.survey(!self.clock_is_sure.get() || self.engine.cx.clock.get() > reading)?;
                self.loaded.set(true);
            }
        } else if self.loaded.get()
            && !self.clock_is_sure.get()
            && (time.keeps_time() || self.state_is_doubted.get())
        {
            self.read_state()?;
            self.restore_clock(time);
        }
        if !self.loaded.get() {
            self.load(rules, time)?;
        }
        self.data_version.set(data_version);
        self.clock_is_sure.set(true);
        self.state_is_doubted.set(false);
        self.synced.set(true);
        Ok(())
    }

    fn load(&self, rules: &Rules, time: &Timekeeper) -> Result<()> {
        self.engine.drop_caches();
        let (outline, digest) = Outline::read_with_digest(&self.engine.sqlite)?;
        self.read_catalog(&outline)?;
        self.schema_version.set(self.read_schema_version()?);
        self.schema_digest.set(digest);
        self.may_lack_summary.set(true);
        self.engine.retry_at.set(None);
        if !self.catalog_edited.get() {
            self.restore_clock(time);
        }
        // Rows that this transaction has written may be waiting for deferred rules.
        let installation =
            if self.synced.get() { Installation::Eager } else { self.installation.get() };
        let names = match self.catalog.get() {
            Some(state) if state.format == FORMAT && !self.catalog_edited.get() => {
                if state.names_checked && state.seal == self.seal(state) {
                    Names::Checked
                } else {
                    Names::Doubted
                }
            }
            _ => Names::Unbound,
        };
        rules.load(outline, installation, names)?;
        self.versions.take();
        if let Some(state) = self.catalog.get()
            && state.format == FORMAT
            && !self.catalog_edited.get()
        {
            self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)?;
        }
        self.find_external_changes()?;
        self.loaded.set(true);
        Ok(())
    }

    /// While the caller is editing the catalog, only its format is read.
    fn read_catalog(&self, outline: &Outline) -> Result<()> {
        let store = self.engine.store();
        let is_edited = self.catalog_edited.get();
        if !outline.has_catalog {
            self.catalog.set(None);
        } else if !is_edited && let Some(state) = store.current_state() {
            outline.check_catalog(FORMAT)?;
            self.catalog.set(Some(state));
        } else {
            let format =
                store.format().or_else(|error| outline.check_catalog(1).and(Err(error)))?;
            self.catalog.set(Some(State { format, ..State::default() }));
            if !is_edited {
                outline.check_catalog(format)?;
                self.read_state()?;
            }
        }
        Ok(())
    }

    /// Whether the schema and the rules are those that were loaded. Reads `ariel_state` on the way.
    fn has_same_rules(&self) -> Result<bool> {
        if self.read_schema_version()? != self.schema_version.get() {
            return Ok(false);
        }
        let Some(former) = self.catalog.get() else { return Ok(true) };
        self.read_state()?;
        Ok(self.catalog.get().is_some_and(|state| {
            state.revision == former.revision && state.format == former.format
        }))
    }

    fn read_schema_version(&self) -> Result<i64> {
        Ok(self.engine.sqlite.value("pragma main.schema_version", &[])?.as_integer().unwrap_or(0))
    }

    fn read_schema_digest(&self) -> Result<()> {
        if self.is_shared() && self.catalog.get().is_some() {
            self.schema_digest.set(schema_digest(&self.engine.sqlite)?);
        }
        Ok(())
    }

    fn read_state(&self) -> Result<()> {
        if let Some(state) = self.catalog.get() {
            self.catalog.set(Some(self.engine.store().state(state.format)?));
        }
        Ok(())
    }

    fn restore_clock(&self, time: &Timekeeper) {
        let state = self.catalog.get().unwrap_or_default();
        time.restore_clock(state.clock, state.manual_clock);
        self.engine.retry_at.set(state.retry_at);
    }

    /// Takes the file's schema and catalog, as they are now, to be those in memory. Every rule must
    /// be compiled.
    pub fn note_edit(&self, time: &Timekeeper) -> Result<()> {
        if self.catalog_edited.get() {
            self.schema_version.set(self.read_schema_version()?);
            return Ok(());
        }
        self.may_need_triggers.set(true);
        self.engine.cx.state_store.discard_unclaimed(|_| true)?;
        self.reseal()?;
        self.restore_clock(time);
        Ok(())
    }

    /// Creates the catalog if there is none.
    pub fn require_catalog(&self, rules: &Rules, time: &Timekeeper) -> Result<()> {
        if self.catalog.get().is_none() {
            self.engine.change_catalog();
            self.engine.store().migrate()?;
            rules.note_current_catalog();
            self.catalog.set(Some(State { format: FORMAT, ..State::default() }));
            self.engine.cx.state_store.reset(StoreStatus::Empty);
            self.note_edit(time)?;
        }
        Ok(())
    }

    /// Says that the caller is about to write to the catalog.
    pub fn note_catalog_edit(&self) {
        self.engine.change_catalog();
        self.catalog_edited.set(true);
    }

    pub fn is_catalog_edited(&self) -> bool {
        self.catalog_edited.get()
    }

    pub fn read_catalog_edits(&self) {
        if self.catalog_edited.take() {
            self.forget_rules();
        }
    }

    /// Our own commit moves the data version, and is no news.
    pub fn committed(&self) {
        self.versions.borrow_mut().committed();
        if self.synced.get() && self.is_shared() {
            self.data_version.set(self.engine.sqlite.data_version());
        }
    }

    pub fn end_transaction(&self) {
        self.synced.set(false);
        self.may_need_triggers.set(false);
        self.versions.borrow_mut().end_transaction();
        self.engine.cx.state_store.end_transaction();
        self.read_catalog_edits();
    }
}
