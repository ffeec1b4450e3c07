//! A prepared statement, SQL or ours, as every facade holds it.

use super::{Analysis, Kind, Session, Step};
use crate::error::Result;
use crate::sqlite::Prepared;
use crate::value::{DatumRef, Row};

/// One of SQLite's prepared statements.
pub trait Cursor {
    fn is_read_only(&self) -> bool;

    fn column_count(&self) -> usize;

    fn parameter_count(&self) -> usize;

    /// Indexes start at 1.
    fn bind_one(&mut self, index: usize, value: DatumRef<'_>) -> Result<()>;

    /// Moves to the next row. After an error, the statement is reset.
    fn step(&mut self) -> Result<bool>;

    /// A column of the current row.
    fn column(&self, index: usize) -> DatumRef<'_>;

    fn reset(&mut self);
}

impl<C: Cursor> Step for C {
    fn is_read_only(&self) -> bool {
        Cursor::is_read_only(self)
    }

    #[inline(always)]
    fn run(&mut self, mut rows: Option<&mut Vec<Row>>) -> Result<()> {
        while self.step()? {
            if let Some(rows) = &mut rows {
                rows.push(Row::of((0..self.column_count()).map(|index| self.column(index))));
            }
        }
        Ok(())
    }
}

/// What a text is, and the SQL that it runs as.
pub struct Compiled<C> {
    pub analysis: Analysis,
    pub parts: Vec<C>,
}

impl<C: Cursor> Compiled<C> {
    /// Analyses one statement, whose parts `prepare` prepares.
    pub fn new(
        session: &Session,
        text: &str,
        prepare: impl FnMut(&str) -> rusqlite::Result<C>,
    ) -> Result<Self> {
        let (analysis, parts) = session.analyse(text, prepare)?;
        Ok(Self { analysis, parts })
    }

    /// Puts a statement that is not made of SQL to the application's authorizer. SQLite has asked
    /// about any other as its parts were prepared.
    #[inline]
    pub fn authorize(&self, session: &Session) -> Result<()> {
        let (Kind::Directive(_) | Kind::Request { .. }) = self.analysis.kind else { return Ok(()) };
        session.hooks.authorize_directive(&self.analysis.text, self.is_read_only())
    }

    pub fn is_read_only(&self) -> bool {
        match self.analysis.kind {
            Kind::Directive(_) => !self.analysis.own_columns().is_empty(),
            _ => self.analysis.read_only,
        }
    }

    /// The part that receives the parameters for the others, if it has one.
    #[cfg(feature = "drivers")]
    pub fn carrier(&self) -> Option<&C> {
        self.parts[..self.analysis.first_command()].first()
    }

    /// The part whose rows are the statement's.
    pub fn result(&self) -> Option<&C> {
        let arguments = usize::from(matches!(self.analysis.kind, Kind::Request { .. }));
        self.parts[self.analysis.first_command() + arguments..]
            .iter()
            .rfind(|part| part.column_count() > 0)
    }

    /// Gives the commands the parameters that the first part has received, or else `receiver`, which
    /// has that part's text. Each of its rows is an index and a value.
    #[inline]
    pub fn pass_parameters_on(&mut self, receiver: Option<&mut C>) -> Result<()> {
        let ([first], commands) = self.parts.split_at_mut(self.analysis.first_command()) else {
            return Ok(());
        };
        pass_parameters(receiver.unwrap_or(first), commands)
    }

    /// Runs it to its end with the rules that it wakes, and gives the number of rows that it changed
    /// itself.
    #[inline]
    pub fn run(&mut self, session: &Session, rows: Option<&mut Vec<Row>>) -> Result<u64> {
        session.run(&self.analysis, &mut self.parts, rows)
    }

    /// Steps its commands with nothing done around them.
    #[cfg(feature = "drivers")]
    pub fn run_bare(&mut self, rows: &mut Vec<Row>) -> Result<()> {
        let commands = &mut self.parts[self.analysis.first_command()..];
        commands.iter_mut().try_for_each(|command| command.run(Some(rows)))
    }
}

fn pass_parameters<C: Cursor>(carrier: &mut C, commands: &mut [C]) -> Result<()> {
    commands.iter_mut().for_each(C::reset);
    while carrier.step()? {
        let index = carrier.column(0).as_integer().unwrap_or(0) as usize;
        let mut takers = commands.iter_mut().filter(|command| index <= command.parameter_count());
        let bound = takers.try_for_each(|taker| taker.bind_one(index, carrier.column(1)));
        bound.inspect_err(|_| carrier.reset())?;
    }
    Ok(())
}

/// A column of a row that [`Compiled::run`] has given. An earlier command of a block may have given
/// fewer columns than the last, and the rest are NULL.
#[inline]
pub fn result_column(row: &Row, index: usize) -> DatumRef<'_> {
    if row.tail(index).is_empty() { DatumRef::Null } else { row.get(index) }
}

impl Session {
    /// Prepares a statement of the Rust API's caller. On a driver's connection, the application's
    /// authorizer is asked about it.
    pub fn prepare_authorized(&self, text: &str) -> Result<Compiled<Prepared>> {
        let connection = self.sqlite().connection();
        let prepare = |sql: &str| self.hooks.authorizing(|| Prepared::new(connection, sql));
        let compiled = Compiled::new(self, text, prepare)?;
        compiled.authorize(self)?;
        Ok(compiled)
    }
}

impl Cursor for Prepared {
    fn is_read_only(&self) -> bool {
        self.is_read_only()
    }

    #[inline]
    fn column_count(&self) -> usize {
        self.column_count()
    }

    fn parameter_count(&self) -> usize {
        self.parameter_count()
    }

    fn bind_one(&mut self, index: usize, value: DatumRef<'_>) -> Result<()> {
        self.bind_one(index, value)
    }

    #[inline]
    fn step(&mut self) -> Result<bool> {
        self.step()
    }

    #[inline]
    fn column(&self, index: usize) -> DatumRef<'_> {
        self.column(index)
    }

    fn reset(&mut self) {
        self.reset();
    }
}
