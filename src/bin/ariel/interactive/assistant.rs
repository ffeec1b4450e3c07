//! Highlighting and completion for the line editor.

use std::borrow::Cow;
use std::collections::BTreeSet;

use ariel::{Database, Lexeme, Params};
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};

use super::SharedShell;
use crate::connection::collect;
use crate::render::Mode;
use crate::terminal::{Palette, Style};
use crate::{commands, quote};

const FILE_COMMANDS: [&str; 6] = [".backup", ".import", ".once", ".open", ".output", ".read"];

pub struct Assistant<'a> {
    shell: &'a SharedShell,
    palette: Palette,
    files: FilenameCompleter,
    /// The unfinished statement that the line being edited continues.
    pub earlier_lines: String,
}

impl<'a> Assistant<'a> {
    pub fn new(shell: &'a SharedShell) -> Self {
        let palette = Palette::of(&std::io::stdout());
        Self { shell, palette, files: FilenameCompleter::new(), earlier_lines: String::new() }
    }

    /// The dot command that `line` starts with.
    fn command<'l>(&self, line: &'l str) -> Option<&'l str> {
        let first_word = line.split_whitespace().next();
        first_word.filter(|word| self.earlier_lines.is_empty() && word.starts_with('.'))
    }

    /// What may follow `before` and starts with `prefix`.
    fn candidates(&self, before: &str, prefix: &str) -> BTreeSet<String> {
        let fits = |word: &str| word.to_lowercase().starts_with(&prefix.to_lowercase());
        let fitting = |words: &mut dyn Iterator<Item = &str>| {
            words.filter(|word| fits(word)).map(str::to_owned).collect::<BTreeSet<_>>()
        };
        let command = self.command(before);
        if command == Some(".") || command == Some(".help") {
            return fitting(&mut commands::names());
        } else if command == Some(".mode") {
            return fitting(&mut Mode::names());
        }

        let database = &self.shell.lock().database;
        let previous = before.split_whitespace().next_back().unwrap_or_default();
        let is_after_rule =
            ["rule", "assertion"].iter().any(|word| previous.eq_ignore_ascii_case(word));
        let mut keywords = BTreeSet::new();
        let names = if let Some(qualified) = before.strip_suffix('.') {
            // The qualifier may be a variable, over any table.
            let own = columns(database, &qualified[word_start(qualified)..]);
            if own.is_empty() { all_columns(database) } else { own }
        } else if command == Some(".network") || is_after_rule {
            rules(database)
        } else if command == Some(".triggers") {
            let select =
                "select name from sqlite_schema where type = 'trigger' and name not like 'ariel%'";
            [tables(database), names(database, select, [])].concat()
        } else if command.is_some_and(|command| command != ".dryrun") {
            [tables(database), rules(database)].concat()
        } else {
            let is_upper = prefix.starts_with(char::is_uppercase);
            let in_case = if is_upper { str::to_uppercase } else { str::to_lowercase };
            keywords.extend(ariel::keywords().filter(|word| fits(word)).map(in_case));
            [tables(database), all_columns(database), rules(database)].concat()
        };
        let names = names.iter().filter(|name| fits(name) && !name.contains(char::is_control));
        // A name that is also a keyword is offered once, as the keyword.
        let names = names.filter(|name| !keywords.contains(*name));
        let names: Vec<_> = names.map(|name| quote::name_if_needed(name)).collect();
        keywords.into_iter().chain(names).collect()
    }
}

// Completion offers what it can: a failed look-up offers nothing.

/// The names that `sql` selects, less those that are not UTF-8 and so cannot be typed.
fn names(database: &Database, sql: &str, parameters: impl Params) -> Vec<String> {
    let names = collect(database, sql, parameters, |row| Ok(row.get(0).ok()));
    names.unwrap_or_default().into_iter().flatten().collect()
}

fn tables(database: &Database) -> Vec<String> {
    let mut names = names(database, "select name from pragma_table_list", []);
    names.retain(|name| !commands::is_internal(name));
    names
}

fn columns(database: &Database, table: &str) -> Vec<String> {
    names(database, "select name from pragma_table_xinfo(?1)", [table])
}

fn all_columns(database: &Database) -> Vec<String> {
    tables(database).iter().flat_map(|table| columns(database, table)).collect()
}

fn rules(database: &Database) -> Vec<String> {
    database.rules().unwrap_or_default().into_iter().map(|rule| rule.name).collect()
}

/// Where the word that ends `text` starts.
fn word_start(text: &str) -> usize {
    text.trim_end_matches(|letter: char| letter.is_alphanumeric() || letter == '_').len()
}

impl Completer for Assistant<'_> {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (before, prefix) = line[..cursor].split_at(word_start(&line[..cursor]));
        if self.command(before).is_some_and(|command| FILE_COMMANDS.contains(&command)) {
            let (start, mut files) = self.files.complete_path(line, cursor)?;
            files.retain(|file| !file.display.contains(char::is_control));
            if !files.is_empty() {
                return Ok((start, files));
            }
        }
        let pair = |word: String| Pair { display: word.clone(), replacement: word };
        Ok((before.len(), self.candidates(before, prefix).into_iter().map(pair).collect()))
    }
}

impl Highlighter for Assistant<'_> {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        if self.palette == Palette::Plain {
            return line.into();
        }
        if let Some(command) = self.command(line) {
            return line.replacen(command, &self.palette.paint(Style::KEYWORD, command), 1).into();
        }
        // A string or a comment may have begun on an earlier line.
        let text = format!("{}{line}", self.earlier_lines);
        let mut painted = String::new();
        let mut done = self.earlier_lines.len();
        for (range, lexeme) in ariel::highlight(&text) {
            let style = match lexeme {
                _ if range.end <= done => continue,
                Lexeme::Keyword => Style::KEYWORD,
                Lexeme::Text => Style::TEXT,
                Lexeme::Number => Style::NUMBER,
                Lexeme::Comment => Style::FAINT,
                _ => continue,
            };
            let start = range.start.max(done);
            painted += &text[done..start];
            painted += &self.palette.paint(style, &text[start..range.end]);
            done = range.end;
        }
        (painted + &text[done..]).into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        self.palette == Palette::Colour && kind != CmdKind::MoveCursor
    }
}

impl Hinter for Assistant<'_> {
    type Hint = String;
}

impl Validator for Assistant<'_> {}

impl Helper for Assistant<'_> {}
