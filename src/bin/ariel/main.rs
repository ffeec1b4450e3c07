//! The `ariel` shell: sqlite3's habits, over a database with rules.
//!
//! A line of input goes from [`input`] (or [`interactive`]) to [`script`], which hands statements
//! to the [`shell`] and dot commands to [`commands`]. Rows leave through [`render`] and
//! [`output`], errors through [`report`]. [`slt`] is the test runner, and [`watch`] serves
//! other programs.

mod commands;
mod connection;
mod error;
mod import;
mod input;
mod interactive;
mod interrupt;
#[path = "../../json_string.rs"]
mod json_string;
mod options;
mod output;
mod quote;
mod raw_text;
mod render;
mod report;
mod script;
mod shell;
mod slt;
mod terminal;
mod trace;
mod watch;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

use error::Result;
use input::Lines;
use options::{Options, Task};
use output::Output;
use script::{Flow, Source};
use shell::Shell;

/// The exit status for a command line that makes no sense.
const USAGE_STATUS: u8 = 2;

/// Runs the shell on this process's command line.
pub fn main() -> ExitCode {
    ExitCode::from(run_command_line(std::env::args_os().skip(1)))
}

/// Runs the shell with these arguments, and gives its exit status. The Python package calls this.
pub fn run_command_line(arguments: impl Iterator<Item = OsString>) -> u8 {
    let options = match Options::parse(arguments) {
        Ok(options) => options,
        Err(error) => {
            report::print_error(&error, None);
            return USAGE_STATUS;
        }
    };
    run(options).unwrap_or_else(|error| {
        if error.is_closed_pipe() {
            return error::CLOSED_PIPE_STATUS;
        }
        report::print_error(&error, None);
        1
    })
}

/// Does what the command line asks, and gives the exit status.
fn run(options: Options) -> Result<u8> {
    let text = match options.task {
        Task::Shell | Task::Watch => return run_shell(options),
        Task::Test => return slt::run(&options.operands, options.alpha).map(|ok| u8::from(!ok)),
        Task::Help => options::HELP.to_owned(),
        Task::Version => version(),
    };
    let mut output = Output::stdout();
    output.line(text)?;
    output.flush()?;
    Ok(0)
}

fn run_shell(options: Options) -> Result<u8> {
    let mut shell = Shell::open(&options)?;
    let statements = options.statements()?;
    let interactive =
        statements.is_empty() && options.interactive.unwrap_or_else(|| io::stdin().is_terminal());

    let mut flow = match &options.init {
        Some(path) => script::run_file(&mut shell, path, None)?,
        None => Flow::Continue,
    };
    for command in &options.commands {
        if flow == Flow::Continue {
            flow = script::run_text(&mut shell, command);
        }
    }
    if flow == Flow::Continue {
        if options.task == Task::Watch {
            if !shell.has_failed {
                shell.stop_listening();
                watch::run(&shell.database, options.subscription.as_deref())?;
            }
        } else if interactive {
            return interactive::run(shell);
        } else if statements.is_empty() {
            let lines = Lines::new(io::stdin().lock(), None);
            flow = script::run_lines(&mut shell, Source::StandardInput, lines);
        } else {
            // As in sqlite3, the first argument that fails is the last to run.
            shell.settings.bail = true;
            let mut flows = statements.iter().map(|text| script::run_text(&mut shell, text));
            flow = flows.find(|flow| *flow != Flow::Continue).unwrap_or(Flow::Continue);
        }
    }
    Ok(match flow {
        Flow::Exit(status) => status,
        Flow::Continue | Flow::Quit | Flow::Abandon => u8::from(shell.has_failed),
    })
}

fn version() -> String {
    format!("ariel {} (SQLite {})", env!("CARGO_PKG_VERSION"), ariel::rusqlite::version())
}
