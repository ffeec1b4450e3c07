//! The one error type.

use std::fmt;

use crate::report::Abort;
use crate::syntax::Place;

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: its cause, the rule it arose in, and its place in the text.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    rule: Option<String>,
    span: Option<Span>,
    /// Set if the error is only that the network has no operator for this.
    construct: Option<Box<str>>,
    /// Set if it is that there is no table or view of this name.
    missing_table: Option<Box<str>>,
}

/// The cause of an [`Error`].
#[derive(Debug)]
#[non_exhaustive]
pub enum ErrorKind {
    /// SQLite or rusqlite failed.
    Sqlite(rusqlite::Error),
    /// The text is not a statement.
    Syntax(String),
    /// A statement names what does not exist, or asks for what rules cannot do.
    Definition(String),
    /// A rule's `abort` refused the transition.
    Abort(Abort),
    /// A runaway, or input past a stated limit.
    Limit(String),
    /// The statement is not allowed in the database's present state.
    Refused(String),
    /// A value cannot be used: an overflow, or a time that is not one.
    Value(String),
    /// The `ariel_*` tables are damaged, or of a newer format.
    Catalog(String),
    /// A procedure of the application failed or panicked.
    Callback(Box<dyn std::error::Error + Send + Sync>),
}

/// A stretch of the text that was passed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// The offset of its first byte.
    pub start: usize,
    /// The offset just past its last byte.
    pub end: usize,
    /// The line it starts on, from 1.
    pub line: usize,
    /// The character it starts at in that line, from 1.
    pub column: usize,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// The rule that aborted, or in which the error arose.
    pub fn rule(&self) -> Option<&str> {
        self.0.rule.as_deref()
    }

    /// The place of the error in the statement's text.
    pub fn span(&self) -> Option<Span> {
        self.0.span
    }

    /// The refusal, if a rule aborted.
    pub fn abort(&self) -> Option<&Abort> {
        match self.kind() {
            ErrorKind::Abort(abort) => Some(abort),
            _ => None,
        }
    }

    /// SQLite's result code, if SQLite failed.
    pub fn sqlite_error_code(&self) -> Option<rusqlite::ErrorCode> {
        match self.kind() {
            ErrorKind::Sqlite(rusqlite::Error::SqlInputError { error, .. }) => Some(error.code),
            ErrorKind::Sqlite(error) => error.sqlite_error_code(),
            _ => None,
        }
    }

    /// What `Display` gives, without the line and column.
    pub fn message(&self) -> String {
        match self.rule() {
            Some(rule) => format!("rule {rule}: {}", self.kind()),
            None => self.kind().to_string(),
        }
    }

    /// Whether it says nothing about the rule or rows in hand, so that trying again may work.
    pub(crate) fn is_transient(&self) -> bool {
        use rusqlite::ErrorCode::{ConstraintViolation, TooBig, TypeMismatch, Unknown};
        self.sqlite_error_code().is_some_and(|code| {
            !matches!(code, Unknown | ConstraintViolation | TypeMismatch | TooBig)
        })
    }

    pub(crate) fn is_interrupt(&self) -> bool {
        self.sqlite_error_code() == Some(rusqlite::ErrorCode::OperationInterrupted)
    }

    /// The function that this connection lacks, if that is the cause.
    pub(crate) fn lacking_function(&self) -> Option<String> {
        self.kind().to_string().strip_prefix("no such function: ").map(str::to_owned)
    }

    /// Whether a connection with other functions, collations or procedures may do better.
    pub(crate) fn is_for_lack_of_code(&self) -> bool {
        let message = self.kind().to_string();
        ["function", "collation", "procedure", "module"]
            .iter()
            .any(|code| message.contains(&format!("no such {code}")))
    }

    pub(crate) fn syntax(message: impl Into<String>, at: Place) -> Self {
        Self::from(ErrorKind::Syntax(message.into())).at(at)
    }

    pub(crate) fn definition(message: impl Into<String>, at: Place) -> Self {
        Self::from(ErrorKind::Definition(message.into())).at(at)
    }

    pub(crate) fn limit(message: impl Into<String>) -> Self {
        ErrorKind::Limit(message.into()).into()
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        ErrorKind::Refused(message.into()).into()
    }

    pub(crate) fn value(message: impl Into<String>) -> Self {
        ErrorKind::Value(message.into()).into()
    }

    /// "no such `what`: `name`", with the likeliest of `known` as a suggestion.
    pub(crate) fn unknown(
        what: &str,
        name: &str,
        known: impl IntoIterator<Item = impl AsRef<str>>,
        at: Place,
    ) -> Self {
        Self::definition(format!("no such {what}: {name}{}", suggestion(name, known)), at)
    }

    /// Sets the place. Its line and column are filled in by [`Self::within`].
    pub(crate) fn at(mut self, at: Place) -> Self {
        self.0.span = Some(Span { start: at.start, end: at.end, line: 0, column: 0 });
        self
    }

    pub(crate) fn or_at(self, at: Place) -> Self {
        if self.0.span.is_some() { self } else { self.at(at) }
    }

    /// Forgets a place that lies in some other text than the caller's.
    pub(crate) fn unplaced(mut self) -> Self {
        self.0.span = None;
        self
    }

    /// Restates the place for `text`, in which the failed statement starts at byte `offset`.
    pub(crate) fn within(mut self, text: &str, offset: usize) -> Self {
        if let Some(span) = &mut self.0.span {
            span.start = text.floor_char_boundary(span.start + offset);
            span.end = text.floor_char_boundary(span.end + offset);
            let before = &text[..span.start];
            span.line = before.matches('\n').count() + 1;
            span.column = before.rsplit('\n').next().map_or(0, |line| line.chars().count()) + 1;
        }
        self
    }

    /// Says that a table or a view is what is lacking.
    pub(crate) fn for_lack_of(mut self, table: &str) -> Self {
        self.0.missing_table = Some(table.into());
        self
    }

    pub(crate) fn missing_table(&self) -> Option<&str> {
        self.0.missing_table.as_deref()
    }

    /// Says that the query may be sound, and only has no operator for a construct.
    pub(crate) fn for_construct(mut self, construct: &str) -> Self {
        self.0.construct = Some(construct.into());
        self
    }

    pub(crate) fn construct(&self) -> Option<&str> {
        self.0.construct.as_deref()
    }

    /// As [`Self::in_rule`], in place of any rule that it names.
    pub(crate) fn blamed_on(mut self, rule: &str) -> Self {
        self.0.rule = Some(rule.to_owned());
        self
    }

    /// Names the rule, unless one is named already.
    pub(crate) fn in_rule(mut self, rule: &str) -> Self {
        self.0.rule.get_or_insert_with(|| rule.to_owned());
        self
    }
}

/// " (did you mean …?)" for the closest of `known` to the last part of `name`, or nothing.
pub(crate) fn suggestion(name: &str, known: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    const LONGEST_NAME_COMPARED: usize = 100;
    let name = name.rsplit('.').next().unwrap_or(name).to_lowercase();
    if name.len() > LONGEST_NAME_COMPARED {
        return String::new();
    }
    known
        .into_iter()
        .map(|candidate| {
            let candidate = candidate.as_ref();
            (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate.to_owned())
        })
        .filter(|(distance, _)| (1..=name.len().div_ceil(4)).contains(distance) && name.len() > 1)
        .min()
        .map_or_else(String::new, |(_, closest)| format!(" (did you mean {closest}?)"))
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(rusqlite::Error::SqlInputError { msg, .. }) => f.write_str(msg),
            Self::Sqlite(error) => error.fmt(f),
            Self::Abort(Abort { message: Some(message), .. }) => write!(f, "aborted: {message}"),
            Self::Abort(_) => f.write_str("aborted"),
            Self::Callback(error) => write!(f, "procedure failed: {error}"),
            Self::Syntax(message)
            | Self::Definition(message)
            | Self::Limit(message)
            | Self::Refused(message)
            | Self::Value(message)
            | Self::Catalog(message) => f.write_str(message),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message())?;
        match self.span() {
            Some(span) => write!(f, " at line {}, column {}", span.line, span.column),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self.kind() {
            ErrorKind::Sqlite(error) => Some(error),
            ErrorKind::Callback(error) => Some(error.as_ref()),
            _ => None,
        }
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new(Details {
            kind,
            rule: None,
            span: None,
            construct: None,
            missing_table: None,
        }))
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        ErrorKind::Sqlite(error).into()
    }
}

/// Turns "no rows" into `None`, as rusqlite's trait of this name does.
pub trait OptionalExtension<T> {
    /// `Ok(None)` if the query returned no row.
    fn optional(self) -> Result<Option<T>>;
}

impl<T> OptionalExtension<T> for Result<T> {
    fn optional(self) -> Result<Option<T>> {
        self.map(Some).or_else(|error| match error.kind() {
            ErrorKind::Sqlite(rusqlite::Error::QueryReturnedNoRows) => Ok(None),
            _ => Err(error),
        })
    }
}
