//! The transition within which `seam/changeset.c` applies a changeset.

use std::ffi::c_int;

use super::callbacks::Turn;
use super::handle::Handle;
use super::handles::Locked;
use crate::error::Result;
use crate::sqlite::ffi;

/// Opens a transition for a changeset, and says whether it has. It does not in a file without rules,
/// or where the changes must join some work that is under way.
pub fn begin(connection: &Locked) -> Result<bool> {
    let is_amid_work = connection.is_in_session()
        || connection.db.is_writing()
        || connection.transition.borrow().is_some();
    if is_amid_work || connection.seems_plain() {
        return Ok(false);
    }
    let inspection = connection.enter_session(Turn::Inspection);
    if connection.session.lacks_rules()? {
        return Ok(false);
    }
    drop(inspection);
    Handle::over(connection).begin_transition()?;
    connection.applies_changeset.set(true);
    Ok(true)
}

/// Runs the rules on the changeset if applying it gave `SQLITE_OK`, and otherwise undoes it. Gives
/// the outcome's result code.
pub fn end(connection: &Locked, code: c_int) -> c_int {
    connection.applies_changeset.set(false);
    let handle = Handle::over(connection);
    if code == ffi::SQLITE_OK {
        return handle.commit_transition().map_or_else(|error| connection.report(error), |()| code);
    }
    let failure = connection.db.last_failure();
    // It fails only if a conflict handler has ended the transition already.
    drop(handle.rollback_transition());
    connection.db.report(&failure);
    code
}
