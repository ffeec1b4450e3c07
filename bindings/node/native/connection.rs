//! A connection: opening, closing, and the calls on a database as a whole.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use ariel::drivers::client::{self, Verb};
use ariel::rusqlite::ffi;
use ariel::{Database, OpenFlags};
use napi::bindgen_prelude::{Buffer, BufferSlice, Function};
use napi::{Env, Error, Result};
use napi_derive::napi;

use crate::failure::OrThrow;
use crate::js::{Reference, Scope, Weak};
use crate::reports::Report;
use crate::statement::{Prepared, Statement};
use crate::statements::Statements;
use crate::values::{c_sql, c_string};

#[napi]
pub struct Connection {
    /// `None` once it is closed.
    link: RefCell<Option<Rc<Link>>>,
    statements: RefCell<Statements>,
}

/// What a connection shares with its statements. Each call holds it, so closing frees nothing in use.
pub struct Link {
    pub client: Rc<client::Connection>,
    /// Takes each [`Report`].
    pub queue: Arc<Reference>,
}

#[napi(object, object_to_js = false)]
pub struct Options {
    pub readonly: bool,
    pub file_must_exist: bool,
    pub timeout: i32,
    /// In bytes, of a value and of a statement.
    pub max_length: i32,
}

impl Link {
    /// Moves a statement to its next row.
    #[inline]
    pub fn step(&self, statement: &client::Statement) -> client::Result<bool> {
        let outcome = statement.step();
        if statement.verb() == Verb::Other {
            self.report_warnings();
        }
        outcome
    }

    pub fn report_warnings(&self) {
        for warning in self.client.handle().with(Database::take_warnings) {
            Report::Warning { rule: warning.rule, message: warning.message }.send(&self.queue);
        }
    }
}

impl Connection {
    pub(crate) fn link(&self) -> Result<Rc<Link>> {
        self.link.borrow().clone().ok_or_else(|| Error::from_reason("the connection is closed"))
    }
}

#[napi]
impl Connection {
    #[napi(constructor, catch_unwind)]
    pub fn new(env: &Env, path: String, options: Options, queue: Reference) -> Result<Self> {
        let access = match options {
            Options { readonly: true, .. } => OpenFlags::SQLITE_OPEN_READ_ONLY,
            Options { file_must_exist: true, .. } => OpenFlags::SQLITE_OPEN_READ_WRITE,
            _ => OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
        };
        let flags = access | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let client = client::Connection::open(&c_string(path)?, flags).or_throw(&Scope::of(env))?;
        client.set_busy_timeout(options.timeout);
        client.limit(ffi::SQLITE_LIMIT_LENGTH, options.max_length);
        client.limit(ffi::SQLITE_LIMIT_SQL_LENGTH, options.max_length);
        client.configure(ffi::SQLITE_DBCONFIG_DEFENSIVE, 1);
        let queue = Arc::new(queue);
        let listeners = Arc::clone(&queue);
        client.handle().with(|db| {
            db.listen(move |notice| {
                if let Some(report) = Report::of_notice(notice) {
                    report.send(&listeners);
                }
            })
        });
        let link = RefCell::new(Some(Rc::new(Link { client: Rc::new(client), queue })));
        Ok(Self { link, statements: RefCell::default() })
    }

    #[napi(catch_unwind)]
    pub fn close(&self) {
        drop(self.statements.take());
        drop(self.link.take());
    }

    #[napi(catch_unwind)]
    pub fn in_transaction(&self) -> Result<bool> {
        Ok(self.link()?.client.in_transaction())
    }

    /// Prepares the first statement of a text. It is finalised some time after `owner` is collected.
    #[napi(catch_unwind)]
    pub fn prepare(&self, env: &Env, sql: String, owner: Weak) -> Result<Prepared> {
        let (scope, link, sql) = (Scope::of(env), self.link()?, c_sql(sql));
        let (prepared, rest) = link.client.prepare(&sql).or_throw(&scope)?;
        let statement = Statement::new(prepared, link);
        let description = statement.describe(rest);
        let id = self.statements.borrow_mut().add(&scope, statement, owner, sql.count_bytes());
        Ok(Prepared { id, ..description })
    }

    /// Runs a script. `log` takes each statement before it runs.
    #[napi(catch_unwind)]
    pub fn exec(&self, env: &Env, script: String, log: Option<Function>) -> Result<()> {
        let (mut scope, link, script) = (Scope::of(env), self.link()?, c_sql(script));
        let mut rest = script.as_c_str();
        while !rest.is_empty() {
            let (statement, next) = link.client.prepare(rest).or_throw(&scope)?;
            if let Some(log) = log
                && let Some(sql) = statement.expanded_sql()
            {
                let scope = scope.nested()?;
                let sql = sql.trim_start_matches(|it: char| it.is_ascii_whitespace() || it == ';');
                scope.call(scope.convert(log)?, scope.undefined()?, &[scope.convert(sql)?])?;
            }
            while link.step(&statement).or_throw(&scope)? {}
            rest = next;
        }
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn set_defensive(&self, is_on: bool) -> Result<()> {
        self.link()?.client.configure(ffi::SQLITE_DBCONFIG_DEFENSIVE, is_on.into());
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn load_extension(&self, env: &Env, path: String, entry: Option<String>) -> Result<()> {
        let (link, path, entry) = (self.link()?, c_string(path)?, entry.map(c_string).transpose()?);
        // This leaves SQL's own `load_extension()` forbidden.
        link.client.configure(ffi::SQLITE_DBCONFIG_ENABLE_LOAD_EXTENSION, 1);
        // SAFETY: the application vouches for the library, as it does for any addon that it loads.
        unsafe { link.client.load_extension(&path, entry.as_deref()) }.or_throw(&Scope::of(env))
    }

    /// `None` if the database has no page, or cannot be read.
    #[napi(catch_unwind)]
    pub fn serialize(&self, schema: String) -> Result<Option<Buffer>> {
        Ok(self.link()?.client.serialize(&c_string(schema)?).map(|image| image.to_vec().into()))
    }

    #[napi(catch_unwind)]
    pub fn deserialize(&self, env: &Env, image: BufferSlice, readonly: bool) -> Result<()> {
        let link = self.link()?;
        let outcome = match readonly {
            true => link.client.deserialize_read_only(c"main", &image),
            false => link.client.deserialize(c"main", &image),
        };
        outcome.or_throw(&Scope::of(env))
    }
}
