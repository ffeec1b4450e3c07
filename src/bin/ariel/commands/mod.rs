//! The dot commands: their table, which is also the help, and dispatch.

mod definitions;
mod dump;
mod files;
mod live;
mod network;
mod rules;
mod schema;
mod settings;
mod tokens;
mod triggers;
mod words;

pub use schema::is_internal;
use words::Arguments;

use crate::error::{Result, ShellError, did_you_mean};
use crate::script::Flow;
use crate::shell::Shell;

enum Action {
    Plain(fn(&mut Shell, Arguments) -> Result<()>),
    /// May end the script or the shell.
    Steering(fn(&mut Shell, Arguments) -> Result<Flow>),
    /// Takes the rest of the line as it is.
    Verbatim(fn(&mut Shell, &str) -> Result<()>),
}

struct Command {
    name: &'static str,
    arguments: &'static str,
    /// One line for the list of commands, and any number more for `.help NAME`.
    help: &'static str,
    action: Action,
}

impl Command {
    fn usage(&self) -> String {
        format!(".{} {}", self.name, self.arguments).trim_end().to_owned()
    }
}

const fn command(
    name: &'static str,
    arguments: &'static str,
    action: Action,
    help: &'static str,
) -> Command {
    Command { name, arguments, help, action }
}

const IMPORT_HELP: &str = "Load a CSV or TSV file as one transition
--csv               expect commas
--separator C       split at the character C, and no other
--skip N            ignore the first N lines
--encoding NAME     such as windows-1250 or shift_jis
--decimal MARK      point or comma
--dates ORDER       dmy or mdy, for a date like 01/02/2024
--keep-blanks       keep the blanks around text that is not in quotes
--keep-blank-rows   load a blank row, as empty text and NULLs
--schema NAME       the database that TABLE is in";

const MODE_HELP: &str = "Set or show the output mode
box, column, csv, insert [TABLE], json, line, list, markdown, quote, table or tabs";

const OPEN_HELP: &str = "Switch to another database
--readonly          for reading only
--new               delete FILE first";

const SYNC_HELP: &str = "Make the stored rules those of the script FILE
--dry-run           say what would change, and keep nothing";

const TRIGGERS_HELP: &str = "Say which triggers can be rules, and what would differ
--convert           make rules of those that can, in one transaction";

#[rustfmt::skip]
const COMMANDS: &[Command] = {
    use Action::{Plain, Steering, Verbatim};
    &[
        command("backup", "FILE", Plain(files::backup), "Copy the database to FILE"),
        command("bail", "on|off", Plain(settings::bail), "Stop a script at its first error"),
        command("changes", "on|off", Plain(settings::changes), "Show how many rows statements change"),
        command("databases", "", Plain(schema::databases), "List the attached databases"),
        command("dryrun", "STATEMENT", Verbatim(rules::dry_run), "Show what STATEMENT would do, and undo it"),
        command("dump", "[--data-only] [PATTERN...]", Plain(dump::dump), "Print a script that restores tables and rules"),
        command("echo", "on|off", Plain(settings::echo), "Print input before running it"),
        command("exit", "[STATUS]", Steering(exit), "End the shell"),
        command("headers", "on|off", Plain(settings::headers), "Print column names"),
        command("help", "[COMMAND]", Plain(help), "List the commands, or explain one"),
        command("import", "[OPTIONS] FILE TABLE", Plain(files::import), IMPORT_HELP),
        command("indexes", "[PATTERN]", Plain(schema::indexes), "List the indexes of tables"),
        command("live", "QUERY", Verbatim(live::live), "Follow the result of QUERY until Ctrl-C"),
        command("mode", "[MODE]", Plain(settings::mode), MODE_HELP),
        command("network", "[--dot] [RULE]", Plain(network::network), "Draw the network, as text or for Graphviz"),
        command("nullvalue", "TEXT", Plain(settings::null_value), "Print NULL as TEXT"),
        command("once", "FILE", Plain(files::once), "Send the next result to FILE"),
        command("open", "[OPTIONS] [FILE]", Plain(files::open), OPEN_HELP),
        command("output", "[FILE]", Plain(files::output), "Send results to FILE, or back to standard output"),
        command("print", "[TEXT...]", Plain(print), "Print TEXT"),
        command("quit", "", Steering(exit), "End the shell"),
        command("read", "[--encoding NAME] FILE", Steering(files::read), "Run the script FILE"),
        command("restore", "FILE", Plain(files::restore), "Replace the database with a copy of FILE"),
        command("rules", "[PATTERN]", Plain(rules::list), "List rules with their state, firings and cost"),
        command("schema", "[--nosys] [PATTERN]", Plain(schema::schema), "Show the definitions of tables and rules"),
        command("separator", "COLUMN [ROW]", Plain(settings::separator), "Set what follows values and rows"),
        command("sync", "[--dry-run] FILE", Plain(rules::sync), SYNC_HELP),
        command("tables", "[PATTERN]", Plain(schema::tables), "List tables and views"),
        command("timeout", "MILLISECONDS", Plain(settings::timeout), "Set how long to wait for a lock"),
        command("timer", "on|off", Plain(settings::timer), "Show how long statements take"),
        command("trace", "on|all|off", Plain(rules::trace), "Show events and firings; with all, tokens too"),
        command("triggers", "[--convert] [PATTERN]", Plain(triggers::triggers), TRIGGERS_HELP),
    ]
};

pub fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|command| command.name)
}

/// Runs a line that starts with a dot.
pub fn run(shell: &mut Shell, line: &str) -> Result<Flow> {
    let line = line.trim().trim_start_matches('.');
    let (name, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let command = find(name.trim_end_matches(';'))?;
    let arguments = || Arguments::split(rest, command.usage());
    match command.action {
        Action::Plain(action) => action(shell, arguments()?).map(|()| Flow::Continue),
        Action::Steering(action) => action(shell, arguments()?),
        Action::Verbatim(action) => action(shell, rest.trim()).map(|()| Flow::Continue),
    }
}

/// The command that `name` spells or, as in sqlite3, begins.
fn find(name: &str) -> Result<&'static Command> {
    let name = match name {
        "e" => "exit",
        "h" | "he" => "help",
        "indices" => "indexes",
        "re" => "read",
        "s" => "schema",
        "save" => "backup",
        "tr" => "trace",
        _ => name,
    };
    let found: Vec<_> = COMMANDS.iter().filter(|command| command.name.starts_with(name)).collect();
    match found[..] {
        [command] => Ok(command),
        [] => {
            let hint = did_you_mean(name, names());
            Err(ShellError::invalid(format!("unknown command .{name}{hint}; .help lists them")))
        }
        _ => {
            let names: Vec<_> = found.iter().map(|command| command.name).collect();
            Err(ShellError::invalid(format!(".{name} could be .{}", names.join(" or ."))))
        }
    }
}

fn help(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    if let Some(name) = arguments.last(Arguments::name)? {
        let command = find(name.trim_start_matches('.'))?;
        let help = command.help.replace('\n', "\n  ");
        return shell.output.line(format_args!("{}\n  {help}", command.usage()));
    }
    let width = COMMANDS.iter().map(|command| command.usage().len()).max().unwrap_or(0);
    for command in COMMANDS {
        let summary = command.help.lines().next().unwrap_or_default();
        shell.output.line(format_args!("{:<width$}  {summary}", command.usage()))?;
    }
    Ok(())
}

fn print(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let words: Vec<_> = std::iter::from_fn(|| arguments.text()).collect();
    shell.output.line(words.join(" "))
}

fn exit(_: &mut Shell, arguments: Arguments) -> Result<Flow> {
    match arguments.last(Arguments::name)? {
        Some(status) => words::number("an exit status", &status).map(Flow::Exit),
        None => Ok(Flow::Quit),
    }
}
