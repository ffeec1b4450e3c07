//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use ariel::AlphaPolicy;

use crate::connection::Access;
use crate::error::{Result, ShellError};
use crate::render::Mode;
use crate::shell::Settings;

pub const HELP: &str = "\
Usage: ariel [OPTIONS] [FILE [SQL...]]
       ariel -test [-alpha KIND] SCRIPT.slt...
       ariel -watch [-subscription NAME] [-cmd COMMAND] FILE

Opens the SQLite database FILE, or one in memory, and runs each SQL argument.
With none, reads standard input. Options take one dash or two.

  -alpha KIND        keep alpha-memories auto, stored or virtual
  -bail              stop at the first error
  -batch             do not prompt, even on a terminal
  -cmd COMMAND       run COMMAND first; may be repeated
  -echo              print input before running it
  -header, -noheader print column names, or do not
  -help              show this text
  -init FILE         run the script FILE first
  -interactive       prompt, even without a terminal
  -newline TEXT      put TEXT after each row
  -nullvalue TEXT    print NULL as TEXT
  -readonly          open the database for reading only
  -separator TEXT    put TEXT between values
  -test              run sqllogictest scripts, each on a new database
  -version           show the versions of Ariel and SQLite
  -watch             run the rules for other programs, and print notices as JSON
  -subscription NAME with -watch: go on where the last run with this NAME stopped

Output modes: -box -column -csv -json -line -list -markdown -quote -table -tabs
Enter .help in the shell for its commands.";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Shell,
    Test,
    Watch,
    Help,
    Version,
}

pub struct Options {
    pub task: Task,
    /// The database and then SQL, or with `-test` the scripts.
    pub operands: Vec<PathBuf>,
    pub access: Access,
    pub alpha: AlphaPolicy,
    pub init: Option<PathBuf>,
    pub commands: Vec<String>,
    pub subscription: Option<String>,
    /// Whether to prompt; by default, if standard input is a terminal.
    pub interactive: Option<bool>,
    pub settings: Settings,
}

impl Options {
    /// Options may come anywhere before `--`, and later ones override earlier ones.
    pub fn parse(mut arguments: impl Iterator<Item = OsString>) -> Result<Self> {
        let mut options = Self {
            subscription: None,
            task: Task::Shell,
            operands: Vec::new(),
            access: Access::ReadWrite,
            alpha: AlphaPolicy::Auto,
            init: None,
            commands: Vec::new(),
            interactive: None,
            settings: Settings::default(),
        };
        while let Some(argument) = arguments.next() {
            match argument.to_str() {
                Some("--") => options.operands.extend(arguments.by_ref().map(PathBuf::from)),
                // An argument with blanks is SQL that starts with a comment.
                Some(flag) if flag.starts_with('-') && !flag.contains(char::is_whitespace) => {
                    options.apply(flag, &mut arguments)?;
                }
                _ => options.operands.push(argument.into()),
            }
        }
        if options.task == Task::Test && options.operands.is_empty() {
            return Err(ShellError::invalid("-test needs at least one script"));
        }
        if options.task == Task::Watch {
            options.check_watch()?;
        } else if options.subscription.is_some() {
            return Err(ShellError::invalid("-subscription goes with -watch"));
        }
        Ok(options)
    }

    fn check_watch(&self) -> Result<()> {
        let [path] = self.operands.as_slice() else {
            return Err(ShellError::invalid("-watch takes one database file, and no SQL"));
        };
        if self.access == Access::ReadOnly {
            return Err(ShellError::invalid(
                "-watch writes to the file, so it cannot be -readonly",
            ));
        }
        // SQLite would make a misspelt file, or open a protected one for reading, and we would watch in vain.
        if !path.as_os_str().as_encoded_bytes().starts_with(b"file:") {
            let opened = std::fs::File::options().write(true).open(path);
            opened.map_err(|cause| ShellError::file(path, cause))?;
        }
        Ok(())
    }

    /// The arguments after the database.
    pub fn statements(&self) -> Result<Vec<String>> {
        self.operands.iter().skip(1).map(|text| unicode(text.into())).collect()
    }

    fn apply(&mut self, flag: &str, rest: &mut impl Iterator<Item = OsString>) -> Result<()> {
        let mut value =
            || rest.next().ok_or_else(|| ShellError::invalid(format!("{flag} needs a value")));
        let format = &mut self.settings.format;
        match flag.strip_prefix("--").unwrap_or(&flag[1..]) {
            "alpha" => self.alpha = alpha_policy(&unicode(value()?)?)?,
            "bail" => self.settings.bail = true,
            "batch" => self.interactive = Some(false),
            "cmd" => self.commands.push(unicode(value()?)?),
            "echo" => self.settings.echo = true,
            "header" | "headers" => format.headers = Some(true),
            "noheader" | "noheaders" => format.headers = Some(false),
            "help" | "h" => self.task = Task::Help,
            "init" => self.init = Some(value()?.into()),
            "interactive" => self.interactive = Some(true),
            "newline" => format.row_end = unicode(value()?)?,
            "nullvalue" => format.null = unicode(value()?)?,
            "readonly" => self.access = Access::ReadOnly,
            "separator" => format.separator = Some(unicode(value()?)?),
            "subscription" => self.subscription = Some(unicode(value()?)?),
            "test" => self.task = Task::Test,
            "watch" => self.task = Task::Watch,
            "version" => self.task = Task::Version,
            name => match Mode::from_name(name) {
                Some(mode) => format.set_mode_by_flag(mode),
                None => {
                    return Err(ShellError::invalid(format!("unknown option {flag}; try -help")));
                }
            },
        }
        Ok(())
    }
}

fn alpha_policy(name: &str) -> Result<AlphaPolicy> {
    match name {
        "auto" => Ok(AlphaPolicy::Auto),
        "stored" => Ok(AlphaPolicy::Stored),
        "virtual" => Ok(AlphaPolicy::Virtual),
        _ => Err(ShellError::invalid(format!("-alpha takes auto, stored or virtual, not {name}"))),
    }
}

fn unicode(argument: OsString) -> Result<String> {
    argument.into_string().map_err(|argument| {
        ShellError::invalid(format!("the argument {} is not UTF-8", argument.display()))
    })
}
