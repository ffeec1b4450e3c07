//! Keeps the groups that are dear to work out in the file, where every connection finds them.
//!
//! If working out all groups was dear, all are kept, and no write reads the tables for one again.
//! Otherwise only the dear ones are.

use std::rc::Rc;

use crate::catalog::{Holding, Shelf, unreadable};
use crate::error::Result;
use crate::expr::Expr;
use crate::network::aggregates::{Group, is_compact};
use crate::network::{Feed, Network};
use crate::plan::{Derived, Grouping};
use crate::value::{Datum, Key, Row};

/// Empty for groups that cannot be kept so.
pub struct ShelvedGroups(Option<Rc<Shelf>>);

/// Whether a relation follows from its tables' rows alone, and hears of every change to them.
fn is_timeless(plan: &Derived) -> bool {
    let mut is_timeless =
        !plan.volatile && plan.query.facts.is_none() && plan.query.reruns().is_empty();
    for branch in &plan.query.branches {
        branch.block.visit(&mut |block| {
            is_timeless &= block.timers.is_empty()
                && !block.variables.iter().any(|variable| variable.source.is_recurring());
            for conjunct in &block.conjuncts {
                conjunct.visit(&mut |expr| is_timeless &= !matches!(expr, Expr::Clock { .. }));
            }
        });
    }
    // Events expire unseen.
    is_timeless && plan.query.tables().iter().all(|table| table.event.is_none())
}

fn load(grouping: &Grouping, saved: &Row) -> Result<Group> {
    Group::load(&grouping.aggregates, grouping.keys.len(), saved).ok_or_else(unreadable)
}

impl ShelvedGroups {
    pub fn new(net: &Network, plan: &Derived, grouping: &Grouping) -> Self {
        let is_lasting = matches!(net.feed, Feed::Immediate | Feed::Deferred);
        let is_suited = is_lasting
            && grouping.aggregates.iter().all(is_compact)
            && !plan.groups_nothing()
            && is_timeless(plan);
        Self(is_suited.then(|| {
            net.cx.shelves.claim(&(net.feed == Feed::Deferred, plan), &plan.query.tables())
        }))
    }

    #[inline]
    pub fn holding(&self) -> Result<Holding> {
        self.0.as_ref().map_or(Ok(Holding::Nothing), |shelf| shelf.holding())
    }

    pub fn is_usable(&self) -> bool {
        self.0.as_ref().is_some_and(|shelf| shelf.is_usable())
    }

    /// A group, if the shelf knows it.
    pub fn get(
        &self,
        net: &Network,
        grouping: &Grouping,
        key: &Key,
        values: &[Datum],
    ) -> Result<Option<Group>> {
        let holding = self.holding()?;
        let Some(shelf) = self.0.as_ref().filter(|_| holding != Holding::Nothing) else {
            return Ok(None);
        };
        net.cx.work.borrow_mut().probes += 1;
        match shelf.get(key)? {
            Some(saved) => load(grouping, &saved).map(Some),
            None => Ok((holding == Holding::All)
                .then(|| Group::new(&grouping.aggregates, values.to_vec()))),
        }
    }

    /// Maps every group. The shelf must hold them all.
    pub fn read_all<T>(
        &self,
        grouping: &Grouping,
        mut read: impl FnMut(&[u8], &Group) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(shelf) = &self.0 else { return Ok(Vec::new()) };
        shelf.read_all(|key, saved| read(key, &load(grouping, saved)?))
    }

    /// After a group has changed, or has been worked out. `may_start` the shelf for it alone.
    #[inline]
    pub fn put(&self, key: &Key, group: &Group, may_start: bool) -> Result<()> {
        let Some(shelf) = &self.0 else { return Ok(()) };
        match shelf.holding()? {
            Holding::All if group.rows > 0 => shelf.put(key, &group.save()),
            Holding::Some if group.is_dear => shelf.put(key, &group.save()),
            Holding::All | Holding::Some => shelf.delete(key),
            Holding::Nothing if may_start && group.is_dear && shelf.start(Holding::Some)? => {
                shelf.put(key, &group.save())
            }
            Holding::Nothing => Ok(()),
        }
    }

    /// Keeps every group that has rows, unless the shelf does so already.
    pub fn put_all<'a>(&self, groups: impl Iterator<Item = (&'a Key, &'a Group)>) -> Result<()> {
        let Some(shelf) = &self.0 else { return Ok(()) };
        if shelf.holding()? == Holding::All || !shelf.start(Holding::All)? {
            return Ok(());
        }
        let mut groups: Vec<_> = groups.filter(|(_, group)| group.rows > 0).collect();
        groups.sort_unstable_by_key(|(key, _)| *key);
        groups.into_iter().try_for_each(|(key, group)| shelf.put(key, &group.save()))
    }
}
