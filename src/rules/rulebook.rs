//! The stored rules as this connection holds them, and the indexes over them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::interplay::{Interplay, Role};
use super::loops::{Loops, Signature};
use crate::catalog::{RuleId, StoredRule, TableId};

use crate::compile::Heading;
use crate::error::{Error, ErrorKind, Result};
use crate::network::{Counts, RuleNode};
use crate::plan::Rule;
use crate::value::Sign;

pub const DEFAULT_RULESET: &str = "default_rules";

pub struct Entry {
    pub stored: StoredRule,
    pub heading: Heading,
    pub status: Status,
    /// From before it was last compiled.
    earlier: Counts,
}

pub enum Status {
    Inactive,
    Active(Active),
    Suspended(Box<Suspension>),
}

/// A rule in a network.
pub struct Active {
    /// One, or for an assertion one for each of its parts.
    pub nodes: Nodes,
    pub signature: Option<Rc<Signature>>,
    pub roles: Box<[Role]>,
}

pub type Nodes = SmallVec<[Rc<RuleNode>; 1]>;

#[derive(Clone, Copy, PartialEq)]
pub enum Suspended {
    /// This transaction did it, and must mend it.
    Asleep,
    /// It came from the file so.
    Broken,
}

/// Why an active rule is not in the network.
pub struct Suspension {
    pub kind: Suspended,
    pub why: Obstacle,
    /// The names that may be its tables'.
    pub tables: Vec<String>,
}

/// What keeps a rule from compiling.
#[derive(Clone)]
pub struct Obstacle {
    pub message: String,
    pub cause: Lack,
}

#[derive(Clone)]
pub enum Lack {
    /// Of the table or view that has this name.
    Table(String),
    /// SQLite has refused something, such as a view over one that is gone.
    Unknown,
    OfNoTable,
}

impl From<Error> for Obstacle {
    fn from(error: Error) -> Self {
        let cause = match (error.missing_table(), error.kind()) {
            (Some(table), _) => Lack::Table(table.to_owned()),
            (None, ErrorKind::Sqlite(_)) => Lack::Unknown,
            (None, _) => Lack::OfNoTable,
        };
        Self { message: error.message(), cause }
    }
}

/// How many active rules watch or maintain a table.
pub struct Watchers {
    pub name: String,
    count: usize,
    /// How many of them are maintain rules.
    pub maintainers: usize,
}

#[derive(Default)]
pub struct Rulebook {
    /// By id, which is definition order.
    pub entries: BTreeMap<RuleId, Entry>,
    pub suspended: BTreeSet<RuleId>,
    pub loops: Loops,
    pub interplay: Interplay,
    /// By name in lower case.
    ids: HashMap<Box<str>, RuleId>,
    mentioners: HashMap<TableId, BTreeSet<RuleId>>,
    maintainers: HashMap<TableId, Rc<RuleNode>>,
    watchers: BTreeMap<TableId, Watchers>,
}

fn toggle(ids: &mut BTreeSet<RuleId>, id: RuleId, sign: Sign) {
    match sign {
        Sign::Plus => ids.insert(id),
        Sign::Minus => ids.remove(&id),
    };
}

impl Entry {
    pub fn new(stored: StoredRule, heading: Heading) -> Self {
        Self { stored, heading, status: Status::Inactive, earlier: Counts::default() }
    }

    pub fn ruleset(&self) -> &str {
        self.heading.ruleset.as_deref().unwrap_or(DEFAULT_RULESET)
    }

    pub fn nodes(&self) -> &[Rc<RuleNode>] {
        if let Status::Active(active) = &self.status { &active.nodes } else { &[] }
    }

    pub fn suspension(&self) -> Option<&Suspension> {
        if let Status::Suspended(suspension) = &self.status { Some(suspension) } else { None }
    }

    pub fn counts(&self) -> Counts {
        self.nodes().iter().fold(self.earlier, |sum, node| sum + node.total_counts())
    }
}

impl Rulebook {
    pub fn named(&self, name: &str) -> Option<&Entry> {
        self.entries.get(self.ids.get(name.to_ascii_lowercase().as_str())?)
    }

    pub fn entry(&mut self, id: RuleId) -> &mut Entry {
        self.entries.get_mut(&id).expect("ids come from the rulebook")
    }

    pub fn reserve(&mut self, rules: usize) {
        self.ids.reserve(rules);
    }

    /// Adds an inactive rule, in place of any with its id.
    pub fn insert(&mut self, entry: Entry) {
        self.ids.insert(entry.stored.name.to_ascii_lowercase().into(), entry.stored.id);
        self.entries.insert(entry.stored.id, entry);
    }

    pub fn remove(&mut self, id: RuleId) {
        if let Some(entry) = self.entries.remove(&id) {
            self.ids.remove(entry.stored.name.to_ascii_lowercase().as_str());
        }
    }

    /// It must be out of the network.
    pub fn rename(&mut self, id: RuleId, name: &str) {
        let former = std::mem::replace(&mut self.entry(id).stored.name, name.to_owned());
        self.ids.remove(former.to_ascii_lowercase().as_str());
        self.ids.insert(name.to_ascii_lowercase().into(), id);
    }

    /// The active rules that name a table.
    pub fn mentioning(&self, table: TableId) -> impl Iterator<Item = RuleId> {
        self.mentioners.get(&table).into_iter().flatten().copied()
    }

    /// The tables and views that active rules name.
    pub fn mentioned(&self) -> impl Iterator<Item = TableId> {
        self.mentioners.iter().filter(|(_, rules)| !rules.is_empty()).map(|(table, _)| *table)
    }

    /// For each table that is watched or maintained.
    pub fn watchers(&self) -> impl Iterator<Item = &Watchers> {
        self.watchers.values().filter(|watchers| watchers.count > 0)
    }

    pub fn maintainer(&self, table: TableId) -> Option<&Rc<RuleNode>> {
        self.maintainers.get(&table)
    }

    pub fn maintainers(&self) -> impl Iterator<Item = &Rc<RuleNode>> {
        self.maintainers.values()
    }

    /// Changes a rule's status, and gives the former one.
    pub fn set_status(&mut self, id: RuleId, status: Status) -> Status {
        let entry = self.entry(id);
        entry.earlier = entry.counts();
        let former = std::mem::replace(&mut entry.status, Status::Inactive);
        self.index(id, &former, Sign::Minus);
        self.index(id, &status, Sign::Plus);
        self.entry(id).status = status;
        former
    }

    fn index(&mut self, id: RuleId, status: &Status, sign: Sign) {
        match status {
            Status::Inactive => {}
            Status::Suspended(_) => toggle(&mut self.suspended, id, sign),
            Status::Active(Active { nodes, signature, roles }) => {
                if sign == Sign::Plus {
                    self.interplay.add(id, roles);
                } else {
                    self.interplay.remove(id, roles);
                    if let Some(signature) = signature {
                        self.loops.remove(id, signature);
                    }
                }
                for node in nodes {
                    self.index_node(node, sign);
                }
            }
        }
    }

    fn index_node(&mut self, node: &Rc<RuleNode>, sign: Sign) {
        let add = sign == Sign::Plus;
        for table in &node.plan.mentions {
            toggle(self.mentioners.entry(*table).or_default(), node.id, sign);
        }
        let maintained = node.plan.maintains().map(|maintain| &maintain.table);
        for table in node.plan.watched().into_iter().chain(maintained) {
            let watchers = self.watchers.entry(table.id).or_insert_with(|| Watchers {
                name: table.name.clone(),
                count: 0,
                maintainers: 0,
            });
            let step = sign.unit() as isize;
            watchers.count = watchers.count.strict_add_signed(step);
            if maintained.is_some() {
                watchers.maintainers = watchers.maintainers.strict_add_signed(step);
            }
        }
        match maintained {
            Some(table) if add => {
                self.maintainers.insert(table.id, Rc::clone(node));
                self.rank_from(node);
            }
            Some(table) => drop(self.maintainers.remove(&table.id)),
            None => {}
        }
    }

    /// The maintain rules whose tables a rule watches.
    fn suppliers<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = &'a Rc<RuleNode>> {
        rule.watched().into_iter().filter_map(|table| self.maintainers.get(&table.id))
    }

    /// Ranks a maintain rule above those that it depends on, and those that depend on it above it.
    fn rank_from(&self, rule: &Rc<RuleNode>) {
        let mut unranked = vec![rule];
        while let Some(rule) = unranked.pop() {
            let rank = self
                .suppliers(&rule.plan)
                .map(|supplier| supplier.maintenance_depth.get())
                .max()
                .unwrap_or(0)
                + 1;
            let former_rank = rule.maintenance_depth.replace(rank);
            if former_rank != rank
                && let Some(maintain) = rule.plan.maintains()
            {
                let dependents =
                    self.mentioning(maintain.table.id).flat_map(|id| self.entries[&id].nodes());
                unranked.extend(dependents.filter(|other| other.plan.maintains().is_some()));
            }
        }
    }

    /// Refuses a maintain rule whose table has one already, or that depends on its own table.
    pub fn check_maintenance(&self, rule: &Rule) -> Result<()> {
        let Some(table) = rule.maintains().map(|maintain| &maintain.table) else { return Ok(()) };
        let refusal = |message| Err(ErrorKind::Definition(message).into());
        if let Some(other) = self.maintainers.get(&table.id) {
            return refusal(format!(
                "{} is already maintained by rule {}",
                table.name, other.plan.name
            ));
        }
        let mut upstream = vec![rule];
        let mut seen = BTreeSet::new();
        while let Some(next) = upstream.pop() {
            if next.watched().iter().any(|watched| watched.id == table.id) {
                let through = if next.name == rule.name {
                    String::new()
                } else {
                    format!(", through rule {}", next.name)
                };
                return refusal(format!(
                    "a maintain rule cannot depend on its own table {}{through}",
                    table.name
                ));
            }
            upstream.extend(
                self.suppliers(next)
                    .filter(|supplier| seen.insert(supplier.id))
                    .map(|supplier| &*supplier.plan),
            );
        }
        Ok(())
    }

    /// What the rules have done, by name, to carry over to the next reading of the catalog.
    pub fn into_counts(self) -> Vec<(String, Counts)> {
        let counted =
            self.entries.into_values().filter(|entry| entry.counts() != Counts::default());
        counted.map(|entry| (entry.stored.name.clone(), entry.counts())).collect()
    }

    pub fn restore_counts(&mut self, counts: Vec<(String, Counts)>) {
        for (name, counts) in counts {
            if let Some(id) = self.named(&name).map(|entry| entry.stored.id) {
                self.entry(id).earlier = counts;
            }
        }
    }
}
