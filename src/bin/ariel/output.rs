//! Where results go: standard output, or a file.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;

use crate::error::{Result, ShellError};
use crate::terminal;

/// A buffered destination. Nothing written to it can give commands to a terminal.
pub struct Output {
    writer: BufWriter<Box<dyn Write + Send>>,
    is_terminal: bool,
}

impl Output {
    pub fn stdout() -> Self {
        Self::new(io::stdout())
    }

    pub fn create(path: &Path) -> Result<Self> {
        File::create(path).map(Self::new).map_err(|cause| ShellError::file(path, cause))
    }

    fn new(stream: impl Write + IsTerminal + Send + 'static) -> Self {
        Self { is_terminal: stream.is_terminal(), writer: BufWriter::new(Box::new(stream)) }
    }

    pub fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    /// Writes `bytes`, which must not end in the middle of a character.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let written = if self.is_terminal {
            let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n");
            self.writer.write_all(terminal::printable(&text).as_bytes())
        } else {
            self.writer.write_all(bytes)
        };
        written.map_err(ShellError::Output)
    }

    /// For a terminal.
    pub fn clear_screen(&mut self) -> Result<()> {
        self.writer.write_all(b"\x1b[H\x1b[2J").map_err(ShellError::Output)
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        self.write(format!("{text}\n").as_bytes())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().map_err(ShellError::Output)
    }
}
