//! What an editor or shell needs to colour and complete statements.

use std::ops::Range;

use super::lexer::{Kind, Lexer};

const KEYWORDS: &str = "abort acknowledge activate add advance after all alter analyze and append as asc assertion \
    attach autoincrement before begin between by call cascade case cast changed check clock \
    collate column commit conflict constraint create cross deactivate default deferrable deferred define \
    delete desc detach distinct do drop each else end escape event except exists expire explain \
    follow for foreign from glob group guard halt having if ignore immediate in index inner insert \
    install intersect into is isnull join key last left like limit loop maintain manual match matched \
    materialized no not nothing notify notnull null offset on or order outer pragma previous primary priority process \
    recursive references refresh reindex release rename replace retrieve returning rollback rule rules \
    ruleset savepoint select set strict system table temp then tick time to transaction trigger \
    union unique unmatched update using vacuum validate values view virtual when where why with within \
    without";

/// What a piece of a statement is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lexeme {
    /// One of [`keywords`].
    Keyword,
    /// A name or a parameter.
    Name,
    /// A string or blob, finished or not.
    Text,
    /// A number.
    Number,
    /// A comment.
    Comment,
    /// An operator or a punctuation mark.
    Symbol,
}

/// The words that SQLite reserves, its other common words, and the words of the rule language, in
/// lower case.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    KEYWORDS.split(' ')
}

/// The byte range and kind of each token of `text`, which need not be a whole statement.
pub fn highlight(text: &str) -> Vec<(Range<usize>, Lexeme)> {
    Lexer::new(text, 0)
        .map(|token| {
            let lexeme = match token.kind {
                Kind::Word if keywords().any(|word| token.is(word)) => Lexeme::Keyword,
                Kind::Word | Kind::Quoted | Kind::Parameter => Lexeme::Name,
                Kind::Text | Kind::Blob | Kind::Unterminated => Lexeme::Text,
                Kind::Number => Lexeme::Number,
                Kind::Comment => Lexeme::Comment,
                Kind::Symbol | Kind::End => Lexeme::Symbol,
            };
            (token.start..token.place().end, lexeme)
        })
        .collect()
}
