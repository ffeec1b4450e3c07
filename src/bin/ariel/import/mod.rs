//! `.import`: loads a CSV or TSV file as people save them, whole or not at all.
//!
//! The file is decoded ([`text`]) and split into records ([`sheet`]). Its header is found, and
//! matched to a [`table`] that [`existing`] describes or [`new_table`] designs. A fault is an
//! error with its line; a guess that could be wrong is a warning.

mod date;
mod existing;
mod new_table;
mod number;
mod sheet;
mod table;
mod text;

use std::path::PathBuf;
use std::time::Duration;

use ariel::{Database, params_from_iter};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};

pub use date::DateOrder;
pub use number::DecimalMark;
pub use sheet::SeparatorChoice;

use crate::connection::atomically;
use crate::error::{Result, ShellError};
use crate::terminal::abridge;
use crate::{interrupt, quote};
use sheet::Sheet;
use table::Plan;

pub struct Request {
    pub path: PathBuf,
    pub table: String,
    pub schema: Option<String>,
    pub separator: SeparatorChoice,
    /// Whether blanks around a field that has no quotes are part of it.
    pub keeps_blanks: bool,
    pub keeps_blank_rows: bool,
    pub skipped_lines: usize,
    pub encoding: Option<&'static Encoding>,
    pub decimal_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
}

impl Request {
    fn fault(&self, line: usize, reason: impl Into<String>) -> ShellError {
        ShellError::invalid(reason).at_line(&self.path, line)
    }

    fn warning(&self, line: usize, reason: impl Into<String>) -> String {
        self.fault(line, reason).to_string()
    }

    fn quoted_table(&self) -> String {
        let schema = self.schema.as_ref().map(|schema| quote::name(schema) + ".");
        schema.unwrap_or_default() + &quote::name(&self.table)
    }
}

/// A value that shows how its column is to be read, or that it cannot be.
#[derive(Clone)]
struct Witness {
    line: usize,
    /// As [`cite`] gives it.
    value: String,
}

/// A value of the file, as messages quote it.
fn cite(value: &str) -> String {
    format!("\"{}\"", abridge(value, 40))
}

/// Imports the file as one transition, and gives the warnings.
pub fn run(database: &Database, request: &Request) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let columns = existing::columns(database, request)?;
    let text = text::read(request, &mut warnings)?;
    let sheet = Sheet::new(&text, request, &columns)?;
    drop(text);
    if columns.all.is_empty() {
        let plan = new_table::plan(&sheet, &mut warnings)?;
        atomically(database, || {
            database.execute_batch(&new_table::definition(request, &plan))?;
            insert(database, &sheet, &plan)
        })?;
    } else {
        insert(database, &sheet, &existing::plan(&sheet, columns, &mut warnings)?)?;
    }
    Ok(warnings)
}

fn insert(database: &Database, sheet: &Sheet<'_>, plan: &Plan) -> Result<()> {
    let request = sheet.request;
    let sql = format!(
        "insert into {} {} values ({})",
        request.quoted_table(),
        plan.column_list(),
        vec!["?"; plan.targets.len()].join(", ")
    );
    let progress = progress_bar(sheet.size());
    let outcome = database.transition(|database| {
        let mut statement = database.prepare(&sql)?;
        for record in sheet.rows(plan.first_line, plan.width) {
            interrupt::check()?;
            let values = plan.values(&record, request)?;
            statement
                .execute(params_from_iter(values))
                .map_err(|cause| ShellError::from(cause).at_line(&request.path, record.line))?;
            progress.set_position(record.offset);
        }
        progress.set_message("running rules");
        progress.enable_steady_tick(Duration::from_millis(250));
        Ok(())
    });
    progress.finish_and_clear();
    outcome
}

/// A bar on standard error, hidden unless that is a terminal.
fn progress_bar(size: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} [{bar:40}] {percent}% {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    ProgressBar::new(size).with_style(style).with_message("importing")
}
