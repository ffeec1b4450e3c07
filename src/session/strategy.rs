//! Decides how a write runs. Everything here comes from what SQLite's authorizer reported.

use crate::catalog::is_catalog_table;
use crate::sqlite::Effects;
use crate::transition::Capture;

/// What a statement's writes mean for rules, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// It writes nothing in the main database.
    Elsewhere,
    /// It writes our own tables, and none of the user's.
    Catalog,
    Unwatched,
    /// Of watched tables it only updates columns that no rule can notice.
    Unread,
    /// It may wake a rule.
    Watched,
}

/// What decides a statement's strategy, for as long as the schema and the rules stay the same.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    pub reach: Reach,
    /// Whether it edits our own tables, whatever else it does.
    pub edits_catalog: bool,
    /// Whether it is several statements, which SQLite would not undo together.
    pub is_block: bool,
    /// Whether SQLite runs it with no code but its own, and would not report its deletes anyway.
    pub is_self_contained: bool,
    /// Whether it may wake a rule that is not compiled yet.
    pub is_premature: bool,
}

/// How far the connection has got before a write.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    /// Another connection may have changed the rules, or a deadline may have passed.
    Unsure,
    Current,
    /// As `Current`, but every change to a watched table is to be traced.
    Traced,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strategy {
    /// No lock on the main database. SQLite's authorizer stops it if that turns out wrong.
    Elsewhere,
    /// Lock the file, catch up, and choose again.
    SyncFirst,
    /// As SQLite would run it, with no pre-update hook.
    Bare,
    /// As SQLite would run it. The hook only makes sure that no watched row changes.
    Unwatched,
    /// Made undoable, its changes captured, and the rules run after it.
    Transition,
}

impl Footprint {
    pub fn of(effects: &Effects, statements: usize, capture: &Capture) -> Self {
        // Never by the kind of operation alone: a `replace` that deletes is reported as an insert.
        let is_unread = |table: &String| {
            let mut updated = effects.updated.iter().filter(|updated| updated.table == *table);
            !effects.resized.contains(table)
                && updated.all(|updated| capture.ignores_update(table, &updated.column))
        };
        let reach = |table: &String| match table {
            _ if is_catalog_table(table) => Reach::Catalog,
            _ if !capture.cares_about(table) => Reach::Unwatched,
            _ if is_unread(table) => Reach::Unread,
            _ => Reach::Watched,
        };
        Self {
            reach: effects.written.iter().map(reach).max().unwrap_or(Reach::Elsewhere),
            edits_catalog: effects
                .written
                .iter()
                .chain(&effects.redefined)
                .any(|table| is_catalog_table(table)),
            is_premature: effects.written.iter().any(|table| capture.has_uninstalled_for(table)),
            is_block: statements > 1,
            is_self_contained: !effects.calls_functions && !effects.deletes,
        }
    }

    #[inline]
    pub fn strategy(self, standing: Standing) -> Strategy {
        match self.reach {
            Reach::Elsewhere => Strategy::Elsewhere,
            _ if standing == Standing::Unsure => Strategy::SyncFirst,
            Reach::Watched => Strategy::Transition,
            Reach::Unread if standing == Standing::Traced => Strategy::Transition,
            _ if self.is_block || self.edits_catalog => Strategy::Transition,
            _ if self.is_self_contained => Strategy::Bare,
            _ => Strategy::Unwatched,
        }
    }
}
