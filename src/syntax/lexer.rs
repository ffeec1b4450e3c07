//! SQLite's lexical rules.

/// A range of bytes in a statement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Word,
    /// A name in `"…"`, `` `…` `` or `[…]`.
    Quoted,
    Text,
    Blob,
    Number,
    Parameter,
    Symbol,
    Comment,
    /// A string or quoted name that the input ends in.
    Unterminated,
    /// Past the last token.
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

/// The words that SQLite does not accept as names.
#[rustfmt::skip]
const RESERVED: &[&str] = &[
    "all", "and", "as", "between", "case", "collate", "default", "delete", "distinct", "else",
    "escape", "except", "exists", "from", "group", "having", "in", "insert", "intersect", "into",
    "is", "isnull", "join", "limit", "not", "notnull", "null", "on", "or", "order", "returning",
    "select", "set", "then", "union", "update", "using", "values", "when", "where",
];

impl Token<'_> {
    pub fn place(&self) -> Place {
        Place { start: self.start, end: self.start + self.text.len() }
    }

    /// Whether this is the given unquoted word, in any letter case, or the given symbol.
    #[inline]
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text) && matches!(self.kind, Kind::Word | Kind::Symbol)
    }

    #[inline]
    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn is_reserved(&self) -> bool {
        self.kind == Kind::Word && self.is_any(RESERVED)
    }

    pub fn is_name(&self) -> bool {
        self.kind == Kind::Quoted || (self.kind == Kind::Word && !self.is_reserved())
    }

    /// The text without its quotes.
    pub fn unquoted(&self) -> String {
        if !matches!(self.kind, Kind::Quoted | Kind::Text) {
            return self.text.to_owned();
        }
        let (open, inner) = (&self.text[..1], &self.text[1..self.text.len() - 1]);
        if open == "[" || !inner.contains(open) {
            return inner.to_owned();
        }
        inner.replace(&open.repeat(2), open)
    }
}

/// The tokens of a text, comments included.
pub struct Lexer<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, position: usize) -> Self {
        Self { text, position }
    }
}

/// The tokens of a text, without its comments.
pub fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    Lexer::new(text, 0).filter(|token| token.kind != Kind::Comment)
}

/// The place of the token that starts at `offset`.
pub fn token_at(text: &str, offset: usize) -> Place {
    let start = text.floor_char_boundary(offset);
    Lexer::new(text, start).next().map_or(Place { start, end: start }, |token| token.place())
}

/// Where a name first stands in a text.
pub fn place_of_name(text: &str, name: &str) -> Option<Place> {
    tokens(text)
        .find(|token| token.is_name() && token.unquoted().eq_ignore_ascii_case(name))
        .map(|token| token.place())
}

/// Whether one of these words stands unquoted in a text.
pub fn has_word(text: &str, words: &[&str]) -> bool {
    let lower_case = text.to_ascii_lowercase();
    words.iter().any(|word| lower_case.contains(&word.to_ascii_lowercase()))
        && tokens(text).any(|it| it.is_any(words))
}

/// Every name in a text that may be a table's, found without parsing it.
pub fn names_in(text: &str) -> Vec<String> {
    let mut names = Vec::new();
    let (mut after_dot, mut after_main) = (false, false);
    for token in tokens(text) {
        if token.is_name() && (!after_dot || after_main) {
            names.push(token.unquoted());
        }
        after_dot = token.is(".");
        after_main = token.is("main") || (after_main && after_dot);
    }
    names
}

/// A name, quoted for SQL.
pub fn quote(name: &str) -> String {
    match name.contains('"') {
        true => ["\"", &name.replace('"', "\"\""), "\""].concat(),
        false => ["\"", name, "\""].concat(),
    }
}

/// The conjunction of some tests, in SQL. It is nested by halves, as SQLite limits an expression's depth.
pub fn all_of(tests: &[String]) -> String {
    const MOST_IN_A_ROW: usize = 32;
    if tests.len() <= MOST_IN_A_ROW {
        return tests.join(" and ");
    }
    let (first, second) = tests.split_at(tests.len() / 2);
    format!("({}) and ({})", all_of(first), all_of(second))
}

/// A string literal for SQL.
pub fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let bytes = self.text.as_bytes();
        let mut start = self.position;
        loop {
            start += match bytes[start..] {
                [b' ' | b'\t'..=b'\r', ..] => 1,
                // A byte order mark.
                [0xef, 0xbb, 0xbf, ..] => 3,
                _ => break,
            };
        }
        let rest = &self.text[start..];
        let (kind, length) = match rest.as_bytes() {
            [] => return None,
            [b'-', b'-', ..] => (Kind::Comment, rest.find('\n').unwrap_or(rest.len())),
            [b'/', b'*', ..] => (Kind::Comment, rest[2..].find("*/").map_or(rest.len(), |n| n + 4)),
            [b'\'', ..] => delimited(rest, 1, '\'', Kind::Text),
            [b'"', ..] => delimited(rest, 1, '"', Kind::Quoted),
            [b'`', ..] => delimited(rest, 1, '`', Kind::Quoted),
            [b'[', ..] => delimited(rest, 1, ']', Kind::Quoted),
            [b'x' | b'X', b'\'', ..] => delimited(rest, 2, '\'', Kind::Blob),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, number(rest.as_bytes())),
            bytes @ [b'?', ..] => (Kind::Parameter, run(bytes, 1, |b| b.is_ascii_digit())),
            bytes @ [b':' | b'@' | b'$', next, ..] if is_word_byte(*next) => {
                (Kind::Parameter, run(bytes, 1, is_word_byte))
            }
            bytes @ [first, ..] if is_word_byte(*first) => {
                (Kind::Word, run(bytes, 0, is_word_byte))
            }
            [b'-', b'>', b'>', ..] => (Kind::Symbol, 3),
            [b'-' | b'<' | b'>', b'>', ..]
            | [b'<' | b'>' | b'=' | b'!', b'=', ..]
            | [b'<', b'<', ..]
            | [b'|', b'|', ..] => (Kind::Symbol, 2),
            _ => (Kind::Symbol, 1),
        };
        self.position = start + length;
        Some(Token { kind, text: &rest[..length], start })
    }
}

fn is_word_byte(byte: u8) -> bool {
    const IN_WORDS: [bool; 256] = {
        let (mut table, mut byte) = ([true; 256], 0_u8);
        while byte.is_ascii() {
            table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$';
            byte += 1;
        }
        table
    };
    IN_WORDS[usize::from(byte)]
}

fn run(bytes: &[u8], from: usize, accepts: impl Fn(u8) -> bool) -> usize {
    bytes[from..].iter().position(|byte| !accepts(*byte)).map_or(bytes.len(), |run| from + run)
}

fn delimited(text: &str, mut from: usize, close: char, kind: Kind) -> (Kind, usize) {
    while let Some(found) = text[from..].find(close) {
        from += found + 1;
        if close == ']' || !text[from..].starts_with(close) {
            return (kind, from);
        }
        from += 1;
    }
    (Kind::Unterminated, text.len())
}

/// Takes in any letters that follow the digits, so that `5x` is one bad number.
fn number(bytes: &[u8]) -> usize {
    let digits = |from| run(bytes, from, |b| b.is_ascii_digit() || b == b'_');
    let mut end = digits(0);
    if bytes.get(end) == Some(&b'.') {
        end = digits(end + 1);
    }
    if let [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = bytes[end..] {
        end += 2;
    }
    run(bytes, end, is_word_byte)
}

/// The greatest `n` of any `?n` in a text, or 0.
pub fn highest_parameter(text: &str) -> usize {
    let parameters = tokens(text).filter(|token| token.kind == Kind::Parameter);
    parameters.filter_map(|token| token.text[1..].parse().ok()).max().unwrap_or(0)
}
