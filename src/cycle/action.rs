//! Runs a firing's commands over its matches.

use super::show::show;
use super::{Allowed, Cycle, Host, stamp_appended};
use crate::error::{Error, ErrorKind, Result};
use crate::expr::{Env, Expr, Slot, Slots, to_text};
use crate::network::{AbsentRow, Matches, RuleNode};
use crate::plan::{Command, Effect, Form, Modified};
use crate::report::{Abort, Field, Notification, Record};
use crate::sqlite::RuleSql;
use crate::sqlite::{Execution, Raised, Sql, Sqlite};
use crate::syntax::quote;
use crate::value::{Datum, DatumRef, Row, RowBuilder};

/// How many matches an abort's error holds.
const MATCHES_REPORTED: usize = 100;

/// What a notice takes besides its values.
const NOTICE_BYTES: usize = 256;

/// How many rows one statement appends when there are many, and how many parameters it may have.
const BATCH: usize = 24;
const PARAMETERS: usize = 999;

pub struct Action<'a> {
    pub cycle: &'a Cycle,
    pub host: &'a dyn Host,
    pub rule: &'a RuleNode,
    pub matches: &'a Matches,
}

/// One match's rows, and the live row of the command's target in the slots past them.
struct Frame<'a> {
    sqlite: &'a Sqlite,
    rows: &'a [Row],
    live: Row,
}

impl Env for Frame<'_> {
    fn sqlite(&self) -> &Sqlite {
        self.sqlite
    }

    #[inline]
    fn row(&self, slot: Slot) -> &Row {
        self.rows.get(slot.index()).unwrap_or(&self.live)
    }
}

/// A command in its direct form.
#[derive(Clone, Copy)]
struct Direct<'a> {
    command: &'a Command,
    sql: Option<&'a Sql>,
    values: &'a [Expr],
    filter: Option<&'a Expr>,
}

impl Direct<'_> {
    #[inline]
    fn accepts(self, frame: &mut Frame<'_>) -> Result<bool> {
        self.filter.map_or(Ok(true), |filter| filter.holds(frame))
    }

    /// Binds the values as the statement's row number `place`, from 0.
    #[inline]
    fn bind(
        self,
        execution: &mut Execution<'_>,
        place: usize,
        frame: &mut Frame<'_>,
    ) -> Result<()> {
        for (value, number) in self.values.iter().zip(1 + place * self.values.len()..) {
            value.with_value(
                frame,
                #[inline(always)]
                |value, _| execution.bind(number, value),
            )?;
        }
        Ok(())
    }
}

impl Action<'_> {
    pub fn run(&self, command: &Command) -> Result<()> {
        stamp_appended(&self.cycle.cx)?;
        let count = if command.each_match { self.matches.len() } else { 1 };
        match &command.form {
            // SQLite runs several statements, but they count as one.
            Form::Direct { sql, values, filter } => {
                let sql = sql.as_ref().map(|sql| self.cycle.cx.sqlite.statement(sql));
                let direct =
                    Direct { command, sql: sql.as_deref(), values, filter: filter.as_deref() };
                let batched =
                    if count >= BATCH { self.append_in_batches(direct, count)? } else { 0 };
                (batched..count).try_for_each(|index| self.direct(direct, index))?;
                self.cycle.cx.capture.end_statement()
            }
            Form::Query { sql, columns } => {
                self.over_pnode(command, &self.cycle.cx.sqlite.statement(sql), columns, count)
            }
        }
    }

    /// Runs one statement of a row rule's body, which the next may ask `changes()` about.
    pub fn run_in_body(&self, command: &Command, absent: &[AbsentRow]) -> Result<()> {
        let narrowed = if absent.is_empty() { None } else { self.passing_over(command, absent) };
        let command = narrowed.as_ref().unwrap_or(command);
        let cx = &self.cycle.cx;
        let rows = cx.capture.tally().all;
        if let Err(error) = self.run(command) {
            // SQLite has undone the statement's changes, which in a trigger would stand.
            let is_torn = cx.capture.tally().all != rows;
            if is_torn {
                self.cycle.reports_aborts.set(false);
            }
            if is_torn && cx.sqlite.take_ignore() {
                return Err(Error::refused(
                    "raise(ignore) came after its statement had changed rows: give it a statement of its own",
                ));
            }
            return Err(error);
        }
        if command.writes {
            cx.sqlite.caller_wrote();
        }
        Ok(())
    }

    /// Runs the whole body of a statement rule.
    pub fn run_statement_rule(&self) -> Result<()> {
        let sqlite = &self.cycle.cx.sqlite;
        let callers = sqlite.last_write();
        sqlite.take_raised();
        let result = self.rule.plan.commands().iter().try_for_each(|it| self.run_in_body(it, &[]));
        let result = result.or_else(|error| self.answer_raise(error));
        sqlite.restore_last_write(callers);
        result
    }

    /// What a body's failure comes to, as it may be that of a `raise(…)`.
    pub fn answer_raise(&self, error: Error) -> Result<()> {
        match self.cycle.cx.sqlite.take_raised() {
            Some(Raised::Ignore) => Ok(()),
            Some(Raised::Abort(message)) => self.abort(message),
            None => Err(error),
        }
    }

    /// A copy of an update or a delete that leaves these rows alone, if it could reach one.
    #[cold]
    fn passing_over(&self, command: &Command, absent: &[AbsentRow]) -> Option<Command> {
        let Modified { table, alias, has_where } = command.modifies.as_deref()?;
        let Form::Direct { sql: Some(sql), values, .. } = &command.form else { return None };
        let mut text = sql.text().to_owned();
        let mut values = values.to_vec();
        let mut keyword = if *has_where { "and" } else { "where" };
        for AbsentRow { row, .. } in absent.iter().filter(|absent| absent.table == table.id) {
            let mut tests = Vec::new();
            for (locator, value) in table.locators().iter().zip(table.located(row)) {
                values.push(Expr::Constant(value.owned()));
                tests.push(format!("{}.{} = ?{}", quote(alias), locator.compared(), values.len()));
            }
            text += &format!(" {keyword} not ({})", tests.join(" and "));
            keyword = "and";
        }
        let sql = RuleSql::new(&text);
        let form = Form::Direct { sql: Some(sql), values: values.into(), filter: None };
        Some(Command { form, ..command.clone() })
    }

    /// Whether a row rule's query has a result.
    pub fn gives_row(&self, command: &Command) -> Result<bool> {
        let Form::Direct { sql: Some(sql), values, .. } = &command.form else {
            unreachable!("a row rule's queries take its values as parameters")
        };
        let sql = self.cycle.cx.sqlite.statement(sql);
        let mut execution = sql.start()?;
        Direct { command, sql: Some(&sql), values, filter: None }.bind(
            &mut execution,
            0,
            &mut self.frame(0, None),
        )?;
        execution.step()
    }

    /// Runs a query `count` times over the P-node's table.
    fn over_pnode(
        &self,
        command: &Command,
        sql: &Sql,
        columns: &[Expr],
        count: usize,
    ) -> Result<()> {
        let table = &self.cycle.cx.sqlite.matches;
        let rows = (0..self.matches.len()).map(|index| self.table_row(command, columns, index));
        table.rows.replace(rows.collect::<Result<_>>()?);
        let result = (0..count).try_for_each(|index| {
            // An earlier match may have moved this one's target, or deleted it.
            if index > 0 && command.target.is_some() {
                let row = self.table_row(command, columns, index)?;
                table.rows.borrow_mut()[index] = row;
            }
            table.current.set(index);
            self.query(command, sql)
        });
        table.rows.take();
        result
    }

    /// Appends for the first matches, many rows to a statement, and gives how many it has done.
    fn append_in_batches(&self, direct: Direct<'_>, count: usize) -> Result<usize> {
        let Direct { command, values, .. } = direct;
        let sqlite = &self.cycle.cx.sqlite;
        // A volatile function might see which rows are there already.
        let stable =
            !values.iter().chain(direct.filter).any(|value| value.slots().meets(Slots::VOLATILE));
        let suited = command.appends_to.is_some() && stable && values.len() * BATCH <= PARAMETERS;
        let (Some(single), true) = (direct.sql, suited) else { return Ok(0) };
        let row = format!(", ({})", vec!["?"; values.len()].join(", "));
        let sql = sqlite.sql(&(single.text().to_owned() + &row.repeat(BATCH - 1)));
        sqlite.keep_prepared(&sql);
        let mut batch = Vec::with_capacity(BATCH);
        let mut done = 0;
        for index in 0..count {
            if direct.accepts(&mut self.frame(index, None))? {
                batch.push(index);
            }
            if batch.len() == BATCH {
                let mut execution = sql.start()?;
                for (place, index) in batch.drain(..).enumerate() {
                    direct.bind(&mut execution, place, &mut self.frame(index, None))?;
                }
                self.finish_direct(execution)?;
                done = index + 1;
            }
        }
        Ok(done)
    }

    #[inline]
    fn frame(&self, index: usize, live: Option<Row>) -> Frame<'_> {
        Frame {
            sqlite: &self.cycle.cx.sqlite,
            rows: self.matches.rows(index),
            live: live.unwrap_or_default(),
        }
    }

    #[inline]
    fn live_row(&self, command: &Command, index: usize) -> Option<Row> {
        command.target.and_then(|slot| self.rule.live_row(slot, self.matches.entry(index, slot)))
    }

    #[inline]
    fn direct(&self, direct: Direct<'_>, index: usize) -> Result<()> {
        let Direct { command, sql, values, .. } = direct;
        let live = self.live_row(command, index);
        if command.target.is_some() && live.is_none() {
            return Ok(());
        }
        let frame = &mut self.frame(index, live);
        if !direct.accepts(frame)? {
            return Ok(());
        }
        let Some(sql) = sql else {
            return self.effect(
                &command.effect,
                values.iter().map(|value| value.eval(frame)).collect::<Result<_>>()?,
            );
        };
        let mut execution = sql.start()?;
        direct.bind(&mut execution, 0, frame)?;
        match command.effect {
            Effect::Run => self.finish_direct(execution),
            _ => self.effects(&command.effect, execution),
        }
    }

    /// Runs one of the statements that a direct command is made of, and checks its writes.
    #[inline]
    fn finish_direct(&self, execution: Execution<'_>) -> Result<()> {
        execution.finish()?;
        self.cycle.cx.capture.check_writes()?;
        self.wrote()
    }

    /// A match as a row of the P-node's table.
    fn table_row(&self, command: &Command, columns: &[Expr], index: usize) -> Result<Row> {
        let frame = &mut self.frame(index, self.live_row(command, index));
        let mut row = RowBuilder::default();
        for column in columns {
            row.push(column.eval(frame)?.view());
        }
        Ok(row.finish())
    }

    fn query(&self, command: &Command, sql: &Sql) -> Result<()> {
        if matches!(command.effect, Effect::Run) {
            sql.execute(&[])?;
            self.cycle.cx.capture.end_statement()?;
            return self.wrote();
        }
        self.effects(&command.effect, sql.start()?)
    }

    /// Has an effect for each row of a query.
    fn effects(&self, effect: &Effect, mut execution: Execution<'_>) -> Result<()> {
        let mut rows = Vec::new();
        let aborts = matches!(effect, Effect::Abort);
        while !(aborts && rows.len() == 1) && execution.step()? {
            rows.push(execution.columns().map(DatumRef::owned).collect());
        }
        drop(execution);
        rows.into_iter().try_for_each(|values| self.effect(effect, values))
    }

    #[inline]
    fn wrote(&self) -> Result<()> {
        self.cycle.wrote()?;
        // A deferred rule finds its live rows through the log.
        if self.rule.plan.deferred {
            self.cycle.read_log(self.host)?;
        }
        Ok(())
    }

    fn effect(&self, effect: &Effect, values: Vec<Datum>) -> Result<()> {
        let cx = &self.cycle.cx;
        let rule = &*self.rule.plan.name;
        let plain = values.iter().map(|value| value.view().to_value());
        match effect {
            Effect::Run => {}
            Effect::Halt => self.cycle.allowed.set(Allowed::ChecksAndMaintenance),
            Effect::Call(name, count) => {
                self.host.call(rule, name, plain.take(*count).collect())?
            }
            Effect::Notify(notification) => {
                let bytes: usize =
                    values.iter().map(|value| Row::of([value.view()]).footprint()).sum();
                cx.capture.notice_bytes.update(|held| held + NOTICE_BYTES + bytes);
                cx.capture.check_room(0)?;
                let fields = notification
                    .fields
                    .iter()
                    .cloned()
                    .zip(plain)
                    .map(|(name, value)| Field { name, value });
                let record = Record { name: notification.name.clone(), fields: fields.collect() };
                self.host.notify(Notification { rule: rule.to_owned(), record });
            }
            Effect::Abort => return self.abort(values.first().cloned().unwrap_or(Datum::Null)),
        }
        Ok(())
    }

    /// Fails with the rule's refusal.
    pub fn abort(&self, message: Datum) -> Result<()> {
        let cx = &self.cycle.cx;
        let message = to_text(message, &cx.sqlite)?;
        Err(ErrorKind::Abort(Abort {
            rule: self.rule.plan.name.to_string(),
            message: (!message.is_null()).then(|| message.view().to_text()),
            matches: show(cx, self.rule, self.matches, MATCHES_REPORTED)?,
            match_count: self.matches.len(),
        })
        .into())
    }
}

impl Cycle {
    /// After each of an action's writes.
    #[inline]
    pub(super) fn wrote(&self) -> Result<()> {
        self.cx.check_interrupt()?;
        self.runaway.check_rows(&self.cx)
    }
}
