//! The state of the shell, and running one statement in it.

use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::time::Instant;

use ariel::{AlphaPolicy, Database, Notice, Notification};

use crate::connection::{self, Access};
use crate::error::Result;
use crate::options::Options;
use crate::output::Output;
use crate::render::{self, Format};
use crate::script::Flow;
use crate::trace::{Detail, Tracer};
use crate::{interrupt, report};

/// What options and dot commands can switch.
#[derive(Clone, Default)]
pub struct Settings {
    pub format: Format,
    pub bail: bool,
    pub echo: bool,
    pub timer: bool,
    pub changes: bool,
}

/// How long output stays in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Redirection {
    Lasting,
    /// For the next statement or command.
    Once,
}

/// Something that the rules have to tell.
pub enum Message {
    Line(String),
    Warning(String),
}

pub struct Shell {
    pub database: Database,
    pub path: PathBuf,
    pub access: Access,
    pub settings: Settings,
    pub output: Output,
    /// Whether any statement or command has failed.
    pub has_failed: bool,
    /// How many script files are being read.
    pub nesting: usize,
    alpha: AlphaPolicy,
    redirection: Redirection,
    notices: Receiver<Notice>,
    tracer: Option<Tracer>,
}

impl Shell {
    pub fn open(options: &Options) -> Result<Self> {
        let path = options.operands.first().cloned().unwrap_or(connection::IN_MEMORY.into());
        let database = connection::open(&path, options.access, options.alpha)?;
        interrupt::aim_at(&database);
        Ok(Self {
            notices: database.subscribe(),
            database,
            path,
            access: options.access,
            settings: options.settings.clone(),
            output: Output::stdout(),
            has_failed: false,
            nesting: 0,
            alpha: options.alpha,
            redirection: Redirection::Lasting,
            tracer: None,
        })
    }

    /// Switches to another database. If that cannot be opened, the present one stays.
    pub fn reopen(&mut self, path: &Path, access: Access) -> Result<()> {
        self.database = connection::open(path, access, self.alpha)?;
        self.path = path.to_owned();
        self.access = access;
        self.notices = self.database.subscribe();
        self.set_trace(self.tracer.as_ref().map(Tracer::detail));
        interrupt::aim_at(&self.database);
        Ok(())
    }

    /// Has no more notices or traces gather here.
    pub fn stop_listening(&mut self) {
        self.notices = std::sync::mpsc::channel().1;
        self.set_trace(None);
    }

    pub fn set_trace(&mut self, detail: Option<Detail>) {
        self.database.clear_trace();
        self.tracer = detail.map(|detail| Tracer::attach(&self.database, detail));
    }

    pub fn redirect(&mut self, output: Output, redirection: Redirection) -> Result<()> {
        self.redirection = redirection;
        std::mem::replace(&mut self.output, output).flush()
    }

    pub fn echo(&mut self, line: &str) -> Result<()> {
        self.output.line(line)?;
        self.output.flush()
    }

    /// Runs one statement or command, then prints what the rules had to tell and flushes, so that
    /// an error printed next comes after all of it.
    pub fn step(&mut self, work: impl FnOnce(&mut Self) -> Result<Flow>) -> Result<Flow> {
        let ends_redirection = self.redirection == Redirection::Once;
        self.redirection = Redirection::Lasting;
        let outcome = interrupt::check().and_then(|()| work(self));
        let mut printed = self.print_messages();
        if ends_redirection && self.redirection == Redirection::Lasting {
            printed = printed.and(self.redirect(Output::stdout(), Redirection::Lasting));
        }
        outcome.and_then(|flow| printed.map(|()| flow))
    }

    /// Runs one statement and prints its rows.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        let started = self.settings.timer.then(Instant::now);
        let was_in_transaction = !self.database.is_autocommit();
        let outcome = self.print_rows(sql);
        if outcome.is_err() && was_in_transaction && self.database.is_autocommit() {
            self.warn("the error below rolled back the whole transaction")?;
        }
        outcome?;
        self.print_messages()?;
        if let Some(started) = started {
            let seconds = started.elapsed().as_secs_f64();
            self.output.line(format_args!("Run Time: real {seconds:.3}"))?;
        }
        if self.settings.changes {
            let last = self.database.changes();
            let total = self.database.total_changes();
            self.output.line(format_args!("changes: {last}   total_changes: {total}"))?;
        }
        Ok(())
    }

    fn print_rows(&mut self, sql: &str) -> Result<()> {
        let mut statement = self.database.prepare(sql)?;
        let parameters = connection::null_parameters(&statement);
        let names = statement.column_names();
        let mut rows = statement.query(parameters)?;
        let mut printer = render::Printer::new(&self.settings.format, &names, &mut self.output);
        while let Some(row) = rows.next()? {
            interrupt::check()?;
            let values = (0..names.len()).map(|index| row.get_ref(index));
            printer.row(&values.collect::<ariel::Result<Vec<_>>>()?)?;
        }
        printer.finish()
    }

    pub fn warn(&mut self, warning: &str) -> Result<()> {
        self.output.flush()?;
        report::print_warning(warning);
        Ok(())
    }

    /// The trace, notifications and warnings since the last call.
    pub fn take_messages(&mut self) -> Vec<Message> {
        let mut messages: Vec<_> =
            self.tracer.iter().flat_map(Tracer::take_lines).map(Message::Line).collect();
        messages.extend(self.notices.try_iter().filter_map(|notice| match notice {
            Notice::Notification(notification) => Some(Message::Line(announce(&notification))),
            Notice::TimeFailure(error) => {
                Some(Message::Warning(format!("a deadline was passed over: {}", error.message())))
            }
            Notice::Violation(error) => Some(Message::Warning(format!(
                "another program's write broke a check: {}",
                error.message()
            ))),
            Notice::CatchUpFailure(error) => Some(Message::Warning(format!(
                "catching up with another program: {}",
                error.message()
            ))),
            _ => None,
        }));
        let warnings = self.database.take_warnings();
        messages.extend(warnings.iter().map(|warning| Message::Warning(warning.to_string())));
        messages
    }

    fn print_messages(&mut self) -> Result<()> {
        for message in self.take_messages() {
            match message {
                Message::Line(line) => self.output.line(line)?,
                Message::Warning(warning) => self.warn(&warning)?,
            }
        }
        self.output.flush()
    }
}

/// The line that a `notify` prints.
pub fn announce(notification: &Notification) -> String {
    format!("notify: {}", notification.record)
}
