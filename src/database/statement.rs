//! Prepared statements, and the routing of each kind.

use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use rusqlite::Params;
use smallvec::SmallVec;

use super::Database;
use super::analysis::{Analysis, CACHED_STATEMENTS, Kind};
use super::rows::{Buffer, Row, Rows};
use crate::cycle::stamp_appended;
use crate::error::Result;
use crate::syntax::{Class, Pragma};
use crate::value::{self, Datum, DatumRef};

/// A prepared statement, SQL or ours. It follows later changes to the schema and the rules.
pub struct Statement<'db> {
    db: &'db Database,
    analysis: Rc<Analysis>,
    handles: SmallVec<[Handle<'db>; 1]>,
}

enum Handle<'db> {
    Owned(rusqlite::Statement<'db>),
    Cached(rusqlite::CachedStatement<'db>),
}

impl<'db> Deref for Handle<'db> {
    type Target = rusqlite::Statement<'db>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Owned(statement) => statement,
            Self::Cached(statement) => statement,
        }
    }
}

impl DerefMut for Handle<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Owned(statement) => statement,
            Self::Cached(statement) => statement,
        }
    }
}

impl<'db> Statement<'db> {
    pub(super) fn new(db: &'db Database, text: &str) -> Result<Self> {
        let (analysis, prepared) = db.analyse(text).map_err(|error| error.within(text, 0))?;
        Ok(Self {
            db,
            analysis: Rc::new(analysis),
            handles: prepared.into_iter().map(Handle::Owned).collect(),
        })
    }

    pub(super) fn cached(db: &'db Database, text: &str) -> Result<Self> {
        let known =
            db.analyses.borrow().get(text).filter(|analysis| !is_outdated(db, analysis)).cloned();
        let analysis = match known {
            Some(analysis) => analysis,
            None => {
                let (analysis, mut analyses) =
                    (Self::new(db, text)?.analysis, db.analyses.borrow_mut());
                if analyses.len() >= 4 * CACHED_STATEMENTS {
                    analyses.clear();
                }
                analyses.insert(Rc::clone(&analysis.text), Rc::clone(&analysis));
                analysis
            }
        };
        let handles = analysis
            .parts
            .iter()
            .map(|part| db.sqlite.connection().prepare_cached(&part.sql).map(Handle::Cached));
        Ok(Self { db, handles: handles.collect::<Result<_, _>>()?, analysis })
    }

    /// Runs the statement and the rules that it wakes. Gives the number of rows that the statement
    /// itself changed. Any rows that it returns are ignored.
    ///
    /// # Errors
    /// If the parameters do not fit, the statement fails, or a rule aborts or fails.
    #[inline]
    pub fn execute(&mut self, params: impl Params) -> Result<usize> {
        let db = self.db;
        if self.analysis.is_bare(db) && db.is_settled() {
            let statement = &mut *self.handles[0];
            // This binds. Dropping the rows would only reset a statement that has not begun.
            std::mem::forget(statement.query(params)?);
            let result = db.hooks.unhooked(|| statement.raw_execute());
            db.sqlite.caller_wrote();
            return Ok(result?);
        } else if let Kind::Sqlite(Class::Data) = self.analysis.kind
            && !self.analysis.read_only
        {
            let rows = self.handles[0].query(params)?;
            db.begin_run(&self.analysis);
            return db.write_rows(&self.analysis, rows, None);
        }
        self.bind(params)?;
        self.run(None)
    }

    /// Runs the statement for its rows. A statement that writes has finished, rules and all, by the
    /// time this returns.
    ///
    /// # Errors
    /// As [`Self::execute`].
    #[inline]
    pub fn query(&mut self, params: impl Params) -> Result<Rows<'_>> {
        let streams = match self.analysis.kind {
            Kind::Sqlite(Class::Data) if self.analysis.read_only => {
                return Ok(Rows::streamed(self.handles[0].query(params)?));
            }
            Kind::Sqlite(Class::Explain) => true,
            Kind::Commands { has_parameters } => {
                self.analysis.read_only && self.handles.len() == 1 + usize::from(has_parameters)
            }
            _ => false,
        };
        self.bind(params)?;
        if streams {
            let last = self.handles.len() - 1;
            return Ok(Rows::streamed(self.handles[last].raw_query()));
        }
        let mut rows = Vec::new();
        self.run(Some(&mut rows))?;
        Ok(Rows::buffered(Buffer { names: self.column_names(), rows }))
    }

    /// Runs the statement and maps each row.
    ///
    /// # Errors
    /// As [`Self::execute`]. Each item fails if reading or mapping its row does.
    pub fn query_map<T, P: Params, F: FnMut(&Row<'_>) -> Result<T>>(
        &mut self,
        params: P,
        mut map: F,
    ) -> Result<impl Iterator<Item = Result<T>> + use<'_, 'db, T, P, F>> {
        let mut rows = self.query(params)?;
        Ok(std::iter::from_fn(move || rows.next().transpose().map(|row| map(&row?))))
    }

    /// Runs the statement and maps its first row.
    ///
    /// # Errors
    /// As [`Self::execute`], or if there is no row, or `map` fails.
    #[inline]
    pub fn query_row<T>(
        &mut self,
        params: impl Params,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut rows = self.query(params)?;
        rows.next()?
            .map_or_else(|| Err(rusqlite::Error::QueryReturnedNoRows.into()), |row| map(&row))
    }

    /// The names of its result columns. For a block, those of its last command that has any.
    pub fn column_names(&self) -> Vec<String> {
        let names = |handle: &Handle<'_>| handle.column_names().map(str::to_owned).collect();
        match &self.analysis.kind {
            Kind::Directive(directive) => super::directive::column_names(directive)
                .iter()
                .map(|name| (*name).to_owned())
                .collect(),
            _ => self.handles[self.first_command()..]
                .iter()
                .rfind(|handle| handle.column_count() > 0)
                .map(names)
                .unwrap_or_default(),
        }
    }

    /// The number of its result columns.
    pub fn column_count(&self) -> usize {
        match &self.analysis.kind {
            Kind::Sqlite(_) => self.handles[0].column_count(),
            _ => self.column_names().len(),
        }
    }

    /// The highest index among its parameters.
    pub fn parameter_count(&self) -> usize {
        self.handles.first().map_or(0, |handle| handle.parameter_count())
    }

    fn first_command(&self) -> usize {
        usize::from(matches!(self.analysis.kind, Kind::Commands { has_parameters: true }))
    }

    #[inline]
    fn bind(&mut self, params: impl Params) -> Result<()> {
        if is_outdated(self.db, &self.analysis) {
            *self = Self::new(self.db, &Rc::clone(&self.analysis.text))?;
        }
        let carried = self.first_command() == 1;
        match self.handles.first_mut() {
            Some(first) => drop(first.query(params)?),
            // With nothing to bind to, this still refuses parameters.
            None => drop(self.db.sqlite.connection().prepare_cached("select 1")?.query(params)?),
        }
        if carried { self.pass_parameters_on() } else { Ok(()) }
    }

    fn pass_parameters_on(&mut self) -> Result<()> {
        let (carrier, commands) = self.handles.split_at_mut(1);
        let (mut rows, mut values) = (carrier[0].raw_query(), Vec::<(usize, Datum)>::new());
        while let Some(row) = rows.next()? {
            values.push((row.get::<_, u32>(0)? as usize, DatumRef::from(row.get_ref(1)?).owned()));
        }
        for command in commands {
            let count = command.parameter_count();
            for (index, value) in values.iter().filter(|(index, _)| *index <= count) {
                command.raw_bind_parameter(*index, value.view())?;
            }
        }
        Ok(())
    }

    pub(super) fn analysis(&self) -> &Analysis {
        &self.analysis
    }

    /// Runs it with the parameters bound, keeping its rows if there is a place for them.
    #[inline]
    fn run(&mut self, mut kept: Option<&mut Vec<value::Row>>) -> Result<usize> {
        let (db, analysis, first) = (self.db, &*self.analysis, self.first_command());
        let commands = &mut self.handles[first..];
        db.begin_run(analysis);
        let result = match &analysis.kind {
            Kind::Sqlite(Class::Data) if !analysis.read_only => {
                return db.write_rows(analysis, commands[0].raw_query(), kept);
            }
            Kind::Commands { .. } if !analysis.read_only => {
                db.write(analysis, commands.len() > 1, || {
                    let mut changes = 0;
                    for command in commands {
                        stamp_appended(&db.cx)?;
                        step(command.raw_query(), kept.as_deref_mut())?;
                        db.cx.capture.end_statement()?;
                        if !command.readonly() {
                            db.sqlite.caller_wrote();
                            changes += db.sqlite.connection().changes();
                        }
                    }
                    Ok(changes)
                })
            }
            Kind::Commands { .. } | Kind::Empty | Kind::Sqlite(Class::Data | Class::Explain) => {
                commands
                    .iter_mut()
                    .try_for_each(|command| step(command.raw_query(), kept.as_deref_mut()))
                    .map(|()| 0)
            }
            Kind::Sqlite(class) => {
                db.run_other(class, analysis, || step(commands[0].raw_query(), kept)).map(|()| 0)
            }
            Kind::Directive(directive) => db.run_directive(directive, &analysis.text).map(|rows| {
                kept.into_iter().for_each(|kept| kept.clone_from(&rows));
                0
            }),
        };
        result.map(|changes| changes as usize).map_err(|error| error.within(&analysis.text, 0))
    }
}

/// Whether our commands must be turned into SQL again.
#[inline]
fn is_outdated(db: &Database, analysis: &Analysis) -> bool {
    matches!(analysis.kind, Kind::Commands { .. }) && analysis.translated != db.generation.get()
}

/// Runs a statement to its end. A savepoint cannot be released while it has rows to give.
#[inline]
fn step(mut rows: rusqlite::Rows<'_>, mut kept: Option<&mut Vec<value::Row>>) -> Result<()> {
    while let Some(row) = rows.next()? {
        if let Some(kept) = &mut kept {
            let values = (0..row.as_ref().column_count())
                .map(|index| row.get_ref(index).map(DatumRef::from));
            kept.push(value::Row::of(values.collect::<Result<Vec<_>, _>>()?));
        }
    }
    Ok(())
}

impl Database {
    #[inline]
    fn begin_run(&self, analysis: &Analysis) {
        self.begin_statement();
        if analysis.trigger_reads_changes.get() {
            self.sqlite.caller_wrote();
        }
    }

    /// Runs SQL's `insert`, `update` or `delete`, which `rows` has bound and not begun.
    #[inline]
    fn write_rows(
        &self,
        analysis: &Analysis,
        rows: rusqlite::Rows<'_>,
        kept: Option<&mut Vec<value::Row>>,
    ) -> Result<usize> {
        let run = || {
            let connection = self.sqlite.connection();
            // SQLite frees a table's pages whole only in a statement that was prepared with no hook.
            if analysis.clears_table && !self.hooks.is_armed() {
                self.hooks
                    .unhooked(|| step(connection.prepare(&analysis.text)?.raw_query(), kept))?;
            } else {
                step(rows, kept)?;
            }
            Ok(connection.changes() as usize)
        };
        self.write(analysis, false, run).map_err(|error| error.within(&analysis.text, 0))
    }

    /// Runs one of SQLite's statements that is not about rows.
    fn run_other(
        &self,
        class: &Class,
        analysis: &Analysis,
        run: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        match class {
            Class::Control(control) => return self.control(control, run),
            Class::Schema => return self.change_schema(analysis, run),
            Class::Pragma(_) | Class::Other if analysis.read_only => {}
            _ => self.require_idle()?,
        }
        let result = run();
        // A pragma can switch foreign keys on, and with them what statements write.
        self.next_generation();
        self.schema.forget_views();
        self.known.attached.update(|attached| attached || *class == Class::Attach);
        if *class == Class::Pragma(Pragma::JournalMode) && result.is_ok() {
            let mode = self.sqlite.value("pragma main.journal_mode", &[])?;
            self.known.cannot_undo.set(mode == Datum::text("off"));
        }
        // `vacuum` renumbers rowids unseen, and the others can change what names and tests mean.
        if matches!(class, Class::Vacuum | Class::Attach | Class::Pragma(Pragma::CaseSensitiveLike))
        {
            self.forget_rules();
        }
        result
    }
}

impl std::fmt::Debug for Statement<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Statement").field(&self.analysis.text).finish()
    }
}
