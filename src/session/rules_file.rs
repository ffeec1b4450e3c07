//! Scripts of rules that an application runs at each start: `load_rules` and `sync_rules`.

use hashbrown::HashMap;

use super::Session;
use super::define::Heard;
use super::txn::Intent;
use crate::error::{Error, Result};
use crate::report::{ChangeKind, RuleChange, RuleInfo, RuleState};
use crate::rules::{DEFAULT_RULESET, Existing};
use crate::syntax::ast::{Define, IfExists, Manage, RuleForm, Statement, Subject, Verb};
use crate::syntax::{Class, classify, parse, quote, statements, token_at};

/// Whether what `sync_rules` does is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// It is.
    Apply,
    /// It is all done, and then rolled back. Procedures are called; listeners hear nothing.
    DryRun,
}

/// One statement of a script.
struct Step<'a> {
    text: &'a str,
    /// Where it starts in the script.
    offset: usize,
    /// Set if it defines a rule. That is active if the script leaves it so.
    define: Option<Define>,
}

/// A script that says what all the rules are.
#[derive(Default)]
struct Declarations<'a> {
    steps: Vec<Step<'a>>,
    /// The step that defines each rule, by its name in lower case.
    defining: HashMap<String, usize>,
}

/// One of our statements, or `None` for one of SQLite's.
fn parse_step(text: &str) -> Result<Option<Statement>> {
    match classify(text) {
        Class::Control => {
            Err(Error::refused("a rules file runs as one transaction, and cannot control it")
                .at(token_at(text, 0)))
        }
        Class::Ours => Ok(Some(parse(text)?.statement)),
        _ => Ok(None),
    }
}

impl<'a> Declarations<'a> {
    fn parse(script: &'a str) -> Result<Self> {
        let mut all = Self::default();
        for at in statements(script) {
            all.add(&script[at.start..at.end], at.start)
                .map_err(|error| error.within(script, at.start))?;
        }
        Ok(all)
    }

    fn add(&mut self, text: &'a str, offset: usize) -> Result<()> {
        let define = match parse_step(text)? {
            Some(Statement::Define(define)) => {
                let name = define.definition.name();
                if self.defining.insert(name.text.to_ascii_lowercase(), self.steps.len()).is_some()
                {
                    let message = format!("the script defines {} twice", name.text);
                    return Err(Error::definition(message, name.at));
                }
                Some(Define { if_exists: IfExists::Replace, ..*define })
            }
            Some(
                Statement::Manage(Manage { verb: Verb::Drop, name, .. })
                | Statement::RenameView { view: name, .. },
            ) => {
                let message = "the rules become those that the script defines, and any other is \
                               dropped: leave this statement out";
                return Err(Error::definition(message, name.at));
            }
            Some(Statement::Manage(manage)) if self.switch(&manage) => return Ok(()),
            _ => None,
        };
        self.steps.push(Step { text, offset, define });
        Ok(())
    }

    /// Takes an `activate` or a `deactivate` as part of the definitions before it. Says whether it
    /// is about any of them.
    fn switch(&mut self, manage: &Manage) -> bool {
        let mut is_any = false;
        for define in self.steps.iter_mut().filter_map(|step| step.define.as_mut()) {
            let name = match manage.subject {
                Subject::Ruleset => {
                    define.definition.ruleset().map_or(DEFAULT_RULESET, |it| &it.text)
                }
                _ => &define.definition.name().text,
            };
            if manage.verb != Verb::Refresh && manage.name.is(name) {
                define.activates = manage.verb == Verb::Activate;
                is_any = true;
            }
        }
        is_any
    }

    fn define_of(&self, rule: &str) -> Option<&Define> {
        self.steps[*self.defining.get(&rule.to_ascii_lowercase())?].define.as_ref()
    }
}

impl Session {
    /// Runs a file of rules as one transaction. `execute` runs the statements that define none.
    pub fn load_rules(&self, script: &str, execute: impl Fn(&str) -> Result<()>) -> Result<()> {
        self.forget_interrupt();
        self.atomically(|| {
            for at in statements(script) {
                let text = &script[at.start..at.end];
                self.load_statement(text, &execute)
                    .map_err(|error| error.within(script, at.start))?;
            }
            Ok(())
        })
    }

    fn load_statement(&self, text: &str, execute: impl Fn(&str) -> Result<()>) -> Result<()> {
        let Some(Statement::Define(define)) = parse_step(text)? else { return execute(text) };
        if self.keep_if_unchanged(&define, text)? {
            return Ok(());
        }
        self.hooks.authorize_directive(text, false)?;
        let if_exists =
            if define.if_exists == IfExists::Keep { IfExists::Keep } else { IfExists::Replace };
        self.define_with(&Define { if_exists, ..*define }, text, Existing::Fire, Heard::Nothing)
    }

    /// Says whether a rule is stored with this text, or with one that differs only in its layout.
    fn keep_if_unchanged(&self, Define { definition, .. }: &Define, text: &str) -> Result<bool> {
        self.file.read_catalog_edits();
        self.sync()?;
        if self.rules.is_stored(definition, text) {
            return Ok(true);
        }
        let is_reformatted = self.rules.is_reformatted(definition, text)?;
        if is_reformatted {
            self.edit(|| self.rules.reformat(definition, text))?;
        }
        Ok(is_reformatted)
    }

    /// Makes the stored rules those of a script. `execute` runs the statements that define none.
    pub fn sync_rules(
        &self,
        script: &str,
        mode: SyncMode,
        execute: &dyn Fn(&str) -> Result<()>,
    ) -> Result<Vec<RuleChange>> {
        let declarations = Declarations::parse(script)?;
        self.forget_interrupt();
        let warnings = self.rules.warnings().len();
        let run = || {
            let mut txn = self.begin(Intent::Write)?;
            txn.open_transition()?;
            let mut changes = self.drop_undeclared(&declarations, execute)?;
            for Step { text, offset, define } in &declarations.steps {
                match define {
                    Some(define) => self.sync_rule(define, text, execute, &mut changes),
                    None => execute(text),
                }
                .map_err(|error| error.within(script, *offset))?;
            }
            self.finish_sync(&declarations)?;
            match mode {
                SyncMode::Apply => txn.commit()?,
                SyncMode::DryRun if txn.owns_transaction() => {
                    txn.prepare_to_commit()?;
                    self.sqlite().check_foreign_keys()?;
                }
                SyncMode::DryRun => {}
            }
            Ok(changes)
        };
        run().inspect_err(|_| _ = self.rules.take_warnings(warnings))
    }

    /// Drops the rules that the script lacks, and those that it turns into a view or out of one.
    fn drop_undeclared(
        &self,
        declarations: &Declarations<'_>,
        execute: &dyn Fn(&str) -> Result<()>,
    ) -> Result<Vec<RuleChange>> {
        let is_view = |form| form == RuleForm::MaterializedView;
        let mut rules = self.rules.list();
        // So that nothing sleeps for a view when it is itself about to go.
        rules.reverse();
        rules.sort_by_key(|rule| is_view(rule.form));
        let mut changes = Vec::new();
        for RuleInfo { name, form, .. } in rules {
            let kind = match declarations.define_of(&name) {
                None => ChangeKind::Drop,
                Some(define) if is_view(define.definition.form()) != is_view(form) => {
                    ChangeKind::Replace
                }
                Some(_) => continue,
            };
            execute(&format!("drop {} {}", form.noun(), quote(&name))).map_err(Error::unplaced)?;
            changes.push(RuleChange { kind, rule: name });
        }
        Ok(changes)
    }

    fn sync_rule(
        &self,
        define: &Define,
        text: &str,
        execute: &dyn Fn(&str) -> Result<()>,
        changes: &mut Vec<RuleChange>,
    ) -> Result<()> {
        let name = define.definition.name();
        let is_unchanged = self.keep_if_unchanged(define, text)?;
        let kind = match self.rules.state(&name.text) {
            Some(state) if is_unchanged && state != RuleState::Broken => {
                let kind = match (state == RuleState::Inactive, define.activates) {
                    (true, true) => ChangeKind::Activate,
                    (false, false) => ChangeKind::Deactivate,
                    _ => return Ok(()),
                };
                execute(&format!("{kind} rule {}", quote(&name.text)))
                    .map_err(|it| it.at(name.at))?;
                kind
            }
            state => {
                let existing = match define.activates {
                    true => self.rules.existing_matches(&define.definition, text)?,
                    false => Existing::Fire,
                };
                self.hooks.authorize_directive(text, false)?;
                self.define(define, text, existing).map_err(|error| error.or_at(name.at))?;
                if state.is_none() && changes.iter().any(|change| name.is(&change.rule)) {
                    return Ok(());
                }
                if state.is_some() { ChangeKind::Replace } else { ChangeKind::Create }
            }
        };
        changes.push(RuleChange { kind, rule: name.text.clone() });
        Ok(())
    }

    /// Fails if the script leaves a rule asleep. Gives the rules its order, which decides ties when
    /// they fire, so that an upgraded file behaves as a new one.
    fn finish_sync(&self, declarations: &Declarations<'_>) -> Result<()> {
        let rows = self.engine.capture().tally().all;
        if self.rules.end_migration()? {
            self.finish_edit(rows)?;
        }
        let defines = declarations.steps.iter().filter_map(|step| step.define.as_ref());
        let names: Vec<_> = defines.map(|define| define.definition.name().text.as_str()).collect();
        if self.rules.reorder(&names)? {
            self.file.note_edit(&self.time)?;
            self.forget_rules();
            self.sync()?;
            self.install_all()?;
        }
        Ok(())
    }
}
