//! Defining, activating, deactivating and dropping rules.

use std::rc::Rc;

use super::Database;
use super::rulebook::{Entry, Heading, Status};
use super::unit::Unit;
use crate::catalog::{History, RuleId, StoredRule, guard};
use crate::compile::{Compiled, Purpose, compile};
use crate::cycle::Allowed;
use crate::error::{Error, ErrorKind, Result};
use crate::network::RuleNode;
use crate::plan::Effect;
use crate::syntax::ast::{self, Define, Manage, Name, Statement, Subject, Verb};
use crate::syntax::{Class, classify, parse, statements};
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

fn definition(rule: &ast::Rule, text: &str) -> String {
    format!("define {}", &text[rule.at.start..rule.at.end])
}

impl Database {
    /// Runs a file of rules, as an application does at each start. A rule that is stored with the
    /// same text is left alone, and does not fire again; one whose text differs is replaced. Other
    /// statements run as usual. Rules that the file lacks stay.
    ///
    /// # Errors
    /// If any statement fails. Nothing is changed then.
    pub fn load_rules(&self, script: &str) -> Result<()> {
        self.begin_statement();
        let unit = self.begin_protected()?;
        for at in statements(script) {
            let text = &script[at.start..at.end];
            self.load_statement(text).map_err(|error| error.within(script, at.start))?;
        }
        unit.commit()
    }

    fn load_statement(&self, text: &str) -> Result<()> {
        match classify(text) {
            Class::Control(_) => {
                Err(Error::refused("a rules file runs as one transaction, and cannot control it")
                    .at(crate::syntax::token_at(text, 0)))
            }
            Class::Ours if let Statement::Define(define) = parse(text)?.statement => {
                self.sync()?;
                let stored = self
                    .rulebook
                    .borrow()
                    .named(&define.rule.name.text)
                    .map(|entry| entry.stored.definition.clone());
                if stored == Some(definition(&define.rule, text)) {
                    Ok(())
                } else {
                    self.define(&Define { or_replace: true, ..*define }, text)
                }
            }
            _ => self.execute(text, []).map(drop),
        }
    }

    pub(super) fn compile(
        &self,
        rule: &ast::Rule,
        text: &str,
        purpose: Purpose,
    ) -> Result<Compiled> {
        self.cx.work.borrow_mut().rules_compiled += 1;
        compile(&self.schema, rule, text, purpose)
    }

    /// Compiles a stored rule. An error has no place, as the text is not the caller's.
    pub(super) fn compile_stored(&self, rule: &StoredRule, purpose: Purpose) -> Result<Compiled> {
        self.compile(&*parse_stored(rule)?, &rule.definition, purpose).map_err(Error::unplaced)
    }

    /// Puts a rule in the network. Nothing fires yet.
    pub(super) fn install(&self, id: RuleId, compiled: Compiled) -> Result<Rc<RuleNode>> {
        let mut rulebook = self.rulebook.borrow_mut();
        rulebook.check_maintenance(&compiled.rule)?;
        let node = RuleNode::new(self.cycle.network(compiled.rule.deferred), compiled.rule, id);
        let signature = rulebook.loops.add(id, &node.plan, compiled.writes);
        rulebook.set_status(id, Status::Active { node: Rc::clone(&node), signature });
        if let Some(maintain) = node.plan.maintains() {
            self.cx.capture.raise(
                &maintain.table.name,
                Barrier::Maintained { rule: Rc::clone(&node.plan.name) },
            );
        }
        self.event_tables.borrow_mut().count_needs(&node.plan, Sign::Plus);
        Ok(node)
    }

    /// Takes a rule out of the network, or lifts what its suspension forbade.
    pub(super) fn uninstall(&self, id: RuleId) {
        let mut rulebook = self.rulebook.borrow_mut();
        let (former, name) =
            (rulebook.set_status(id, Status::Inactive), &rulebook.entries[&id].stored.name);
        match former {
            Status::Inactive => {}
            Status::Suspended(suspension) => {
                suspension.tables.iter().for_each(|table| self.cx.capture.lower(table, name))
            }
            Status::Active { node, .. } => {
                node.plan
                    .maintains()
                    .iter()
                    .for_each(|maintain| self.cx.capture.lower(&maintain.table.name, name));
                self.event_tables.borrow_mut().count_needs(&node.plan, Sign::Minus);
            }
        }
        self.note_sleep(id, false);
    }

    /// Makes a rule pending for the matches that exist: now, or at the commit if it is deferred.
    pub(super) fn test_all_rows(&self, node: &Rc<RuleNode>) {
        match node.plan.deferred {
            true => self
                .cx
                .capture
                .log
                .borrow_mut()
                .push(Logged::Activated { rule: Rc::clone(&node.plan.name) }),
            false => node.activate(&self.cycle.immediate.network),
        }
    }

    /// Starts a change to the rules or the events.
    pub(super) fn begin_edit(&self) -> Result<Unit<'_>> {
        self.require_idle()?;
        self.read_catalog_edits();
        self.begin_protected()
    }

    /// Brings the guard and the events' lifetimes into line with the rules, and fires what is pending.
    pub(super) fn finish_edit(&self, rows_before: u64) -> Result<()> {
        let unsure = std::mem::take(&mut self.rulebook.borrow_mut().unsure_guards);
        for table in
            unsure.into_iter().filter(|_| self.known.state.get().is_some_and(|state| state.guard))
        {
            match self.rulebook.borrow().watch_of(table) {
                Some((name, true)) => guard::add(&self.schema, name)?,
                Some((name, false)) => guard::remove(&self.sqlite, name)?,
                None => {}
            }
        }
        self.note_own_changes()?;
        self.plan_expiry();
        self.run_rules(rows_before, Allowed::All)
    }

    pub(super) fn define(&self, define: &Define, text: &str) -> Result<()> {
        let Define { rule, or_replace, activates } = define;
        let (unit, name) = (self.begin_edit()?, &rule.name);
        let former = self.rulebook.borrow().named(&name.text).map(|entry| entry.stored.clone());
        if former.is_some() && !or_replace {
            return Err(Error::definition(format!("rule {} already exists", name.text), name.at));
        }
        let mut compiled = self.compile(rule, text, Purpose::Define)?;
        let mut warnings = std::mem::take(&mut compiled.warnings);
        for command in compiled.rule.commands() {
            if let Effect::Call(procedure) = &command.effect
                && self.procedure(procedure).is_none()
            {
                warnings.push(format!("procedure {procedure} is not registered on this connection, so firing here will fail"));
            }
        }
        self.begin_edition();
        let store = self.store()?;
        let id = former.as_ref().map_or_else(|| store.next_rule_id(), |former| Ok(former.id))?;
        let ever_active = former
            .as_ref()
            .is_some_and(|former| former.ever_active && maintained(former) == maintained_by(rule));
        former.iter().try_for_each(|former| self.deactivate(former))?;
        let stored = StoredRule {
            id,
            name: name.text.clone(),
            active: false,
            ever_active,
            definition: definition(rule, text),
        };
        self.rulebook.borrow_mut().insert(Entry::new(stored, Heading::of(rule)));
        match activates {
            true => {
                warnings.extend(self.activate(id, compiled).map_err(|error| error.or_at(name.at))?)
            }
            false => store.save_rule(&self.rulebook.borrow().entries[&id].stored)?,
        }
        self.finish_edit(self.cx.capture.rows.get())?;
        unit.commit()?;
        warnings.into_iter().for_each(|warning| self.warn(&name.text, warning));
        Ok(())
    }

    /// Activates an inactive rule, and gives a warning if it may loop.
    fn activate(&self, id: RuleId, compiled: Compiled) -> Result<Option<String>> {
        let first_time = !self.rulebook.borrow().entries[&id].stored.ever_active;
        let node = self.install(id, compiled)?;
        if let Some(table) =
            node.plan.maintains().filter(|_| first_time).map(|maintain| &maintain.table)
            && self.schema.has_rows(table)?
        {
            return Err(Error::refused(format!(
                "{} must be empty before a rule can maintain it",
                table.name
            )));
        }
        let mut rulebook = self.rulebook.borrow_mut();
        let stored = &mut rulebook.entry(id).stored;
        (stored.active, stored.ever_active) = (true, true);
        self.store()?.save_rule(stored)?;
        node.start_history(self.cycle.network(node.plan.deferred))?;
        self.test_all_rows(&node);
        let Status::Active { signature: Some(signature), .. } = &rulebook.entries[&id].status
        else {
            return Ok(None);
        };
        Ok(rulebook.loops.through(id, signature).map(|ids| {
            let names: Vec<_> = ids
                .iter()
                .chain([&id])
                .map(|id| rulebook.entries[id].stored.name.as_str())
                .collect();
            format!("it may start a loop: {}", names.join(" -> "))
        }))
    }

    fn deactivate(&self, rule: &StoredRule) -> Result<()> {
        self.uninstall(rule.id);
        self.rulebook.borrow_mut().entry(rule.id).stored.active = false;
        History { sqlite: &self.sqlite, rule: &rule.name }.clear()
    }

    pub(super) fn manage(&self, manage: &Manage) -> Result<()> {
        let &Manage { verb, subject, ref name, if_exists } = manage;
        let unit = self.begin_edit()?;
        let rules: Vec<StoredRule> = {
            let rulebook = self.rulebook.borrow();
            let entries: Vec<&Entry> = match subject {
                Subject::Ruleset => {
                    rulebook.entries.values().filter(|entry| name.is(entry.ruleset())).collect()
                }
                Subject::Rule => rulebook.named(&name.text).into_iter().collect(),
            };
            entries.into_iter().map(|entry| entry.stored.clone()).collect()
        };
        if rules.is_empty() {
            return if if_exists { unit.commit() } else { Err(self.unknown_rule(subject, name)) };
        }
        self.begin_edition();
        for rule in &rules {
            match verb {
                Verb::Activate => {
                    self.activate_stored(rule).map_err(|error| error.in_rule(&rule.name))?
                }
                Verb::Deactivate => {
                    self.deactivate(rule)?;
                    self.store()?.save_rule(&StoredRule { active: false, ..rule.clone() })?;
                }
                Verb::Drop => {
                    self.deactivate(rule)?;
                    self.rulebook.borrow_mut().remove(rule.id);
                    self.store()?.delete_rule(rule.id)?;
                }
            }
        }
        self.finish_edit(self.cx.capture.rows.get())?;
        unit.commit()
    }

    fn activate_stored(&self, rule: &StoredRule) -> Result<()> {
        let node = self.rulebook.borrow().entries[&rule.id].node().cloned();
        if let Some(node) = node {
            node.plan.maintains().iter().for_each(|_| self.test_all_rows(&node));
            return Ok(());
        }
        let compiled = self.compile_stored(rule, Purpose::Define)?;
        self.deactivate(rule)?;
        self.activate(rule.id, compiled)?
            .into_iter()
            .for_each(|warning| self.warn(&rule.name, warning));
        Ok(())
    }

    pub(super) fn unknown_rule(&self, subject: Subject, name: &Name) -> Error {
        let (rulebook, is_ruleset) = (self.rulebook.borrow(), subject == Subject::Ruleset);
        let known = rulebook
            .entries
            .values()
            .map(|entry| if is_ruleset { entry.ruleset() } else { &entry.stored.name });
        Error::unknown(if is_ruleset { "ruleset" } else { "rule" }, &name.text, known, name.at)
    }

    pub(super) fn set_guard(&self, on: bool) -> Result<()> {
        let unit = self.begin_edit()?;
        self.begin_edition();
        self.store()?.set_guard(on)?;
        match on {
            true => self
                .rulebook
                .borrow()
                .watched_tables()
                .try_for_each(|table| guard::add(&self.schema, table))?,
            false => guard::guarded_tables(&self.sqlite)?
                .iter()
                .try_for_each(|table| guard::remove(&self.sqlite, table))?,
        }
        self.note_own_changes()?;
        unit.commit()
    }
}

/// The table that a rule maintains, in lower case.
pub fn maintained_by(rule: &ast::Rule) -> Option<String> {
    rule.action.iter().find_map(|command| match &command.kind {
        ast::CommandKind::Maintain(table, _) => Some(table.name.text.to_ascii_lowercase()),
        _ => None,
    })
}

fn maintained(rule: &StoredRule) -> Option<String> {
    maintained_by(&*parse_stored(rule).ok()?)
}
