//! The output modes and their settings.

use super::grid::Frame;
use crate::output::Output;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    List,
    Tabs,
    Csv,
    Quote,
    Json,
    Line,
    Insert,
    Aligned(Frame),
}

const MODES: [(&str, Mode); 11] = [
    ("box", Mode::Aligned(Frame::Box)),
    ("column", Mode::Aligned(Frame::Column)),
    ("csv", Mode::Csv),
    ("insert", Mode::Insert),
    ("json", Mode::Json),
    ("line", Mode::Line),
    ("list", Mode::List),
    ("markdown", Mode::Aligned(Frame::Markdown)),
    ("quote", Mode::Quote),
    ("table", Mode::Aligned(Frame::Table)),
    ("tabs", Mode::Tabs),
];

impl Mode {
    pub fn names() -> impl Iterator<Item = &'static str> {
        MODES.iter().map(|(name, _)| *name)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        MODES.iter().find(|(known, _)| *known == name).map(|(_, mode)| *mode)
    }

    pub fn name(self) -> &'static str {
        MODES.iter().find(|(_, mode)| *mode == self).map_or("", |(name, _)| name)
    }

    fn separator(self) -> Option<&'static str> {
        match self {
            Self::List => Some("|"),
            Self::Tabs => Some("\t"),
            Self::Csv | Self::Quote => Some(","),
            Self::Json | Self::Line | Self::Insert | Self::Aligned(_) => None,
        }
    }
}

/// How rows are printed. `None` stands for a setting that the user has not chosen.
#[derive(Clone)]
pub struct Format {
    mode: Option<Mode>,
    pub headers: Option<bool>,
    pub separator: Option<String>,
    pub row_end: String,
    pub null: String,
    /// The table that [`Mode::Insert`] names.
    pub insert_table: String,
}

impl Default for Format {
    fn default() -> Self {
        Self {
            mode: None,
            headers: None,
            separator: None,
            row_end: "\n".to_owned(),
            null: String::new(),
            insert_table: "table".to_owned(),
        }
    }
}

impl Format {
    /// Until the user chooses, a terminal gets boxes and anything else a list.
    pub fn mode_for(&self, output: &Output) -> Mode {
        self.mode.unwrap_or(if output.is_terminal() && self.separator.is_none() {
            Mode::Aligned(Frame::Box)
        } else {
            Mode::List
        })
    }

    pub fn separator(&self) -> &str {
        self.separator.as_deref().unwrap_or("|")
    }

    /// As sqlite3's options do: `-list` keeps the separator, and none changes the row end.
    pub fn set_mode_by_flag(&mut self, mode: Mode) {
        self.mode = Some(mode);
        if let Some(separator) = mode.separator()
            && mode != Mode::List
        {
            self.separator = Some(separator.to_owned());
        }
    }

    /// As sqlite3's `.mode` does: the separators become the mode's own.
    pub fn set_mode(&mut self, mode: Mode) {
        self.mode = Some(mode);
        if let Some(separator) = mode.separator() {
            self.separator = Some(separator.to_owned());
            self.row_end = if mode == Mode::Csv { "\r\n" } else { "\n" }.to_owned();
        }
    }

    /// The same, but aligned and with headers unless the user chose a mode: for the shell's own
    /// listings, which are read by people.
    pub fn for_listing(&self, output: &Output) -> Self {
        let frame = if output.is_terminal() { Frame::Box } else { Frame::Column };
        Self { mode: self.mode.or(Some(Mode::Aligned(frame))), ..self.clone() }
    }
}
