//! The groups that are held in memory.

use hashbrown::HashMap;

use crate::error::Result;
use crate::network::Network;
use crate::network::aggregates::Group;
use crate::network::context::Charge;
use crate::plan::Aggregate;
use crate::value::{Key, Row, Sign};

pub struct Cache {
    pub groups: HashMap<Key, Group>,
    /// Whether every group with rows is here.
    pub complete: bool,
    /// Whether they are so many, and each so quickly worked out, that persisting all would not pay.
    pub stays_in_memory: bool,
    /// How many rows they have between them.
    pub rows: i64,
    /// How many groups have been worked out one by one.
    pub computed: u64,
    /// The allowance of rows at which to try counting them all in one scan.
    pub next_trial: u64,
    /// Whether all the groups were counted only to save time, so that they may be let go.
    is_earned: bool,
    charge: Charge,
}

impl Cache {
    pub fn new(net: &Network) -> Self {
        Self::with_charge(Charge::new(&net.cx.budget))
    }

    fn with_charge(charge: Charge) -> Self {
        Self {
            groups: HashMap::new(),
            complete: false,
            stays_in_memory: false,
            rows: 0,
            computed: 0,
            next_trial: 0,
            is_earned: false,
            charge,
        }
    }

    /// One that is about to be filled only to save time.
    pub fn earned(net: &Network) -> Self {
        Self { complete: true, stays_in_memory: true, is_earned: true, ..Self::new(net) }
    }

    pub fn take_all(&mut self) -> HashMap<Key, Group> {
        let empty = Self::with_charge(self.charge.another());
        std::mem::replace(self, empty).groups
    }

    pub fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// See [`Group::trim`].
    pub fn trim(&mut self) {
        for group in self.groups.values_mut() {
            let footprint = group.footprint;
            group.trim(0);
            self.charge.add(group.footprint - footprint);
        }
    }

    /// Whether the file takes all the groups or none, and never a costly one alone.
    pub fn is_persisted_whole(&self) -> bool {
        self.complete && !self.stays_in_memory
    }

    /// Whether it holds by choice more than its share of the budget.
    pub fn is_too_large(&self, net: &Network) -> bool {
        let is_for_one_join =
            || net.cx.is_joining_whole.get() && self.bytes() > net.cx.spill_bytes();
        self.is_earned && (net.cx.budget.is_past_share(&self.charge) || is_for_one_join())
    }

    pub fn take(&mut self, key: &Key) -> Option<Group> {
        if self.groups.is_empty() {
            return None;
        }
        let group = self.groups.remove(key)?;
        self.charge.add(-group.footprint);
        self.rows -= group.rows;
        Some(group)
    }

    /// Adds a row to a group where it lies, and says whether the group is here.
    pub fn add(&mut self, key: &Key, aggregates: &[Aggregate], row: &Row) -> Result<bool> {
        let Some(group) = self.groups.get_mut(key) else { return Ok(false) };
        let footprint = group.footprint;
        group.add(aggregates, row, Sign::Plus)?;
        self.charge.add(group.footprint - footprint);
        self.rows += 1;
        Ok(true)
    }

    pub fn keep(&mut self, key: Key, group: Group) {
        self.charge.add(group.footprint);
        self.rows += group.rows;
        self.groups.insert(key, group);
    }
}
