//! The prompt.

mod assistant;
mod ticker;

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config};

use crate::error::Result;
use crate::script::{Flow, Script, Source};
use crate::shell::Shell;
use crate::{connection, interrupt, report};
use assistant::Assistant;

const PROMPT: &str = "ariel> ";
const CONTINUATION_PROMPT: &str = "  ...> ";
const HISTORY_SIZE: usize = 2000;

type Editor<'a> = rustyline::Editor<Assistant<'a>, FileHistory>;

/// The shell, which the prompt, completion and the ticker use in turn.
struct SharedShell(Mutex<Shell>);

impl SharedShell {
    fn lock(&self) -> MutexGuard<'_, Shell> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Prompts until the user leaves, and gives the exit status.
pub fn run(mut shell: Shell) -> Result<u8> {
    if let Err(cause) = interrupt::catch() {
        report::print_warning(&format!("Ctrl-C will end the shell: {cause}"));
    }
    greet(&mut shell)?;
    let shell = SharedShell(Mutex::new(shell));
    thread::scope(|scope| {
        let config = Config::builder()
            .completion_type(CompletionType::List)
            .max_history_size(HISTORY_SIZE)?
            .build();
        let mut editor = Editor::with_config(config)?;
        editor.set_helper(Some(Assistant::new(&shell)));
        let printer = editor.create_external_printer().ok();
        // The ticker ends when `wake` is dropped.
        let (wake, woken) = mpsc::channel();
        let shell = &shell;
        scope.spawn(move || ticker::run(shell, &woken, printer));

        let mut prompt = Prompt { shell, editor, history: history_file() };
        prompt.load_history();
        loop {
            match prompt.run_entry()? {
                // Should the ticker have failed, the prompt can do without it.
                Flow::Continue | Flow::Abandon => drop(wake.send(())),
                Flow::Quit => return Ok(0),
                Flow::Exit(status) => return Ok(status),
            }
        }
    })
}

fn greet(shell: &mut Shell) -> Result<()> {
    shell.output.line(format_args!("{}. Enter .help for the commands.", crate::version()))?;
    if shell.path.as_os_str() == connection::IN_MEMORY {
        shell.output.line("The database is in memory; .open FILE uses one that lasts.")?;
    }
    shell.output.flush()
}

/// `ARIEL_HISTORY`, where empty means none, or a file in the home folder.
fn history_file() -> Option<PathBuf> {
    match std::env::var_os("ARIEL_HISTORY") {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => std::env::home_dir().map(|home| home.join(".ariel_history")),
    }
}

struct Prompt<'a> {
    shell: &'a SharedShell,
    editor: Editor<'a>,
    history: Option<PathBuf>,
}

impl Prompt<'_> {
    /// Reads and runs lines until no statement is left open. They are one entry of the history.
    fn run_entry(&mut self) -> Result<Flow> {
        let mut script = Script::new(Source::Typed);
        let mut entry = String::new();
        let flow = loop {
            if let Some(assistant) = self.editor.helper_mut() {
                assistant.earlier_lines.clone_from(&entry);
            }
            let prompt = if entry.is_empty() { PROMPT } else { CONTINUATION_PROMPT };
            let typed = self.editor.readline(prompt);
            interrupt::clear();
            let text = match typed {
                Ok(text) => text,
                Err(ReadlineError::Interrupted) => break Flow::Abandon,
                // Half a statement, such as a DELETE still without its WHERE, must not run.
                Err(ReadlineError::Eof) if !entry.is_empty() => {
                    report::print_warning("the unfinished statement was not run");
                    break Flow::Quit;
                }
                Err(ReadlineError::Eof) => break Flow::Quit,
                Err(ReadlineError::Io(cause))
                    if cause.kind() == std::io::ErrorKind::InvalidData =>
                {
                    report::print_warning("the input was not UTF-8, and was dropped");
                    break Flow::Abandon;
                }
                Err(cause) => return Err(cause.into()),
            };
            entry += &text;
            entry.push('\n');
            // Pasted text comes as several lines at once.
            let mut shell = self.shell.lock();
            let mut flows = text.split('\n').map(|line| script.feed(&mut shell, line));
            match flows.find(|flow| *flow != Flow::Continue) {
                Some(flow) => break flow,
                None if script.is_idle() => break Flow::Continue,
                None => {}
            }
        };
        self.remember(entry.trim_end())?;
        if matches!(flow, Flow::Quit | Flow::Exit(_)) && !self.shell.lock().database.is_autocommit()
        {
            report::print_warning("the open transaction was rolled back");
        }
        Ok(flow)
    }

    fn load_history(&mut self) {
        if let Some(path) = self.history.as_ref().filter(|path| path.exists())
            && let Err(cause) = self.editor.load_history(path)
        {
            self.give_up_history(&cause);
        }
    }

    fn remember(&mut self, entry: &str) -> Result<()> {
        if self.editor.add_history_entry(entry)?
            && let Some(path) = &self.history
            && let Err(cause) = self.editor.append_history(path)
        {
            self.give_up_history(&cause);
        }
        Ok(())
    }

    fn give_up_history(&mut self, cause: &ReadlineError) {
        if let Some(path) = self.history.take() {
            report::print_warning(&format!("history is not kept in {}: {cause}", path.display()));
        }
    }
}
