//! `create rule`, `create assertion` and `create materialized view`.

use super::ast::{
    Assertion, Command, CommandKind, Define, Definition, EventKind, IfExists, Name, RowRule, View,
};
use super::command::Setting;
use super::cursor::Cursor;
use super::lexer::Kind;
use super::lower::{Dialect, Quoting};
use crate::error::{Error, Result};

impl Cursor<'_> {
    /// From the word after `create` on.
    pub fn create(&mut self) -> Result<Define> {
        let mut if_exists = if self.eat("or replace") { IfExists::Replace } else { IfExists::Fail };
        if self.peek().is_any(&["temp", "temporary"]) {
            let message = "rules are stored in the file, so none can be temporary";
            return Err(Error::syntax(message, self.peek().place()));
        }
        let parse = if self.eat("rule") {
            Self::row_rule
        } else if self.eat("assertion") {
            Self::assertion
        } else {
            self.expect("materialized view")?;
            Self::view
        };
        let clause = self.peek().place();
        if self.eat("if not exists") {
            if if_exists == IfExists::Replace {
                return Err(Error::syntax(
                    "\"or replace\" and \"if not exists\" contradict each other",
                    clause,
                ));
            }
            if_exists = IfExists::Keep;
        }
        self.tokens.dialect = Dialect::Sql;
        self.eat("main .");
        let definition = parse(self)?;
        if let Some(parameter) = self.tokens.all.iter().find(|token| token.kind == Kind::Parameter)
        {
            return Err(Error::syntax("a rule cannot have parameters", parameter.place()));
        }
        Ok(Define { definition, if_exists, activates: true })
    }

    fn row_rule(&mut self) -> Result<Definition> {
        self.tokens.dialect = Dialect::Trigger;
        let first = self.index;
        let name = self.name("the rule's name")?;
        let ruleset = self.eat("in").then(|| self.name("a ruleset")).transpose()?;
        let deferred = self.eat("deferred");
        if self.peek().is_any(&["before", "instead", "insert", "update", "delete"]) {
            let message = "a rule runs \"after\" a change: keep \"before\" and \"instead of\" as triggers, \
                           which go on working beside rules";
            return Err(Error::syntax(message, self.peek().place()));
        }
        self.expect("after")?;
        let mut events = Vec::new();
        let mut columns = Vec::new();
        while events.is_empty() || self.eat("or") {
            let at = self.peek().place();
            let event = self.row_event(&mut columns)?;
            if events.contains(&event) {
                return Err(Error::syntax("syntax error: this event is named twice", at));
            }
            events.push(event);
        }
        self.expect("on")?;
        let table = self.table_name()?;
        self.eat("for each row");
        let condition = self.eat("when").then(|| self.expr(Quoting::Name)).transpose()?;
        self.expect("begin")?;
        let mut body = Vec::new();
        while body.is_empty() || !self.eat("end") {
            body.push(self.body_statement()?);
        }
        let at = self.place_from(first);
        Ok(Definition::Row(RowRule {
            name,
            ruleset,
            deferred,
            events,
            columns,
            table,
            condition,
            body,
            at,
        }))
    }

    fn row_event(&mut self, columns: &mut Vec<Name>) -> Result<EventKind> {
        if self.eat("insert") {
            Ok(EventKind::Append)
        } else if self.eat("delete") {
            Ok(EventKind::Delete)
        } else if self.eat("update") {
            if self.eat("of") {
                *columns = self.list(|cursor| cursor.name("a column"))?;
            }
            Ok(EventKind::Replace)
        } else {
            Err(self.expected("insert, update or delete"))
        }
    }

    fn body_statement(&mut self) -> Result<Command> {
        let expected = self.expected("insert, update, delete, select, abort, call or notify");
        if !self.peek().is_any(&[
            "insert", "replace", "update", "delete", "select", "values", "with", "abort", "call",
            "notify",
        ]) {
            return Err(expected);
        }
        let command = self.command(Setting::Action)?;
        if matches!(&command.kind, CommandKind::Modify(modify) if modify.sql.is_none()) {
            return Err(expected);
        }
        self.expect(";")?;
        Ok(command)
    }

    fn assertion(&mut self) -> Result<Definition> {
        let first = self.index;
        let name = self.name("the assertion's name")?;
        self.expect("check (")?;
        let start = self.index;
        let condition = self.expr(Quoting::Name)?;
        let condition_at = self.place_from(start);
        self.expect(")")?;
        let mut deferred = false;
        let mut never_deferred = false;
        loop {
            if self.eat("not deferrable") {
                never_deferred = true;
            } else if self.eat("initially deferred") {
                deferred = true;
            } else if !self.eat("deferrable") && !self.eat("initially immediate") {
                break;
            }
        }
        if deferred && never_deferred {
            return Err(Error::syntax(
                "an assertion that is initially deferred must be deferrable",
                name.at,
            ));
        }
        let at = self.place_from(first);
        Ok(Definition::Assertion(Assertion { name, condition, condition_at, deferred, at }))
    }

    fn view(&mut self) -> Result<Definition> {
        let first = self.index;
        let name = self.name("the view's name")?;
        let columns = self.columns()?;
        self.expect("as")?;
        let start = self.index;
        let select = self.select()?;
        Ok(Definition::View(View {
            name,
            columns,
            select,
            select_at: self.place_from(start),
            at: self.place_from(first),
        }))
    }
}
