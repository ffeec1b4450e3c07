//! Asks about the schema that SQLite has in memory. The bundled build answers with no lock and no
//! statement, by `in_place.c`.

use super::super::Sqlite;
use crate::error::Result;

/// Tells one state of the main database's schema from the next.
#[derive(Clone, Copy, PartialEq)]
pub struct SchemaStamp(u64);

#[cfg(feature = "bundled")]
mod bundled {
    use std::ffi::{CStr, CString, c_char, c_int};

    use super::super::{ffi, handle};
    use super::{Result, SchemaStamp, Sqlite};

    unsafe extern "C" {
        fn ariel_internal_schema_version(db: *mut ffi::sqlite3) -> u64;
        fn ariel_internal_has_trigger(db: *mut ffi::sqlite3, name: *const c_char) -> c_int;
        fn ariel_internal_may_fire_triggers(db: *mut ffi::sqlite3, table: *const c_char) -> c_int;
    }

    impl Sqlite {
        #[inline]
        pub fn schema_stamp(&self) -> Result<SchemaStamp> {
            // SAFETY: the connection is open.
            Ok(SchemaStamp(unsafe { ariel_internal_schema_version(handle(self.connection())) }))
        }

        /// In the main database.
        pub fn has_trigger(&self, name: &str) -> Result<bool> {
            // SQLite parses no trigger of a read-only database.
            if self.connection().is_readonly(rusqlite::MAIN_DB)? {
                return self.lists_trigger(name);
            }
            let name = CString::new(name).map_err(rusqlite::Error::NulError)?;
            // SAFETY: the connection is open, and the name is only read.
            Ok(unsafe { ariel_internal_has_trigger(handle(self.connection()), name.as_ptr()) } != 0)
        }

        /// Whether a write to a table of the main database may fire a trigger that is not ours.
        pub fn may_fire_triggers(&self, table: &CStr) -> bool {
            let db = handle(self.connection());
            // SAFETY: the connection is open, and the name is only read.
            unsafe { ariel_internal_may_fire_triggers(db, table.as_ptr()) != 0 }
        }
    }
}

#[cfg(not(feature = "bundled"))]
impl Sqlite {
    pub fn schema_stamp(&self) -> Result<SchemaStamp> {
        let version = self.value("pragma main.schema_version", &[])?;
        Ok(SchemaStamp(version.as_integer().unwrap_or(0) as u64))
    }

    /// In the main database.
    pub fn has_trigger(&self, name: &str) -> Result<bool> {
        self.lists_trigger(name)
    }

    /// Only the bundled build can rule that out cheaply.
    pub fn may_fire_triggers(&self, _table: &std::ffi::CStr) -> bool {
        true
    }
}

impl Sqlite {
    /// In the main database, whose schema a statement of this transaction must have read.
    pub fn has_table(&self, name: &str) -> Result<bool> {
        Ok(self.connection().table_exists(Some("main"), name)?)
    }

    fn lists_trigger(&self, name: &str) -> Result<bool> {
        let select =
            "select 1 from main.sqlite_schema where type = 'trigger' and name = ?1 collate nocase";
        Ok(!self.value(select, &[crate::value::DatumRef::str(name)])?.is_null())
    }
}
