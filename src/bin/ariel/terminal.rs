//! Colour, and making text safe to show on a terminal.

use std::borrow::Cow;
use std::fmt::Write;
use std::io::IsTerminal;

/// A graphic rendition, as its ANSI parameters.
#[derive(Clone, Copy)]
pub struct Style(&'static str);

impl Style {
    pub const ERROR: Self = Self("1;31");
    pub const WARNING: Self = Self("1;33");
    pub const KEYWORD: Self = Self("1;34");
    pub const TEXT: Self = Self("32");
    pub const NUMBER: Self = Self("35");
    pub const FAINT: Self = Self("2");
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Palette {
    Colour,
    Plain,
}

impl Palette {
    /// Colour if `stream` is a terminal that can show it and `NO_COLOR` does not forbid it.
    pub fn of(stream: &impl IsTerminal) -> Self {
        let forbidden = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        if stream.is_terminal() && !forbidden { Self::Colour } else { Self::Plain }
    }

    pub fn paint(self, style: Style, text: &str) -> String {
        match self {
            Self::Colour => format!("\x1b[{}m{text}\x1b[0m", style.0),
            Self::Plain => text.to_owned(),
        }
    }
}

/// Spells out each character that a terminal would obey, except line feeds and tabs.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_command) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let _ = match character {
            _ if !is_command(character) => shown.write_char(character),
            '\r' => shown.write_str("\\r"),
            '\0'..='\x7f' => write!(shown, "\\x{:02x}", u32::from(character)),
            _ => write!(shown, "{}", character.escape_unicode()),
        };
    }
    Cow::Owned(shown)
}

/// Control characters, and those that reverse the direction of the text after them.
fn is_command(character: char) -> bool {
    match character {
        '\n' | '\t' => false,
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => true,
        _ => character.is_control(),
    }
}

/// At most `limit` characters of `text`, with an ellipsis if there were more.
pub fn abridge(text: &str, limit: usize) -> Cow<'_, str> {
    match text.char_indices().nth(limit) {
        Some((end, _)) => Cow::Owned(format!("{}…", &text[..end])),
        None => Cow::Borrowed(text),
    }
}
