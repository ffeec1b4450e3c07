//! The one statement splitter: finds the `;` that ends a statement.

use super::lexer::{Kind, Lexer, Place, Token, tokens};

/// Where in a statement the splitter stands.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Start,
    /// After `explain`, `create` or `temp`: this may yet be a trigger.
    Prefix,
    /// After a first word `create`: this may yet be a trigger or a row rule.
    Create,
    Plain,
    /// Or a row rule.
    Trigger,
    /// A rule, up to its action.
    Rule,
    /// At the start of a rule's action, or of a command in a block.
    Command,
    /// Within a command in a block.
    Block,
}

/// Reads the tokens of one statement, and says which one ends it.
#[derive(Clone, Debug, Default)]
pub struct Scanner {
    phase: Phase,
    blocks: usize,
    cases: usize,
    parentheses: usize,
    /// How many of the latest tokens are an `end` that no `case` owns.
    ends: usize,
    /// An operand must come next, so an `end` there is a column's name.
    wants_operand: bool,
    after_semicolon: bool,
}

impl Scanner {
    pub fn in_block() -> Self {
        Self { phase: Phase::Command, blocks: 1, ..Self::default() }
    }

    /// Whether the last token was an `end` that closes a block, given that no more of a command
    /// follows it.
    pub fn at_end(&self) -> bool {
        self.ends > 0
    }

    pub fn ends_with(&mut self, token: &Token<'_>) -> bool {
        let semicolon = token.kind == Kind::Symbol && token.text == ";";
        match self.phase {
            Phase::Plain => {}
            Phase::Start if token.is("do") => *self = Self::in_block(),
            Phase::Start if token.is_any(&["define", "install"]) => self.phase = Phase::Rule,
            Phase::Start if token.is("create") => self.phase = Phase::Create,
            Phase::Create if token.is_any(&["or", "replace", "temp", "temporary"]) => {}
            Phase::Create if token.is_any(&["rule", "trigger"]) => self.phase = Phase::Trigger,
            Phase::Start | Phase::Prefix | Phase::Create => {
                let prefixes = ["explain", "query", "plan", "create", "temp", "temporary"];
                self.phase = match self.phase {
                    Phase::Prefix if token.is("trigger") => Phase::Trigger,
                    _ if token.is_any(&prefixes) => Phase::Prefix,
                    _ => Phase::Plain,
                };
            }
            Phase::Trigger => {
                let ended = semicolon && self.ends > 0;
                self.ends = usize::from(self.after_semicolon && token.is("end"));
                self.after_semicolon = semicolon;
                return ended;
            }
            Phase::Command if token.is("do") => self.blocks += 1,
            Phase::Rule | Phase::Command | Phase::Block if semicolon => {
                let blocks = self.blocks.saturating_sub(self.ends);
                *self = Self { blocks, ..Self::in_block() };
                return blocks == 0;
            }
            Phase::Rule | Phase::Command | Phase::Block => self.read_inside(token),
        }
        semicolon
    }

    fn read_inside(&mut self, token: &Token<'_>) {
        let ends = std::mem::take(&mut self.ends);
        if self.phase == Phase::Command {
            self.phase = Phase::Block;
        }
        if token.is("case") {
            self.cases += 1;
        } else if token.is("end") && !self.wants_operand {
            match self.cases {
                0 if self.parentheses == 0 => self.ends = ends + 1,
                0 => {}
                _ => self.cases -= 1,
            }
        } else if token.is("then") && self.cases == 0 && self.phase == Phase::Rule {
            (self.phase, self.parentheses) = (Phase::Command, 0);
        } else if token.is("(") {
            self.parentheses += 1;
        } else if token.is(")") {
            self.parentheses = self.parentheses.saturating_sub(1);
        }
        self.wants_operand = match token.kind {
            Kind::Symbol => !token.is(")"),
            _ if token.is_any(&["null", "isnull", "notnull", "all", "values", "then"]) => {
                token.is("then") && self.cases > 0
            }
            _ => token.is_reserved() || token.is("by"),
        };
    }
}

/// The places of the statements in a whole text, each with its `;`. Empty ones are left out.
pub fn statements(text: &str) -> impl Iterator<Item = Place> {
    let mut tokens = tokens(text);
    std::iter::from_fn(move || {
        let first = tokens.find(|token| !token.is(";"))?;
        let mut scanner = Scanner::default();
        scanner.ends_with(&first);
        let last = tokens.find(|token| scanner.ends_with(token));
        Some(Place { start: first.start, end: last.map_or(text.len(), |token| token.place().end) })
    })
}

/// Whether `text` holds one or more statements and no unfinished one.
///
/// ```
/// assert!(ariel::is_complete("select ';';"));
/// assert!(!ariel::is_complete("do delete from t;"));
/// ```
pub fn is_complete(text: &str) -> bool {
    let mut splitter = Splitter::new();
    splitter.push(text);
    std::iter::from_fn(|| splitter.next_statement()).count() > 0 && splitter.is_idle()
}

/// A statement cut from a script.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceStatement {
    /// From its first token to its `;`.
    pub text: String,
    /// The line of the script that it starts on, from 1.
    pub line: usize,
    /// The character that it starts at in that line, from 1.
    pub column: usize,
}

/// Cuts a script into statements as it arrives, in time linear in its length.
///
/// ```
/// let mut splitter = ariel::Splitter::new();
/// splitter.push("do delete from t;");
/// assert_eq!(splitter.next_statement(), None);
/// splitter.push(" end; select 1");
/// assert_eq!(splitter.next_statement().unwrap().text, "do delete from t; end;");
/// assert_eq!(splitter.finish().unwrap().text, "select 1");
/// ```
#[derive(Debug, Default)]
pub struct Splitter {
    buffer: String,
    /// Text before this offset has been handed out, and counted in `lines` and `columns`.
    consumed: usize,
    scanned: usize,
    start: Option<usize>,
    /// What closes the string, name or comment that `scanned` lies in.
    awaited: Option<&'static str>,
    scanner: Scanner,
    lines: usize,
    columns: usize,
}

impl Splitter {
    /// A splitter at the start of a script.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next piece of the script, which may stop anywhere.
    pub fn push(&mut self, text: &str) {
        if self.start.is_none() {
            self.consume(self.scanned);
        }
        self.buffer.drain(..self.consumed);
        self.scanned -= self.consumed;
        self.start = self.start.map(|start| start - self.consumed);
        self.consumed = 0;
        self.buffer.push_str(text);
    }

    /// The next statement that a `;` has ended.
    pub fn next_statement(&mut self) -> Option<SourceStatement> {
        if let Some(close) = self.awaited {
            let Some(found) = self.buffer[self.scanned..].find(close) else {
                let kept = usize::from(self.buffer[self.scanned..].ends_with('*'));
                self.scanned = self.buffer.len() - kept;
                return None;
            };
            self.scanned += found + close.len();
            self.awaited = None;
        }
        for token in Lexer::new(&self.buffer, self.scanned) {
            let end = token.place().end;
            let last = end == self.buffer.len();
            if last {
                self.awaited = unfinished(&token);
                if self.awaited.is_none() && !token.is(";") {
                    return None; // More text may lengthen this token.
                }
            }
            let half_closed = last && token.text.len() > 2 && token.text.ends_with('*');
            self.scanned = end - usize::from(half_closed);
            if token.kind == Kind::Comment || (self.start.is_none() && token.is(";")) {
                continue;
            }
            let start = *self.start.get_or_insert(token.start);
            if self.scanner.ends_with(&token) {
                return Some(self.take(start, end));
            }
        }
        None
    }

    /// What is left at the end of the script, once [`Self::next_statement`] has given `None`.
    pub fn finish(&mut self) -> Option<SourceStatement> {
        let start = self.start.or_else(|| self.unscanned_start());
        let end = self.buffer.len();
        (self.scanned, self.awaited) = (end, None);
        start.map(|start| self.take(start, end))
    }

    /// Whether nothing is under way, once [`Self::next_statement`] has given `None`.
    pub fn is_idle(&self) -> bool {
        self.start.is_none() && self.awaited != Some("*/") && self.unscanned_start().is_none()
    }

    fn unscanned_start(&self) -> Option<usize> {
        let first = tokens(&self.buffer[self.scanned..]).next()?;
        self.awaited.is_none().then_some(self.scanned + first.start)
    }

    fn take(&mut self, start: usize, end: usize) -> SourceStatement {
        self.consume(start);
        let text = self.buffer[start..end].to_owned();
        let statement = SourceStatement { text, line: self.lines + 1, column: self.columns + 1 };
        self.consume(end);
        (self.start, self.scanner) = (None, Scanner::default());
        statement
    }

    fn consume(&mut self, end: usize) {
        let passed = &self.buffer[self.consumed..end];
        self.lines += passed.bytes().filter(|byte| *byte == b'\n').count();
        self.columns = match passed.rsplit_once('\n') {
            Some((_, line)) => line.chars().count(),
            None => self.columns + passed.chars().count(),
        };
        self.consumed = end;
    }
}

/// What would close a token that the text ends in.
fn unfinished(token: &Token<'_>) -> Option<&'static str> {
    match (token.kind, token.text.as_bytes()[0]) {
        (Kind::Unterminated, b'"') => Some("\""),
        (Kind::Unterminated, b'`') => Some("`"),
        (Kind::Unterminated, b'[') => Some("]"),
        (Kind::Unterminated, _) => Some("'"),
        (Kind::Comment, b'-') => Some("\n"),
        (Kind::Comment, _) if !token.text[2..].ends_with("*/") => Some("*/"),
        _ => None,
    }
}
