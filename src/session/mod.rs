//! The statement and transaction state machine.
//!
//! A [`Session`] is one connection at work. It owns no statement of the caller's: it is handed
//! something that can [`Step`] one, and decides what must happen around it. For
//! `update emp set sal = 2 * sal`:
//!
//! 1. [`analysis`] has the statement prepared, and learns from SQLite's authorizer that it writes `emp`.
//! 2. [`strategy`] sees that rules watch `emp`, and so chooses a transition.
//! 3. [`txn`] begins a [`StatementTxn`](txn::StatementTxn): it takes the write lock, has [`mod@file`]
//!    catch up with other connections, [`external`](crate::external) with other programs and
//!    [`time`] with the clock, and prepares an [`Undo`](undo::Undo).
//! 4. [`mod@write`] steps the statement, runs the rules, and commits or undoes it all.
//!
//! The caller's own `begin` and `commit` go to [`control`], schema changes to [`mod@schema_change`], and
//! our statements that are not about rows to [`directive`].
//!
//! What always holds:
//!
//! - Rules run only under the write lock, on the rules and rows that the file has then.
//! - When SQLite rolls back to some point, what we hold in memory goes back to its [`Mark`](undo::Mark).
//! - The choice of strategy is not trusted. A write that gets past its rules is rolled back, by
//!   [`Session::recover`] or by the commit hook.

mod analysis;
mod authorize;
mod callbacks;
mod catch_up;
mod constraints;
mod control;
mod define;
mod diagnose;
mod directive;
mod dry_run;
mod file;
#[cfg(feature = "drivers")]
mod guest;
mod live;
mod quiet;
mod reads;
mod replace;
mod rules_file;
mod run;
mod schema_change;
mod stale_schema;
mod state;
mod statement;
mod strategy;
mod subscriptions;
#[cfg(test)]
mod tests;
mod time;
mod translate;
mod txn;
mod undo;
mod wait;
mod waiting;
mod write;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

pub use analysis::{Analysis, Kind};
pub use callbacks::{Callbacks, Failure, ListenerId};
pub use reads::ViewReads;
pub use rules_file::SyncMode;
pub use run::Step;
use rusqlite::Connection;
#[cfg(feature = "drivers")]
pub use statement::Cursor;
pub use statement::{Compiled, result_column};
pub use translate::carrier_sql;
#[cfg(feature = "drivers")]
pub use write::OpenTransition;

use crate::engine::Engine;
use crate::error::Result;
use crate::external::register_guard_function;
use crate::live::LiveQueries;
use crate::rules::Rules;
use crate::sqlite::{Hooks, Opener, Sqlite};
use crate::timekeeper::Timekeeper;
use file::FileState;
use state::TransactionState;

pub struct Session {
    pub engine: Rc<Engine>,
    pub rules: Rules,
    pub callbacks: Callbacks,
    time: Rc<Timekeeper>,
    hooks: Hooks,
    file: FileState,
    state: TransactionState,
    waiting_state: waiting::WaitingState,
    reported: wait::Reported,
    live: OnceCell<Box<LiveQueries>>,
    defers_delivery: Cell<bool>,
    owes_delivery: Cell<bool>,
}

/// Whether other connections can reach a database.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Private,
    Shared,
}

impl Session {
    /// Takes over a connection's hooks. Nothing is read from the file yet.
    pub fn new(connection: Connection, opener: Opener, sharing: Sharing) -> Result<Self> {
        let engine = Rc::new(Engine::new(
            Rc::new(Sqlite::new(connection, opener)?),
            sharing == Sharing::Shared,
        ));
        register_guard_function(&engine.sqlite)?;
        let time = Rc::new(Timekeeper::new(Rc::clone(&engine))?);
        Ok(Self {
            hooks: Hooks::install(Rc::clone(engine.sqlite.connection()), engine.cx.capture.clone()),
            rules: Rules::new(Rc::clone(&engine), Rc::clone(&time)),
            callbacks: Callbacks::default(),
            file: FileState::new(Rc::clone(&engine), sharing),
            state: TransactionState::default(),
            waiting_state: waiting::WaitingState::default(),
            reported: wait::Reported::default(),
            live: OnceCell::new(),
            defers_delivery: Cell::new(false),
            owes_delivery: Cell::new(false),
            engine,
            time,
        })
    }

    /// Has the rules read again when they are next needed, as when a function or a collation changes.
    pub fn forget_rules(&self) {
        self.file.forget_rules();
    }

    #[inline]
    fn sqlite(&self) -> &Sqlite {
        &self.engine.sqlite
    }
}
