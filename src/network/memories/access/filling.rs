//! When an access path's rows are worth storing, and the reading of them.

use std::cell::Ref;
use std::collections::BTreeMap;

use super::{Access, Demand, Need, Reason, Stored, footprint};
use crate::catalog::Table;
use crate::error::Result;
use crate::network::context::Charge;
use crate::network::memories::alpha::Alpha;
use crate::network::memories::bounded_tree::BoundedTree;
use crate::network::memories::eviction::Floor;
use crate::network::memories::fetch::{rows_to_scan, scan_for_cache};
use crate::network::memories::persisted::PersistedIndex;
use crate::network::memories::stored_rows::StoredRows;
use crate::network::{AlphaPolicy, Flow, Network};
use crate::value::Row;

/// A join that finds all its matches stores a large table only once it has read it so many times over.
const MANY_PASSES: u64 = 8;

impl Access {
    /// The stored rows, read now if the `need` or earlier probes call for it. `None` means that the
    /// probe must read the file. `earliest` is how far down the probe reaches.
    #[inline]
    pub fn stored(
        &self,
        net: &Network,
        alpha: &Alpha,
        need: impl FnOnce() -> Option<Need>,
        earliest: Floor,
    ) -> Result<Option<Ref<'_, Stored>>> {
        let table = alpha.relation.source.table();
        let demand = table.map(|table| self.demand(net, table)).unwrap_or_default();
        // While an outer probe is reading the rows, they stay.
        if let Ok(mut stored) = self.stored.try_borrow_mut() {
            stored.take_if(|stored| stored.demand != demand);
        }
        if self.stored.borrow().is_none() {
            let streams = table.is_some_and(|table| self.eviction.is_unbounded(table));
            let earned = net.cx.policy.get() == AlphaPolicy::Auto
                && self.gain.get() >= self.next_trial.get()
                && !streams;
            let mut need =
                need().filter(|it| it.reason == Reason::Required || !self.too_large.get());
            if need.is_some() && self.persisted(net, alpha)?.is_some() {
                need = None;
            }
            let earned = (earned && !self.too_large.get()).then_some(Need {
                reason: Reason::Earned,
                has_no_other_way: false,
                is_recurrent: false,
            });
            if let Some(need) = need.or(earned) {
                self.stored.replace(self.fill(net, alpha, need, demand)?);
            }
        }
        let stored = Ref::filter_map(self.stored.borrow(), Option::as_ref).ok();
        if stored.as_ref().is_some_and(|stored| earliest < stored.floor) {
            self.eviction.note_late_probe();
            return Ok(None);
        }
        Ok(stored)
    }

    fn demand(&self, net: &Network, table: &Table) -> Demand {
        Demand {
            columns: self.columns_held(net),
            retention: self.eviction.retention(table, self.usage.as_deref()),
        }
    }

    #[cold]
    fn fill(
        &self,
        net: &Network,
        alpha: &Alpha,
        Need { reason, has_no_other_way, is_recurrent }: Need,
        demand: Demand,
    ) -> Result<Option<Stored>> {
        let cx = &net.cx;
        let effort = cx.effort();
        let can_spill =
            has_no_other_way && self.place_in_file(alpha).is_some_and(|it| it.state.is_writable());
        let mut is_for_one_join = reason == Reason::Earned && cx.is_joining_whole.get();
        let mut reason = reason;
        if is_for_one_join
            && rows_to_scan(net, alpha).is_some_and(|it| self.gain.get() / MANY_PASSES > it)
            && self.persisted(net, alpha)?.is_none()
        {
            (reason, is_for_one_join) = (Reason::Chosen, false);
        }
        let charge = Charge::new(&net.cx.budget);
        let floor = demand.retention.floor(net);
        let mut stored = Stored {
            rows: StoredRows::Ordered(BTreeMap::new()),
            reason,
            charge,
            floor,
            evict_at: 0,
            demand,
        };
        let mut rows = Vec::new();
        let allowance = (reason == Reason::Earned).then(|| self.gain.get());
        let is_capped = can_spill || is_for_one_join;
        let mut keep = |row: &Row| {
            if self.eviction.keeps(stored.floor, row, &cx.sqlite)? {
                let key = self.stored_key(&cx.sqlite, row)?;
                stored.charge.add(footprint(self.key_size(&key), row));
                rows.push((key, row.clone()));
            }
            let bytes = stored.charge.bytes();
            if (is_capped && bytes > cx.spill_bytes())
                || (reason != Reason::Required && stored.is_too_large(net))
            {
                return Ok(Flow::Break(()));
            }
            cx.check_state(bytes, alpha.relation.source.name()).map(Flow::Continue)
        };
        let mut read = || scan_for_cache(net, alpha, allowance, &mut keep);
        let flow = if reason == Reason::Earned { cx.optionally(read) } else { read() }?;
        if flow.is_continue() {
            stored.rows = if self.is_by_rowid {
                StoredRows::by_rowid(rows)
            } else if !self.bounded.is_empty() {
                let mut tree = BoundedTree::default();
                for (key, row) in rows {
                    let heights = self.heights_of(&cx.sqlite, &row)?;
                    tree.insert(key, row, heights);
                }
                StoredRows::Bounded(tree)
            } else if self.is_hashed() {
                StoredRows::hashed(rows)
            } else {
                StoredRows::Ordered(rows.into_iter().collect())
            };
            self.gain.set(stored.most_gain());
            self.recent.borrow_mut().clear();
            if can_spill
                && is_recurrent
                && cx.is_costly(cx.effort() - effort)
                && !self.place_in_file(alpha).is_some_and(PersistedIndex::is_given_up)
                && self.persist(net, alpha)?
            {
                stored.reason = Reason::Earned;
            }
            return Ok(Some(stored));
        }
        self.too_large.set(can_spill || stored.is_too_large(net));
        drop((stored, rows));
        if can_spill {
            self.persist(net, alpha)?;
        }
        let cost = rows_to_scan(net, alpha).unwrap_or(0);
        self.next_trial.set(self.gain.get().saturating_mul(4).max(cost));
        Ok(None)
    }
}
