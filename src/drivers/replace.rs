//! Replacing a whole database through SQLite's C API.

use super::callbacks::Turn;
use super::connection::Connection;
use crate::error::{Error, Result};

impl Connection {
    /// As [`Session::admit_replacement`](crate::session::Session::admit_replacement).
    pub fn admit_replacement(&self, source: Option<&Self>) -> Result<()> {
        if self.is_in_session() || self.transition.borrow().is_some() {
            return Err(Error::refused("a database cannot be replaced while a write is under way"));
        }
        let _session = self.enter_session(Turn::Inspection);
        let _source = source.map(|source| source.enter_session(Turn::Inspection));
        self.session.admit_replacement(source.map(|source| &*source.session))
    }
}
