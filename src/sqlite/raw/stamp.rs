//! Which committed state of the main database a connection is at, by `connection.c`.

use super::super::Sqlite;

/// Tells one committed state from the next, alike on every connection and whoever commits.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp(pub [u8; 12]);

#[cfg(feature = "bundled")]
mod bundled {
    use std::ffi::c_int;

    use super::super::{ffi, handle};
    use super::{Sqlite, Stamp};

    unsafe extern "C" {
        fn ariel_internal_stamp(db: *mut ffi::sqlite3, stamp: *mut [u32; 3]) -> c_int;
        fn ariel_internal_has_written(db: *mut ffi::sqlite3) -> c_int;
    }

    impl Sqlite {
        /// That of the state last read or committed. It means nothing while [`Self::has_written`].
        pub fn stamp(&self) -> Option<Stamp> {
            let mut words = [0; 3];
            // SAFETY: the connection is open, and three words are written.
            let is_known =
                unsafe { ariel_internal_stamp(handle(self.connection()), &raw mut words) };
            let bytes = words.map(u32::to_le_bytes).as_flattened().try_into().ok()?;
            (is_known != 0).then_some(Stamp(bytes))
        }

        /// Whether the transaction has written the main database, behind the session's back too.
        pub fn has_written(&self) -> bool {
            // SAFETY: the connection is open.
            unsafe { ariel_internal_has_written(handle(self.connection())) != 0 }
        }
    }
}

#[cfg(not(feature = "bundled"))]
impl Sqlite {
    pub fn stamp(&self) -> Option<Stamp> {
        None
    }

    /// Only a driver can write behind the session's back, and drivers need the bundled build.
    pub fn has_written(&self) -> bool {
        false
    }
}
