//! Our own statements.

use rust_decimal::prelude::ToPrimitive;

use super::ast::{
    Define, Definition, Guard, IfExists, Manage, Name, RuleForm, Select, Statement, Subject, Verb,
};
use super::command::Setting;
use super::cursor::{Cursor, number_parameters};
use super::lexer::{Kind, Place, Token, tokens};
use super::lower::Quoting;
use super::subscription::RequestVerb;
use crate::error::{Error, Result};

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
    Ok(Parsed { statement, parameters: parameters_among(&cursor.tokens.all) })
}

/// Parses SQL's `select`.
pub fn parse_select(text: &str) -> Result<Select> {
    let mut cursor = Cursor::new(text)?;
    let select = cursor.select()?;
    if cursor.at_end() { Ok(select) } else { Err(cursor.expected("the end of the query")) }
}

/// The uses of parameters in any statement.
pub fn parameters_in(text: &str) -> Vec<Parameter> {
    parameters_among(&tokens(text).collect::<Vec<_>>())
}

fn parameters_among(tokens: &[Token<'_>]) -> Vec<Parameter> {
    let indexes = number_parameters(tokens);
    let uses = tokens.iter().filter(|token| token.kind == Kind::Parameter);
    uses.map(|token| Parameter { at: token.place(), index: indexes[&token.start] }).collect()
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
        } else if self.eat("alter") {
            self.alter()?
        } else if self.eat("validate") {
            self.expect("assertion")?;
            Statement::ValidateAssertion(self.name("the assertion's name")?)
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
        } else if self.eat("process renames") {
            Statement::ProcessRenames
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
        // A view can always be read while it is refreshed.
        let _ =
            verb == Verb::Refresh && self.ahead(1).kind != Kind::End && self.eat("concurrently");
        let if_exists = self.eat("if exists");
        self.eat("main .");
        let name = self.name("a name")?;
        if verb == Verb::Refresh {
            self.with_data()?;
        } else if self.peek().is("on") {
            return Err(self.refusal("a rule's name is enough: leave out \"on\" and the table"));
        } else if self.peek().is(",") {
            return Err(self.refusal("write a statement for each name, in one transaction"));
        }
        let cascade = verb == Verb::Drop && !self.eat("restrict") && self.eat("cascade");
        Ok(Statement::Manage(Manage { verb, subject, name, if_exists, cascade }))
    }

    /// An error at the next token.
    pub fn refusal(&self, message: &str) -> Error {
        Error::syntax(message, self.peek().place())
    }

    fn alter(&mut self) -> Result<Statement> {
        if self.peek().is_any(&["rule", "assertion"]) {
            return Err(self.refusal(
                "it cannot be altered: use \"create or replace\", \"activate rule\", \
                 \"deactivate rule\" or \"validate assertion\"",
            ));
        }
        self.expect("materialized view")?;
        let if_exists = self.eat("if exists");
        self.eat("main .");
        let view = self.name("the view's name")?;
        if !self.eat("rename to") {
            return Err(self.refusal(
                "a materialized view takes only \"rename to\": change its columns or its query \
                 with \"create or replace materialized view\"",
            ));
        }
        Ok(Statement::RenameView { view, new_name: self.name("the new name")?, if_exists })
    }

    fn set_constraints(&mut self) -> Result<Statement> {
        let names = match self.eat("all") {
            true => None,
            false => Some(self.list(|cursor| cursor.name("\"all\" or an assertion's name"))?),
        };
        let deferred = self.eat("deferred");
        if !deferred && !self.eat("immediate") {
            return Err(self.expected("deferred or immediate"));
        }
        Ok(Statement::SetConstraints { names, deferred })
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
        } else if self.eat("constraints") {
            self.set_constraints()?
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
                self.expected("constraints, limit depth, limit rows, limit bytes, clock manual, clock system, attached on or attached off")
            );
        })
    }

    pub fn count(&mut self) -> Result<u64> {
        let first = self.index;
        let count = Some(self.number()?).filter(|n| n.is_integer()).and_then(|n| n.to_u64());
        count.ok_or_else(|| self.tokens.expected("a whole number, 0 or more", first))
    }
}
