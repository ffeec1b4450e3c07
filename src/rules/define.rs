//! Defining, activating, deactivating and dropping rules.

use std::rc::Rc;

use super::Rules;
use super::rulebook::{Entry, Heading, Status};
use crate::catalog::{History, RuleId, StoredRule};
use crate::compile::{Compiled, Purpose, compile};
use crate::error::{Error, ErrorKind, Result};
use crate::network::RuleNode;
use crate::plan::Effect;
use crate::syntax::ast::{self, Define, Manage, Name, Statement, Subject, Verb};
use crate::syntax::parse;
use crate::transition::{Barrier, Logged};
use crate::value::Sign;

/// The syntax tree of a stored rule.
pub fn parse_stored(rule: &StoredRule) -> Result<Box<ast::Rule>> {
    let damaged = |why| {
        Error::from(ErrorKind::Catalog(format!("its text in the rule catalog is damaged: {why}")))
    };
    match parse(&rule.definition).map(|parsed| parsed.statement) {
        Ok(Statement::Define(define)) if define.rule.name.is(&rule.name) => {
            Ok(Box::new(define.rule))
        }
        Ok(_) => Err(damaged("it does not define this rule".to_owned())),
        Err(error) => Err(damaged(error.message())),
    }
}

/// The text that is stored for a rule which was parsed from `text`.
fn definition(rule: &ast::Rule, text: &str) -> String {
    format!("define {}", &text[rule.at.start..rule.at.end])
}

/// The table that a rule maintains, in lower case.
pub fn maintained_by(rule: &ast::Rule) -> Option<String> {
    rule.action.iter().find_map(|command| match &command.kind {
        ast::CommandKind::Maintain(table, _) => Some(table.name.text.to_ascii_lowercase()),
        _ => None,
    })
}

impl Rules {
    /// Whether a rule is stored with this very text.
    pub fn is_stored(&self, rule: &ast::Rule, text: &str) -> bool {
        let book = self.book.borrow();
        book.named(&rule.name.text)
            .is_some_and(|entry| entry.stored.definition == definition(rule, text))
    }

    pub(super) fn compile(
        &self,
        rule: &ast::Rule,
        text: &str,
        purpose: Purpose,
    ) -> Result<Compiled> {
        self.engine.cx.work.borrow_mut().rules_compiled += 1;
        compile(&self.engine.schema, rule, text, purpose)
    }

    /// Compiles a stored rule. An error has no place, as the text is not the caller's.
    pub(super) fn compile_stored(&self, rule: &StoredRule, purpose: Purpose) -> Result<Compiled> {
        self.compile(&*parse_stored(rule)?, &rule.definition, purpose).map_err(Error::unplaced)
    }

    /// Puts a rule in the network. Nothing fires yet.
    pub(super) fn install(&self, id: RuleId, compiled: Compiled) -> Result<Rc<RuleNode>> {
        let mut book = self.book.borrow_mut();
        book.check_maintenance(&compiled.rule)?;
        let node =
            RuleNode::new(self.engine.cycle.network(compiled.rule.deferred), compiled.rule, id);
        let signature = book.loops.add(id, &node.plan, compiled.writes);
        book.set_status(id, Status::Active { node: Rc::clone(&node), signature });
        if let Some(maintain) = node.plan.maintains() {
            let barrier = Barrier::Maintained { rule: Rc::clone(&node.plan.name) };
            self.engine.capture().raise(&maintain.table.name, barrier);
        }
        self.time.count_needs(&node.plan, Sign::Plus);
        Ok(node)
    }

    /// Takes a rule out of the network, or lifts what its suspension forbade.
    pub(super) fn uninstall(&self, id: RuleId) {
        let mut book = self.book.borrow_mut();
        let former = book.set_status(id, Status::Inactive);
        let name = &book.entries[&id].stored.name;
        let capture = self.engine.capture();
        match former {
            Status::Inactive => {}
            Status::Suspended(suspension) => {
                for table in &suspension.tables {
                    capture.lower(table, name);
                }
            }
            Status::Active { node, .. } => {
                if let Some(maintain) = node.plan.maintains() {
                    capture.lower(&maintain.table.name, name);
                }
                self.time.count_needs(&node.plan, Sign::Minus);
            }
        }
        self.note_awake(id);
    }

    /// Makes a rule pending for the matches that exist: now, or at the commit if it is deferred.
    pub(super) fn test_all_rows(&self, node: &Rc<RuleNode>) {
        if node.plan.deferred {
            let activated = Logged::Activated { rule: Rc::clone(&node.plan.name) };
            self.engine.capture().log.borrow_mut().push(activated);
        } else {
            node.activate(&self.engine.cycle.immediate.network);
        }
    }

    /// `define rule` and `install rule`. The file must have a catalog.
    pub fn define(
        &self,
        define: &Define,
        text: &str,
        has_procedure: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        let Define { rule, or_replace, activates } = define;
        let name = &rule.name;
        let former = self.book.borrow().named(&name.text).map(|entry| entry.stored.clone());
        if former.is_some() && !or_replace {
            return Err(Error::definition(format!("rule {} already exists", name.text), name.at));
        }
        let mut compiled = self.compile(rule, text, Purpose::Define)?;
        for warning in std::mem::take(&mut compiled.warnings) {
            self.warn(&name.text, warning);
        }
        for command in compiled.rule.commands() {
            if let Effect::Call(procedure) = &command.effect
                && !has_procedure(procedure)
            {
                let warning = format!(
                    "procedure {procedure} is not registered on this connection, so firing here will fail"
                );
                self.warn(&name.text, warning);
            }
        }
        self.engine.change_catalog();
        let store = self.engine.store();
        let mut ever_active = false;
        let id = match &former {
            None => store.next_rule_id()?,
            Some(former) => {
                let maintained =
                    parse_stored(former).ok().and_then(|former| maintained_by(&former));
                ever_active = former.ever_active && maintained == maintained_by(rule);
                self.deactivate(former)?;
                former.id
            }
        };
        let stored = StoredRule {
            id,
            name: name.text.clone(),
            active: false,
            ever_active,
            definition: definition(rule, text),
        };
        self.book.borrow_mut().insert(Entry::new(stored, Heading::of(rule)));
        if *activates {
            self.activate(id, compiled).map_err(|error| error.or_at(name.at))
        } else {
            store.save_rule(&self.book.borrow().entries[&id].stored)
        }
    }

    /// Activates an inactive rule, and warns if it may loop.
    fn activate(&self, id: RuleId, compiled: Compiled) -> Result<()> {
        let first_time = !self.book.borrow().entries[&id].stored.ever_active;
        let node = self.install(id, compiled)?;
        if first_time
            && let Some(maintain) = node.plan.maintains()
            && self.engine.schema.has_rows(&maintain.table)?
        {
            let table = &maintain.table.name;
            return Err(Error::refused(format!(
                "{table} must be empty before a rule can maintain it"
            )));
        }
        let mut book = self.book.borrow_mut();
        let stored = &mut book.entry(id).stored;
        stored.active = true;
        stored.ever_active = true;
        self.engine.store().save_rule(stored)?;
        node.start_history(self.engine.cycle.network(node.plan.deferred))?;
        self.test_all_rows(&node);
        if let Status::Active { signature: Some(signature), .. } = &book.entries[&id].status
            && let Some(ids) = book.loops.through(id, signature)
        {
            let names: Vec<_> =
                ids.iter().chain([&id]).map(|id| book.entries[id].stored.name.as_str()).collect();
            self.warn(&node.plan.name, format!("it may start a loop: {}", names.join(" -> ")));
        }
        Ok(())
    }

    fn deactivate(&self, rule: &StoredRule) -> Result<()> {
        self.uninstall(rule.id);
        self.book.borrow_mut().entry(rule.id).stored.active = false;
        History { sqlite: &self.engine.sqlite, rule: &rule.name }.clear()
    }

    /// `activate`, `deactivate` and `drop`.
    pub fn manage(&self, manage: &Manage) -> Result<()> {
        let &Manage { verb, subject, ref name, if_exists } = manage;
        let rules: Vec<StoredRule> = {
            let book = self.book.borrow();
            let entries: Vec<&Entry> = match subject {
                Subject::Ruleset => {
                    book.entries.values().filter(|entry| name.is(entry.ruleset())).collect()
                }
                Subject::Rule => book.named(&name.text).into_iter().collect(),
            };
            entries.into_iter().map(|entry| entry.stored.clone()).collect()
        };
        if rules.is_empty() {
            return if if_exists { Ok(()) } else { Err(self.unknown(subject, name)) };
        }
        self.engine.change_catalog();
        let store = self.engine.store();
        for rule in &rules {
            match verb {
                Verb::Activate => {
                    self.activate_stored(rule).map_err(|error| error.in_rule(&rule.name))?
                }
                Verb::Deactivate => {
                    self.deactivate(rule)?;
                    store.save_rule(&StoredRule { active: false, ..rule.clone() })?;
                }
                Verb::Drop => {
                    self.deactivate(rule)?;
                    self.book.borrow_mut().remove(rule.id);
                    store.delete_rule(rule.id)?;
                }
            }
        }
        Ok(())
    }

    fn activate_stored(&self, rule: &StoredRule) -> Result<()> {
        if let Some(node) = self.active(&rule.name) {
            if node.plan.maintains().is_some() {
                self.test_all_rows(&node);
            }
            return Ok(());
        }
        let compiled = self.compile_stored(rule, Purpose::Define)?;
        self.deactivate(rule)?;
        self.activate(rule.id, compiled)
    }

    pub(super) fn unknown(&self, subject: Subject, name: &Name) -> Error {
        let book = self.book.borrow();
        let entries = book.entries.values();
        match subject {
            Subject::Ruleset => {
                Error::unknown("ruleset", &name.text, entries.map(Entry::ruleset), name.at)
            }
            Subject::Rule => {
                Error::unknown("rule", &name.text, entries.map(|entry| &entry.stored.name), name.at)
            }
        }
    }
}
