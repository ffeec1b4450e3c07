//! The one writer of maintained tables.

use rusqlite::ffi::{SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE};

use super::{Cycle, Host};
use crate::error::{Error, ErrorKind, Result};
use crate::external::is_our_trigger;
use crate::network::{Comparison, Counts, Network, Repair, Room, RuleNode};
use crate::plan::{Maintain, RowLayout};
use crate::sqlite::RuleSql;
use crate::transition::Writer;
use crate::value::{DatumRef, Row};

/// How many rows one statement inserts as an empty table is filled, and how many parameters it may have.
const BATCH: usize = 64;
const PARAMETERS: usize = 999;

struct TableWriter<'a> {
    cycle: &'a Cycle,
    rule: &'a RuleNode,
    plan: &'a Maintain,
    /// The repairs whose keys in a unique index are still taken.
    refused: Vec<Repair>,
    /// Whether the table has lacked a row that it should have held.
    is_stale: bool,
}

impl Cycle {
    /// Brings a maintain rule's table up to date. If that takes another firing, the rule stays pending.
    pub(super) fn maintain(
        &self,
        host: &dyn Host,
        net: &Network,
        rule: &RuleNode,
        plan: &Maintain,
    ) -> Result<()> {
        let _writer = self.cx.capture.write_as(Writer::Maintainer(plan.table.id));
        if self.cx.is_tracing() || self.recording.borrow().is_some() {
            net.watch_for_now(&plan.table);
        }
        let mut writer =
            TableWriter { cycle: self, rule, plan, refused: Vec::new(), is_stale: false };
        match rule.take_repairs(plan) {
            Some(repairs) => writer.write_all(repairs)?,
            None => return writer.refresh(host, net).and_then(|()| writer.write_refused()),
        }
        if !writer.is_stale {
            writer.write_refused()
        } else {
            rule.request_refresh();
            Ok(())
        }
    }
}

impl TableWriter<'_> {
    fn refresh(&mut self, host: &dyn Host, net: &Network) -> Result<()> {
        self.rule.doubt_table()?;
        self.cycle.runaway.allow_rows(self.rule.most_rows(net));
        if self.is_empty_and_inert()? {
            return self.fill(host, net);
        }
        Comparison::new(net, self.rule, self.plan).each_repairs(Room::File, |it| self.write_all(it))
    }

    /// Whether rows can be inserted while the query runs: no trigger could change what it reads.
    fn is_empty_and_inert(&self) -> Result<bool> {
        let (sqlite, table) = (&self.cycle.cx.sqlite, &self.plan.table);
        let select = "select name from (select * from main.sqlite_schema union all \
            select * from temp.sqlite_schema) where type = 'trigger' and tbl_name = ?1 collate nocase";
        let is_ours =
            |row: &crate::sqlite::Execution<'_>| Ok(is_our_trigger(&row.column(0).to_text()));
        Ok(!sqlite.statement(&self.plan.select).start()?.step()?
            && !sqlite.rows(select, &[DatumRef::str(&table.name)], is_ours)?.contains(&false))
    }

    fn fill(&mut self, host: &dyn Host, net: &Network) -> Result<()> {
        let (rule, plan) = (self.rule, self.plan);
        // A statement that a key refuses is undone whole, after the hook has heard of its other rows.
        let has_keys = !plan.table.primary_key.is_empty()
            || plan.table.indexes.iter().filter(|index| index.unique).count() > 1
            || !plan.table.computed_indexes.is_empty();
        let size = if has_keys { 1 } else { BATCH.min(PARAMETERS / plan.columns.len()).max(1) };
        let more = format!(", ({})", vec!["?"; plan.columns.len()].join(", ")).repeat(size - 1);
        let insert = RuleSql::new(&(plan.insert.text().to_owned() + &more));
        let mut batch = Vec::with_capacity(size);
        let capture = &net.cx.capture;
        let mut needs_hook = true;
        rule.each_wanted(net, |row| {
            if size == 1 {
                return self.try_write(Repair { old: None, new: Some(row) });
            }
            batch.push(row);
            if batch.len() == size {
                self.count(size);
                let values = || batch.iter().flat_map(|row| row.values().skip(1));
                if needs_hook {
                    self.run(&insert, values())?;
                    // Whatever bars the table has had its say.
                    needs_hook = !net.cx.takes_shortcuts()
                        || capture.watched_table(&plan.table.name).is_some();
                } else {
                    let tally = capture.tally().all;
                    host.run_unhooked(&mut || self.run(&insert, values()).map(drop))?;
                    capture.count_at_least(tally + size as u64);
                }
                batch.clear();
            }
            Ok(())
        })?;
        batch.into_iter().try_for_each(|row| self.try_write(Repair { old: None, new: Some(row) }))
    }

    /// Deletes, then updates, then inserts.
    fn write_all(&mut self, mut repairs: Vec<Repair>) -> Result<()> {
        if repairs.len() == 1
            && let Some(only) = repairs.pop()
        {
            return self.try_write(only);
        }
        for repair in repairs.iter_mut().filter(|repair| repair.new.is_none()) {
            self.try_write(std::mem::take(repair))?;
        }
        for repair in repairs.iter_mut().filter(|repair| repair.old.is_some()) {
            self.try_write(std::mem::take(repair))?;
        }
        repairs.retain(|repair| repair.new.is_some());
        if !self.plan.is_bag {
            repairs
                .sort_by_cached_key(|repair| repair.new.as_ref().map(|new| self.plan.key_of(new)));
        }
        repairs.into_iter().try_for_each(|repair| self.try_write(repair))
    }

    /// Makes a repair, or keeps it for later if a unique index refuses it.
    #[inline]
    fn try_write(&mut self, repair: Repair) -> Result<()> {
        let capture = &self.cycle.cx.capture;
        let rows = capture.tally().all;
        match self.write(repair.old.as_ref(), repair.new.as_ref()) {
            // If a row has changed, it is a trigger's write that failed.
            Err(error)
                if has_code(&error, SQLITE_CONSTRAINT_UNIQUE) && capture.tally().all == rows =>
            {
                self.refused.push(repair);
                Ok(())
            }
            written => written.map(|()| self.count(1)),
        }
    }

    /// A unique index judges the table as it will be, and not the order of these writes.
    #[inline]
    fn write_refused(&mut self) -> Result<()> {
        if self.refused.is_empty() {
            return Ok(());
        }
        // A run of rows that each take the next one's key goes through backwards.
        for repair in std::mem::take(&mut self.refused).into_iter().rev() {
            self.try_write(repair)?;
        }
        // What is left may have swapped keys, which takes deleting and inserting.
        let swapped = std::mem::take(&mut self.refused);
        self.count(swapped.len());
        swapped.iter().rev().try_for_each(|repair| self.write(repair.old.as_ref(), None))?;
        swapped.iter().rev().try_for_each(|repair| self.write(None, repair.new.as_ref()))
    }

    fn count(&self, rows: usize) {
        self.rule
            .counts
            .update(|counts| counts + Counts { matches: rows as u64, ..Counts::default() });
    }

    /// Gives a row that has the `old` values the `new` ones. With only one of the two, it deletes or
    /// inserts.
    #[inline]
    fn write(&mut self, old: Option<&Row>, new: Option<&Row>) -> Result<()> {
        let plan = self.plan;
        let key =
            |row| plan.key.iter().map(move |part| Row::get(row, RowLayout::column(part.place)));
        let sql = match (old, new) {
            (Some(old), Some(new)) if plan.keeps_key(old, new) => &plan.update_past_key,
            (Some(_), Some(_)) => &plan.update,
            (Some(_), None) => &plan.delete,
            (None, Some(_)) => &plan.insert,
            (None, None) => return Ok(()),
        };
        let table = &plan.table.name;
        if plan.keyed && new.is_some_and(|new| key(new).any(|value| value.is_null())) {
            return Err(Error::value(format!("a row for {table} has NULL in its key")));
        }
        let found_by = old
            .into_iter()
            .flat_map(|old| plan.found_by.iter().map(|place| old.get(RowLayout::column(*place))));
        let rows = self.cycle.cx.capture.tally().all;
        match self.run(sql, new.into_iter().flat_map(|new| new.values().skip(1)).chain(found_by)) {
            Err(error)
                if plan.keyed
                    && has_code(&error, SQLITE_CONSTRAINT_PRIMARYKEY)
                    && self.cycle.cx.capture.tally().all == rows
                    && let Some(new) = new =>
            {
                let key: Vec<_> = key(new).map(|value| value.to_string()).collect();
                Err(Error::value(format!(
                    "two different rows for {table} have the key {}",
                    key.join(", ")
                )))
            }
            outcome => outcome.map(|changes| self.is_stale |= changes == 0 && old.is_some()),
        }
    }

    /// Gives how many rows the statement has changed.
    #[inline]
    fn run<'v>(&self, sql: &RuleSql, values: impl Iterator<Item = DatumRef<'v>>) -> Result<u64> {
        let cx = &self.cycle.cx;
        let sql = cx.sqlite.statement(sql);
        let mut execution = sql.start()?;
        (1..).zip(values).try_for_each(|(number, value)| execution.bind(number, value))?;
        execution.finish()?;
        cx.capture.end_statement()?;
        self.cycle.wrote().map(|()| cx.sqlite.changes())
    }
}

#[allow(clippy::useless_conversion, reason = "the code is `NonZero` since rusqlite 0.44")]
fn has_code(error: &Error, code: i32) -> bool {
    let ErrorKind::Sqlite(error) = error.kind() else { return false };
    error.sqlite_error().is_some_and(|error| i32::from(error.extended_code) == code)
}
