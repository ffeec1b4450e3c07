//! `raise(…)` in a row rule. SQLite allows the real one only in a trigger.

use std::cell::RefCell;
use std::rc::Rc;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use super::Confined;
use crate::error::Result;
use crate::syntax::RAISE_FUNCTION;
use crate::value::{Datum, DatumRef};

/// Why a statement was stopped.
pub enum Raised {
    Abort(Datum),
    Ignore,
}

pub fn register(connection: &Connection, raised: &Rc<RefCell<Option<Raised>>>) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    for arguments in [0, 1] {
        let raised = Confined(Rc::clone(raised));
        connection.create_scalar_function(RAISE_FUNCTION, arguments, flags, move |call| {
            let message = (!call.is_empty()).then(|| DatumRef::from(call.get_raw(0)).owned());
            raised.replace(Some(message.map_or(Raised::Ignore, Raised::Abort)));
            Err::<bool, _>(rusqlite::Error::UserFunctionError("raise() was called".into()))
        })?;
    }
    Ok(())
}
