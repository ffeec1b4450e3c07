//! What can go wrong in the shell.

use std::path::{Path, PathBuf};
use std::{fmt, io};

pub type Result<T, E = ShellError> = std::result::Result<T, E>;

/// The status of a program that SIGPIPE ended, as it ends sqlite3.
pub const CLOSED_PIPE_STATUS: u8 = 141;

#[derive(Debug)]
pub enum ShellError {
    Database(ariel::Error),
    /// A database file could not be opened.
    Open {
        path: PathBuf,
        cause: Box<ariel::Error>,
    },
    /// Another file could not be read or created.
    File {
        path: PathBuf,
        cause: io::Error,
    },
    /// Something is wrong at one line of a file of data or of tests.
    AtLine {
        path: PathBuf,
        line: usize,
        cause: Box<ShellError>,
    },
    /// Results could not be written.
    Output(io::Error),
    Terminal(rustyline::error::ReadlineError),
    /// An option, a command or some input is not acceptable, for the reason given.
    Invalid(String),
    Interrupted,
}

impl ShellError {
    pub fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid(reason.into())
    }

    pub fn file(path: &Path, cause: io::Error) -> Self {
        Self::File { path: path.to_owned(), cause }
    }

    pub fn at_line(self, path: &Path, line: usize) -> Self {
        Self::AtLine { path: path.to_owned(), line, cause: Box::new(self) }
    }

    /// The refusal, if a rule aborted.
    pub fn abort(&self) -> Option<&ariel::Abort> {
        match self {
            Self::Database(cause) => cause.abort(),
            Self::AtLine { cause, .. } => cause.abort(),
            _ => None,
        }
    }

    pub fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Output(cause) if cause.kind() == io::ErrorKind::BrokenPipe)
    }
}

impl fmt::Display for ShellError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Database(cause) => f.write_str(&cause.message()),
            Self::Open { path, cause } => {
                write!(f, "cannot open {}: {}", path.display(), cause.message())
            }
            Self::File { path, cause } => write!(f, "{}: {cause}", path.display()),
            Self::AtLine { path, line, cause } => write!(f, "{}:{line}: {cause}", path.display()),
            Self::Output(cause) => write!(f, "cannot write the output: {cause}"),
            Self::Terminal(cause) => write!(f, "cannot use the terminal: {cause}"),
            Self::Invalid(reason) => f.write_str(reason),
            Self::Interrupted => f.write_str("interrupted"),
        }
    }
}

impl std::error::Error for ShellError {}

impl From<ariel::Error> for ShellError {
    fn from(cause: ariel::Error) -> Self {
        Self::Database(cause)
    }
}

impl From<rustyline::error::ReadlineError> for ShellError {
    fn from(cause: rustyline::error::ReadlineError) -> Self {
        Self::Terminal(cause)
    }
}

/// ` (did you mean X?)` if one of `names` is close to `name`; otherwise nothing.
pub fn did_you_mean<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let name = name.to_lowercase();
    let tolerance = name.chars().count().div_ceil(4);
    let distance = |other: &&str| strsim::osa_distance(&name, &other.to_lowercase());
    let closest = names.into_iter().min_by_key(distance).filter(|best| distance(best) <= tolerance);
    closest.map(|best| format!(" (did you mean {best}?)")).unwrap_or_default()
}
