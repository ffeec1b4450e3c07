//! Our own statements.

use rust_decimal::prelude::ToPrimitive;

use super::ast::{
    Define, Definition, Guard, IfExists, Manage, Name, RuleForm, Statement, Subject, Verb,
};
use super::command::Setting;
use super::cursor::Cursor;
use super::lexer::{Kind, Place};
use super::lower::Quoting;
use super::subscription::RequestVerb;
use crate::error::Result;

/// A statement, with what is needed to bind its parameters.
#[derive(Debug)]
pub struct Parsed {
    pub statement: Statement,
    pub parameters: Vec<Parameter>,
}

/// One use of a parameter.
#[derive(Debug)]
pub struct Parameter {
    pub at: Place,
    /// SQLite's index for it in the whole statement.
    pub index: usize,
}

/// Parses a statement of [`Class::Ours`](super::Class::Ours).
pub fn parse(text: &str) -> Result<Parsed> {
    let mut cursor = Cursor::new(text)?;
    let statement = cursor.statement()?;
    if !cursor.at_end() {
        return Err(cursor.expected("the end of the statement"));
    }
    let tokens = &cursor.tokens;
    let parameters = (tokens.all.iter().filter(|token| token.kind == Kind::Parameter))
        .map(|token| Parameter { at: token.place(), index: tokens.parameters[&token.start] })
        .collect();
    Ok(Parsed { statement, parameters })
}

impl Cursor<'_> {
    fn statement(&mut self) -> Result<Statement> {
        Ok(if self.eat("define event") {
            self.event()?
        } else if self.peek().is_any(&["define", "install"]) {
            let activates = self.peek().is("define");
            self.index += 1;
            let if_exists = if self.eat("or replace") { IfExists::Replace } else { IfExists::Fail };
            let definition = Definition::Production(Box::new(self.rule()?));
            Statement::Define(Box::new(Define { definition, if_exists, activates }))
        } else if self.eat("create subscription") {
            Statement::CreateSubscription(Box::new(self.subscription(false)?))
        } else if self.eat("create temporary subscription") || self.eat("create temp subscription")
        {
            Statement::CreateSubscription(Box::new(self.subscription(true)?))
        } else if self.eat("drop subscription") {
            let if_exists = self.eat("if exists");
            Statement::DropSubscription { name: self.name("the subscription's name")?, if_exists }
        } else if self.eat("receive") {
            Statement::Request(Box::new(self.request(RequestVerb::Receive)?))
        } else if self.eat("acknowledge") {
            Statement::Request(Box::new(self.request(RequestVerb::Acknowledge)?))
        } else if self.eat("retry") {
            Statement::Request(Box::new(self.request(RequestVerb::Retry)?))
        } else if self.eat("create") {
            Statement::Define(Box::new(self.create()?))
        } else if self.eat("refresh") {
            self.manage(Verb::Refresh)?
        } else if self.eat("drop event") {
            let if_exists = self.eat("if exists");
            Statement::DropEvent { table: self.table_name()?.name, if_exists }
        } else if self.eat("activate") {
            self.manage(Verb::Activate)?
        } else if self.eat("deactivate") {
            self.manage(Verb::Deactivate)?
        } else if self.eat("drop") {
            self.manage(Verb::Drop)?
        } else if self.eat("explain") {
            Statement::Explain(self.rule_name()?)
        } else if self.eat("why") {
            let name = self.rule_name()?;
            Statement::Why(name, self.eat("where").then(|| self.expr(Quoting::Text)).transpose()?)
        } else if self.eat("check") {
            self.expect("rules").map(|()| Statement::CheckRules)?
        } else if self.eat("process") {
            self.expect("rules").map(|()| Statement::ProcessRules)?
        } else if self.eat("set") {
            self.setting()?
        } else if self.eat("advance") {
            self.expect("clock")?;
            Statement::AdvanceClock(self.duration()?)
        } else if self.eat("tick") {
            Statement::Tick
        } else if self.eat("guard off") {
            Statement::Guard(Guard::Off)
        } else if self.eat("guard on") {
            Statement::Guard(Guard::On)
        } else if self.eat("guard follow") {
            Statement::Guard(Guard::Follow)
        } else if self.eat("guard") {
            return Err(self.expected("on, off or follow"));
        } else {
            Statement::Transition(self.commands(Setting::Statement)?)
        })
    }

    fn rule_name(&mut self) -> Result<Name> {
        self.expect("rule")?;
        self.name("the rule's name")
    }

    fn manage(&mut self, verb: Verb) -> Result<Statement> {
        let subject = if verb == Verb::Refresh || self.peek().is("materialized") {
            self.expect("materialized view")?;
            Subject::Only(RuleForm::MaterializedView)
        } else if self.eat("assertion") {
            Subject::Only(RuleForm::Assertion)
        } else if self.eat("ruleset") {
            Subject::Ruleset
        } else {
            self.expect("rule").map(|()| Subject::Rule)?
        };
        let if_exists = self.eat("if exists");
        Ok(Statement::Manage(Manage { verb, subject, name: self.name("a name")?, if_exists }))
    }

    fn event(&mut self) -> Result<Statement> {
        let table = self.table_name()?;
        self.expect("time")?;
        let column = self.name("a column")?;
        let expire_after = match self.eat("expire after") {
            true => Some(self.duration()?),
            false => self.eat("expire").then_some(0),
        };
        Ok(Statement::DefineEvent { table, column, expire_after })
    }

    fn setting(&mut self) -> Result<Statement> {
        Ok(if self.eat("limit depth") {
            Statement::SetDepthLimit(self.count()?)
        } else if self.eat("limit rows") {
            Statement::SetRowLimit(self.count()?)
        } else if self.eat("limit bytes") {
            Statement::SetByteLimit(self.count()?)
        } else if self.eat("attached on") {
            Statement::SetAttached(true)
        } else if self.eat("attached off") {
            Statement::SetAttached(false)
        } else if self.eat("clock system") {
            Statement::SystemClock
        } else if self.eat("clock manual") {
            Statement::ManualClock(self.eat("at").then(|| self.expr(Quoting::Text)).transpose()?)
        } else {
            return Err(
                self.expected("limit depth, limit rows, limit bytes, clock manual, clock system, attached on or attached off")
            );
        })
    }

    pub fn count(&mut self) -> Result<u64> {
        let first = self.index;
        let count = Some(self.number()?).filter(|n| n.is_integer()).and_then(|n| n.to_u64());
        count.ok_or_else(|| self.tokens.expected("a whole number, 0 or more", first))
    }
}
