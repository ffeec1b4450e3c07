//! Event tables: their definitions, how long rules need their rows, and their expiry.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;

use super::Database;
use super::unit::Phase;
use crate::catalog::{EventDefinition, Locator, Preference, Storage, Table, TableId, TableKind};
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::network::{Relation, Schedule};
use crate::plan::Need;
use crate::plan::{Rule, Source};
use crate::syntax::ast::{Micros, Name, TableName};
use crate::syntax::quote;
use crate::time::{self, Instant};
use crate::value::{Row, Sign};

#[derive(Default)]
pub struct EventTables {
    tables: BTreeMap<TableId, EventTable>,
    /// The tables whose rules have changed since their expiry was planned.
    unplanned: Vec<TableId>,
}

struct EventTable {
    table: Rc<Table>,
    /// Has every change captured, for stamping and checking, even if no rule watches the table.
    _relation: Rc<Relation>,
    /// How many variables need its rows for each length of time.
    horizons: BTreeMap<Micros, usize>,
    /// How many variables need for ever the rows of each selection.
    unbounded: HashMap<Rc<[Expr]>, usize>,
    expiry: Option<Rc<Expiry>>,
}

struct Expiry {
    table: Rc<Table>,
    schedule: Schedule,
    /// Rows due before this could not be deleted, and are not tried again.
    start: Cell<Instant>,
}

impl EventTables {
    /// Adds a rule's needs, or takes them away.
    pub fn count_needs(&mut self, rule: &Rule, sign: Sign) {
        if self.tables.is_empty() {
            return;
        }
        for Need { table, selection, horizon, .. } in crate::plan::needs(rule) {
            let Some(events) = self.tables.get_mut(&table.id) else { continue };
            let count = match horizon {
                Some(horizon) => events.horizons.entry(horizon).or_default(),
                None => events.unbounded.entry(Rc::clone(&selection)).or_default(),
            };
            *count = if sign == Sign::Plus { *count + 1 } else { count.saturating_sub(1) };
            if *count == 0 {
                let _ = horizon.map_or_else(
                    || events.unbounded.remove(&selection),
                    |horizon| events.horizons.remove(&horizon),
                );
            }
            if !self.unplanned.contains(&table.id) {
                self.unplanned.push(table.id);
            }
        }
    }
}

impl Database {
    /// Whether there are events, and so whether the clock matters to writes.
    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        !self.event_tables.borrow().tables.is_empty()
    }

    /// Starts or stops treating a table as an event table, as the schema now says. No rule may be
    /// holding the table.
    pub(super) fn bind_event_table(&self, name: &str) -> Result<()> {
        let id = self.schema.id(name);
        self.event_tables.borrow_mut().tables.remove(&id);
        let table =
            self.schema.event(id).map(|_| self.schema.main_table(name)).transpose()?.flatten();
        if let Some(table) =
            table.filter(|table| table.event.is_some() && table.kind == TableKind::Ordinary)
        {
            let _relation =
                self.cycle.immediate.network.relation(&Source::Table(Rc::clone(&table)));
            let (horizons, unbounded) = Default::default();
            self.event_tables
                .borrow_mut()
                .tables
                .insert(id, EventTable { table, _relation, horizons, unbounded, expiry: None });
        }
        Ok(())
    }

    /// Refuses a schema in which an event table has lost its time column.
    pub(super) fn check_event_tables(&self) -> Result<()> {
        for EventDefinition { table, column, .. } in self.schema.events() {
            if self.schema.main_table(&table)?.is_some_and(|table| table.event.is_none()) {
                return Err(Error::refused(format!(
                    "{table} is an event table, and needs its time column {column}: \"drop event\" first"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn plan_expiry(&self) {
        let EventTables { tables, unplanned } = &mut *self.event_tables.borrow_mut();
        for id in unplanned.drain(..) {
            let Some(events) = tables.get_mut(&id) else { continue };
            let Some(event) = &events.table.event else { continue };
            let horizon = events.horizons.keys().next_back().copied();
            event.retention.set(horizon.filter(|_| events.unbounded.is_empty()));
            let keeps_all = events.unbounded.keys().any(|selection| selection.is_empty());
            events.expiry =
                horizon.zip(event.expire_after).filter(|_| !keeps_all).map(|(horizon, after)| {
                    let unneeded = |selection: &Rc<[Expr]>| {
                        Expr::Is(true, Box::new(Expr::And(selection.to_vec().into()))).negated()
                    };
                    let (table, selection) =
                        (Rc::clone(&events.table), events.unbounded.keys().map(unneeded).collect());
                    let schedule = Schedule::new(
                        &self.cycle.immediate.network,
                        &table,
                        &selection,
                        horizon.saturating_add(after),
                    );
                    Rc::new(Expiry { table, schedule, start: Cell::new(Instant(i64::MIN / 2)) })
                });
        }
    }

    /// A table with a maintain rule, or with a rule that is suspended, keeps its rows.
    fn expiries(&self) -> Vec<Rc<Expiry>> {
        self.plan_expiry();
        let tables = self.event_tables.borrow();
        let expiries = tables.tables.values().filter_map(|events| events.expiry.clone());
        expiries
            .filter(|expiry| self.cx.capture.check_unbarred(&expiry.table.name).is_ok())
            .collect()
    }

    /// The instant after which the next row expires.
    pub(super) fn next_expiry(&self) -> Result<Option<Instant>> {
        let first = |expiry: &Rc<Expiry>| {
            expiry.schedule.first(&self.cycle.immediate.network, expiry.start.get())
        };
        Ok(self
            .expiries()
            .iter()
            .map(first)
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .min())
    }

    /// Deletes the rows that have expired, and gives the errors of those that something holds on to.
    pub(super) fn expire(&self) -> Result<Vec<Error>> {
        let mut failures = Vec::new();
        for expiry in self.expiries() {
            let now = self.cx.clock.get();
            let rows =
                expiry.schedule.due(&self.cycle.immediate.network, expiry.start.get()..now)?;
            if rows.is_empty() || self.try_delete(&expiry.table, &rows)?.is_none() {
                continue;
            }
            for row in rows.chunks(1) {
                failures.extend(self.try_delete(&expiry.table, row)?);
            }
            expiry.start.set(now);
        }
        Ok(failures)
    }

    /// Gives the error that stopped the deletes, unless it must stop the caller too.
    fn try_delete(&self, table: &Rc<Table>, rows: &[Row]) -> Result<Option<Error>> {
        match self.delete_unseen(table, rows) {
            Err(error) if error.is_transient() || self.is_autocommit() => Err(error),
            outcome => Ok(outcome.err()),
        }
    }

    fn delete_unseen(&self, table: &Rc<Table>, rows: &[Row]) -> Result<()> {
        let (mut unit, capture) = (self.begin()?, &self.cx.capture);
        unit.protect()?;
        let violated = self.sqlite.has_foreign_key_violations();
        let sql = self.sqlite.sql(&table.delete_sql());
        self.sqlite.keep_prepared(&sql);
        capture.unlogged.set(Some(table.id));
        let locators = table.locators();
        for row in rows {
            sql.execute(&Locator::values(&locators, row))?;
        }
        capture.unlogged.set(None);
        capture.end_statement()?;
        if capture.watch(table).deferred_readers.get() > 0 {
            self.cycle.deferred.network.invalidate();
        }
        self.session.phase.set(Phase::Firing);
        self.cycle.run_expiry(self, table.id, rows.len() as u64)?;
        self.session.phase.set(Phase::Idle);
        if !violated {
            self.sqlite.check_foreign_keys()?;
        }
        unit.commit()
    }

    pub(super) fn define_event(
        &self,
        name: &TableName,
        column: &Name,
        expire_after: Option<Micros>,
    ) -> Result<()> {
        let unit = self.begin_edit()?;
        let table = self.schema.require(name, Preference::Main)?;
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
        if self.schema.event(table.id).as_ref() == Some(&event) {
            return unit.commit();
        }
        let times = self.sqlite.sql(&format!(
            "select {0} from {1} where {0} is not null",
            quote(&time.name),
            table.qualified()
        ));
        let mut times = times.start()?;
        while times.step()? {
            time::parse(times.column(0))
                .map_err(|error| Error::value(format!("{}.{}: {error}", table.name, time.name)))?;
        }
        drop(times);
        self.begin_edition();
        self.store()?.save_event(&event)?;
        self.set_clock(self.cx.clock.now())?;
        self.change_event(&table.name, Some(event))?;
        unit.commit()
    }

    pub(super) fn drop_event(&self, name: &Name, if_exists: bool) -> Result<()> {
        let unit = self.begin_edit()?;
        if self.schema.event(self.schema.id(&name.text)).is_some() {
            self.begin_edition();
            self.store()?.delete_event(&name.text)?;
            self.change_event(&name.text, None)?;
        } else if !if_exists {
            return Err(Error::unknown(
                "event",
                &name.text,
                self.schema.events().iter().map(|event| &event.table),
                name.at,
            ));
        }
        unit.commit()
    }

    fn change_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        self.schema.set_event(self.schema.id(table), event);
        self.rebind_event_rules(table)?;
        self.finish_edit(self.cx.capture.rows.get())
    }

    pub(super) fn has_events(&self) -> Result<bool> {
        for events in self.event_tables.borrow().tables.values() {
            if self.schema.has_rows(&events.table)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
