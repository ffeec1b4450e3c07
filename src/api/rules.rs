//! The methods that rusqlite has no word for: transitions, rules and time.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use super::Database;
use crate::callback::{Shielded, contain, infallible};
use crate::error::{Error, Result};
use crate::network::{AlphaPolicy, SlowLog};
use crate::report::{NetworkNode, RuleChange, RuleInfo, SlowRule, Warning, Work};
use crate::session::SyncMode;

impl Database {
    /// Runs every statement in `body` as one transition: rules see their net changes when it
    /// returns, and all of it stands or falls together.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch(
    ///     "create table account(id integer primary key, balance int);
    ///      insert into account values (1, 10);
    ///      define rule solvent if account.balance < 0 then abort;",
    /// )?;
    /// db.transition(|db| {
    ///     db.execute("update account set balance = balance - 15", [])?;
    ///     db.execute("update account set balance = balance + 20", [])
    /// })?;
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `body` fails, or a rule aborts or fails. Only data statements may run in `body`. If one
    /// fails after changing rows that rules watch, the transition fails even if `body` goes on.
    pub fn transition<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&Self) -> Result<T, E>,
    ) -> Result<T, E> {
        contain(|| self.session.transition(|| body(self)))
    }

    /// Runs a script of data statements as one transition that fires no rule's action. Maintained
    /// tables and materialized views follow, and assertions must hold afterwards, as must checks that
    /// have no event. Deferred rules first run on the open transaction's earlier changes.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch(
    ///     "create table t(v);
    ///      insert into t values (1);
    ///      create materialized view size as select count(*) as n from t;
    ///      create rule kept after delete on t begin abort 'rows stay'; end;",
    /// )?;
    /// db.execute_without_firing("delete from t")?;
    /// assert_eq!(db.query_row("select n from size", [], |row| row.get::<_, i64>(0))?, 0);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a statement fails or is no data statement, or a check aborts. Nothing is changed then.
    pub fn execute_without_firing(&self, script: &str) -> Result<()> {
        contain(|| self.session.quiet_transition(|| self.execute_batch(script)))
    }

    /// Runs a file of rules, as an application does at each start. A rule that is unchanged, or
    /// differs only in layout, comments and letter case, does not fire again; any other is replaced.
    /// Other statements run as usual. Rules that the file lacks stay.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// let file = "create table if not exists t(v); define rule positive if t.v < 0 then abort;";
    /// db.load_rules(file)?;
    /// db.load_rules(file)?;
    /// assert_eq!(db.rules()?.len(), 1);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If any statement fails. Nothing is changed then.
    pub fn load_rules(&self, script: &str) -> Result<()> {
        contain(|| self.session.load_rules(script, |text| self.execute(text, []).map(drop)))
    }

    /// Makes the stored rules those of a script, and says what that creates, replaces and drops. A
    /// rule whose condition is unchanged does not fire again for the matches that it had. Statements
    /// that define no rule run as usual.
    ///
    /// ```
    /// # use ariel::SyncMode;
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch("create table t(v); define rule positive if t.v < 0 then abort")?;
    /// let changes = db.sync_rules("define rule small if t.v > 9 then abort", SyncMode::Apply)?;
    /// let changes: Vec<_> = changes.iter().map(ToString::to_string).collect();
    /// assert_eq!(changes, ["drop positive", "create small"]);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If any statement fails, or the script leaves a rule broken. Nothing is changed then.
    pub fn sync_rules(&self, script: &str, mode: SyncMode) -> Result<Vec<RuleChange>> {
        contain(|| self.session.sync_rules(script, mode, &|text| self.execute(text, []).map(drop)))
    }

    /// Has `log` hear of each firing, and each test of a condition, that takes `threshold` or longer.
    /// It is called at once, even if the write is then undone.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.log_slow_rules(std::time::Duration::from_millis(50), |slow| eprintln!("{slow}"));
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn log_slow_rules(&self, threshold: Duration, log: impl FnMut(&SlowRule) + Send + 'static) {
        let mut log = Shielded::new(log);
        let log = Rc::new(RefCell::new(move |slow: &SlowRule| log(slow)));
        drop(self.engine().cx.slow_log.replace(Some(SlowLog { threshold, log })));
    }

    /// Stops [`Self::log_slow_rules`].
    pub fn clear_slow_rule_log(&self) {
        drop(self.engine().cx.slow_log.take());
    }

    /// The stored rules, in the order in which they were defined.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch(
    ///     "create table t(v);
    ///      define rule tidy if t.v < 0 then delete t;
    ///      insert into t values (-1), (-2), (3);",
    /// )?;
    /// let tidy = &db.rules()?[0];
    /// assert_eq!((tidy.firings, tidy.matches), (1, 2));
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Catalog`](crate::ErrorKind::Catalog) if the catalog cannot be read.
    pub fn rules(&self) -> Result<Vec<RuleInfo>> {
        self.session.reading(|| Ok(self.session.rules.list()))
    }

    /// The network of one rule, or of all the active ones.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch("create table t(v); define rule positive if t.v < 0 then abort")?;
    /// let labels: Vec<_> = db.network(None)?.into_iter().map(|node| node.label).collect();
    /// assert_eq!(labels, ["t", "simple: t where t.v < 0", "positive"]);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Definition`](crate::ErrorKind::Definition) if there is no such rule, or it does
    /// not compile.
    pub fn network(&self, rule: Option<&str>) -> Result<Vec<NetworkNode>> {
        self.session.reading(|| self.session.rules.network(rule))
    }

    /// The warnings that defining rules has given since this was last called.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch("create table t(v); define rule again on append t then append t (t.v)")?;
    /// assert_eq!(db.take_warnings()[0].message, "it may start a loop: again -> again");
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn take_warnings(&self) -> Vec<Warning> {
        self.session.rules.take_warnings(0)
    }

    /// Catches up with other programs' writes, and with the system clock: meets the deadlines that
    /// have passed, and deletes the events that have expired. Every write does so first; Ariel starts no thread to do it.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// while let Some(wait) = db.next_deadline()? {
    ///     std::thread::sleep(wait);
    ///     db.tick()?;
    /// }
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the database is busy. Or with the first deadline that failed: that firing is undone and
    /// waits to be tried again, the rest stand, and any further failures go to the listeners.
    pub fn tick(&self) -> Result<()> {
        contain(|| self.session.tick())
    }

    /// How long until [`Self::tick`] has work, so that an application can sleep until then. `None`
    /// if it never will, unless more is written, or if the clock is manual. Zero while other
    /// programs' changes wait in the log.
    ///
    /// # Errors
    /// If the database cannot be read.
    pub fn next_deadline(&self) -> Result<Option<Duration>> {
        contain(|| self.session.next_deadline())
    }

    /// Has this connection read `source` instead of the system's time, as a test may want.
    ///
    /// ```
    /// # use std::time::{Duration, SystemTime};
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.set_clock_source(|| SystemTime::UNIX_EPOCH + Duration::from_secs(60));
    /// assert_eq!(db.query_row("select clock()", [], |row| row.get::<_, i64>(0))?, 60);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    pub fn set_clock_source(&self, source: impl Fn() -> SystemTime + Send + 'static) {
        let source = Shielded::new(source);
        let source = move || infallible("the clock's source", &*source);
        drop(self.engine().cx.clock.source.replace(Rc::new(source)));
    }

    /// Forces stored or virtual α-memories, or leaves the choice to the planner.
    pub fn set_alpha_policy(&self, policy: AlphaPolicy) {
        self.engine().cx.policy.set(policy);
        self.engine().drop_caches();
    }

    /// Sets the bytes that stored memories and groups may hold: 512 MiB at first. What passes it is evicted.
    pub fn set_memory_budget(&self, bytes: usize) {
        self.engine().cx.budget.limit.set(bytes);
        self.engine().drop_caches();
    }

    /// Counts of the work done on this connection.
    pub fn work(&self) -> Work {
        let cx = &self.engine().cx;
        let (rules, live) = (*cx.work.borrow(), self.session.live_work());
        Work {
            tokens: rules.tokens + live.tokens,
            selections_tested: rules.selections_tested + live.selections_tested,
            index_nodes_visited: rules.index_nodes_visited + live.index_nodes_visited,
            probes: rules.probes + live.probes,
            rows_visited: rules.rows_visited + live.rows_visited,
            live_runs: live.live_runs,
            live_edits: live.live_edits,
            stored_bytes: cx.budget.used.get() as u64 + live.stored_bytes,
            ..rules
        }
    }
}
