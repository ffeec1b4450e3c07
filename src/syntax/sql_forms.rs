//! `create rule`, `create assertion` and `create materialized view`.

use super::ast::{
    Assertion, Command, CommandKind, Define, Definition, EventKind, Expr, IfExists, Name, RowRule,
    TransitionTables, View,
};
use super::command::Setting;
use super::cursor::Cursor;
use super::lexer::{Kind, Place};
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
        if self.peek().is("as") {
            return Err(self.refusal(
                "a rule is written as a trigger is: \"create rule NAME after insert on TABLE begin … end\"",
            ));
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
        let transition_tables = self.granularity(&events)?;
        let condition = self.eat("when").then(|| self.expr(Quoting::Name)).transpose()?;
        if self.peek().is("execute") {
            return Err(self.refusal(
                "write the statements between \"begin\" and \"end\", where \"call NAME(…);\" runs a procedure",
            ));
        }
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
            transition_tables,
            condition,
            body,
            at,
        }))
    }

    /// `referencing` and `for each`. Gives `None` for a row rule.
    fn granularity(&mut self, events: &[EventKind]) -> Result<Option<TransitionTables>> {
        let tables = self.eat("referencing").then(|| self.transition_tables(events)).transpose()?;
        if self.eat("for each statement") {
            return Ok(Some(tables.unwrap_or_default()));
        } else if tables.is_some() && self.peek().is("for") {
            return Err(self.refusal("\"old table\" and \"new table\" need \"for each statement\""));
        }
        self.eat("for each row");
        Ok(tables)
    }

    fn transition_tables(&mut self, events: &[EventKind]) -> Result<TransitionTables> {
        let mut tables = TransitionTables::default();
        loop {
            let (table, other, lacking) = match self.peek() {
                word if word.is("old") => (&mut tables.old, &tables.new, EventKind::Append),
                word if word.is("new") => (&mut tables.new, &tables.old, EventKind::Delete),
                _ if tables.old.is_some() || tables.new.is_some() => return Ok(tables),
                _ => return Err(self.expected("\"old table\" or \"new table\"")),
            };
            if table.is_some() {
                return Err(self.refusal("syntax error: this table is named twice"));
            } else if events == [lacking] {
                return Err(self.refusal(match lacking {
                    EventKind::Append => "an insert has no old rows: write \"new table\"",
                    _ => "a delete has no new rows: write \"old table\"",
                }));
            }
            self.index += 1;
            if !self.eat("table") {
                return Err(self.refusal(
                    "\"referencing\" names only \"old table\" and \"new table\": a row is always new or old",
                ));
            }
            self.eat("as");
            let name = self.name("a name for the table")?;
            if other.as_ref().is_some_and(|other| other.is(&name.text)) {
                return Err(Error::syntax("the old and the new table need two names", name.at));
            }
            *table = Some(name);
        }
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
        let (mut deferrable, mut deferred, mut never_deferred) = (false, false, false);
        let (mut message, mut not_valid) = (None, None);
        loop {
            let start = self.place_from(first).end;
            if self.eat("not deferrable") {
                never_deferred = true;
            } else if self.eat("deferrable") {
                deferrable = true;
            } else if self.eat("initially deferred") {
                (deferrable, deferred) = (true, true);
            } else if not_valid.is_none() && self.eat("not valid") {
                not_valid = Some(Place { start, end: self.place_from(first).end });
            } else if message.is_none() && self.eat("message") {
                message = Some(self.message()?);
            } else if self.peek().is("deferred") {
                return Err(self.refusal("write \"initially deferred\""));
            } else if !self.eat("initially immediate") {
                break;
            }
        }
        if deferrable && never_deferred {
            let what = if deferred {
                "initially deferred must be deferrable"
            } else {
                "deferrable cannot also be \"not deferrable\""
            };
            return Err(Error::syntax(format!("an assertion that is {what}"), name.at));
        }
        Ok(Definition::Assertion(Assertion {
            name,
            condition,
            condition_at,
            message,
            deferrable,
            deferred,
            not_valid,
            at: self.place_from(first),
        }))
    }

    /// An assertion's message. A `not` that starts a later clause would be taken for an operator.
    fn message(&mut self) -> Result<Expr> {
        let rest = &self.tokens.all[self.index..self.tokens.all.len() - 1];
        let mut depth = 0;
        let length = rest.windows(2).position(|pair| {
            depth += i32::from(pair[0].is_any(&["(", "case"]))
                - i32::from(pair[0].is_any(&[")", "end"]));
            depth == 0 && pair[0].is("not") && pair[1].is_any(&["valid", "deferrable"])
        });
        let Some(length) = length.filter(|length| *length > 0) else {
            return self.expr(Quoting::Name);
        };
        let mut own = Self::over_part(&self.tokens, rest[..length].to_vec())?;
        let message = own.expr(Quoting::Name)?;
        self.index += own.index;
        Ok(message)
    }

    fn view(&mut self) -> Result<Definition> {
        let first = self.index;
        let name = self.name("the view's name")?;
        let columns = self.columns()?;
        self.expect("as")?;
        let mut parentheses = 0;
        while self.eat("(") {
            parentheses += 1;
        }
        let start = self.index;
        let select = self.select()?;
        let select_at = self.place_from(start);
        (0..parentheses).try_for_each(|_| self.expect(")"))?;
        if self.peek().is_any(&["union", "intersect", "except", "order", "limit"]) {
            return Err(
                self.refusal("parentheses may stand only around the whole query: leave them out")
            );
        }
        let at = self.place_from(first);
        self.with_data()?;
        Ok(Definition::View(View { name, columns, select, select_at, at }))
    }

    /// PostgreSQL's `with data`, which says what always happens here.
    pub fn with_data(&mut self) -> Result<()> {
        if !self.eat("with data") && self.peek().is("with") && self.ahead(1).is("no") {
            return Err(self.refusal(
                "a materialized view always holds its rows: leave out \"with no data\", and use \
                 \"deactivate rule\" to stop keeping it up",
            ));
        }
        Ok(())
    }
}
