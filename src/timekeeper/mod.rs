//! Event tables, and when time next has work to do.
//!
//! `define event order time placed expire` makes the rows of `order` events. The [`Timekeeper`]
//! knows those tables, adds up how long the active rules need their rows, and so knows when each
//! row expires. The networks know the rules' own deadlines. The session asks for the earliest of
//! these, and moves the clock to it in a transition.
//!
//! What always holds:
//!
//! - Every deadline before the stored clock has been met, once.
//! - The clock in memory runs ahead of the stored one only over a stretch with no deadline in it.
//!   It is stored with any change that could put one there.

mod expiry;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

pub use expiry::Expiry;
use rusqlite::OptionalExtension;

use crate::catalog::{EventDefinition, FORMAT, Preference, Storage, TableId, TableKind, Waiting};
use crate::engine::{Engine, Epoch};
use crate::error::{Error, Result};
use crate::network::Network;
use crate::plan::Rule;
use crate::sqlite::create_reading_function;
use crate::syntax::ast::{Micros, Name, TableName};
use crate::syntax::quote;
use crate::time::{self, Instant, seconds};
use crate::value::Sign;
use expiry::EventTable;

pub struct Timekeeper {
    engine: Rc<Engine>,
    tables: RefCell<BTreeMap<TableId, EventTable>>,
    quiet: Cell<Option<QuietPeriod>>,
    /// Whether the clock in memory is ahead of the file's.
    unsaved: Cell<bool>,
    /// The active rules that wait for the clock, and that this connection cannot run now. Each
    /// stretch that the stored clock moves over is left to them.
    absent: RefCell<BTreeSet<String>>,
}

/// A stretch in which time has no work, which lasts while the events and the rules stay as they are.
#[derive(Clone, Copy)]
struct QuietPeriod {
    /// `None` is for ever.
    until: Option<Instant>,
    /// Whether it also ends once deferred rules have read the log.
    holds_back_expiry: bool,
    event_changes: u64,
    epoch: Epoch,
}

/// Whose deadlines count.
#[derive(Clone, Copy, PartialEq)]
pub enum Deadlines {
    Immediate,
    /// Those of deferred rules too, which are known only while they have seen all there is.
    All,
}

impl Timekeeper {
    /// Also adds `clock()`. Outside a transition that reads the file, which others may have changed.
    pub fn new(engine: Rc<Engine>) -> Result<Self> {
        let clock = Rc::clone(&engine.cx.clock);
        create_reading_function(engine.sqlite.connection(), "clock", move |connection| {
            let mut now = clock.get();
            if !clock.frozen.get() {
                let mut stored = None;
                if connection
                    .prepare("select 1 from main.sqlite_schema where name = 'ariel_state'")?
                    .exists([])?
                {
                    let select = "select manual_clock, clock from main.ariel_state";
                    stored = connection
                        .query_row(select, [], |row| Ok((row.get(0)?, Instant(row.get(1)?))))
                        .optional()?;
                }
                let (manual, stored) = stored.unwrap_or((false, Instant(0)));
                now = if manual { stored } else { stored.max(clock.system()) };
            }
            Ok(seconds(now.micros()).view().to_value())
        })?;
        Ok(Self {
            engine,
            tables: RefCell::default(),
            quiet: Cell::new(None),
            unsaved: Cell::new(false),
            absent: RefCell::default(),
        })
    }

    /// Whether there can be deadlines, or the clock is manual, so that time stands still in a transition.
    #[inline]
    pub fn keeps_time(&self) -> bool {
        self.has_deadlines() || self.engine.cx.clock.manual.get()
    }

    /// Whether there are event tables, or rules that wait for the clock.
    #[inline]
    pub fn has_deadlines(&self) -> bool {
        !self.tables.borrow().is_empty()
            || self.engine.cycle.networks().into_iter().any(Network::uses_clock)
    }

    /// Sets the clock going, if `install` brings in the first rule that waits for it.
    pub fn starting<T>(&self, install: impl FnOnce() -> Result<T>) -> Result<T> {
        let kept_time = self.keeps_time();
        let installed = install()?;
        if !kept_time && self.keeps_time() {
            let clock = &self.engine.cx.clock;
            self.move_clock(clock.now());
            self.engine.cycle.deferred.network.set_clock(clock.get());
            clock.frozen.set(true);
        }
        Ok(installed)
    }

    /// Whether time passes by itself, and a write must first catch up with it.
    #[inline]
    pub fn is_running(&self) -> bool {
        let clock = &self.engine.cx.clock;
        self.has_deadlines() && !clock.manual.get() && !clock.frozen.get()
    }

    /// Whether it is known, with nothing looked up, that no work falls due before `now`.
    #[inline]
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.quiet.get().is_some_and(|quiet| {
            quiet.event_changes == self.engine.capture().tally().events
                && quiet.epoch == self.engine.plan_epoch()
                && (!quiet.holds_back_expiry || self.engine.capture().log.borrow().has_unread())
                && quiet.until.is_none_or(|until| until >= now)
        })
    }

    /// The earliest deadline of a rule.
    pub fn next_deadline(&self, whose: Deadlines) -> Result<Option<Instant>> {
        self.plan_expiry();
        let cycle = &self.engine.cycle;
        let deferred = match whose {
            Deadlines::All => cycle.deferred.network.next_deadline()?,
            Deadlines::Immediate => None,
        };
        Ok(cycle.immediate.network.next_deadline()?.into_iter().chain(deferred).min())
    }

    /// The earliest deadline or expiry.
    pub fn next_work(&self, whose: Deadlines) -> Result<Option<Instant>> {
        let mut next = self.next_deadline(whose)?;
        let (waiting, ready): (Vec<_>, Vec<_>) =
            self.all_expiries()?.into_iter().partition(|expiry| self.must_wait(expiry, whose));
        for expiry in ready {
            next = next.into_iter().chain(expiry.first(&self.engine)?).min();
        }
        if whose == Deadlines::All || !self.engine.cycle.deferred.network.has_alarms() {
            let event_changes = self.engine.capture().tally().events;
            self.quiet.set(Some(QuietPeriod {
                until: next,
                holds_back_expiry: !waiting.is_empty(),
                event_changes,
                epoch: self.engine.plan_epoch(),
            }));
        }
        Ok(next)
    }

    /// Takes the clock as the file has it, after a rollback or another connection's commit.
    pub fn restore_clock(&self, reading: Instant, manual: bool) {
        self.engine.cx.clock.manual.set(manual);
        self.move_clock(reading);
        self.unsaved.set(false);
        self.quiet.set(None);
        for expiry in self.tables.borrow().values().filter_map(EventTable::expiry) {
            expiry.rewind(reading);
        }
    }

    /// Moves the clock over a stretch with no deadline in it, in memory alone.
    #[inline]
    pub fn move_clock(&self, reading: Instant) {
        self.engine.cx.clock.set(reading);
        self.engine.cycle.immediate.network.set_clock(reading);
        self.unsaved.set(true);
    }

    /// Has the next step of the networks meet the deadlines before `reading`.
    pub fn move_clock_to_deadline(&self, reading: Instant) -> Result<()> {
        self.engine.cx.clock.set(reading);
        self.quiet.set(None);
        self.unsaved.set(true);
        self.save_clock()
    }

    /// Stores the clock, if it has moved. The file must have a catalog.
    #[inline]
    pub fn save_clock(&self) -> Result<()> {
        let clock = &self.engine.cx.clock;
        if self.unsaved.get() {
            if !self.absent.borrow().is_empty() {
                self.leave_to_absent_rules()?;
            }
            self.engine.store().set_clock(clock.get(), clock.manual.get())?;
            self.unsaved.set(false);
        }
        Ok(())
    }

    #[cold]
    fn leave_to_absent_rules(&self) -> Result<()> {
        let period = self.engine.store().state(FORMAT)?.clock..self.engine.cx.clock.get();
        // Their state will not follow the deadlines in that stretch.
        self.engine.cx.state_store.discard_unclaimed(|_| true)?;
        for rule in self.absent.borrow().iter().filter(|_| !period.is_empty()) {
            self.engine.retry_soon()?;
            Waiting(&self.engine.sqlite).add_period(rule, period.clone())?;
        }
        Ok(())
    }

    pub fn set_absent(&self, rule: &str, is_absent: bool) {
        let mut absent = self.absent.borrow_mut();
        if is_absent {
            absent.insert(rule.to_owned())
        } else {
            absent.remove(rule)
        };
    }

    pub fn absent_rules(&self) -> Vec<String> {
        self.absent.borrow().iter().cloned().collect()
    }

    pub fn forget_tables(&self) {
        self.tables.take();
        self.absent.take();
    }

    /// Starts or stops treating a table as an event table, as the schema now says. No rule may be
    /// holding the table.
    pub fn bind(&self, name: &str) -> Result<()> {
        let schema = &self.engine.schema;
        let id = schema.id(name);
        self.tables.borrow_mut().remove(&id);
        if schema.event(id).is_some()
            && let Some(table) = schema.main_table(name)?
            && table.event.is_some()
            && table.kind == TableKind::Ordinary
        {
            self.tables.borrow_mut().insert(id, EventTable::new(&self.engine, table));
        }
        Ok(())
    }

    /// Adds what a rule needs of the events, or takes it away.
    pub fn count_needs(&self, rule: &Rule, sign: Sign) {
        let mut tables = self.tables.borrow_mut();
        if tables.is_empty() {
            return;
        }
        for need in crate::plan::needs(rule) {
            if let Some(events) = tables.get_mut(&need.table.id) {
                events.count_need(&need, sign);
            }
        }
    }

    /// Works out again how long events are kept, where their rules have changed.
    pub fn plan_expiry(&self) {
        for events in self.tables.borrow_mut().values_mut() {
            events.plan_expiry(&self.engine);
        }
    }

    /// Those that can go ahead, once these deadlines have been met.
    pub fn expiries(&self, met: Deadlines) -> Result<Vec<Rc<Expiry>>> {
        let mut expiries = self.all_expiries()?;
        expiries.retain(|expiry| !self.must_wait(expiry, met));
        Ok(expiries)
    }

    /// Whether deferred rules read the table, and have changes or deadlines still to judge. They would
    /// miss the rows that those join, and take a later row that got one's rowid for that row.
    fn must_wait(&self, expiry: &Expiry, met: Deadlines) -> bool {
        let capture = self.engine.capture();
        let are_behind = capture.log.borrow().has_unread()
            || (met == Deadlines::Immediate && self.engine.cycle.deferred.network.has_alarms());
        are_behind && capture.watch(&expiry.table).deferred_readers.get() > 0
    }

    /// A table keeps its rows if it has a maintain rule, or a rule that is suspended or has work waiting.
    fn all_expiries(&self) -> Result<Vec<Rc<Expiry>>> {
        self.plan_expiry();
        let mut expiries: Vec<_> =
            self.tables.borrow().values().filter_map(EventTable::expiry).collect();
        expiries.retain(|expiry| self.engine.capture().barrier(&expiry.table.name).is_none());
        if !expiries.is_empty() && self.engine.retry_at.get().is_some() {
            let needed = Waiting(&self.engine.sqlite).watched_tables()?;
            expiries.retain(|expiry| {
                !needed.iter().any(|name| name.eq_ignore_ascii_case(&expiry.table.name))
            });
        }
        Ok(expiries)
    }

    /// Whether some row is an event, or may have a deadline.
    pub fn has_events(&self) -> Result<bool> {
        let mut tables: Vec<_> =
            self.tables.borrow().values().map(|events| Arc::clone(&events.table)).collect();
        tables.extend(self.engine.cycle.networks().into_iter().flat_map(Network::timed_tables));
        for table in &tables {
            if self.engine.schema.has_rows(table)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Refuses a schema in which an event table has lost its time column.
    pub fn check_time_columns(&self) -> Result<()> {
        let schema = &self.engine.schema;
        for EventDefinition { table, column, .. } in schema.events() {
            if schema.main_table(&table)?.is_some_and(|table| table.event.is_none()) {
                return Err(Error::refused(format!(
                    "{table} is an event table, and needs its time column {column}: \"drop event\" first"
                )));
            }
        }
        Ok(())
    }

    /// What `define event` means, once its table and the times in it are checked. `None` if the
    /// table is defined so already.
    pub fn resolve(
        &self,
        name: &TableName,
        column: &Name,
        expire_after: Option<Micros>,
    ) -> Result<Option<EventDefinition>> {
        let schema = &self.engine.schema;
        let table = schema.require(name, Preference::Main)?;
        if !table.is_watchable() {
            return Err(Error::definition(
                "only an ordinary table of this file can hold events",
                name.name.at,
            ));
        }
        let known = table.columns.iter().map(|column| &column.name);
        let index = table
            .column_index(&column.text)
            .ok_or_else(|| Error::unknown("column", &column.text, known, column.at))?;
        let time = &table.columns[index];
        if time.storage == Storage::Computed {
            return Err(Error::definition("an event's time must be in a stored column", column.at));
        }
        let event =
            EventDefinition { table: table.name.clone(), column: time.name.clone(), expire_after };
        if schema.event(table.id).as_ref() == Some(&event) {
            return Ok(None);
        }
        let select = format!(
            "select {0} from {1} where {0} is not null",
            quote(&time.name),
            table.qualified()
        );
        let times = self.engine.sqlite.sql(&select);
        let mut times = times.start()?;
        while times.step()? {
            time::parse(times.column(0))
                .map_err(|error| Error::value(format!("{}.{}: {error}", table.name, time.name)))?;
        }
        Ok(Some(event))
    }
}
