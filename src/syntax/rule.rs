//! A rule's definition.

use rust_decimal::prelude::ToPrimitive;

use super::ast::{EventKind, On, Rule, When};
use super::command::Setting;
use super::cursor::Cursor;
use super::lexer::Kind;
use super::lower::Quoting;
use crate::error::{Error, Result};

impl Cursor<'_> {
    /// From the word `rule` on. The clauses before `then` may come in any order.
    pub fn rule(&mut self) -> Result<Rule> {
        let first = self.index;
        self.expect("rule")?;
        let mut rule = Rule::named(self.name("the rule's name")?, self.place_from(first));
        let mut seen: Vec<&str> = Vec::new();
        let mut conditions =
            [("on", None), ("when", None), ("if", None), ("from", None), ("within", None)];
        while !self.eat("then") {
            let (word, start) = (self.peek(), self.index);
            if seen.iter().any(|earlier| word.is(earlier)) {
                let message = format!("syntax error: a second \"{}\" clause", word.text);
                return Err(Error::syntax(message, word.place()));
            }
            seen.push(word.text);
            self.clause(&mut rule)?;
            if let Some((_, at)) = conditions.iter_mut().find(|(keyword, _)| word.is(keyword)) {
                *at = Some(self.place_from(start));
            }
        }
        rule.condition_at = conditions.into_iter().filter_map(|(_, at)| at).collect();
        if rule.on.is_none() && rule.condition.is_none() {
            return Err(Error::syntax("a rule needs \"on\" or \"if\"", rule.name.at));
        }
        rule.action = self.commands(Setting::Action)?;
        rule.at = self.place_from(first);
        match self.tokens.all.iter().find(|token| token.kind == Kind::Parameter) {
            Some(token) => Err(Error::syntax("a rule cannot have parameters", token.place())),
            None => Ok(rule),
        }
    }

    fn clause(&mut self, rule: &mut Rule) -> Result<()> {
        if self.eat("if") {
            rule.condition = Some(self.expr(Quoting::Text)?);
        } else if self.eat("on") {
            rule.on = Some(self.on()?);
        } else if self.eat("from") {
            rule.from = self.ranges(Quoting::Text)?;
        } else if self.eat("in") {
            rule.ruleset = Some(self.name("a ruleset")?);
        } else if self.eat("priority") {
            // Adding zero makes -0 the same priority as 0.
            rule.priority = self.number()?.to_f64().unwrap_or_default() + 0.0;
        } else if self.eat("deferred") {
            rule.deferred = true;
        } else if self.eat("no loop") {
            rule.no_loop = true;
        } else if self.eat("when") {
            let kinds = [
                ("matched", When::Matched),
                ("changed", When::Changed),
                ("unmatched", When::Unmatched),
            ];
            let kind = kinds.into_iter().find(|(word, _)| self.eat(word));
            rule.when = Some(kind.ok_or_else(|| self.expected("matched, changed or unmatched"))?.1);
        } else if self.eat("within") {
            rule.within = Some(self.duration()?);
        } else if self.eat("for each match") {
            let ordered = self.eat("order by");
            rule.for_each = Some(if ordered { self.list(Self::order)? } else { Vec::new() });
        } else {
            return Err(self.expected("\"then\" or another clause of the rule"));
        }
        Ok(())
    }

    fn on(&mut self) -> Result<On> {
        let (kind, prepositions): (_, &[&str]) = if self.eat("append") || self.eat("insert") {
            (EventKind::Append, &["to", "into"])
        } else if self.eat("replace") || self.eat("update") {
            (EventKind::Replace, &["to"])
        } else if self.eat("delete") {
            (EventKind::Delete, &["from"])
        } else {
            return Err(self.expected("append, delete or replace"));
        };
        self.index += usize::from(self.peek().is_any(prepositions));
        let table = self.table_name()?;
        let columns = if kind == EventKind::Replace { self.columns()? } else { Vec::new() };
        let variable = self.alias()?.unwrap_or_else(|| table.name.clone());
        Ok(On { kind, table, columns, variable })
    }
}
