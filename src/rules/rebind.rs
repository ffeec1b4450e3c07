//! Compiles rules again after their tables have changed, and deals with those that no longer do.

use std::rc::Rc;

use super::Rules;
use super::rulebook::{Nodes, Suspended};
use super::sleep::FormerPlan;
use crate::catalog::{Outline, RuleId};
use crate::compile::Purpose;
use crate::error::{Error, Result};
use crate::network::RuleNode;

/// What becomes of a rule that does not compile.
#[derive(Clone, Copy, PartialEq)]
pub enum IfBroken {
    Sleep,
    RefuseChange,
    RefuseCommit,
}

/// How a rule stood before it was compiled again.
struct Past {
    was: Option<Suspended>,
    plan: Option<Rc<FormerPlan>>,
}

struct Installed {
    id: RuleId,
    nodes: Nodes,
    past: Past,
}

pub struct Retested {
    pub nodes: Nodes,
    pub has_slept: bool,
}

struct Refusal {
    rule: String,
    error: Error,
}

impl Rules {
    /// Compiles again the rules that name these tables, and those that are suspended.
    pub(super) fn rebind(&self, tables: &[String], if_broken: IfBroken) -> Result<()> {
        for rule in self.compile_again(tables, if_broken)? {
            self.test_all_rows(&rule.nodes);
        }
        Ok(())
    }

    /// As [`Self::rebind`], but only gives the rules that must be tested against all rows.
    pub(super) fn compile_again(
        &self,
        tables: &[String],
        if_broken: IfBroken,
    ) -> Result<Vec<Retested>> {
        let schema = &self.engine.schema;
        // The time that has passed is left to the rules that slept through it.
        if !self.time.absent_rules().is_empty() {
            self.time.save_clock()?;
        }
        let mut ids = self.book.borrow().suspended.clone();
        schema.forget_views();
        for table in tables.iter().map(|table| schema.id(table)) {
            schema.forget(table);
            ids.extend(self.book.borrow().mentioning(table));
        }
        // Every rule lets go of the old tables before any takes up the new.
        let mut pasts = Vec::new();
        for &id in &ids {
            pasts.push(self.past_of(id));
            self.uninstall(id);
        }
        tables.iter().try_for_each(|table| self.time.bind(table))?;
        let mut refusals = Vec::new();
        let mut installed = Vec::new();
        for (id, Past { was, plan }) in ids.into_iter().zip(pasts) {
            match self.reinstall(id, was) {
                Ok(nodes) => installed.push(Installed { id, nodes, past: Past { was, plan } }),
                Err(error) if error.is_transient() => return Err(error),
                Err(error) if was == Some(Suspended::Broken) => {
                    self.suspend(id, Suspended::Broken, error.into())?
                }
                Err(error) if if_broken == IfBroken::Sleep => {
                    self.note_asleep(id, plan);
                    self.suspend(id, Suspended::Asleep, error.into())?
                }
                Err(error) => refusals.push(Refusal {
                    rule: self.book.borrow().entries[&id].stored.name.clone(),
                    error,
                }),
            }
        }
        refuse(&refusals, if_broken)?;
        if if_broken == IfBroken::RefuseChange {
            self.time.check_time_columns()?;
        }
        self.keep_asleep_together(&mut installed)?;
        let mut retested = Vec::new();
        for Installed { nodes, past: Past { was, .. }, .. } in installed {
            let plan = &nodes[0].plan;
            let has_slept = was == Some(Suspended::Asleep);
            if has_slept && self.migration().is_some() {
                self.edit_migration(|migration| _ = migration.lagging_views.remove(&*plan.name));
            }
            // A change that breaks nothing may still change what a name or a `*` means.
            if plan.maintains().is_some()
                || (was.is_some() && plan.is_check() && !plan.is_dynamic() && !plan.not_valid)
            {
                retested.push(Retested { nodes, has_slept });
            }
        }
        Ok(retested)
    }

    /// A rebuilt table's added rows are told once, to all of its rules. So none of those that hear them
    /// wakes before the last can.
    fn keep_asleep_together(&self, installed: &mut Vec<Installed>) -> Result<()> {
        let must_wait = |rule: &Installed| {
            let plan = rule.past.plan.as_ref().filter(|_| rule.past.was == Some(Suspended::Asleep));
            plan.is_some_and(|plan| plan.heard().iter().any(|table| self.has_rows_to_tell(table)))
        };
        while let Some(index) = installed.iter().position(must_wait) {
            let Installed { id, past, .. } = installed.remove(index);
            self.uninstall(id);
            self.note_asleep(id, past.plan);
            let why = Error::refused("another rule of its table is still asleep");
            self.suspend(id, Suspended::Asleep, why.into())?;
        }
        Ok(())
    }

    /// After a vacuum, a rebuild or a restore.
    pub(super) fn renumber_histories(&self, nodes: &[Rc<RuleNode>]) -> Result<()> {
        let cycle = &self.engine.cycle;
        nodes
            .iter()
            .try_for_each(|node| node.renumber_history(cycle.network(node.plan.deferred)))
            // The rule will fail on that row by itself.
            .or_else(|error| if error.is_transient() { Err(error) } else { Ok(()) })
    }

    fn past_of(&self, id: RuleId) -> Past {
        let book = self.book.borrow();
        let entry = &book.entries[&id];
        let plan = match entry.nodes() {
            [] => self.migration().and_then(|migration| migration.former_plan(id)),
            nodes => Some(Rc::new(FormerPlan::of(nodes))),
        };
        Past { was: entry.suspension().map(|suspension| suspension.kind), plan }
    }

    fn reinstall(&self, id: RuleId, was: Option<Suspended>) -> Result<Nodes> {
        let stored = self.book.borrow().entries[&id].stored.clone();
        let compiled = self.compile_stored(&stored, Purpose::Recheck)?;
        self.check_compiled_names(&stored, &compiled)?;
        if was == Some(Suspended::Broken) {
            self.check_tables(&*Outline::read(&self.engine.sqlite)?, &compiled)?;
        } else {
            compiled.iter().try_for_each(|part| self.check_no_copy_left(&part.rule))?;
        }
        if was == Some(Suspended::Asleep) {
            self.check_columns_stayed(&stored)?;
        }
        let nodes = self.install(id, compiled)?;
        self.refresh_binding(&stored, &nodes)?;
        if self.has_bindings.get() {
            self.add_indexes(&nodes)?;
            self.prime_later(&nodes);
        }
        if was.is_some() {
            self.renumber_histories(&nodes)?;
        }
        Ok(nodes)
    }
}

/// Fails if a change has broken rules, naming the first few.
fn refuse(refusals: &[Refusal], if_broken: IfBroken) -> Result<()> {
    let Some((first, others)) = refusals.split_first() else { return Ok(()) };
    let what = match if_broken {
        IfBroken::RefuseCommit => "it must be mended or dropped before the commit",
        IfBroken::RefuseChange | IfBroken::Sleep => "this change would break it",
    };
    let mut message = format!("{what}: {}", first.error.message());
    if !others.is_empty() {
        let names: Vec<_> = others.iter().take(10).map(|other| other.rule.as_str()).collect();
        message += &format!(" (likewise {})", names.join(", "));
    }
    Err(Error::refused(message).in_rule(&first.rule))
}
