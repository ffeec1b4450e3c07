//! The SQL functions that carry a value's subtype, such as JSON's, through our own evaluation.
//!
//! A subtype is lost when a value leaves SQLite. So text that has one is *boxed* as a tagged blob
//! on its way out, and unboxed as the argument of the function that may look at it.

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags, SqlFnOutput, SubType};
use rusqlite::types::{self, ValueRef};

use crate::error::Result;
use crate::value::{Datum, DatumRef, Scalar, as_numeral};

/// Boxes its first argument. If a second is given, text that spells a number is left as it is, for
/// a column's affinity to convert.
pub const BOX_FUNCTION: &str = "ariel_box";
/// Gives a copy of its argument, unboxed. `sqlite3_value_frombind` is false of the copy.
pub const VALUE_FUNCTION: &str = "ariel_value";

/// A byte for the subtype follows, and then the text.
const TAG: &[u8] = b"\0ariel subtype\0";

struct Output {
    value: Datum,
    subtype: SubType,
}

impl SqlFnOutput for Output {
    #[cfg(not(rusqlite_0_43))]
    fn to_sql(&self, result: types::Assign) -> rusqlite::Result<SubType> {
        types::ToSql::to_sql(&self.value.view(), result).map(|()| self.subtype)
    }

    #[cfg(rusqlite_0_43)]
    fn to_sql(&self) -> rusqlite::Result<(types::ToSqlOutput<'_>, SubType)> {
        Ok((types::ToSqlOutput::Borrowed(self.value.view().to_value_ref()), self.subtype))
    }
}

pub fn register(connection: &Connection) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_INNOCUOUS
        | FunctionFlags::SQLITE_SUBTYPE
        | FunctionFlags::SQLITE_RESULT_SUBTYPE;
    for arguments in [1, 2] {
        connection
            .create_scalar_function(BOX_FUNCTION, arguments, flags, |call| Ok(boxed(call)))?;
    }
    connection.create_scalar_function(VALUE_FUNCTION, 1, flags, |call| Ok(unboxed(call)))?;
    Ok(())
}

fn boxed(call: &Context<'_>) -> Output {
    let subtype = call.get_subtype(0) as u8;
    let value = match call.get_raw(0) {
        ValueRef::Text(text) if subtype != 0 && (call.len() == 1 || as_numeral(text).is_none()) => {
            DatumRef::Blob(&[TAG, &[subtype], text].concat()).owned()
        }
        other => DatumRef::from(other).owned(),
    };
    Output { value, subtype: None }
}

fn unboxed(call: &Context<'_>) -> Output {
    let value = DatumRef::from(call.get_raw(0));
    if let Scalar::Blob(blob) = value
        && let Some([subtype, text @ ..]) = blob.strip_prefix(TAG)
    {
        return Output { value: DatumRef::Text(text).owned(), subtype: Some((*subtype).into()) };
    }
    let subtype = Some(call.get_subtype(0)).filter(|subtype| *subtype != 0);
    Output { value: value.owned(), subtype }
}
