//! Deferred rules that become active after the transaction has logged changes.
//!
//! Such a rule must measure rows from that point on, but the rules of a network share its Δ-sets.
//! So for one commit it has a *shadow*: a copy in a network that hears only the rest of the log.
//! A selection index sends each shadow network only the rows that it could select, so that a
//! transaction of many rules and many rows does not cost their product.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::catalog::TableId;
use crate::expr::{Expr, RowEnv};
use crate::network::selection::SelectionIndex;
use crate::network::{Feed, Network, RuleNode};
use crate::plan::Selected;
use crate::transition::{Change, DeltaSet};
use crate::value::Row;

#[derive(Default)]
pub struct Shadows {
    /// By the node that each stands in for.
    shadows: HashMap<*const RuleNode, Shadow>,
    /// By the shadow's own node.
    homes: HashMap<*const RuleNode, Rc<ShadowNetwork>>,
    /// The network of the latest activations, until a change comes after them.
    newest: Option<Rc<ShadowNetwork>>,
    all: Vec<Rc<ShadowNetwork>>,
    /// Those that have something to take a step for.
    stirred: Vec<Rc<ShadowNetwork>>,
    tables: HashMap<TableId, TableHistory>,
    /// How many changes have been read.
    changes: u64,
}

struct Shadow {
    rule: Rc<RuleNode>,
    node: Rc<RuleNode>,
    _interests: Vec<Rc<Interest>>,
}

pub struct ShadowNetwork {
    pub network: Network,
    /// How many changes came before it.
    since: u64,
    stirred: Cell<bool>,
}

/// Subscribes a shadow network to the rows of a table that pass a selection.
struct Interest {
    selection: Arc<[Expr]>,
    home: Rc<ShadowNetwork>,
}

/// A table's changes since the first shadow that watches it.
#[derive(Default)]
struct TableHistory {
    interests: SelectionIndex<Interest>,
    identities: DeltaSet,
    /// By entry.
    rows: Vec<RowHistory>,
}

#[derive(Default)]
struct RowHistory {
    changes: SmallVec<[Earlier; 1]>,
    /// The networks that know the row, and so hear all its further changes.
    followers: Vec<Rc<ShadowNetwork>>,
}

/// What a row was before one change.
struct Earlier {
    number: u64,
    row: Option<Row>,
}

impl Drop for Shadow {
    fn drop(&mut self) {
        self.rule.counts.update(|counts| counts + self.node.counts.get());
        self.rule.shadowed.set(false);
        self.node.shadowed.set(true);
    }
}

impl Shadows {
    /// The network that a node is in, if it is a shadow.
    pub fn home_of(&self, node: &Rc<RuleNode>) -> Option<Rc<ShadowNetwork>> {
        self.homes.get(&Rc::as_ptr(node)).cloned()
    }

    pub fn networks(&self) -> &[Rc<ShadowNetwork>] {
        &self.all
    }

    pub fn activate(&mut self, rule: Rc<RuleNode>, shared: &Network, tests_all: bool) {
        let plan = &rule.plan;
        if self.changes == 0 {
            if tests_all {
                rule.activate(shared);
            }
            return;
        }
        let home = Rc::clone(self.newest.get_or_insert_with(|| {
            let network = Network::new(Rc::clone(&shared.cx), Feed::Shadow);
            let home =
                Rc::new(ShadowNetwork { network, since: self.changes, stirred: Cell::new(false) });
            self.all.push(Rc::clone(&home));
            home
        }));
        // Only its last activation counts.
        if let Some(earlier) = self.shadows.remove(&Rc::as_ptr(&rule)) {
            self.homes.remove(&Rc::as_ptr(&earlier.node));
        }
        let node = RuleNode::new(&home.network, plan.clone(), rule.id);
        if tests_all {
            node.activate(&home.network);
        }
        self.stir(&home);
        let mut interests = Vec::new();
        for Selected { table, selection } in plan.selections() {
            let interest = Rc::new(Interest { selection, home: Rc::clone(&home) });
            self.tables.entry(table).or_default().interests.insert(
                &interest,
                &interest.selection,
                &shared.cx.sqlite,
            );
            interests.push(interest);
        }
        rule.shadowed.set(true);
        self.homes.insert(Rc::as_ptr(&node), home);
        self.shadows.insert(Rc::as_ptr(&rule), Shadow { rule, node, _interests: interests });
    }

    /// Passes a change on to the shadow networks that it concerns.
    pub fn record(&mut self, change: &Change, shared: &Network) {
        self.changes += 1;
        self.newest = None;
        let Some(history) = self.tables.get_mut(&change.table.id) else { return };
        let Change { table, statement, old, new } = change;
        let index = history.identities.record(table, *statement, old.clone(), new.clone()).number()
            as usize;
        history.rows.resize_with(history.rows.len().max(index + 1), RowHistory::default);
        let row = &mut history.rows[index];
        for follower in &row.followers {
            follower.network.record(change.clone());
        }
        let mut following: HashSet<_> = row.followers.iter().map(Rc::as_ptr).collect();
        let mut offered = Vec::new();
        for version in [old, new].into_iter().flatten() {
            history.interests.offer(version, &shared.cx, |offer| offered.push(offer));
            for Interest { selection, home } in offered.iter().map(|offer| &*offer.member) {
                // A test that fails will fail again, for the rule that it belongs to.
                let selects =
                    Expr::all_hold(selection, &mut RowEnv::one(&shared.cx.sqlite, version))
                        .unwrap_or(true);
                if selects && following.insert(Rc::as_ptr(home)) {
                    let unheard =
                        row.changes.partition_point(|earlier| earlier.number <= home.since);
                    match row.changes.get(unheard) {
                        Some(earlier) => home.network.record(Change {
                            statement: Change::NET,
                            old: earlier.row.clone(),
                            ..change.clone()
                        }),
                        None => home.network.record(change.clone()),
                    }
                    row.followers.push(Rc::clone(home));
                }
            }
            offered.clear();
        }
        row.changes.push(Earlier { number: self.changes, row: old.clone() });
        for follower in row.followers.clone() {
            self.stir(&follower);
        }
    }

    pub fn stir(&mut self, home: &Rc<ShadowNetwork>) {
        if !home.stirred.replace(true) {
            self.stirred.push(Rc::clone(home));
        }
    }

    /// The networks that must take the next step.
    pub fn take_stirred(&mut self) -> Vec<Rc<ShadowNetwork>> {
        for home in &self.stirred {
            home.stirred.set(false);
        }
        std::mem::take(&mut self.stirred)
    }
}
