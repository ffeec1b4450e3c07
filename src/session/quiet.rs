//! Transitions that fire no rule's action, as emptying a database between tests needs.
//!
//! What must be true stays true: maintained tables follow, and standing checks may abort. Other
//! rules never hear of the changes, then or later.

use super::Session;
use super::state::Phase;
use super::txn::Intent;
use crate::cycle::Allowed;
use crate::error::Result;

impl Session {
    /// Runs the writes that `body` makes as one quiet transition. Deferred rules first run on the
    /// transaction's earlier changes, which they would otherwise lose.
    pub fn quiet_transition(&self, body: impl FnOnce() -> Result<()>) -> Result<()> {
        const QUIET: Allowed = Allowed::StandingChecksAndMaintenance;
        self.forget_interrupt();
        let mut txn = self.begin(Intent::Write)?;
        txn.open_transition()?;
        self.run_deferred_rules(Allowed::All)?;
        let rows_before = self.engine.capture().tally().all;
        let collecting = self.state.enter(Phase::Collecting);
        body()?;
        drop(collecting);
        self.run_rules(rows_before, QUIET)?;
        self.run_deferred_rules(QUIET)?;
        txn.commit()
    }
}
