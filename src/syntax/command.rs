//! Data commands, ours and SQL's, and blocks of them.

use super::ast::{
    Append, Assignment, Change, Command, CommandKind, Conflict, Constraint, Core, Expr, ExprKind,
    Insert, Item, JoinKind, Modify, Name, Range, Select, Source, SqlPrefix, Upsert,
};
use super::cursor::Cursor;
use super::dialect::group_length;
use super::lower::Quoting;
use super::splitter::Scanner;
use crate::error::{Error, Result};

/// Unreserved words that start a command or a clause, and so are no alias without `as`.
#[rustfmt::skip]
pub const CLAUSE_WORDS: &[&str] = &[
    "append", "replace", "retrieve", "abort", "halt", "call", "notify", "maintain", "do", "end",
    "with", "if", "within", "for", "left", "right", "full", "inner", "cross", "natural", "indexed",
];

/// Where a command stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    Statement,
    Action,
}

impl Cursor<'_> {
    /// One command, or a block of them.
    pub fn commands(&mut self, setting: Setting) -> Result<Vec<Command>> {
        if !self.eat("do") {
            return Ok(vec![self.command(setting)?]);
        }
        let mut commands = Vec::new();
        loop {
            while self.eat(";") {}
            if self.eat("end") {
                return Ok(commands);
            } else if self.at_end() {
                return Err(self.expected("\"end\""));
            } else if self.peek().is("do") {
                return Err(Error::syntax("blocks do not nest", self.peek().place()));
            }
            commands.push(self.command(setting)?);
        }
    }

    pub fn command(&mut self, setting: Setting) -> Result<Command> {
        let first = self.index;
        let word = self.peek();
        let is_sql = word.is_any(&["insert", "update", "select", "values", "with"])
            || (word.is("replace") && self.ahead(1).is("into"))
            || (word.is("delete") && self.ahead(1).is("from"));
        let kind = if is_sql && setting == Setting::Statement {
            self.skip_sql();
            CommandKind::Sql
        } else if is_sql {
            self.sql_command()?
        } else if self.eat("append") {
            self.eat("to");
            let table = self.table_name()?;
            CommandKind::Append(Box::new(Append { table, rows: self.rows()? }))
        } else if self.eat("replace") || self.eat("delete") {
            let target = self.table_name()?;
            let change = match word.is("replace") {
                true => Change::Assign(self.group(|cursor| cursor.assignment(Quoting::Text))?),
                false => Change::Delete,
            };
            let Core { from, filter, .. } = self.qualification(Quoting::Text)?;
            let modify = Modify { sql: None, target, alias: None, change, from, filter };
            CommandKind::Modify(Box::new(modify))
        } else if self.eat("retrieve") {
            let distinct = self.eat("unique");
            let cores = vec![Core { distinct, ..self.rows()? }];
            let order_by = if self.eat("order by") { self.list(Self::order)? } else { Vec::new() };
            let select = Select { cores, order_by, at: word.place(), ..Select::default() };
            CommandKind::Retrieve(Box::new(select))
        } else if !word.is_any(&["abort", "halt", "call", "notify", "maintain"]) {
            return Err(self.expected("a data command"));
        } else if setting == Setting::Statement {
            let message = format!("{} is allowed only in a rule's action", word.text);
            return Err(Error::syntax(message, word.place()));
        } else {
            self.action_command()?
        };
        Ok(Command { kind, at: self.place_from(first) })
    }

    /// Moves to the `;` after a plain SQL command, or to the block's last `end`.
    fn skip_sql(&mut self) {
        let mut scanner = Scanner::in_block();
        while !self.at_end() && !self.peek().is(";") {
            scanner.ends_with(&self.peek());
            self.index += 1;
        }
        self.index -= usize::from(scanner.at_end());
    }

    fn action_command(&mut self) -> Result<CommandKind> {
        Ok(if self.eat("halt") {
            CommandKind::Halt
        } else if self.eat("abort") {
            let starts_command = (self.peek().is_any(CLAUSE_WORDS)
                || self.peek().is_any(&["delete", "insert", "update"]))
                && (!self.ahead(1).is_any(&[".", "("]) || self.peek().is("retrieve"));
            let bare = starts_command || self.at_end() || self.peek().is(";");
            CommandKind::Abort((!bare).then(|| self.expr(Quoting::Text)).transpose()?)
        } else if self.eat("call") {
            let name = self.name("a procedure")?;
            let argument = |cursor: &mut Self| cursor.expr(Quoting::Text).map(Item::unnamed);
            CommandKind::Call(name, self.optional_group(argument)?)
        } else if self.eat("notify") {
            let name = self.name("a notification's name")?;
            CommandKind::Notify(name, self.optional_group(Self::item)?)
        } else {
            self.expect("maintain")?;
            CommandKind::Maintain(self.table_name()?, self.group(Self::item)?)
        })
    }

    fn optional_group(&mut self, item: impl FnMut(&mut Self) -> Result<Item>) -> Result<Vec<Item>> {
        if self.eat("( )") || !self.peek().is("(") { Ok(Vec::new()) } else { self.group(item) }
    }

    /// `name = e` or `e`.
    fn item(&mut self) -> Result<Item> {
        let named = self.peek().is_name() && self.ahead(1).is("=");
        let name = named.then(|| self.tokens.name(self.index));
        self.index += if named { 2 } else { 0 };
        let first = self.index;
        let mut expr = self.expr(Quoting::Text)?;
        // The whole text is the name of a result column that has no other.
        if !matches!(expr.kind, ExprKind::Column(_)) {
            expr.at = self.place_from(first);
        }
        Ok(Item::Value { expr, name })
    }

    fn rows(&mut self) -> Result<Core> {
        let items = self.group(Self::item)?;
        Ok(Core { items, ..self.qualification(Quoting::Text)? })
    }

    /// `from` and `where`, in either order.
    fn qualification(&mut self, quoting: Quoting) -> Result<Core> {
        let mut core = Core::default();
        loop {
            if core.from.is_empty() && self.eat("from") {
                core.from = self.ranges(quoting)?;
            } else if core.filter.is_none() && self.eat("where") {
                core.filter = Some(self.expr(quoting)?);
            } else {
                return Ok(core);
            }
        }
    }

    fn assignment(&mut self, quoting: Quoting) -> Result<Assignment> {
        let columns =
            if self.peek().is("(") { self.columns()? } else { vec![self.name("a column")?] };
        self.expect("=")?;
        Ok(Assignment { columns, value: self.expr(quoting)? })
    }

    pub fn ranges(&mut self, quoting: Quoting) -> Result<Vec<Range>> {
        let mut ranges = vec![self.range(quoting)?];
        loop {
            if self.eat(",") {
                ranges.push(self.range(quoting)?);
                continue;
            }
            let natural = self.eat("natural");
            let Some(join) = self.join_kind()? else {
                return if natural { Err(self.expected("\"join\"")) } else { Ok(ranges) };
            };
            let range = self.range(quoting)?;
            let constraint = if natural {
                Constraint::Natural
            } else if self.eat("on") {
                Constraint::On(self.expr(quoting)?)
            } else if self.eat("using") {
                Constraint::Using(self.group(|cursor| cursor.name("a column"))?)
            } else {
                Constraint::None
            };
            ranges.push(Range { join, constraint, ..range });
        }
    }

    fn join_kind(&mut self) -> Result<Option<JoinKind>> {
        let kinds = [
            ("left", JoinKind::Left),
            ("right", JoinKind::Right),
            ("full", JoinKind::Full),
            ("cross", JoinKind::Cross),
            ("inner", JoinKind::Inner),
        ];
        let Some((_, kind)) = kinds.into_iter().find(|(word, _)| self.eat(word)) else {
            return Ok(self.eat("join").then_some(JoinKind::Inner));
        };
        self.eat("outer");
        self.expect("join")?;
        Ok(Some(kind))
    }

    fn range(&mut self, quoting: Quoting) -> Result<Range> {
        let mut name = None;
        if self.ahead(1).is("in") {
            name = Some(self.name("a variable")?);
            self.expect("in")?;
        }
        let (source, own_name) = if self.eat("(") {
            let select = self.select()?;
            self.expect(")")?;
            (Source::Select(Box::new(select)), None)
        } else {
            let table = self.table_name()?;
            let own_name = Some(table.name.clone());
            match self.peek().is("(") {
                true => (Source::Function(table, self.group(|c| c.expr(quoting))?), own_name),
                false => (Source::Table(table), own_name),
            }
        };
        if name.is_none() {
            let bare_alias = self.peek().is_name() && !self.peek().is_any(CLAUSE_WORDS);
            name = if bare_alias { Some(self.name("a variable")?) } else { self.alias()? };
        }
        let own_name = match &source {
            Source::Select(select) if quoting == Quoting::Name => {
                Some(self.tokens.subquery_name(select))
            }
            _ => own_name,
        };
        let name = name.or(own_name).ok_or_else(|| self.expected("a name for the subquery"))?;
        Ok(Range::new(source, name))
    }

    pub fn alias(&mut self) -> Result<Option<Name>> {
        self.eat("as").then(|| self.name("a variable")).transpose()
    }

    pub fn sql_command(&mut self) -> Result<CommandKind> {
        let mut prefix = SqlPrefix::default();
        if self.eat("with") {
            self.eat("recursive");
            prefix.with = self.list(Self::cte)?;
        }
        let kind = if self.eat("replace") {
            self.insert(SqlPrefix { conflict: Some(Conflict::Replace), ..prefix })?
        } else if self.eat("insert") {
            let conflict = self.conflict()?;
            self.insert(SqlPrefix { conflict, ..prefix })?
        } else if self.peek().is_any(&["update", "delete"]) {
            self.update_or_delete(prefix)?
        } else {
            CommandKind::Select(Box::new(Select { with: prefix.with, ..self.select()? }))
        };
        if self.peek().is("returning") {
            return Err(Error::syntax("an action cannot return rows", self.peek().place()));
        } else if !self.at_end() && !self.peek().is_any(&[";", "end"]) {
            return Err(self.expected("\";\" after SQL"));
        }
        Ok(kind)
    }

    fn conflict(&mut self) -> Result<Option<Conflict>> {
        if !self.eat("or") {
            return Ok(None);
        }
        let conflict = Conflict::ALL.into_iter().find(|conflict| self.eat(conflict.keyword()));
        conflict.map(Some).ok_or_else(|| self.expected("rollback, abort, fail, ignore or replace"))
    }

    fn insert(&mut self, prefix: SqlPrefix) -> Result<CommandKind> {
        self.expect("into")?;
        let table = self.table_name()?;
        let alias = self.alias()?;
        let columns = self.columns()?;
        let rows = (!self.eat("default values")).then(|| self.select()).transpose()?;
        let mut upserts = Vec::new();
        while self.eat("on conflict") {
            upserts.push(self.upsert()?);
        }
        Ok(CommandKind::Insert(Box::new(Insert { prefix, table, alias, columns, rows, upserts })))
    }

    fn upsert(&mut self) -> Result<Upsert> {
        let first = self.index;
        let mut target = String::new();
        if self.peek().is("(") {
            self.index += group_length(&self.tokens.all[first..self.tokens.all.len() - 1]);
            self.filter()?;
            target = self.tokens.source(first, self.index).to_owned();
        }
        if self.eat("do nothing") {
            return Ok(Upsert { target, assignments: Vec::new(), filter: None });
        }
        self.expect("do update set")?;
        let assignments = self.list(|cursor| cursor.assignment(Quoting::Name))?;
        Ok(Upsert { target, assignments, filter: self.filter()? })
    }

    fn filter(&mut self) -> Result<Option<Expr>> {
        self.eat("where").then(|| self.expr(Quoting::Name)).transpose()
    }

    fn update_or_delete(&mut self, mut prefix: SqlPrefix) -> Result<CommandKind> {
        let is_update = self.eat("update");
        match is_update {
            true => prefix.conflict = self.conflict()?,
            false => self.expect("delete from")?,
        }
        let target = self.table_name()?;
        let alias = self.alias()?;
        if self.eat("indexed by") {
            self.name("an index")?;
        }
        self.eat("not indexed");
        let mut change = Change::Delete;
        if is_update {
            self.expect("set")?;
            change = Change::Assign(self.list(|cursor| cursor.assignment(Quoting::Name))?);
        }
        let Core { from, filter, .. } = self.qualification(Quoting::Name)?;
        let modify = Modify { sql: Some(prefix), target, alias, change, from, filter };
        Ok(CommandKind::Modify(Box::new(modify)))
    }
}
