//! Turns lines of input into statements and dot commands, and runs them.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use ariel::{SourceStatement, Splitter};
use encoding_rs::Encoding;

use crate::error::{CLOSED_PIPE_STATUS, Result, ShellError};
use crate::input::Lines;
use crate::report::{self, Origin};
use crate::shell::Shell;
use crate::{commands, interrupt};

/// How deep `.read` may nest, so that a script that reads itself fails cleanly.
const MAX_NESTING: usize = 25;

/// What to do after a statement or a command.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Flow {
    Continue,
    /// Leave every script in progress. A prompt goes on.
    Abandon,
    /// End the shell, with a status that tells whether anything failed.
    Quit,
    Exit(u8),
}

/// Where input comes from, for error messages.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    File(&'a Path),
    StandardInput,
    /// Text typed at the prompt or on the command line.
    Typed,
}

/// One script in progress.
pub struct Script<'a> {
    source: Source<'a>,
    splitter: Splitter,
    lines_fed: usize,
}

impl<'a> Script<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self { source, splitter: Splitter::new(), lines_fed: 0 }
    }

    /// Whether no statement is half read.
    pub fn is_idle(&self) -> bool {
        self.splitter.is_idle()
    }

    /// Takes one line, without its end, and runs whatever it completes.
    pub fn feed(&mut self, shell: &mut Shell, mut line: &str) -> Flow {
        self.lines_fed += 1;
        if shell.settings.echo
            && let Err(error) = shell.echo(line)
        {
            return self.report_failure(shell, Err(error), None);
        }
        if self.is_idle() {
            // Files joined end to end keep their byte-order marks.
            line = line.trim_start_matches('\u{feff}');
            let is_command = line.trim_start().starts_with('.');
            if is_command || line.starts_with('#') {
                // The splitter counts lines, so it hears of this one.
                self.splitter.push("\n");
                return if is_command { self.run_command(shell, line) } else { Flow::Continue };
            }
        }
        self.splitter.push(line);
        self.splitter.push("\n");
        while let Some(statement) = self.splitter.next_statement() {
            let flow = self.run_statement(shell, &statement);
            if flow != Flow::Continue {
                return flow;
            }
        }
        Flow::Continue
    }

    /// Runs a last statement that has no semicolon.
    pub fn finish(mut self, shell: &mut Shell) -> Flow {
        match self.splitter.finish() {
            Some(statement) => self.run_statement(shell, &statement),
            None => Flow::Continue,
        }
    }

    fn run_statement(&self, shell: &mut Shell, statement: &SourceStatement) -> Flow {
        let origin = Origin {
            source: self.source,
            text: &statement.text,
            line: statement.line,
            column: statement.column,
        };
        let outcome = shell.step(|shell| shell.execute(&statement.text).map(|()| Flow::Continue));
        self.report_failure(shell, outcome, Some(origin))
    }

    fn run_command(&self, shell: &mut Shell, line: &str) -> Flow {
        let outcome = shell.step(|shell| commands::run(shell, line));
        self.report_failure(shell, outcome, Some(self.origin_of_line(line)))
    }

    fn origin_of_line<'t>(&'t self, text: &'t str) -> Origin<'t> {
        Origin { source: self.source, text, line: self.lines_fed, column: 1 }
    }

    /// Reports a failure, and decides whether the script goes on.
    fn report_failure(
        &self,
        shell: &mut Shell,
        outcome: Result<Flow>,
        origin: Option<Origin<'_>>,
    ) -> Flow {
        let error = match outcome {
            Ok(flow) => return flow,
            Err(error) if error.is_closed_pipe() => return Flow::Exit(CLOSED_PIPE_STATUS),
            Err(error) => error,
        };
        shell.has_failed = true;
        report::print_error(&error, origin);
        if shell.settings.bail || interrupt::check().is_err() {
            Flow::Abandon
        } else {
            Flow::Continue
        }
    }
}

/// Runs a script as it is read. One that cannot be read to its end is abandoned, and the
/// statement in progress does not run.
pub fn run_lines(shell: &mut Shell, source: Source<'_>, mut lines: Lines<impl BufRead>) -> Flow {
    let mut script = Script::new(source);
    loop {
        let flow = match lines.next_line() {
            Ok(Some(line)) => script.feed(shell, line),
            Ok(None) => return script.finish(shell),
            Err(cause) => {
                let advice = match cause.kind() {
                    io::ErrorKind::InvalidData => {
                        "; save the script as UTF-8, or run it with .read --encoding NAME FILE"
                    }
                    _ => "",
                };
                let error = ShellError::invalid(format!("{cause}{advice}"));
                script.lines_fed += 1;
                shell.has_failed = true;
                report::print_error(&error, Some(script.origin_of_line("")));
                Flow::Abandon
            }
        };
        if flow != Flow::Continue {
            return flow;
        }
    }
}

pub fn run_file(
    shell: &mut Shell,
    path: &Path,
    encoding: Option<&'static Encoding>,
) -> Result<Flow> {
    if shell.nesting == MAX_NESTING {
        return Err(ShellError::invalid(format!("scripts nest more than {MAX_NESTING} deep")));
    }
    let file = File::open(path).map_err(|cause| ShellError::file(path, cause))?;
    shell.nesting += 1;
    let flow = run_lines(shell, Source::File(path), Lines::new(BufReader::new(file), encoding));
    shell.nesting -= 1;
    Ok(flow)
}

/// Runs an argument of the command line.
pub fn run_text(shell: &mut Shell, text: &str) -> Flow {
    let mut script = Script::new(Source::Typed);
    let mut flows = text.split('\n').map(|line| script.feed(shell, line));
    flows.find(|flow| *flow != Flow::Continue).unwrap_or_else(|| script.finish(shell))
}
