//! The application's code: functions, collations, procedures, listeners and the trace.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::rc::Rc;
use std::sync::mpsc;

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags, SqlFnOutput, WindowAggregate};
use rusqlite::types::{FromSql, Value};

use super::Database;
use crate::callback::{Shielded, infallible, postponing_destructors};
use crate::error::Result;
use crate::report::{Notice, TraceEvent, convert};
use crate::session::{Failure, ListenerId};

/// One call of a procedure by a rule.
#[derive(Debug)]
pub struct Call<'a> {
    db: &'a Database,
    rule: &'a str,
    arguments: Vec<Value>,
}

impl Call<'_> {
    /// An argument, counting from 0, as a `T`.
    ///
    /// # Errors
    /// If there is no such argument, or it is not a `T`.
    pub fn get<T: FromSql>(&self, index: usize) -> Result<T> {
        let argument =
            self.arguments.get(index).ok_or(rusqlite::Error::InvalidColumnIndex(index))?;
        convert(argument.into(), index, "argument")
    }

    /// All the arguments.
    pub fn arguments(&self) -> &[Value] {
        &self.arguments
    }

    /// The rule that is firing.
    pub fn rule(&self) -> &str {
        self.rule
    }

    /// The database as the transition has left it so far. It can be read, and not changed.
    pub fn database(&self) -> &Database {
        self.db
    }
}

impl<A: RefUnwindSafe + UnwindSafe, T: SqlFnOutput, D: Aggregate<A, T>> Aggregate<A, T>
    for Shielded<D>
{
    fn init(&self, call: &mut Context<'_>) -> rusqlite::Result<A> {
        D::init(self, call)
    }

    fn step(&self, call: &mut Context<'_>, state: &mut A) -> rusqlite::Result<()> {
        D::step(self, call, state)
    }

    fn finalize(&self, call: &mut Context<'_>, state: Option<A>) -> rusqlite::Result<T> {
        D::finalize(self, call, state)
    }
}

impl<A: RefUnwindSafe + UnwindSafe, T: SqlFnOutput, D: WindowAggregate<A, T>> WindowAggregate<A, T>
    for Shielded<D>
{
    fn value(&self, state: Option<&mut A>) -> rusqlite::Result<T> {
        D::value(self, state)
    }

    fn inverse(&self, call: &mut Context<'_>, state: &mut A) -> rusqlite::Result<()> {
        D::inverse(self, call, state)
    }
}

impl Database {
    /// Registers a SQL function, as rusqlite does, for statements, conditions and actions. Flag it
    /// `SQLITE_DETERMINISTIC` if it is: only then can a selection on it be indexed.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// use ariel::rusqlite::functions::FunctionFlags;
    ///
    /// let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    /// db.create_scalar_function("is_odd", 1, flags, |call| Ok(call.get::<i64>(0)? % 2 == 1))?;
    /// db.execute_batch("create table t(v); define rule even if is_odd(t.v) then abort")?;
    /// assert!(db.execute("insert into t values (3)", []).is_err());
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If SQLite refuses, as it does while a statement that uses the name is running.
    pub fn create_scalar_function<T: SqlFnOutput>(
        &self,
        name: &str,
        argument_count: i32,
        flags: FunctionFlags,
        function: impl Fn(&mut Context<'_>) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<()> {
        let function = Shielded::new(function);
        self.define_functions(|connection| {
            connection
                .create_scalar_function(name, argument_count, flags, move |call| function(call))
        })
    }

    /// Registers an aggregate function, as rusqlite does.
    ///
    /// # Errors
    /// As [`Self::create_scalar_function`].
    pub fn create_aggregate_function<A: RefUnwindSafe + UnwindSafe + Send, T: SqlFnOutput>(
        &self,
        name: &str,
        argument_count: i32,
        flags: FunctionFlags,
        aggregate: impl Aggregate<A, T> + Send + 'static,
    ) -> Result<()> {
        self.define_functions(|connection| {
            connection.create_aggregate_function(
                name,
                argument_count,
                flags,
                Shielded::new(aggregate),
            )
        })
    }

    /// Registers an aggregate function that also works over a window, as rusqlite does.
    ///
    /// # Errors
    /// As [`Self::create_scalar_function`].
    pub fn create_window_function<A: RefUnwindSafe + UnwindSafe + Send, T: SqlFnOutput>(
        &self,
        name: &str,
        argument_count: i32,
        flags: FunctionFlags,
        aggregate: impl WindowAggregate<A, T> + Send + 'static,
    ) -> Result<()> {
        self.define_functions(|connection| {
            connection.create_window_function(name, argument_count, flags, Shielded::new(aggregate))
        })
    }

    /// Removes a function. Writes that wake a rule which calls it then fail.
    ///
    /// # Errors
    /// As [`Self::create_scalar_function`].
    pub fn remove_function(&self, name: &str, argument_count: i32) -> Result<()> {
        self.define_functions(|connection| connection.remove_function(name, argument_count))
    }

    /// Changes the connection's functions, and has the rules compiled again for them.
    pub(crate) fn define_functions(
        &self,
        define: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<()> {
        postponing_destructors(|| {
            let outcome = define(self.engine().sqlite.connection());
            self.engine().sqlite.functions.forget();
            self.session.forget_rules();
            Ok(outcome?)
        })
    }

    /// Registers a collation, as rusqlite does, for statements, conditions and actions.
    ///
    /// # Errors
    /// If SQLite refuses, as it does while a statement that uses the name is running.
    pub fn create_collation(
        &self,
        name: &str,
        compare: impl Fn(&str, &str) -> Ordering + Send + 'static,
    ) -> Result<()> {
        let compare = Shielded::new(compare);
        let subject = format!("collation {name}");
        let compare = move |a: &str, b: &str| infallible(&subject, || compare(a, b));
        self.engine().sqlite.create_collation(name, compare)?;
        self.session.forget_rules();
        Ok(())
    }

    /// Registers what `call name (…)` runs, inside the transition. If it fails or panics, the
    /// transition is undone. So may it be later: work that cannot be undone belongs in a listener.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.create_procedure("charge", |call| match call.get::<i64>(0)? {
    ///     ..=100 => Ok(()),
    ///     _ => Err("declined".into()),
    /// });
    /// db.execute_batch("create table sale(n); define rule pay on append sale then call charge(sale.n)")?;
    /// assert!(db.execute("insert into sale values (500)", []).is_err());
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn create_procedure(
        &self,
        name: &str,
        procedure: impl FnMut(&Call<'_>) -> Result<(), Failure> + Send + 'static,
    ) {
        let mut procedure = Shielded::new(procedure);
        // The session holds the procedure, which must not hold the session.
        let session = Rc::downgrade(&self.session);
        let cache = Rc::downgrade(&self.cache);
        self.session.callbacks.add_procedure(name, move |rule, arguments| {
            let session = session.upgrade().ok_or("the database is closed")?;
            let db = Self { cache: cache.upgrade().unwrap_or_default(), session };
            procedure(&Call { db: &db, rule, arguments })
        });
    }

    /// Adds a listener. It hears this connection's notices after their commit, in order, and none
    /// from work that was rolled back. If it panics, it loses that one notice.
    pub fn listen(&self, listener: impl FnMut(&Notice) + Send + 'static) -> ListenerId {
        let mut listener = Shielded::new(listener);
        self.session.callbacks.add_listener(move |notice| {
            listener(notice);
            true
        })
    }

    /// Adds a listener that feeds a channel, until the receiver is dropped.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// let notices = db.subscribe();
    /// db.execute_batch("create table t(v); define rule tell on append t then notify added (t.v)")?;
    /// db.execute("insert into t values (7)", [])?;
    /// let Ok(ariel::Notice::Notification(added)) = notices.try_recv() else { panic!() };
    /// assert_eq!(added.to_string(), "added(v = 7)");
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn subscribe(&self) -> mpsc::Receiver<Notice> {
        let (sender, receiver) = mpsc::channel();
        self.session.callbacks.add_listener(move |notice| sender.send(notice.clone()).is_ok());
        receiver
    }

    /// Removes a listener, and says whether it was there.
    pub fn unlisten(&self, id: ListenerId) -> bool {
        self.session.callbacks.remove_listener(id)
    }

    /// Shows `trace` the way of each write through the network, as it happens.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.set_trace(|event| println!("{event}"));
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn set_trace(&self, trace: impl FnMut(&TraceEvent) + Send + 'static) {
        let mut trace = Shielded::new(trace);
        let trace = move |event: &TraceEvent| trace(event);
        self.engine().cx.set_tracer(Some(Rc::new(RefCell::new(trace))));
    }

    /// Stops the trace.
    pub fn clear_trace(&self) {
        self.engine().cx.set_tracer(None);
    }
}
