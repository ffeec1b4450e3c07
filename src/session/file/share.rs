//! Leaves in the file what other connections and programs will need: the seal, the triggers, the
//! nodes' state and the tables' versions.

use xxhash_rust::xxh3::xxh3_64;

use super::FileState;
use crate::catalog::{FORMAT, State};
use crate::engine::Engine;
use crate::error::Result;
use crate::external::{Intact, SchemaSummary};
use crate::network::Network;
use crate::rules::Rules;

impl FileState {
    /// What the seal should be. A database that no one shares lacks the triggers that it vouches for.
    pub(super) fn seal(&self, state: State) -> Option<i64> {
        self.seal_of(self.schema_digest.get(), self.schema_version.get(), state)
    }

    fn seal_of(&self, digest: u64, version: i64, state: State) -> Option<i64> {
        let parts = [digest as i64, version, state.revision];
        self.is_shared().then(|| xxh3_64(parts.map(i64::to_le_bytes).as_flattened()) as i64)
    }

    fn schema_summary(&self) -> Result<SchemaSummary> {
        SchemaSummary::read(
            &self.engine.sqlite,
            self.schema_version.get(),
            self.schema_digest.get(),
        )
    }

    /// What another program's change to the schema has left as it was, if the seal was whole until then.
    pub(super) fn intact(&self, state: State) -> Result<Intact> {
        if state.format < FORMAT || !state.names_checked || !self.is_shared() {
            return Ok(Intact::default());
        }
        let sealed = self.engine.cx.state_store.sealed_schema()?;
        let Some(sealed) = sealed.as_ref().and_then(SchemaSummary::unpack) else {
            return Ok(Intact::default());
        };
        let seal = self.seal_of(sealed.digest, sealed.version, state);
        let intact = self.schema_summary()?.intact_since(&sealed);
        // A vacuum, like a restored dump, may renumber the state's row.
        let was_whole =
            state.seal == seal || (intact.is_vacuumed && state.seal == seal.map(|it| !it));
        Ok(if was_whole { intact } else { Intact::default() })
    }

    /// Vouches for the schema and the rules as they are now.
    pub(super) fn reseal(&self) -> Result<()> {
        let version = self.read_schema_version()?;
        let has_moved = self.schema_version.replace(version) != version;
        if has_moved {
            self.read_schema_digest()?;
        }
        self.read_state()?;
        match self.catalog.get() {
            Some(state) if state.seal != self.seal(state) => {
                if self.is_shared() && (has_moved || self.may_lack_summary.take()) {
                    self.engine.cx.state_store.set_sealed_schema(&self.schema_summary()?.pack())?;
                }
                self.engine.store().set_seal(self.seal(state))
            }
            _ => Ok(()),
        }
    }

    /// After `vacuum`, which may renumber rows, and then moves the schema version. That breaks a
    /// file's seal, and this does the same where there is none to break.
    pub fn note_vacuum(&self) -> Result<()> {
        let has_catalog = self.catalog.get().is_some_and(|state| state.format == FORMAT);
        if has_catalog
            && !self.is_shared()
            && self.read_schema_version()? != self.schema_version.get()
        {
            self.engine.store().set_seal(Some(0))?;
        }
        Ok(())
    }

    #[inline]
    pub fn prepare_to_commit(&self, rules: &Rules) -> Result<()> {
        let is_ours = self.synced.get() && (self.is_shared() || self.may_need_triggers.get());
        match self.catalog.get() {
            Some(state) if is_ours && self.engine.sqlite.holds_write_lock() => {
                self.share(rules, state)
            }
            _ => Ok(()),
        }
    }

    fn share(&self, rules: &Rules, state: State) -> Result<()> {
        let Engine { schema, cx, .. } = &*self.engine;
        let store = self.engine.store();
        // The catalog may be half there, or the rules were read again since our last write and found
        // more to catch up with. Either way, the next write makes sure of everything.
        let changed = cx.capture.changed_tables();
        let has_written = self.may_need_triggers.get() || !changed.is_empty();
        if self.catalog_edited.get()
            || (self.has_external_changes() && has_written && state.format == FORMAT)
        {
            return store
                .set_seal(None)
                .or_else(|error| if error.is_transient() { Err(error) } else { Ok(()) });
        } else if self.has_external_changes() {
            return Ok(());
        }
        self.engine.cycle.networks().into_iter().try_for_each(Network::flush_state)?;
        if !changed.is_empty() && !cx.state_store.is_known_empty() {
            cx.state_store.discard_unclaimed(|table| changed.contains(&table))?;
        }
        if self.may_need_triggers.get() {
            self.engine.change_catalog();
            rules.install_all().inspect_err(|_| self.forget_rules())?;
            rules.fit_triggers(state.guard, self.is_shared())?;
            self.reseal()?;
            self.versions.borrow_mut().read(store, schema)?;
        }
        let doubled = cx.capture.take_doubled();
        if self.may_need_triggers.get() || !doubled.is_empty() {
            rules.prime_rules_of(&doubled);
            rules.prime()?;
        }
        self.versions.borrow_mut().write(store, &changed)
    }
}
