//! The words of a stored definition, for commands that describe it.

use ariel::Lexeme;

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub text: &'a str,
    /// Its first byte in the definition.
    pub start: usize,
}

impl Token<'_> {
    /// Whether it is this unquoted word, in any letter case, or this symbol.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    /// The name that it spells, without quotes and in lower case.
    pub fn name(&self) -> String {
        let text = self.text.to_ascii_lowercase();
        let inner = text.get(1..text.len() - 1).unwrap_or_default();
        match text.get(..1) {
            Some("[") => inner.to_owned(),
            Some(quote @ ("\"" | "`" | "'")) => inner.replace(&quote.repeat(2), quote),
            _ => text,
        }
    }
}

/// The tokens of `sql`, without its comments.
pub fn tokens(sql: &str) -> Vec<Token<'_>> {
    let code = ariel::highlight(sql).into_iter().filter(|(_, lexeme)| *lexeme != Lexeme::Comment);
    code.map(|(range, _)| Token { start: range.start, text: &sql[range] }).collect()
}

/// The table that `tokens` start with, less its database, and the tokens after it.
pub fn table_at<'a, 't>(tokens: &'a [Token<'t>]) -> Option<(String, &'a [Token<'t>])> {
    match tokens {
        [_, dot, name, rest @ ..] if dot.is(".") => Some((name.name(), rest)),
        [name, rest @ ..] => Some((name.name(), rest)),
        [] => None,
    }
}
