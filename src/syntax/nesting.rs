//! Refuses tokens whose tree would be too tall to walk or drop, before any tree is built.

use super::lexer::{Kind, Token};
use crate::error::Result;
use crate::limits;

const WORD_OPERATORS: &[&str] =
    &["not", "is", "in", "like", "glob", "regexp", "match", "collate", "isnull", "notnull"];

/// A bound on the height of a tree. Chains of `and` and `or` are flattened, so they count apart.
#[derive(Clone, Copy, Default)]
struct Height {
    operators: usize,
    connectives: usize,
}

/// What has been read within one pair of parentheses, or one `case`.
#[derive(Default)]
struct Level {
    /// Of the expression being read, and of the tallest group within it.
    own: Height,
    inner: Height,
    tallest: Height,
    /// Each takes the next `and` for its own.
    betweens: usize,
}

impl Height {
    fn max(self, other: Self) -> Self {
        Self {
            operators: self.operators.max(other.operators),
            connectives: self.connectives.max(other.connectives),
        }
    }
}

impl Level {
    fn read(&mut self, token: &Token<'_>) {
        if token.is_any(&[",", ";", "when", "then", "else", "where", "select"]) {
            self.own = Height::default();
            self.inner = Height::default();
        } else if token.is("between") {
            self.betweens += 1;
            self.own.operators += 1;
        } else if self.betweens > 0 && token.is("and") {
            self.betweens -= 1;
        } else if self.betweens == 0 && token.is_any(&["and", "or"]) {
            self.own.operators = 0;
            self.inner.operators = 0;
            self.own.connectives += 1;
        } else if token.kind == Kind::Symbol || token.is_any(WORD_OPERATORS) {
            self.own.operators += 1;
        }
    }

    fn measure(&mut self) -> Height {
        self.tallest = self.tallest.max(Height {
            operators: self.own.operators + self.inner.operators,
            connectives: self.own.connectives + self.inner.connectives,
        });
        self.tallest
    }
}

/// Gives a measure of how deep sqlparser will recurse on these tokens.
pub fn nesting(tokens: &[Token<'_>]) -> Result<usize> {
    /// No limit can be passed in so few tokens.
    const SURELY_SHALLOW: usize = 48;
    if tokens.len() <= SURELY_SHALLOW {
        return Ok(tokens.iter().filter(|token| token.is("(") || token.is("case")).count() + 1);
    }
    let mut enclosing = Vec::<Level>::new();
    let mut level = Level::default();
    let mut compounds = 0;
    let mut deepest = 0;
    for token in tokens.iter().filter(|token| matches!(token.kind, Kind::Word | Kind::Symbol)) {
        if token.is("(") || token.is("case") {
            enclosing.push(std::mem::take(&mut level));
        } else if token.is(")") || token.is("end") {
            let Some(outer) = enclosing.pop() else { continue };
            let group = std::mem::replace(&mut level, outer).tallest;
            level.inner = level.inner.max(Height { operators: group.operators + 1, ..group });
        } else if token.is_any(&["union", "intersect", "except"]) {
            compounds += 1;
        } else if !token.is(".") {
            level.read(token);
        }
        let height = level.measure();
        let at = token.place();
        let depth = height.operators + enclosing.len();
        let chain = height.connectives.max(compounds);
        limits::check(depth, limits::EXPRESSION_DEPTH, "levels in an expression", at)?;
        limits::check(chain, limits::CONNECTIVES, "terms joined by and, or or union", at)?;
        deepest = deepest.max(enclosing.len() + level.own.operators / 4 + chain / 32);
    }
    Ok(deepest)
}
