//! Runs the shell in a folder of its own.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

pub struct Sandbox(TempDir);

#[derive(Debug)]
pub struct Run {
    pub stdout: String,
    pub stderr: String,
    pub status: i32,
}

impl Run {
    /// Standard output, of a run that had nothing to complain of.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status == 0 && self.stderr.is_empty(), "{self:#?}");
        self.stdout
    }

    /// Standard output, of a run that succeeded with this warning.
    #[track_caller]
    pub fn warned(self, warning: &str) -> String {
        let has_warned = self.stderr.starts_with("warning: ") && self.stderr.contains(warning);
        assert!(self.status == 0 && has_warned, "wanted {warning:?}: {self:#?}");
        self.stdout
    }

    /// Standard output, of a run that failed with this error.
    #[track_caller]
    pub fn failed(self, error: &str) -> String {
        let has_failed = self.stderr.starts_with("error: ") && self.stderr.contains(error);
        assert!(self.status == 1 && has_failed, "wanted {error:?}: {self:#?}");
        self.stdout
    }
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ariel"));
        command.args(arguments).current_dir(self.0.path());
        command.env("ARIEL_HISTORY", self.path("history")).env_remove("NO_COLOR");
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        self.feed(arguments, "")
    }

    pub fn feed(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
        let output = self.command(arguments).stdin(holding(input.as_ref())).output().unwrap();
        Run {
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
            status: output.status.code().unwrap(),
        }
    }

    /// Standard output and standard error of a script, in the order they were written.
    pub fn transcript(&self, script: &str) -> String {
        self.transcript_with(&[], script)
    }

    pub fn transcript_with(&self, arguments: &[&str], script: &str) -> String {
        let both = File::create(self.path("transcript")).unwrap();
        let mut command = self.command(arguments);
        command.stdin(holding(script.as_bytes())).stdout(both.try_clone().unwrap()).stderr(both);
        command.status().unwrap();
        self.read("transcript")
    }
}

/// Runs a script on a database in memory.
pub fn script(text: impl AsRef<[u8]>) -> Run {
    Sandbox::new().feed(&[], text)
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn holding(content: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(content).unwrap();
    file.rewind().unwrap();
    file
}

/// Some output without the times that end the lines of `.rules`, or the rule over them.
pub fn without_times(output: &str) -> String {
    let time = regex_lite::Regex::new(r"(?m)(active.*[ |])\d+\.\d+ *$|(-  )-+$").unwrap();
    time.replace_all(output, "$1$2").into_owned()
}
