//! What the text of a trigger or a row rule says, in outline. The text is known to be valid.

use crate::commands::tokens::{Token, table_at, tokens};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    Before,
    /// SQLite takes no word for `before`.
    Unstated,
    After,
    InsteadOf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Insert,
    Update,
    Delete,
}

/// All names are in lower case.
pub struct Outline {
    /// The text from the name on.
    pub definition: String,
    pub timing: Timing,
    pub event: Event,
    /// Those of `update of`.
    pub columns: Vec<String>,
    pub table: String,
    pub writes: Vec<Write>,
    /// The tables after `from` and `join`, and perhaps some other names.
    pub reads: Vec<String>,
    /// The first argument of each `raise`.
    pub raises: Vec<String>,
    /// The names in the condition and in each statement, if there is arithmetic beside them.
    pub operands: Vec<String>,
}

pub struct Write {
    pub event: Event,
    pub table: String,
    /// The column `c`, if the statement ends with `where c = new.c`.
    pub same_row_by: Option<String>,
}

impl Timing {
    pub fn words(self) -> &'static str {
        match self {
            Self::Before | Self::Unstated => "before",
            Self::After => "after",
            Self::InsteadOf => "instead of",
        }
    }
}

impl Event {
    pub fn word(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }

    fn of(token: &Token<'_>) -> Option<Self> {
        [Self::Insert, Self::Update, Self::Delete].into_iter().find(|event| token.is(event.word()))
    }
}

impl Outline {
    /// Of `create trigger NAME …` or `create rule NAME …`, as they are stored.
    pub fn of(sql: &str) -> Option<Self> {
        let all = tokens(sql);
        let [_, _, name, rest @ ..] = all.as_slice() else { return None };
        let (head, tail) = rest.split_at(rest.iter().position(|token| token.is("on"))?);
        let timing = match head.first()? {
            word if word.is("before") => Timing::Before,
            word if word.is("instead") => Timing::InsteadOf,
            word if Event::of(word).is_some() => Timing::Unstated,
            _ => Timing::After,
        };
        let list = head.iter().skip_while(|token| !token.is("update")).skip(2).step_by(2);
        let (table, code) = table_at(&tail[1..])?;
        let statements = code.split(|token| token.is("begin") || token.is(";"));
        Some(Self {
            definition: sql[name.start..].to_owned(),
            timing,
            event: head.iter().find_map(Event::of)?,
            columns: list.map(Token::name).collect(),
            table,
            writes: statements.clone().filter_map(Write::of).collect(),
            operands: statements
                .filter(|part| calculates(part))
                .flatten()
                .map(Token::name)
                .collect(),
            reads: reads(code),
            raises: raises(code),
        })
    }
}

impl Write {
    fn of(statement: &[Token<'_>]) -> Option<Self> {
        let (verb, rest) = statement.split_first()?;
        let event = if verb.is("replace") { Event::Insert } else { Event::of(verb)? };
        let rest = if rest.first()?.is("or") { rest.get(2..)? } else { rest };
        let rest = if event == Event::Update { rest } else { rest.get(1..)? };
        let same_row_by = match rest {
            [.., clause, column, equals, new, _, same]
                if clause.is("where")
                    && (equals.is("=") || equals.is("=="))
                    && (new.is("new") || new.is("old"))
                    && column.name() == same.name() =>
            {
                Some(column.name())
            }
            _ => None,
        };
        Some(Self { event, table: table_at(rest)?.0, same_row_by })
    }
}

fn reads(code: &[Token<'_>]) -> Vec<String> {
    let mut tables = Vec::new();
    let mut in_from = false;
    for (index, token) in code.iter().enumerate().skip(1) {
        let opens = token.is("join") || (token.is("from") && !code[index - 1].is("delete"));
        if opens || (in_from && token.is(",")) {
            tables.extend(table_at(&code[index + 1..]).map(|(table, _)| table));
        }
        let closes = ["where", "select", "set", "by", ";"].iter().any(|word| token.is(word));
        in_from = opens || (in_from && !closes);
    }
    tables
}

fn raises(code: &[Token<'_>]) -> Vec<String> {
    let calls = code.windows(3).filter(|call| call[0].is("raise") && call[1].is("("));
    calls.map(|call| call[2].name()).collect()
}

fn calculates(code: &[Token<'_>]) -> bool {
    const ARITHMETIC: [&str; 8] = ["+", "-", "*", "/", "%", "sum", "total", "avg"];
    code.iter().any(|token| ARITHMETIC.iter().any(|word| token.is(word)))
}
