//! `raise(…)` in a row rule. SQLite allows the real one only in a trigger.

use std::cell::RefCell;
use std::rc::Rc;

use rusqlite::Connection;

use super::raw::create_local_function;
use crate::error::Result;
use crate::syntax::RAISE_FUNCTION;
use crate::value::{Datum, DatumRef};

/// Why a statement was stopped.
pub enum Raised {
    Abort(Datum),
    Ignore,
}

pub fn register(connection: &Rc<Connection>, raised: &Rc<RefCell<Option<Raised>>>) -> Result<()> {
    for arguments in [0, 1] {
        let raised = Rc::clone(raised);
        create_local_function(connection, RAISE_FUNCTION, arguments, move |call| {
            let message = (!call.is_empty()).then(|| DatumRef::from(call.get_raw(0)).owned());
            raised.replace(Some(message.map_or(Raised::Ignore, Raised::Abort)));
            Err::<bool, _>(rusqlite::Error::UserFunctionError("raise() was called".into()))
        })?;
    }
    Ok(())
}
