//! The arguments of a dot command, split and unquoted as sqlite3 does it.

use std::collections::VecDeque;
use std::path::PathBuf;

use crate::error::{Result, ShellError};

/// Arguments not yet taken. Take options first, then operands in order, then [`Self::finish`].
pub struct Arguments {
    words: VecDeque<String>,
    usage: String,
}

impl Arguments {
    /// Words end at blanks. Single quotes keep text as it is; elsewhere `\t`, `\n`, `\r`, `\\`,
    /// `\"` and octal escapes are read, and any other backslash stays, as in a Windows path.
    pub fn split(text: &str, usage: String) -> Result<Self> {
        let mut words = VecDeque::new();
        let mut rest = text.trim();
        while let Some(first) = rest.chars().next() {
            let (word, after) = match first {
                '\'' | '"' => {
                    let end = closing_quote(&rest[1..], first).ok_or_else(|| {
                        ShellError::invalid(format!("the quote is not closed in {rest}"))
                    })?;
                    (&rest[1..=end], &rest[end + 2..])
                }
                _ => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
            };
            words.push_back(if first == '\'' { word.to_owned() } else { unescape(word) });
            rest = after.trim_start();
        }
        Ok(Self { words, usage })
    }

    fn misuse(&self, reason: &str) -> ShellError {
        ShellError::invalid(format!("{reason}; usage: {}", self.usage))
    }

    fn find_option(&self, name: &str) -> Option<usize> {
        self.words.iter().position(|word| {
            word.strip_prefix("--").or_else(|| word.strip_prefix('-')) == Some(name)
        })
    }

    /// Takes `--name` or `-name`, wherever it is.
    pub fn flag(&mut self, name: &str) -> bool {
        self.find_option(name).and_then(|index| self.words.remove(index)).is_some()
    }

    /// Takes `--name VALUE`, wherever it is.
    pub fn option(&mut self, name: &str) -> Result<Option<String>> {
        let Some(index) = self.find_option(name) else { return Ok(None) };
        self.words.remove(index);
        let value = self.words.remove(index);
        value.map(Some).ok_or_else(|| self.misuse(&format!("--{name} needs a value")))
    }

    /// Takes the next word, whatever it looks like.
    pub fn text(&mut self) -> Option<String> {
        self.words.pop_front()
    }

    pub fn required_text(&mut self) -> Result<String> {
        self.text().ok_or_else(|| self.misuse("an argument is missing"))
    }

    /// Takes the next word, which must not look like an option.
    pub fn name(&mut self) -> Result<Option<String>> {
        match self.text() {
            Some(word) if word.starts_with('-') => {
                Err(self.misuse(&format!("unknown option {word}")))
            }
            word => Ok(word),
        }
    }

    pub fn required_name(&mut self) -> Result<String> {
        self.name()?.ok_or_else(|| self.misuse("an argument is missing"))
    }

    /// Takes the name of a file; `~/` is the home folder.
    pub fn path(&mut self) -> Result<Option<PathBuf>> {
        let Some(name) = self.name()? else { return Ok(None) };
        if name.starts_with('|') {
            return Err(self.misuse("the shell does not start other programs"));
        }
        let in_home =
            name.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        Ok(Some(in_home.unwrap_or_else(|| name.into())))
    }

    pub fn required_path(&mut self) -> Result<PathBuf> {
        self.path()?.ok_or_else(|| self.misuse("the file is missing"))
    }

    /// Takes `on` or `off`, or one of sqlite3's other spellings of them.
    pub fn switch(&mut self) -> Result<bool> {
        let word = self.required_text()?;
        match word.to_ascii_lowercase().as_str() {
            "on" | "yes" | "true" | "1" => Ok(true),
            "off" | "no" | "false" | "0" => Ok(false),
            _ => Err(self.misuse(&format!("{word} is neither on nor off"))),
        }
    }

    /// Takes the next word if it is `word`.
    pub fn keyword(&mut self, word: &str) -> bool {
        self.words.pop_front_if(|next| next.eq_ignore_ascii_case(word)).is_some()
    }

    pub fn len(&self) -> usize {
        self.words.len()
    }

    /// Fails if any word is left.
    pub fn finish(self) -> Result<()> {
        match self.words.front() {
            Some(word) => Err(self
                .misuse(&format!("unexpected argument {word} (a name with blanks needs quotes)"))),
            None => Ok(()),
        }
    }

    /// Takes the last arguments with `take`, and fails if any word is left after that.
    pub fn last<T>(mut self, take: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = take(&mut self)?;
        self.finish().map(|()| value)
    }
}

/// A whole number, for the argument `what`.
pub fn number<T: std::str::FromStr>(what: &str, word: &str) -> Result<T> {
    word.parse().map_err(|_| ShellError::invalid(format!("{word} is not valid as {what}")))
}

fn closing_quote(text: &str, quote: char) -> Option<usize> {
    let mut is_escaped = false;
    text.find(|character| {
        let closes = character == quote && !is_escaped;
        is_escaped = quote == '"' && character == '\\' && !is_escaped;
        closes
    })
}

fn unescape(word: &str) -> String {
    let mut text = String::new();
    let mut rest = word;
    while let Some((before, after)) = rest.split_once('\\') {
        let digits = after.bytes().take(3).take_while(|byte| (b'0'..=b'7').contains(byte)).count();
        let octal = u8::from_str_radix(&after[..digits], 8).ok().filter(u8::is_ascii);
        let (character, length) = match (after.chars().next(), octal) {
            (_, Some(code)) => (char::from(code), digits),
            (Some('t'), _) => ('\t', 1),
            (Some('n'), _) => ('\n', 1),
            (Some('r'), _) => ('\r', 1),
            (Some(quoted @ ('\\' | '"' | '\'')), _) => (quoted, 1),
            _ => ('\\', 0),
        };
        text += before;
        text.push(character);
        rest = &after[length..];
    }
    text + rest
}
