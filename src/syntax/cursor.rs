//! A position in a statement's tokens, shared between our parser and sqlparser.

use hashbrown::HashMap;
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use sqlparser::parser::{Parser, ParserError};

use super::ast::{Cte, Expr, Micros, Name, Order, Select, TableName};
use super::dialect::{ArielDialect, group_length, translate};
use super::lexer::{Kind, Place, Token, tokens};
use super::lower::{Dialect, Lowering, Quoting};
use super::nesting::nesting;
use crate::error::{Error, Result};
use crate::limits;

/// A statement's tokens, ending with one of [`Kind::End`].
pub struct Tokens<'a> {
    pub text: &'a str,
    pub all: Vec<Token<'a>>,
    /// SQLite's index for each parameter, by the offset of its token.
    pub parameters: HashMap<usize, usize>,
    pub dialect: Dialect,
}

pub struct Cursor<'a> {
    pub tokens: Tokens<'a>,
    pub index: usize,
    sql: Parser<'static>,
    /// The stack that sqlparser may need for this statement.
    stack: usize,
}

impl<'a> Tokens<'a> {
    pub fn get(&self, index: usize) -> Token<'a> {
        self.all[index.min(self.all.len() - 1)]
    }

    pub fn name(&self, index: usize) -> Name {
        let token = self.get(index);
        Name::new(token.unquoted(), token.place())
    }

    /// The place of the tokens from `first` up to `end`.
    pub fn place(&self, first: usize, end: usize) -> Place {
        let start = self.get(first).start;
        Place { start, end: self.get(end.saturating_sub(1)).place().end.max(start) }
    }

    pub fn source(&self, first: usize, end: usize) -> &'a str {
        let place = self.place(first, end);
        &self.text[place.start..place.end]
    }

    pub fn expected(&self, what: &str, index: usize) -> Error {
        const LONGEST_QUOTE: usize = 40;
        let token = self.get(index);
        let found = match token.kind {
            Kind::End => "the end of the statement".to_owned(),
            _ => format!("\"{}\"", &token.text[..token.text.floor_char_boundary(LONGEST_QUOTE)]),
        };
        Error::syntax(format!("syntax error: expected {what}, found {found}"), token.place())
    }
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        let mut all: Vec<_> = tokens(text).take(limits::STATEMENT_TOKENS + 1).collect();
        let last = all.last().map(Token::place).unwrap_or_default();
        limits::check(all.len(), limits::STATEMENT_TOKENS, "tokens in a statement", last)?;
        if all.last().is_some_and(|token| token.kind == Kind::Unterminated) {
            return Err(Error::syntax("syntax error: this quote is never closed", last));
        }
        while all.pop_if(|token| token.is(";")).is_some() {}
        let parameters = number_parameters(&all);
        Self::over(text, all, parameters)
    }

    /// A cursor of its own over the parenthesised group that starts at a token.
    pub fn over_group(tokens: &Tokens<'a>, first: usize) -> Result<Self> {
        let rest = &tokens.all[first..tokens.all.len() - 1];
        Self::over_part(tokens, rest[..group_length(rest)].to_vec())
    }

    /// A cursor of its own over some of a statement's tokens.
    pub fn over_part(tokens: &Tokens<'a>, group: Vec<Token<'a>>) -> Result<Self> {
        let numbered =
            |token: &Token<'_>| Some((token.start, *tokens.parameters.get(&token.start)?));
        let parameters = group.iter().filter_map(numbered).collect();
        let mut cursor = Self::over(tokens.text, group, parameters)?;
        cursor.tokens.dialect = tokens.dialect;
        Ok(cursor)
    }

    fn over(
        text: &'a str,
        mut all: Vec<Token<'a>>,
        parameters: HashMap<usize, usize>,
    ) -> Result<Self> {
        /// Measured on unoptimised builds, with a margin.
        const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 512 << 10 } else { 96 << 10 };
        let depth = nesting(&all)?;
        let sql = Parser::new(&ArielDialect)
            .with_recursion_limit(2 * limits::EXPRESSION_DEPTH)
            .with_tokens_with_locations(translate(&all));
        let end = all.last().map_or(0, |token| token.place().end);
        all.push(Token { kind: Kind::End, text: "", start: end });
        let index = all.iter().take_while(|token| token.is(";")).count();
        let tokens = Tokens { text, parameters, all, dialect: Dialect::Ours };
        Ok(Self { tokens, index, sql, stack: (depth + 1) * STACK_PER_LEVEL })
    }

    pub fn peek(&self) -> Token<'a> {
        self.ahead(0)
    }

    pub fn ahead(&self, distance: usize) -> Token<'a> {
        self.tokens.get(self.index + distance)
    }

    pub fn place_from(&self, first: usize) -> Place {
        self.tokens.place(first, self.index)
    }

    pub fn expected(&self, what: &str) -> Error {
        self.tokens.expected(what, self.index)
    }

    /// Consumes these space-separated words or symbols, if all of them come next.
    pub fn eat(&mut self, words: &str) -> bool {
        // Most tries fail on the first letter.
        if !self.peek().text.get(..1).is_some_and(|first| first.eq_ignore_ascii_case(&words[..1])) {
            return false;
        }
        let mut count = 0;
        let found = words.split(' ').all(|word| {
            count += 1;
            self.ahead(count - 1).is(word)
        });
        self.index += if found { count } else { 0 };
        found
    }

    pub fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { Err(self.expected(&format!("\"{words}\""))) }
    }

    pub fn at_end(&self) -> bool {
        self.peek().kind == Kind::End
    }

    pub fn name(&mut self, what: &str) -> Result<Name> {
        if !self.peek().is_name() && self.peek().kind != Kind::Text {
            return Err(self.expected(what));
        }
        self.index += 1;
        Ok(self.tokens.name(self.index - 1))
    }

    pub fn table_name(&mut self) -> Result<TableName> {
        let first = self.name("a table")?;
        Ok(match self.eat(".") {
            true => TableName { schema: Some(first), name: self.name("a table")? },
            false => TableName { schema: None, name: first },
        })
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn group<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect("(")?;
        let items = self.list(item)?;
        self.expect(")")?;
        Ok(items)
    }

    /// A list of columns in parentheses, if one comes next.
    pub fn columns(&mut self) -> Result<Vec<Name>> {
        match self.peek().is("(") {
            true => self.group(|cursor| cursor.name("a column")),
            false => Ok(Vec::new()),
        }
    }

    pub fn number(&mut self) -> Result<Decimal> {
        let negative = self.eat("-");
        let _ = negative || self.eat("+");
        let number = decimal(&self.peek()).ok_or_else(|| self.expected("a number"))?;
        self.index += 1;
        Ok(if negative { -number } else { number })
    }

    /// A duration that is not negative.
    pub fn duration(&mut self) -> Result<Micros> {
        if self.peek().is("-") {
            return Err(Error::syntax("time never runs backwards", self.peek().place()));
        }
        let rest = &self.tokens.all[self.index..];
        let unit = usize::from(rest.get(1).and_then(time_unit).is_some());
        let micros = duration(&rest[..=unit]).ok_or_else(|| self.expected("a duration"))?;
        self.index += 1 + unit;
        Ok(micros)
    }

    pub fn expr(&mut self, quoting: Quoting) -> Result<Expr> {
        self.delegate(Parser::parse_expr, |tokens, tree| Lowering { tokens, quoting }.expr(&tree))
    }

    pub fn order(&mut self) -> Result<Order> {
        self.order_term(Quoting::Text)
    }

    pub fn order_term(&mut self, quoting: Quoting) -> Result<Order> {
        self.delegate(Parser::parse_order_by_expr, |tokens, tree| {
            Lowering { tokens, quoting }.order(&tree)
        })
    }

    pub fn select(&mut self) -> Result<Select> {
        self.delegate(Parser::parse_query, |tokens, tree| Lowering::sql(tokens).select(&tree))
    }

    pub fn cte(&mut self) -> Result<Cte> {
        self.delegate(Parser::parse_cte, |tokens, tree| Lowering::sql(tokens).cte(&tree))
    }

    /// Lets sqlparser read from here, and lowers what it read.
    fn delegate<Tree, T>(
        &mut self,
        parse: impl FnOnce(&mut Parser<'static>) -> Result<Tree, ParserError>,
        lower: impl FnOnce(&Tokens<'a>, Tree) -> Result<T>,
    ) -> Result<T> {
        while self.sql.index() < self.index {
            self.sql.advance_token();
        }
        stacker::maybe_grow(self.stack, 2 * self.stack, || {
            let first = self.index;
            let tree = parse(&mut self.sql).map_err(|error| self.restate(&error))?;
            self.index = self.sql.index();
            lower(&self.tokens, tree).map_err(|error| error.or_at(self.place_from(first)))
        })
    }

    /// Words sqlparser's complaint, which quotes a blank token, in our way.
    fn restate(&self, error: &ParserError) -> Error {
        let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error
        else {
            let message = format!("past the limit of {} levels", limits::EXPRESSION_DEPTH);
            return Error::limit(message).at(self.peek().place());
        };
        let column = message.rsplit_once("Column: ").and_then(|(_, n)| n.parse::<usize>().ok());
        let expected = message.strip_prefix("Expected: ").and_then(|m| m.split(", found").next());
        let index = column.map_or(usize::MAX, |column| column.saturating_sub(1));
        self.tokens.expected(expected.unwrap_or("something else"), index)
    }
}

fn decimal(token: &Token<'_>) -> Option<Decimal> {
    let text = (token.kind == Kind::Number).then_some(token.text)?;
    text.parse().or_else(|_| Decimal::from_scientific(text)).ok()
}

pub fn time_unit(token: &Token<'_>) -> Option<Micros> {
    const UNITS: [(&str, Micros); 5] = [
        ("millisecond", 1_000),
        ("second", 1_000_000),
        ("minute", 60_000_000),
        ("hour", 3_600_000_000),
        ("day", 86_400_000_000),
    ];
    let word = token.text.strip_suffix(['s', 'S']).unwrap_or(token.text);
    UNITS.iter().find(|(name, _)| word.eq_ignore_ascii_case(name)).map(|(_, micros)| *micros)
}

/// The duration that `tokens` spell: a sign, a number and a unit, of which only the number is needed.
pub fn duration(tokens: &[Token<'_>]) -> Option<Micros> {
    let (amount, unit) = match tokens {
        [sign, rest @ ..] if sign.is("-") && rest.len() <= 2 => return duration(rest).map(|d| -d),
        [sign, rest @ ..] if sign.is("+") && rest.len() <= 2 => return duration(rest),
        [amount] => (amount, 1_000_000),
        [amount, unit] => (amount, time_unit(unit)?),
        _ => return None,
    };
    let micros = decimal(amount)?.checked_mul(unit.into())?.round().to_i64()?;
    (micros <= limits::MAX_MICROS).then_some(micros)
}

/// Numbers parameters as SQLite does.
pub fn number_parameters(tokens: &[Token<'_>]) -> HashMap<usize, usize> {
    let mut named = HashMap::new();
    let mut highest = 0usize;
    let parameters = tokens.iter().filter(|token| token.kind == Kind::Parameter);
    parameters
        .map(|token| {
            let next = highest.saturating_add(1);
            let index = match token.text.strip_prefix('?') {
                Some(digits) => digits.parse().unwrap_or(next),
                None => *named.entry(token.text).or_insert(next),
            };
            highest = highest.max(index);
            (token.start, index)
        })
        .collect()
}
