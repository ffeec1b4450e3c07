//! What must be seen to when a statement reads a maintained table or a materialized view.
//!
//! Time may have passed, or another program may have written, since the table was last brought up to
//! date. So the connection first catches up. If it cannot write, it compares the table with its
//! query, and refuses to show one that is stale.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::state::Phase;
use super::txn::Intent;
use super::{Analysis, Session};
use crate::error::{Error, ErrorKind, Result};
use crate::external::Trigger;
use crate::sqlite::{Effects, SchemaStamp};
use crate::syntax::has_word;
use crate::timekeeper::Deadlines;
use crate::value::DatumRef;

/// The maintained tables that a statement reads.
#[derive(Clone, Default)]
pub struct ViewReads {
    /// The schema by which they were found.
    schema: Cell<Option<SchemaStamp>>,
    /// `None` for the many statements that read none.
    tables: RefCell<Option<Rc<[String]>>>,
}

impl ViewReads {
    /// Whether it is known to need no look, under this schema.
    #[inline]
    fn is_idle(&self, schema: SchemaStamp) -> bool {
        self.schema.get() == Some(schema) && self.tables.borrow().is_none()
    }
}

/// Why a maintained table may differ from its query.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    /// Another program may have changed anything, and most likely has not.
    Slight,
    /// There is work to catch up with.
    Strong,
}

impl Session {
    /// For a statement that has just been prepared.
    pub fn view_reads(&self, effects: &Effects) -> ViewReads {
        let reads = ViewReads::default();
        // A `system` build reads the file for this, after which a transaction's first write would
        // not wait for its lock. If this is skipped or fails, it is done when the statement runs.
        if cfg!(feature = "bundled") || self.sqlite().is_autocommit() {
            drop(self.find_view_reads(&reads, effects));
        }
        reads
    }

    fn find_view_reads(&self, reads: &ViewReads, effects: &Effects) -> Result<()> {
        let mut tables = Vec::new();
        for table in &effects.read {
            if self.engine.capture().is_maintained(table)
                || self.sqlite().has_trigger(&Trigger::maintained_anchor(table))?
            {
                tables.push(table.clone());
            }
        }
        reads.tables.replace((!tables.is_empty()).then(|| tables.into()));
        reads.schema.set(Some(self.sqlite().schema_stamp()?));
        Ok(())
    }

    /// Whether [`Self::prepare_to_read`] has nothing to do.
    #[inline]
    pub fn reads_no_view(&self, reads: &ViewReads) -> bool {
        self.sqlite().schema_stamp().is_ok_and(|schema| reads.is_idle(schema))
    }

    /// The maintained tables that a statement reads, which runs as these pieces of SQL.
    pub(super) fn views_read<'s>(
        &self,
        reads: &ViewReads,
        sql: impl Iterator<Item = &'s str>,
    ) -> Result<Option<Rc<[String]>>> {
        if reads.schema.get() != Some(self.sqlite().schema_stamp()?) {
            let connection = self.sqlite().connection();
            // If it can no longer be prepared, running it will say so.
            let prepare = || sql.for_each(|sql| drop(connection.prepare(sql)));
            self.find_view_reads(reads, &self.hooks.effects_of(prepare).1)?;
        }
        Ok(reads.tables.borrow().clone())
    }

    /// Before a statement runs that does not write the main database.
    #[cold]
    pub fn prepare_to_read<'s>(
        &self,
        reads: &ViewReads,
        sql: impl Iterator<Item = &'s str>,
    ) -> Result<()> {
        let Some(views) = self.views_read(reads, sql)? else { return Ok(()) };
        self.authorize_views(&views)?;
        // A dump sets this pragma. Catching up would change the tables that it has already read.
        if self.state.phase() != Phase::Idle || self.sqlite().has_writable_schema() {
            return Ok(());
        }
        self.forget_interrupt();
        match self.freshen(&views) {
            // The tables of a file whose catalog is newer or damaged stay readable.
            Err(error) if matches!(error.kind(), ErrorKind::Catalog(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// As [`Self::prepare_to_read`].
    #[inline]
    pub fn prepare_query(&self, analysis: &Analysis) -> Result<()> {
        match self.reads_no_view(&analysis.view_reads) {
            true => Ok(()),
            false => self.prepare_to_read(&analysis.view_reads, analysis.sql()),
        }
    }

    /// Before a write, which catches up by itself.
    #[inline]
    pub(super) fn authorize_write(&self, analysis: &Analysis) -> Result<()> {
        if self.hooks.has_authorizer()
            && let Some(views) = self.views_read(&analysis.view_reads, analysis.sql())?
        {
            self.authorize_views(&views)?;
        }
        Ok(())
    }

    fn freshen(&self, views: &[String]) -> Result<()> {
        self.wake_rules()?;
        self.rules.require_views_current(views)?;
        let Some(doubt) = self.doubt(views)? else { return Ok(()) };
        if doubt == Doubt::Slight && self.stale_view(views)?.is_none() {
            return Ok(());
        }
        let was_in_transaction = !self.sqlite().is_autocommit();
        let caught_up = match self.sqlite().is_read_only()? {
            true => Err(Error::refused("this connection cannot write")),
            false => self.begin(Intent::Write).and_then(|txn| txn.commit()),
        };
        let why = match caught_up {
            Err(error) if was_in_transaction && self.sqlite().is_autocommit() => return Err(error),
            Err(error) => error,
            Ok(()) => match self.reading(|| self.rules.refresh_failure(views))? {
                Some(failure) => Error::refused(failure),
                None => return Ok(()),
            },
        };
        match self.stale_view(views)? {
            Some(_) if why.is_transient() => Err(why),
            Some(view) => Err(Error::refused(format!(
                "{view} is out of date, and cannot be brought up to date: {}",
                why.message()
            ))),
            None => Ok(()),
        }
    }

    fn doubt(&self, views: &[String]) -> Result<Option<Doubt>> {
        let now = self.engine.cx.clock.now();
        let is_timed = || self.time.is_running() && self.rules.follow_the_clock(views);
        let is_quiet = || self.file.is_clock_sure() && self.time.is_quiet(now);
        if self.is_sound()
            && self.file.is_unchanged()?
            && !self.file.has_external_changes()
            && !self.file.is_state_doubted()
            && self.engine.retry_at.get().is_none()
            && (is_quiet() || !is_timed())
        {
            return Ok(None);
        }
        let txn = self.begin(Intent::Glance)?;
        let whose = self.known_deadlines(Deadlines::All);
        let is_late = is_timed()
            && self.time.next_work(whose)?.is_some_and(|next| next < now)
            && self.time.next_deadline(whose)?.is_some_and(|next| next < now);
        let has_failed = self.engine.retry_at.get().is_some() && {
            self.install_all()?;
            self.rules.refresh_failure(views)?.is_some()
        };
        let doubt = if is_late || has_failed || self.file.has_known_changes() {
            Some(Doubt::Strong)
        } else {
            (self.file.may_have_renames()
                && !self.file.has_compared(views)
                && self
                    .rules
                    .upstream(views)
                    .iter()
                    .any(|rule| self.file.casts_doubt_on(&rule.plan)))
            .then_some(Doubt::Slight)
        };
        txn.commit().map(|()| doubt)
    }

    /// The first of these, or of those that they follow from, that differs from its query.
    fn stale_view(&self, views: &[String]) -> Result<Option<String>> {
        self.reading(|| {
            let clock = &self.engine.cx.clock;
            let reading = clock.get();
            clock.set(clock.now());
            let stale = self.rules.stale_view(views);
            clock.set(reading);
            if matches!(stale, Ok(None)) {
                self.file.note_compared(views);
            }
            stale
        })
    }

    /// Refuses a statement that has just run, if one of its triggers may have read a maintained
    /// table after the statement had changed what that follows from.
    #[cold]
    pub(super) fn check_trigger_reads(&self, effects: &Effects, rows: u64) -> Result<()> {
        let capture = self.engine.capture();
        for read in effects.nested_reads.iter().filter(|read| capture.is_maintained(&read.table)) {
            self.install_all()?;
            let sources = self.rules.sources(std::slice::from_ref(&read.table));
            let written = capture.written();
            let changed = written.iter().map(|watch| &watch.table);
            let changed: Vec<_> = changed.filter(|table| sources.contains(table)).collect();
            let Some(source) = changed.first() else { continue };
            // A view that a trigger reads hides the trigger's name.
            let readers = match self.trigger(&read.within)? {
                Some(_) => std::slice::from_ref(&read.within),
                None => &effects.nested,
            };
            for reader in readers {
                let Some(trigger) = self.trigger(reader)? else { continue };
                let is_own = |table: &str| {
                    effects.written.first().is_some_and(|own| own.eq_ignore_ascii_case(table))
                };
                let comes_first = rows <= 1
                    && trigger.runs_before
                    && is_own(&trigger.table)
                    && changed.iter().all(|table| is_own(&table.name));
                if !comes_first {
                    return Err(Error::refused(format!(
                        "trigger {reader} would read {} as it was before this statement changed {}: \
                         make the trigger an assertion or a rule, or have it read {} itself",
                        read.table, source.name, source.name
                    )));
                }
            }
        }
        Ok(())
    }

    /// The user's trigger of this name.
    fn trigger(&self, name: &str) -> Result<Option<UserTrigger>> {
        let select = "select tbl_name, sql from (select * from temp.sqlite_schema \
            union all select * from main.sqlite_schema) where type = 'trigger' and name = ?1";
        let mut found = self.sqlite().rows(select, &[DatumRef::str(name)], |row| {
            let sql = row.column(1).to_text();
            let event = crate::syntax::tokens(&sql).find(|token| token.is("on"));
            let heading = &sql[..event.map_or(0, |token| token.place().start)];
            Ok(UserTrigger {
                table: row.column(0).to_text(),
                runs_before: !has_word(heading, &["after", "instead"]),
            })
        })?;
        Ok(found.pop())
    }
}

struct UserTrigger {
    table: String,
    runs_before: bool,
}
