//! Finds `on` rules that keep one table from the changes of another, while a third rule edits those.
//!
//! Each `on` rule measures a row from where it last saw it. So if an editor deletes a new row
//! between two of them, one hears of the append and the other of no delete, and a counter drifts.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use crate::catalog::{RuleId, TableId};
use crate::compile::Write;
use crate::plan::Rule;
use crate::syntax::ast::{EventKind, RuleForm};

/// What a rule does to the tables of others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    /// On an append to `source`, or on its other changes, it writes to `target`.
    Keeper { source: TableId, target: TableId, on_append: bool },
    /// It replaces or deletes rows of this table.
    Editor(TableId),
}

#[derive(Default)]
pub struct Interplay {
    rules: HashMap<Role, BTreeSet<RuleId>>,
    /// For each source, the tables that its keepers have written to.
    targets: HashMap<TableId, BTreeSet<TableId>>,
}

/// Three rules that may not agree.
pub struct Clash {
    pub on_append: RuleId,
    pub on_change: RuleId,
    pub editor: RuleId,
}

pub fn roles(rule: &Rule, writes: &[Write]) -> Box<[Role]> {
    let mut roles = Vec::new();
    for write in writes {
        if write.kind != EventKind::Append {
            roles.push(Role::Editor(write.table));
        }
        for variable in rule.variables() {
            if rule.form == RuleForm::Production
                && let Some(event) = &variable.event
                && let Some(source) = variable.source.table()
                && source.id != write.table
            {
                roles.push(Role::Keeper {
                    source: source.id,
                    target: write.table,
                    on_append: event.kind == EventKind::Append,
                });
            }
        }
    }
    roles.into()
}

impl Interplay {
    pub fn add(&mut self, id: RuleId, roles: &[Role]) {
        for role in roles {
            self.rules.entry(*role).or_default().insert(id);
            if let Role::Keeper { source, target, .. } = role {
                self.targets.entry(*source).or_default().insert(*target);
            }
        }
    }

    pub fn remove(&mut self, id: RuleId, roles: &[Role]) {
        for role in roles {
            self.rules.entry(*role).or_default().remove(&id);
        }
    }

    /// A clash that a rule in one of these roles is part of.
    pub fn clash(&self, id: RuleId, roles: &[Role]) -> Option<Clash> {
        let find = |source, target| {
            let pick = |role, others: &[RuleId]| {
                let rules = self.rules.get(&role)?;
                rules.get(&id).into_iter().chain(rules).find(|rule| !others.contains(rule)).copied()
            };
            let on_append = pick(Role::Keeper { source, target, on_append: true }, &[])?;
            let on_change = pick(Role::Keeper { source, target, on_append: false }, &[on_append])?;
            Some(Clash {
                on_append,
                on_change,
                editor: pick(Role::Editor(source), &[on_append, on_change])?,
            })
        };
        roles.iter().find_map(|role| match *role {
            Role::Keeper { source, target, .. } => find(source, target),
            Role::Editor(source) => {
                self.targets.get(&source)?.iter().find_map(|target| find(source, *target))
            }
        })
    }
}
