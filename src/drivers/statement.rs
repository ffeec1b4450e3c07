//! The application's statements that are more than queries.
//!
//! The session runs one to its end at its first step. Its rows, if any, are then shown one by one
//! through a statement that only selects its parameters.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{CStr, CString, c_int};
use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::callbacks::{Callbacks, Turn};
use super::connection::{Connection, Entry};
use super::failure::{Failure, sqlite_error};
use super::handles::{OwnedStmt, Stmt};
use crate::error::Result;
use crate::session::{Compiled, Cursor, Kind, ViewReads, result_column};
use crate::sqlite::{LastWrite, ffi};
use crate::syntax::Class;
use crate::value::{DatumRef, Row};

pub struct Statement {
    /// What the application holds. For one of our statements, this only receives the parameters.
    pub handle: Stmt,
    /// The text of one of our statements.
    pub own_text: Option<CString>,
    pub read_only: bool,
    is_plain_write: bool,
    /// Borrowed while it runs.
    plan: RefCell<Plan>,
    /// The statement that has its result columns.
    columns: Cell<Stmt>,
    /// The statement that has its current row, if it is at one.
    row: Cell<Stmt>,
    pending: RefCell<std::vec::IntoIter<Row>>,
    echo: RefCell<Option<OwnedStmt>>,
    /// What its last step failed with, which `sqlite3_reset` repeats.
    failure: RefCell<Option<Failure>>,
    /// Whether it counts in [`Db::diverted`](super::handles::Db::diverted).
    diverted: Cell<bool>,
    /// `handle`, if a callback has finalised it during its own step.
    finalized: OnceCell<OwnedStmt>,
}

pub type Plan = Compiled<Part>;

/// One of SQLite's statements, and whose the application's callbacks take it for.
pub struct Part {
    statement: Stmt,
    /// `None` if it is the application's handle.
    _owner: Option<OwnedStmt>,
    callbacks: Rc<Callbacks>,
    turn: Turn,
}

impl Part {
    pub fn of_application(statement: Stmt, class: Class, connection: &Connection) -> Self {
        let turn = if class == Class::Control { Turn::Control } else { Turn::Application };
        let callbacks = Rc::clone(&connection.callbacks);
        Self { statement, _owner: None, callbacks, turn }
    }

    /// The application's handle for one of our statements, which only receives the parameters.
    fn receiver(statement: Stmt, connection: &Connection) -> Self {
        let callbacks = Rc::clone(&connection.callbacks);
        Self { statement, _owner: None, callbacks, turn: Turn::Inspection }
    }

    pub fn translated(owner: OwnedStmt, connection: &Connection) -> Self {
        let callbacks = Rc::clone(&connection.callbacks);
        Self { statement: *owner, _owner: Some(owner), callbacks, turn: Turn::Translation }
    }

    pub fn sql(&self) -> Option<&CStr> {
        self.statement.sql()
    }
}

impl Cursor for Part {
    fn is_read_only(&self) -> bool {
        self.statement.is_read_only()
    }

    fn column_count(&self) -> usize {
        self.statement.column_count()
    }

    fn parameter_count(&self) -> usize {
        self.statement.parameter_count()
    }

    fn bind_one(&mut self, index: usize, value: DatumRef<'_>) -> Result<()> {
        Ok(self.statement.bind(index, value)?)
    }

    /// A statement that has run to its end holds nothing, so it is left for the application to reset.
    #[inline]
    fn step(&mut self) -> Result<bool> {
        let _turn = self.callbacks.take_turn(self.turn);
        Ok(self.statement.next_row()?)
    }

    #[inline]
    fn column(&self, index: usize) -> DatumRef<'_> {
        self.statement.column(index)
    }

    fn reset(&mut self) {
        self.statement.reset();
    }
}

/// The statement that has a plan's result columns.
fn result_of(plan: &Plan) -> Stmt {
    plan.result().map_or(Stmt::NONE, |part| part.statement)
}

impl Statement {
    pub fn new(handle: Stmt, plan: Plan, connection: &Connection) -> Rc<Self> {
        let analysis = &plan.analysis;
        let has_own_columns = !analysis.own_columns().is_empty();
        let is_ours = !matches!(analysis.kind, Kind::Sqlite(_));
        let columns = if is_ours && !has_own_columns { result_of(&plan) } else { handle };
        let statement = Rc::new(Self {
            handle,
            own_text: is_ours.then(|| CString::new(&*analysis.text).unwrap_or_default()),
            read_only: plan.is_read_only(),
            is_plain_write: analysis.is_plain_write(),
            plan: RefCell::new(plan),
            columns: Cell::new(columns),
            row: Cell::new(Stmt::NONE),
            pending: RefCell::default(),
            echo: RefCell::default(),
            failure: RefCell::default(),
            diverted: Cell::new(false),
            finalized: OnceCell::new(),
        });
        statement.divert(is_ours, connection);
        statement
    }

    /// Whether a callback of its step is calling.
    fn is_running(&self) -> bool {
        self.plan.try_borrow_mut().is_err()
    }

    /// Keeps the handle of a running statement until its step is over.
    pub fn finalize_later(&self, handle: OwnedStmt) {
        self.finalized.get_or_init(|| handle);
    }

    pub fn columns(&self) -> Stmt {
        self.columns.get()
    }

    pub fn row(&self) -> Option<Stmt> {
        Some(self.row.get()).filter(|row| *row != Stmt::NONE)
    }

    #[inline]
    fn divert(&self, diverted: bool, connection: &Connection) {
        match (self.diverted.replace(diverted), diverted) {
            (false, true) => _ = connection.db.diverted().fetch_add(1, Ordering::Relaxed),
            (true, false) => _ = connection.db.diverted().fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }

    #[inline]
    fn step(&self, connection: &Connection) -> c_int {
        if self.diverted.get() {
            self.failure.take();
        } else if self.is_plain_write
            && let Some(code) = connection.step_alone(self.handle)
        {
            return code;
        }
        self.step_in_session(connection)
    }

    fn step_in_session(&self, connection: &Connection) -> c_int {
        let outcome = match self.row() {
            Some(_) => self.next_row(connection),
            None => self.start(connection),
        };
        let code = match outcome {
            Ok(true) => {
                self.divert(true, connection);
                ffi::SQLITE_ROW
            }
            Ok(false) => {
                self.row.set(Stmt::NONE);
                self.divert(self.own_text.is_some(), connection);
                ffi::SQLITE_DONE
            }
            Err(error) => {
                self.drop_rows(connection);
                self.divert(true, connection);
                let failure = connection.failure_of(error);
                let code = connection.db.report(&failure);
                self.failure.replace(Some(failure));
                code
            }
        };
        if self.finalized.get().is_some() {
            self.divert(false, connection);
        }
        code
    }

    /// Runs it, and says whether it has a first row.
    #[inline]
    fn start(&self, connection: &Connection) -> Result<bool> {
        let Ok(mut plan) = self.plan.try_borrow_mut() else {
            return Err(sqlite_error(ffi::SQLITE_MISUSE, "the statement is running already").into());
        };
        match &self.own_text {
            None => self.run(&mut plan, connection),
            Some(text) => connection
                .callbacks
                .tracing(self.handle, text, || self.start_own(&mut plan, connection)),
        }
    }

    fn start_own(&self, plan: &mut Plan, connection: &Connection) -> Result<bool> {
        if connection.session.is_outdated(&plan.analysis) {
            *plan = connection.translate(&plan.analysis.text)?;
            self.columns.set(result_of(plan));
        }
        plan.authorize(&connection.session)?;
        let turn = connection.callbacks.take_turn(Turn::Inspection);
        plan.pass_parameters_on(Some(&mut Part::receiver(self.handle, connection)))?;
        drop(turn);
        if plan.analysis.streams() {
            if !connection.session.reads_no_view(&plan.analysis.view_reads) {
                connection.prepare_to_read(&plan.analysis.view_reads, plan.analysis.sql())?;
            }
            self.row.set(self.columns.get());
            return self.next_row(connection);
        }
        self.run(plan, connection)
    }

    #[inline]
    fn run(&self, plan: &mut Plan, connection: &Connection) -> Result<bool> {
        let session = &connection.session;
        let is_control = matches!(plan.analysis.kind, Kind::Sqlite(Class::Control));
        let within_write = connection.db.is_writing();
        // A transaction may begin or roll back while a blob is open for writing.
        let is_nested = connection.is_in_session() || (within_write && !is_control);
        let turn = if self.read_only && !is_control { Turn::Inspection } else { Turn::Rules };
        let in_session = connection.enter_session(turn);
        let mut rows = Vec::new();
        if is_nested {
            session.hooks().apart(|| {
                session.admit_nested(&plan.analysis, within_write)?;
                plan.run_bare(&mut rows)
            })?;
            if !plan.analysis.read_only {
                session.engine.sqlite.caller_wrote();
            }
        } else if is_control
            && connection.applies_changeset.get()
            && plan.analysis.brackets_a_change()
        {
            // A rollback to it is refused, so the session need not know of it.
            plan.run_bare(&mut rows)?;
        } else {
            let changes = plan.run(session, Some(&mut rows))?;
            // A driver has no other way to learn what a whole block changed.
            if plan.parts.len() > 1 && !plan.analysis.read_only {
                let sqlite = &session.engine.sqlite;
                sqlite.restore_last_write(LastWrite { changes, ..sqlite.last_write() });
            }
        }
        drop(in_session);
        if rows.is_empty() {
            return Ok(false);
        }
        self.pending.replace(rows.into_iter());
        self.next_row(connection)
    }

    fn next_row(&self, connection: &Connection) -> Result<bool> {
        if self.row() == Some(self.columns.get()) {
            let _turn = connection.callbacks.take_turn(Turn::Translation);
            return Ok(self.columns.get().next_row()?);
        }
        let _turn = connection.callbacks.take_turn(Turn::Inspection);
        let Some(row) = self.pending.borrow_mut().next() else {
            self.row.get().reset();
            return Ok(false);
        };
        let echo = self.echo(connection)?;
        echo.reset();
        for index in 0..echo.parameter_count() {
            echo.bind(index + 1, result_column(&row, index))?;
        }
        self.row.set(echo);
        Ok(echo.next_row()?)
    }

    /// A statement that selects as many parameters as this has columns.
    fn echo(&self, connection: &Connection) -> Result<Stmt> {
        let width = self.columns.get().column_count().max(1);
        let mut echo = self.echo.borrow_mut();
        match &*echo {
            Some(echo) if echo.parameter_count() == width => Ok(**echo),
            _ => {
                let sql = format!("select {}", vec!["?"; width].join(", "));
                Ok(**echo.insert(connection.db.prepare(&sql, 0)?))
            }
        }
    }

    fn drop_rows(&self, connection: &Connection) {
        let _turn = connection.callbacks.take_turn(Turn::Inspection);
        self.row.replace(Stmt::NONE).reset();
        self.pending.take();
    }

    /// Ends its run, and gives what that failed with.
    fn end_run(&self, connection: &Connection) -> Option<Failure> {
        self.drop_rows(connection);
        self.divert(self.own_text.is_some(), connection);
        self.failure.take()
    }
}

impl Connection {
    /// `sqlite3_step`, for a statement that SQLite has not started.
    #[inline]
    pub fn step(&self, handle: Stmt) -> c_int {
        match self.entry(handle) {
            Some(Entry::Managed(statement)) if !handle.is_explain() => statement.step(self),
            Some(Entry::Write) if !handle.is_explain() => {
                self.step_alone(handle).unwrap_or_else(|| match self.manage(handle) {
                    Ok(statement) => statement.step_in_session(self),
                    Err(error) => self.report(error),
                })
            }
            Some(Entry::Explain) if !handle.is_explain() => self.db.report(&Failure::new(
                ffi::SQLITE_MISUSE,
                "a statement that was prepared with explain cannot run: prepare it without",
            )),
            Some(Entry::Query(reads))
                if !self.session.reads_no_view(&reads)
                    && !handle.is_explain()
                    && !handle.is_busy() =>
            {
                self.step_query(handle, reads)
            }
            Some(_) => {
                let _turn = self.callbacks.take_turn(Turn::Application);
                handle.step()
            }
            None => handle.step(),
        }
    }

    #[cold]
    fn step_query(&self, handle: Stmt, reads: ViewReads) -> c_int {
        let sql = handle.sql().unwrap_or_default().to_string_lossy();
        let outcome = self.prepare_to_read(&reads, [&*sql].into_iter());
        self.statements.borrow_mut().insert(handle, Entry::Query(reads));
        if let Err(error) = outcome {
            return self.report(error);
        }
        let _turn = self.callbacks.take_turn(Turn::Application);
        handle.step()
    }

    fn prepare_to_read<'s>(
        &self,
        reads: &ViewReads,
        sql: impl Iterator<Item = &'s str>,
    ) -> Result<()> {
        let within_write = self.db.is_writing();
        let is_nested = within_write || self.is_in_session();
        let _in_session = self.enter_session(Turn::Inspection);
        // A query that a function or a hook runs is part of another statement, and cannot catch up.
        if is_nested {
            let authorize = || self.session.authorize_nested(reads, sql, within_write);
            return self.session.hooks().apart(authorize);
        }
        self.session.prepare_to_read(reads, sql)
    }

    pub fn reset(&self, handle: Stmt) -> c_int {
        let failure = match self.managed(handle) {
            Some(statement) if statement.is_running() => return ffi::SQLITE_MISUSE,
            managed => managed.and_then(|statement| statement.end_run(self)),
        };
        let code = handle.reset();
        failure.map_or(code, |failure| self.db.report(&failure))
    }

    /// Forgets a statement and gives it, if a callback of its own step is calling.
    #[inline]
    pub fn take_running(&self, handle: Stmt) -> Option<Rc<Statement>> {
        if self.holders.get() == 1 {
            return None;
        }
        let running = self.managed(handle).filter(|statement| statement.is_running())?;
        self.statements.borrow_mut().remove(&handle);
        Some(running)
    }

    /// Forgets a statement that is about to be finalised, and gives what its last step failed with.
    #[inline]
    pub fn forget(&self, handle: Stmt) -> Option<Failure> {
        let entry = self.statements.borrow_mut().remove(&handle);
        let Entry::Managed(statement) = entry? else { return None };
        let failure = statement.end_run(self);
        statement.divert(false, self);
        failure
    }
}
