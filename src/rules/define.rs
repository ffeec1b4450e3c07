//! Defining, activating, deactivating and dropping rules.

use std::rc::Rc;
use std::sync::Arc;

use super::Rules;
use super::Setting;
use super::interplay::{Clash, roles};
use super::rulebook::{Active, Entry, Nodes, Status};
use crate::catalog::{History, RuleId, StoredRule, Waiting};
use crate::compile::{Compiled, Heading, Purpose, compile};
use crate::error::{Error, ErrorKind, Result};
use crate::external::ChangeLog;
use crate::network::RuleNode;
use crate::plan::Effect;
use crate::syntax::ast::{
    Define, Definition, IfExists, Manage, Name, RuleForm, Statement, Subject, Verb,
};
use crate::syntax::parse;
use crate::transition::{Barrier, Logged};
use crate::value::{DatumRef, Sign};

/// The syntax tree of a stored rule.
pub fn parse_stored(rule: &StoredRule) -> Result<Definition> {
    let damaged = |why| {
        Error::from(ErrorKind::Catalog(format!("its text in the rule catalog is damaged: {why}")))
    };
    match parse(&rule.definition).map(|parsed| parsed.statement) {
        Ok(Statement::Define(define)) if define.definition.name().is(&rule.name) => {
            Ok(define.definition)
        }
        Ok(_) => Err(damaged("it does not define this rule".to_owned())),
        Err(error) => Err(damaged(error.message())),
    }
}

/// What a definition does about the matches that exist.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    /// It fires for them.
    Fire,
    /// It takes them over from the rule that it replaces, which has the same condition.
    Keep,
}

impl Rules {
    /// Whether a rule is stored with this very text.
    pub fn is_stored(&self, definition: &Definition, text: &str) -> bool {
        let book = self.book.borrow();
        book.named(&definition.name().text)
            .is_some_and(|entry| entry.stored.definition == definition.stored_text(text))
    }

    /// Whether replacing a rule by this text only has it tested against all rows.
    pub fn is_retested_as(&self, definition: &Definition, text: &str) -> bool {
        let is_pattern = |node: &Rc<RuleNode>| {
            !node.plan.is_dynamic() && node.plan.when.is_none() && !node.plan.not_valid
        };
        self.is_stored(definition, text)
            && self.active(&definition.name().text).iter().all(is_pattern)
    }

    pub(super) fn compile(
        &self,
        definition: &Definition,
        text: &str,
        purpose: Purpose,
    ) -> Result<Vec<Compiled>> {
        self.engine.cx.work.borrow_mut().rules_compiled += 1;
        compile(&self.engine.schema, definition, text, purpose)
    }

    /// Compiles a stored rule. An error has no place, as the text is not the caller's.
    pub(super) fn compile_stored(
        &self,
        rule: &StoredRule,
        purpose: Purpose,
    ) -> Result<Vec<Compiled>> {
        self.compile(&parse_stored(rule)?, &rule.definition, purpose).map_err(Error::unplaced)
    }

    /// Puts a rule's parts in the network. Nothing fires yet.
    pub(super) fn install(&self, id: RuleId, parts: Vec<Compiled>) -> Result<Nodes> {
        let mut book = self.book.borrow_mut();
        parts.iter().try_for_each(|part| book.check_maintenance(&part.rule))?;
        let mut active = Active { nodes: Nodes::new(), signature: None, roles: Box::default() };
        for Compiled { rule, writes, .. } in parts {
            let node = RuleNode::new(self.engine.cycle.network(rule.deferred), rule, id);
            // A rule's parts all write the same.
            if active.nodes.is_empty() {
                active.roles = roles(&node.plan, &writes);
                active.signature = book.loops.add(id, &node.plan, writes);
            }
            if let Some(maintain) = node.plan.maintains() {
                let barrier = Barrier::Maintained { rule: Arc::clone(&node.plan.name) };
                self.engine.capture().raise(&maintain.table.name, barrier);
            }
            self.time.count_needs(&node.plan, Sign::Plus);
            if node.plan.lacking_function.is_some() && node.plan.is_timed() {
                self.time.set_absent(&node.plan.name, true);
            }
            active.nodes.push(node);
        }
        let nodes = active.nodes.clone();
        book.set_status(id, Status::Active(active));
        Ok(nodes)
    }

    /// Takes a rule out of the network, or lifts what its suspension forbade.
    pub(super) fn uninstall(&self, id: RuleId) {
        let mut book = self.book.borrow_mut();
        let former = book.set_status(id, Status::Inactive);
        let name = &book.entries[&id].stored.name;
        let capture = self.engine.capture();
        self.time.set_absent(name, false);
        match former {
            Status::Inactive => {}
            Status::Suspended(suspension) => {
                for table in &suspension.tables {
                    capture.lower(table, name);
                }
            }
            Status::Active(active) => {
                for node in &active.nodes {
                    if let Some(maintain) = node.plan.maintains() {
                        capture.lower(&maintain.table.name, name);
                    }
                    self.time.count_needs(&node.plan, Sign::Minus);
                }
            }
        }
        self.note_awake(id);
    }

    /// Makes a rule pending for the matches that exist: now, or at the commit if it is deferred.
    pub(super) fn test_all_rows(&self, nodes: &[Rc<RuleNode>]) {
        self.start(nodes, true);
    }

    /// Has a rule hear the changes from now on, and with `tests_all` the matches that exist too.
    fn start(&self, nodes: &[Rc<RuleNode>], tests_all: bool) {
        if let Some(node) = nodes.first()
            && node.plan.deferred
        {
            let activated = Logged::Activated { rule: Arc::clone(&node.plan.name), tests_all };
            return self.engine.capture().log.borrow_mut().push(activated);
        }
        for node in nodes.iter().filter(|_| tests_all) {
            node.activate(&self.engine.cycle.immediate.network);
        }
    }

    /// Stores a rule of any form, and activates it. The file must have a catalog.
    pub fn define(
        &self,
        define: &Define,
        text: &str,
        existing: Existing,
        has_procedure: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        let Define { definition, if_exists, activates } = define;
        let name = definition.name();
        let former = self
            .book
            .borrow()
            .named(&name.text)
            .map(|entry| (entry.stored.clone(), entry.heading.form));
        if let Some((_, form)) = &former {
            let is_view = |form| form == RuleForm::MaterializedView;
            match if_exists {
                IfExists::Keep => return Ok(()),
                IfExists::Replace if is_view(*form) == is_view(definition.form()) => {}
                _ => {
                    let hint = match (is_view(*form) == is_view(definition.form()), definition) {
                        (true, Definition::Production(_)) => "use \"define or replace\"".to_owned(),
                        (true, _) => "use \"create or replace\"".to_owned(),
                        (false, _) => format!("\"drop {}\" frees the name", form.noun()),
                    };
                    let message = format!("{} {} already exists: {hint}", form.noun(), name.text);
                    return Err(Error::definition(message, name.at));
                }
            }
        }
        let former = former.map(|(stored, _)| stored);
        if let Definition::View(view) = definition {
            self.engine.change_catalog();
            if let Some(former) = &former {
                self.deactivate(former)?;
                self.replace_view_table(view, text)?;
            } else {
                self.create_view_table(view, text)?;
            }
            self.put_broken_readers_to_sleep(&name.text)?;
        }
        let mut parts = self.compile(definition, text, Purpose::Define)?;
        for part in &parts {
            self.warn_of(part, has_procedure);
        }
        self.engine.change_catalog();
        let store = self.engine.store();
        let mut ever_active = false;
        let id = match &former {
            None => store.next_rule_id()?,
            Some(former) => {
                let maintained = parse_stored(former).ok().and_then(|former| former.maintained());
                ever_active = former.ever_active && maintained == definition.maintained();
                match existing {
                    Existing::Fire => self.deactivate(former)?,
                    Existing::Keep => self.uninstall(former.id),
                }
                former.id
            }
        };
        let stored = StoredRule {
            id,
            name: name.text.clone(),
            active: false,
            ever_active,
            definition: definition.stored_text(text),
        };
        if self.has_bindings.get() {
            for reference in parts.iter_mut().flat_map(|part| &mut part.references) {
                reference.at = definition.stored_place(reference.at, &stored.definition);
            }
            self.bind(&stored, &parts)?;
        }
        self.book.borrow_mut().insert(Entry::new(stored, Heading::of(definition)));
        if *activates {
            self.activate(id, parts, existing).map_err(|error| error.or_at(name.at))?;
        } else {
            store.save_rule(&self.book.borrow().entries[&id].stored)?;
        }
        if former.is_some() {
            self.forget_unheard_changes();
            self.pass_on_waiting(&name.text, existing)?;
        } else {
            self.check_not_in_rebuild(&name.text)?;
        }
        self.warn_of_namesakes(&name.text)
    }

    /// Warns if a trigger and a row rule have this name, as when a conversion is left half done.
    pub fn warn_of_namesakes(&self, name: &str) -> Result<()> {
        let form = self.book.borrow().named(name).map(|entry| entry.heading.form);
        let select =
            "select 1 from main.sqlite_schema where type = 'trigger' and name = ?1 collate nocase";
        if matches!(form, Some(RuleForm::Row | RuleForm::Statement))
            && !self.engine.sqlite.value(select, &[DatumRef::str(name)])?.is_null()
        {
            self.warn(name, "a trigger has the same name, and runs as well: drop one".to_owned());
        }
        Ok(())
    }

    fn warn_of(&self, compiled: &Compiled, has_procedure: &dyn Fn(&str) -> bool) {
        let rule = &compiled.rule;
        for warning in &compiled.warnings {
            self.warn(&rule.name, warning.clone());
        }
        for command in rule.commands() {
            if let Effect::Call(procedure, _) = &command.effect
                && !has_procedure(procedure)
            {
                let warning = format!(
                    "procedure {procedure} is not registered on this connection, so firing here will fail"
                );
                self.warn(&rule.name, warning);
            }
        }
    }

    /// Activates an inactive rule, and warns of what it may do together with others.
    fn activate(&self, id: RuleId, parts: Vec<Compiled>, existing: Existing) -> Result<()> {
        let first_time = !self.book.borrow().entries[&id].stored.ever_active;
        let nodes = self.time.starting(|| self.install(id, parts))?;
        for node in &nodes {
            if first_time
                && let Some(maintain) = node.plan.maintains()
                && self.engine.schema.has_rows(&maintain.table)?
            {
                let table = &maintain.table.name;
                return Err(Error::refused(format!(
                    "{table} must be empty before a rule can maintain it"
                )));
            }
            let network = self.engine.cycle.network(node.plan.deferred);
            match existing {
                Existing::Fire => node.start_history(network)?,
                Existing::Keep => node.renumber_history(network)?,
            }
        }
        self.add_indexes(&nodes)?;
        self.prime_later(&nodes);
        self.start(&nodes, existing == Existing::Fire && !nodes[0].plan.not_valid);
        let mut book = self.book.borrow_mut();
        let stored = &mut book.entry(id).stored;
        stored.active = true;
        stored.ever_active = true;
        self.engine.store().save_rule(stored)?;
        let name = |id: &RuleId| book.entries[id].stored.name.as_str();
        let Status::Active(active) = &book.entries[&id].status else { return Ok(()) };
        if let Some(signature) = &active.signature
            && let Some(ids) = book.loops.through(id, signature)
        {
            let names: Vec<_> = ids.iter().chain([&id]).map(name).collect();
            self.warn(name(&id), format!("it may start a loop: {}", names.join(" -> ")));
        }
        if let Some(Clash { on_append, on_change, editor }) =
            book.interplay.clash(id, &active.roles)
        {
            let [on_append, on_change, editor] = [&on_append, &on_change, &editor].map(name);
            let warning = format!(
                "{on_append} and {on_change} keep one table, and may hear different stories of a row \
                 that {editor} edits: write those two with \"create rule\", or keep the table as a \
                 materialized view"
            );
            self.warn(name(&id), warning);
        }
        Ok(())
    }

    fn deactivate(&self, rule: &StoredRule) -> Result<()> {
        self.uninstall(rule.id);
        self.book.borrow_mut().entry(rule.id).stored.active = false;
        ChangeLog(&self.engine.sqlite).forget_violations(&rule.name)?;
        History { sqlite: &self.engine.sqlite, rule: &rule.name }.clear()
    }

    pub(super) fn discard_waiting(&self, rule: &str) -> Result<()> {
        match self.engine.retry_at.get() {
            Some(_) => Waiting(&self.engine.sqlite).remove_all(rule),
            None => Ok(()),
        }
    }

    /// Leaves a rule's work to its replacement, unless that has been tested against all rows.
    fn pass_on_waiting(&self, rule: &str, existing: Existing) -> Result<()> {
        let hears_changes = existing == Existing::Keep
            || self.active(rule).iter().any(|node| node.plan.is_dynamic());
        if !hears_changes || self.engine.retry_at.get().is_none() {
            return self.discard_waiting(rule);
        }
        self.engine.retry_soon()?;
        Waiting(&self.engine.sqlite).renew(rule)
    }

    /// Takes out of the log the changes to tables that no deferred rule watches any more. Later ones
    /// are not logged, so these would go stale. A rule that is asleep may yet want them.
    fn forget_unheard_changes(&self) {
        if self.migration().is_none_or(|migration| !migration.has_sleepers()) {
            self.engine.capture().forget_unheard_changes();
        }
    }

    /// The rules that a statement is about.
    pub fn managed(&self, manage: &Manage) -> Result<Vec<StoredRule>> {
        let book = self.book.borrow();
        let name = &manage.name;
        let entries: Vec<&Entry> = match manage.subject {
            Subject::Ruleset => {
                book.entries.values().filter(|entry| name.is(entry.ruleset())).collect()
            }
            Subject::Rule | Subject::Only(_) => book.named(&name.text).into_iter().collect(),
        };
        if let [entry] = entries[..] {
            check_form(manage, entry.heading.form)?;
        }
        Ok(entries.into_iter().map(|entry| entry.stored.clone()).collect())
    }

    /// `activate`, `deactivate` and `drop`.
    pub fn manage(&self, manage: &Manage, setting: Setting) -> Result<()> {
        let &Manage { verb, subject, ref name, if_exists, cascade } = manage;
        let rules = self.managed(manage)?;
        if rules.is_empty() {
            return if if_exists { Ok(()) } else { Err(self.unknown(subject, name)) };
        }
        self.engine.change_catalog();
        let store = self.engine.store();
        let is_view = subject == Subject::Only(RuleForm::MaterializedView);
        for rule in &rules {
            match verb {
                Verb::Activate => {
                    self.activate_stored(rule).map_err(|error| error.in_rule(&rule.name))?
                }
                Verb::Deactivate => {
                    self.deactivate(rule)?;
                    self.discard_waiting(&rule.name)?;
                    store.save_rule(&StoredRule { active: false, ..rule.clone() })?;
                }
                Verb::Drop if is_view && cascade => self.drop_view_and_dependents(rule, setting)?,
                Verb::Drop if is_view => {
                    self.remove(rule)?;
                    self.drop_view_table(&rule.name, setting).map_err(with_cascade_hint)?;
                }
                Verb::Drop => self.remove(rule)?,
                Verb::Refresh => {
                    let nodes = self.active(&rule.name);
                    if nodes.is_empty() {
                        let book = self.book.borrow();
                        let why = match book.entries[&rule.id].suspension() {
                            Some(suspension) => format!("it is broken: {}", suspension.why.message),
                            None => "it is not active: \"activate rule\" brings it up to date"
                                .to_owned(),
                        };
                        return Err(Error::refused(why).in_rule(&rule.name));
                    }
                    self.discard_waiting(&rule.name)?;
                    self.refresh(&nodes)?;
                }
            }
        }
        if matches!(verb, Verb::Deactivate | Verb::Drop) {
            self.forget_unheard_changes();
        }
        Ok(())
    }

    /// Takes a rule out of the file. A view's table stays.
    pub(super) fn remove(&self, rule: &StoredRule) -> Result<()> {
        self.deactivate(rule)?;
        self.discard_waiting(&rule.name)?;
        self.book.borrow_mut().remove(rule.id);
        self.engine.store().delete_rule(rule.id)
    }

    /// Gives the rules this order of definition, which must name them all. Says whether they had
    /// another, and so must be loaded again.
    pub fn reorder(&self, names: &[&str]) -> Result<bool> {
        let book = self.book.borrow();
        let ids: Vec<_> =
            names.iter().filter_map(|name| Some(book.named(name)?.stored.id)).collect();
        if ids.is_sorted() || ids.len() != book.entries.len() {
            return Ok(false);
        }
        self.engine.change_catalog();
        self.engine.store().reorder_rules(&ids).map(|()| true)
    }

    /// Has a maintained table worked out from the rows alone.
    pub fn refresh(&self, nodes: &[Rc<RuleNode>]) -> Result<()> {
        let watched: Vec<_> =
            nodes.iter().flat_map(|node| node.plan.watched()).map(|table| table.id).collect();
        self.engine.drop_caches();
        self.engine.cx.state_store.discard(|table| watched.contains(&table))?;
        self.test_all_rows(nodes);
        Ok(())
    }

    fn activate_stored(&self, rule: &StoredRule) -> Result<()> {
        let nodes = self.active(&rule.name);
        if let Some(node) = nodes.first() {
            ChangeLog(&self.engine.sqlite).forget_violations(&rule.name)?;
            return if node.plan.maintains().is_some() { self.refresh(&nodes) } else { Ok(()) };
        }
        let compiled = self.compile_stored(rule, Purpose::Define)?;
        self.check_and_bind(rule, &compiled)?;
        self.deactivate(rule)?;
        self.activate(rule.id, compiled, Existing::Fire)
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
            Subject::Only(form) => {
                let alike = entries.filter(|entry| entry.heading.form == form);
                Error::unknown(
                    form.noun(),
                    &name.text,
                    alike.map(|entry| &entry.stored.name),
                    name.at,
                )
            }
        }
    }
}

fn with_cascade_hint(error: Error) -> Error {
    match (error.kind(), error.rule()) {
        (ErrorKind::Refused(why), Some(rule)) => {
            Error::refused(format!("{why}; \"cascade\" drops what reads the view too"))
                .in_rule(rule)
        }
        _ => error,
    }
}

/// Refuses a statement that is for another form of rule than the one that it names.
fn check_form(manage: &Manage, form: RuleForm) -> Result<()> {
    let fits = match manage.subject {
        Subject::Only(wanted) => wanted == form,
        // That would leave its table behind.
        Subject::Rule => manage.verb != Verb::Drop || form != RuleForm::MaterializedView,
        Subject::Ruleset => true,
    };
    if fits {
        return Ok(());
    }
    let Name { text, at } = &manage.name;
    let noun = form.noun();
    let hint = if manage.verb == Verb::Drop {
        format!(": use \"drop {noun} {text}\"")
    } else {
        String::new()
    };
    Err(Error::definition(
        format!("{text} is {} {noun}{hint}", if form == RuleForm::Assertion { "an" } else { "a" }),
        *at,
    ))
}
