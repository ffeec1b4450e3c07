//! Keeps the groups that are costly to work out in the file, where every connection finds them.
//!
//! If working out all groups was costly, all are kept, and no write reads the tables for one again.
//! Otherwise only the costly ones are.
//!
//! A group that a transaction changes again and again is marked as unknown in the file, and written
//! at the commit. So the file is never wrong, even if that write is not made.
//!
//! A group's entry may be a *remainder*, which leaves the rest to a [`view`](super::view).

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;

use hashbrown::HashMap;

use super::view::is_remainder;
use crate::catalog::{Direction, Holding, NodeState, past, unreadable};
use crate::error::Result;
use crate::network::Arc;
use crate::network::aggregates::{Group, is_compact};
use crate::network::persistence::claim_state;
use crate::network::{Flow, Network, Relation};
use crate::plan::{Derived, Grouping, Source};
use crate::value::{Key, Row, Scalar};

/// How many of one transaction's groups are remembered.
const MOST_RECENT: usize = 256;
/// How many remainders are.
const MOST_REMAINDERS: usize = 1024;

pub struct PersistedGroups {
    /// `None` for groups that cannot be kept so.
    state: Option<Rc<NodeState>>,
    recent: RefCell<HashMap<Key, Recent>>,
    /// The transaction that `recent` is of.
    transaction: Cell<u64>,
    /// Whether the network will ask it to settle.
    is_owing: Cell<bool>,
    /// Some of the remainders that the file has, and the [`NodeState::era`] in which it had them.
    remainders: RefCell<(u64, HashMap<Key, Row>)>,
}

/// Gives the group that a remainder stands for, if it can.
type Resume<'a> = &'a dyn Fn(&[u8], &Row) -> Result<Option<Group>>;

#[derive(Clone, Copy, PartialEq)]
enum Recent {
    Written,
    /// Marked as unknown, at this [`NodeState::era`].
    Postponed(u64),
}

fn is_unknown(saved: &Row) -> bool {
    saved.get(0).is_null()
}

fn load(grouping: &Grouping, saved: &Row) -> Result<Group> {
    Group::load(&grouping.aggregates, grouping.keys.len(), saved).ok_or_else(unreadable)
}

impl PersistedGroups {
    pub fn new(net: &Network, plan: &Arc<Derived>, grouping: &Grouping) -> Self {
        let is_suited = grouping.aggregates.iter().all(is_compact) && !plan.groups_nothing();
        Self {
            state: is_suited
                .then(|| claim_state(net, &Source::Derived(Arc::clone(plan)), &()))
                .flatten(),
            recent: RefCell::default(),
            transaction: Cell::new(0),
            is_owing: Cell::new(false),
            remainders: RefCell::default(),
        }
    }

    #[inline]
    pub fn holding(&self) -> Result<Holding> {
        self.state.as_ref().map_or(Ok(Holding::Nothing), |state| state.holding())
    }

    /// Whether its groups can be kept in a file at all.
    pub fn is_possible(&self) -> bool {
        self.state.is_some()
    }

    /// Its map, if that can be written now.
    pub fn writable(&self) -> Option<&NodeState> {
        self.state.as_deref().filter(|state| state.is_writable())
    }

    /// A group, if the file knows it.
    pub fn get(
        &self,
        net: &Network,
        grouping: &Grouping,
        key: &Key,
        values: &Row,
        resume: Resume<'_>,
    ) -> Result<Option<Group>> {
        let holding = self.holding()?;
        let Some(state) = self.state.as_ref().filter(|_| holding != Holding::Nothing) else {
            return Ok(None);
        };
        net.cx.work.borrow_mut().probes += 1;
        match state.get(key)? {
            Some(saved) if is_unknown(&saved) => Ok(None),
            Some(saved) if is_remainder(&saved) => {
                let group = resume(key, &saved)?;
                self.remember(state, key, saved);
                Ok(group)
            }
            Some(saved) => load(grouping, &saved).map(Some),
            None => {
                Ok((holding == Holding::All)
                    .then(|| Group::new(&grouping.aggregates, values.clone())))
            }
        }
    }

    /// Visits every group, which the file must have. One that must be worked out again comes as
    /// an error, with the values of its key.
    pub fn scan(
        &self,
        grouping: &Grouping,
        resume: Resume<'_>,
        mut each: impl FnMut(&[u8], Result<Group, Row>) -> Result<Flow>,
    ) -> Result<Flow> {
        let Some(state) = &self.state else { return Ok(Flow::Continue(())) };
        state.scan(&[], &past(&[]), Direction::Ascending, |key, saved| {
            let group = match &saved {
                saved if is_unknown(saved) => None,
                saved if is_remainder(saved) => resume(key, saved)?,
                saved => Some(load(grouping, saved)?),
            };
            let values = || Row::of(saved.values().skip(1).take(grouping.keys.len()));
            each(key, group.ok_or_else(values))
        })
    }

    /// Whether the map is there, and the group belongs in it.
    #[inline]
    pub fn keeps(&self, group: &Group) -> Result<bool> {
        Ok(match self.holding()? {
            Holding::All => group.rows > 0,
            Holding::Some => group.is_costly,
            Holding::Nothing => false,
        })
    }

    fn remainders(&self, state: &NodeState) -> RefMut<'_, HashMap<Key, Row>> {
        RefMut::map(self.remainders.borrow_mut(), |(era, remainders)| {
            if std::mem::replace(era, state.era()) != state.era() {
                remainders.clear();
            }
            remainders
        })
    }

    fn remember(&self, state: &NodeState, key: &Key, remainder: Row) {
        let mut remainders = self.remainders(state);
        if remainders.len() >= MOST_REMAINDERS {
            remainders.clear();
        }
        remainders.insert(key.clone(), remainder);
    }

    /// Before a group is given another entry than its remainder.
    #[inline]
    fn forget_remainder(&self, key: &Key) {
        let remainders = &mut self.remainders.borrow_mut().1;
        if !remainders.is_empty() {
            remainders.remove(key);
        }
    }

    /// Whether the file is known to have this entry for a group.
    pub fn has_remainder(&self, key: &Key, remainder: &Row) -> bool {
        self.state.as_ref().is_some_and(|state| self.remainders(state).get(key) == Some(remainder))
    }

    /// For a group that the map [`Self::keeps`].
    pub fn put_remainder(&self, key: &Key, remainder: Row) -> Result<()> {
        let Some(state) = &self.state else { return Ok(()) };
        self.recent.borrow_mut().remove(key);
        if state.get(key)?.as_ref() != Some(&remainder) {
            state.put(key, &remainder)?;
        }
        self.remember(state, key, remainder);
        Ok(())
    }

    /// Empties the map, if there is one.
    pub fn discard(&self) -> Result<()> {
        match &self.state {
            Some(state) if state.holding()? != Holding::Nothing => state.discard(),
            _ => Ok(()),
        }
    }

    /// Says whether a changed group, which stays in memory, can wait for the commit. If not, it must
    /// be [`Self::put`].
    pub fn postpone(&self, key: &Key, group: &Group) -> Result<bool> {
        let Some(state) = &self.state else { return Ok(false) };
        let mut recent = self.recent.borrow_mut();
        if self.transaction.replace(state.transaction()) != state.transaction() {
            recent.clear();
        }
        let belongs = self.keeps(group)?;
        self.forget_remainder(key);
        let postponed = Recent::Postponed(state.era());
        let has_room = recent.len() < MOST_RECENT;
        match recent.get_mut(key) {
            Some(recent) if belongs => {
                if *recent != postponed {
                    state.put(
                        key,
                        &Row::of([Scalar::Null].into_iter().chain(group.keys.values())),
                    )?;
                    *recent = postponed;
                }
                return Ok(true);
            }
            None if belongs && has_room => drop(recent.insert(key.clone(), Recent::Written)),
            _ => {}
        }
        Ok(false)
    }

    /// Has the network ask it to [`Self::settle`] before the next commit.
    pub fn owe(&self, net: &Network, relation: &Rc<Relation>) {
        if !self.is_owing.replace(true) {
            net.owing.borrow_mut().push(Rc::downgrade(relation));
        }
    }

    /// Writes the postponed groups that are among those in memory.
    pub fn settle(&self, groups: &HashMap<Key, Group>) -> Result<()> {
        self.is_owing.set(false);
        for (key, state) in self.recent.take() {
            if let (Recent::Postponed(_), Some(group)) = (state, groups.get(&key)) {
                self.put(&key, group, false)?;
            }
        }
        Ok(())
    }

    /// After a group has changed, or has been worked out. It `may_start` the map for this group alone.
    #[inline]
    pub fn put(&self, key: &Key, group: &Group, may_start: bool) -> Result<()> {
        let Some(state) = &self.state else { return Ok(()) };
        self.forget_remainder(key);
        if let Some(state) = self.recent.borrow_mut().get_mut(key) {
            *state = Recent::Written;
        }
        match state.holding()? {
            Holding::All if group.rows > 0 => state.put(key, &group.save()),
            Holding::Some if group.is_costly => state.put(key, &group.save()),
            Holding::All | Holding::Some => state.delete(key),
            Holding::Nothing if may_start && group.is_costly && state.start()? => {
                state.put(key, &group.save())
            }
            Holding::Nothing => Ok(()),
        }
    }

    /// Keeps every group that has rows, unless the file does so already.
    pub fn put_all(&self, groups: &HashMap<Key, Group>) -> Result<()> {
        match self.writable() {
            Some(state) if state.holding()? != Holding::All => {
                state.discard()?;
                write(state, groups)?;
                state.publish(Holding::All)
            }
            _ => Ok(()),
        }
    }
}

/// Writes those of the groups that have rows, in the order of their keys.
fn write(state: &NodeState, groups: &HashMap<Key, Group>) -> Result<()> {
    let mut groups: Vec<_> = groups.iter().filter(|(_, group)| group.rows > 0).collect();
    groups.sort_unstable_by_key(|(key, _)| *key);
    let mut insert = state.bulk_insert();
    groups.into_iter().try_for_each(|(key, group)| insert.push(key, group.save()))?;
    insert.finish()
}
