//! Keeps what we hold in memory true to the file, which other connections may change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::Sharing;
use super::versions::Versions;
use crate::catalog::{ChangeLog, FORMAT, Guard, Outline, Schema, State, TableId};
use crate::engine::Engine;
use crate::error::Result;
use crate::network::Network;
use crate::rules::{Haste, Rules};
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
    haste: Cell<Haste>,
    versions: RefCell<Versions>,
    arrears: RefCell<Option<Arrears>>,
    /// Whether some maintained table could not be mended, which the next transaction tries again.
    has_failures: Cell<bool>,
    /// Whether this transaction may have changed which triggers the file needs.
    is_unfitted: Cell<bool>,
}

/// What others have done to the file that the rules have yet to catch up with.
#[derive(Default)]
pub struct Arrears {
    /// If not, its triggers may have been missing, and any table may have changed.
    pub is_sealed: bool,
    /// The tables that have changed in some unknown way.
    pub marked: Vec<TableId>,
    /// Those whose changes are in the log.
    pub logged: Vec<String>,
    /// The log is read again for each attempt, and this is to be said once.
    pub has_reported_bad_time: bool,
}

impl Arrears {
    pub fn is_stale(&self, table: TableId) -> bool {
        !self.is_sealed || self.marked.contains(&table)
    }

    /// Takes the logged changes for unknown ones.
    pub fn stop_following(&mut self, schema: &Schema) {
        self.marked.extend(self.logged.drain(..).map(|table| schema.id(&table)));
    }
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
            haste: Cell::new(Haste::WhenNeeded),
            versions: RefCell::default(),
            arrears: RefCell::default(),
            has_failures: Cell::new(false),
            is_unfitted: Cell::new(false),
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

    #[cfg(feature = "drivers")]
    #[inline]
    pub fn has_catalog(&self) -> bool {
        self.catalog.get().is_some()
    }

    #[inline]
    pub fn has_arrears(&self) -> bool {
        self.arrears.borrow().is_some()
    }

    pub fn has_logged_changes(&self) -> bool {
        self.arrears.borrow().as_ref().is_some_and(|arrears| !arrears.logged.is_empty())
    }

    pub fn take_arrears(&self) -> Option<Arrears> {
        self.arrears.take()
    }

    /// A temporary trigger may take an action's writes to any table.
    pub fn stop_compiling_lazily(&self, rules: &Rules) {
        self.haste.set(Haste::AllNow);
        if rules.has_dormant() {
            self.forget_rules();
        }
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
                self.restore_clock(time);
                self.survey()?;
                self.loaded.set(true);
            }
        } else if self.loaded.get() && !self.clock_is_sure.get() && time.keeps_time() {
            self.read_state()?;
            self.restore_clock(time);
        }
        if !self.loaded.get() {
            self.load(rules, time)?;
        }
        self.data_version.set(data_version);
        self.clock_is_sure.set(true);
        self.synced.set(true);
        Ok(())
    }

    fn load(&self, rules: &Rules, time: &Timekeeper) -> Result<()> {
        self.engine.drop_caches();
        let outline = Outline::read(&self.engine.sqlite)?;
        self.read_catalog(&outline)?;
        self.schema_version.set(self.read_schema_version()?);
        if !self.catalog_edited.get() {
            self.restore_clock(time);
        }
        // Rows that this transaction has written may be waiting for deferred rules.
        rules.load(outline, if self.synced.get() { Haste::AllNow } else { self.haste.get() })?;
        self.versions.take();
        if let Some(state) = self.catalog.get()
            && state.format == FORMAT
            && !self.catalog_edited.get()
        {
            self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)?;
        }
        self.find_arrears()?;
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
            self.catalog.set(Some(state));
        } else {
            self.catalog.set(Some(State { format: store.format()?, ..State::default() }));
            if !is_edited {
                self.read_state()?;
            }
        }
        Ok(())
    }

    /// Reads the state too, if so.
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

    /// After someone else's commit: finds what they changed, and drops the caches that follow from it.
    fn survey(&self) -> Result<()> {
        // Only a change to the schema can give the first table a version.
        if !self.versions.borrow().is_empty() {
            self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)?;
        }
        self.find_arrears()?;
        let mut versions = self.versions.borrow_mut();
        let arrears = self.arrears.borrow();
        for table in arrears.iter().flat_map(|arrears| &arrears.logged) {
            versions.distrust(self.engine.schema.id(table));
        }
        let is_sealed = arrears.as_ref().is_none_or(|arrears| arrears.is_sealed);
        for network in self.engine.cycle.networks() {
            network.drop_caches_of(|table| !is_sealed || !versions.is_trusted(table));
        }
        Ok(())
    }

    fn find_arrears(&self) -> Result<()> {
        self.arrears.take();
        self.engine.cx.shelves.reset(false);
        let Some(state) = self.catalog.get().filter(|_| !self.catalog_edited.get()) else {
            return Ok(());
        };
        let is_sealed = state.format == FORMAT && state.seal == self.seal(state);
        let marked: Vec<_> = self.versions.borrow().marked().collect();
        let mut logged = Vec::new();
        if state.guard == Guard::Follow {
            logged = ChangeLog(&self.engine.sqlite)
                .tables(is_sealed && self.is_shared() && !self.is_unfitted.get())?;
        }
        if is_sealed && marked.is_empty() && logged.is_empty() {
            self.engine.cx.shelves.reset(self.is_shared());
        } else {
            self.arrears.replace(Some(Arrears { is_sealed, marked, logged, ..Arrears::default() }));
        }
        Ok(())
    }

    /// What the seal should be. A database that no one shares lacks the triggers that it vouches for.
    fn seal(&self, state: State) -> Option<i64> {
        self.is_shared().then(|| state.revision.wrapping_add(self.schema_version.get()))
    }

    /// Vouches for the schema and the rules as they are now.
    fn reseal(&self) -> Result<()> {
        self.schema_version.set(self.read_schema_version()?);
        self.read_state()?;
        match self.catalog.get() {
            Some(state) if state.seal != self.seal(state) => {
                self.engine.store().set_seal(self.seal(state))
            }
            _ => Ok(()),
        }
    }

    /// Brings the catalog up to date, and the shelves into use.
    pub fn prepare_for_arrears(&self, arrears: &Arrears) -> Result<()> {
        if let Some(state) = self.catalog.get()
            && state.format < FORMAT
        {
            self.engine.store().migrate()?;
            self.catalog.set(Some(State { format: FORMAT, ..state }));
        }
        self.is_unfitted.update(|unfitted| unfitted || !arrears.is_sealed);
        self.engine.store().renew_versions(!arrears.is_sealed)?;
        // No rule of ours may come to hear these changes, and other connections must learn of them.
        for table in &arrears.logged {
            self.engine.store().renew_version(table)?;
        }
        self.engine.cx.shelves.reset(self.is_shared());
        self.reseal()
    }

    /// Leaves marks on the maintained tables that could not be mended: those that `failed`, which we
    /// try again, and those whose rules are `broken` here.
    pub fn note_arrears_made_up(&self, failed: &[String], broken: &[String]) -> Result<()> {
        for table in failed.iter().chain(broken) {
            self.engine.store().set_version(table, None)?;
        }
        self.has_failures.set(!failed.is_empty());
        self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)
    }

    fn read_schema_version(&self) -> Result<i64> {
        Ok(self.engine.sqlite.value("pragma main.schema_version", &[])?.as_integer().unwrap_or(0))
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
    }

    /// Takes the file's schema and catalog, as they are now, to be those in memory. Every rule must
    /// be compiled.
    pub fn note_edit(&self, time: &Timekeeper) -> Result<()> {
        if self.catalog_edited.get() {
            self.schema_version.set(self.read_schema_version()?);
            return Ok(());
        }
        self.is_unfitted.set(true);
        self.engine.cx.shelves.discard_unclaimed(|_| true)?;
        self.reseal()?;
        self.restore_clock(time);
        Ok(())
    }

    /// Creates the catalog if there is none.
    pub fn require_catalog(&self, time: &Timekeeper) -> Result<()> {
        if self.catalog.get().is_none() {
            self.engine.change_catalog();
            self.engine.store().migrate()?;
            self.catalog.set(Some(State { format: FORMAT, ..State::default() }));
            self.engine.cx.shelves.reset(self.is_shared());
            self.note_edit(time)?;
        }
        Ok(())
    }

    /// Leaves in the file what other connections and programs will need.
    #[inline]
    pub fn prepare_to_commit(&self, rules: &Rules) -> Result<()> {
        let is_ours = self.synced.get() && (self.is_shared() || self.is_unfitted.get());
        match self.catalog.get() {
            Some(state) if is_ours && self.engine.sqlite.holds_write_lock() => {
                self.share(rules, state)
            }
            _ => Ok(()),
        }
    }

    fn share(&self, rules: &Rules, state: State) -> Result<()> {
        let Engine { sqlite, schema, cx, .. } = &*self.engine;
        let store = self.engine.store();
        // The catalog may be half there, or the rules were read again since our last write and found
        // more to catch up with. Either way, the next write makes sure of everything.
        let changed = cx.capture.changed_tables();
        let has_written = self.is_unfitted.get() || !changed.is_empty();
        if self.catalog_edited.get()
            || (self.has_arrears() && has_written && state.format == FORMAT)
        {
            return store
                .set_seal(None)
                .or_else(|error| if error.is_transient() { Err(error) } else { Ok(()) });
        } else if self.has_arrears() {
            return Ok(());
        }
        self.engine.cycle.networks().into_iter().try_for_each(Network::settle_shelves)?;
        if !changed.is_empty() && !self.versions.borrow().is_empty() {
            cx.shelves.discard_unclaimed(|table| changed.contains(&schema.id(table)))?;
        }
        let indexes = if self.is_shared() { cx.wanted_indexes.take() } else { Vec::new() };
        let is_untracked = |table: &String| !self.versions.borrow().is_tracked(schema.id(table));
        if self.is_unfitted.get()
            || !indexes.is_empty()
            || (cx.shelves.is_edited() && cx.shelves.tables()?.iter().any(is_untracked))
        {
            self.engine.change_catalog();
            rules.compile_all().inspect_err(|_| self.forget_rules())?;
            for index in &indexes {
                if schema.main_table(&index.table.name)?.is_some_and(|table| table == index.table) {
                    index.create(sqlite)?;
                }
            }
            rules.fit_triggers(state.guard, self.is_shared())?;
            self.reseal()?;
            self.versions.borrow_mut().read(store, schema)?;
            // Joins are planned afresh, for the new indexes.
            self.loaded.update(|loaded| loaded && indexes.is_empty());
        }
        self.versions.borrow_mut().write(store, &changed)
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
        self.versions.borrow_mut().committed();
        if self.synced.get() && self.is_shared() {
            self.data_version.set(self.engine.sqlite.data_version());
        }
    }

    pub fn end_transaction(&self) {
        self.synced.set(false);
        self.is_unfitted.set(false);
        self.versions.borrow_mut().end_transaction();
        self.engine.cx.shelves.end_transaction();
        self.engine.cx.wanted_indexes.borrow_mut().clear();
        if self.has_failures.take() {
            let marked = self.versions.borrow().marked().collect();
            self.arrears.replace(Some(Arrears { is_sealed: true, marked, ..Arrears::default() }));
        }
        self.read_catalog_edits();
    }
}
