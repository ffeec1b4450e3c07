//! Works out every group in one scan.
//!
//! If an index gives the rows in the order of the first key, each group is finished before the next
//! few begin. Many small groups are then let go, as any of them is quickly worked out again.
//! Otherwise the groups gather in memory. If they grow too large, the rows are sorted by key instead,
//! and each group goes to the file as it is finished.

use std::rc::Rc;

use super::cache::Cache;
use super::{GroupBy, WORTH_CACHING};
use crate::catalog::{Holding, NodeState, Sorter};
use crate::error::Result;
use crate::limits::COSTLY_EFFORT;
use crate::network::aggregates::{Group, ROWS_SAVED};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::ordered::{OrderedRead, OutputOrder};
use crate::network::memories::fetch::{Visitor, scan, visit_all};
use crate::network::operators::{KeyedOperator, Operator};
use crate::network::{AlphaPolicy, Flow, Network, Relation};
use crate::plan::{Branch, RowLayout};
use crate::transition::Side;
use crate::value::{Datum, Key, Row, Sign, Sorting};

/// However small they are, so many groups are held in memory, and so many are persisted.
const FEW_TO_HOLD: u64 = 10_000;
const FEW_TO_PERSIST: u64 = 1000;

/// So many rows join their group at once, unless one takes more than so many bytes.
const BATCH: usize = 512;
const LARGE_ROW: usize = 2048;

fn has_few_or_large_groups(cache: &Cache, few: u64) -> bool {
    cache.groups.len() as u64 <= few + cache.rows as u64 / WORTH_CACHING
}

/// A scan in the order of the first key.
struct OrderedScan<'a, 'v> {
    operator: &'a GroupBy,
    net: &'a Network,
    latest: Option<Latest>,
    /// Rows of that group which it has yet to be given.
    batch: Vec<Row>,
    /// The other groups that have its first key.
    open: Cache,
    /// The finished groups, for as long as they are worth keeping.
    kept: Option<Cache>,
    each: &'a mut Visitor<'v>,
    /// What `each` last said.
    flow: Flow,
}

/// The group that the last row was in, which the next is likely to be in too.
struct Latest {
    key: Key,
    group: Group,
    /// The keys of one of its rows, as that has them.
    values: Row,
}

impl OrderedScan<'_, '_> {
    #[inline]
    fn add(&mut self, row: Row) -> Result<()> {
        let grouping = self.operator.grouping();
        let has_keys =
            |latest: &Latest| row.tail(RowLayout::column(0)).starts_with(latest.values.bytes());
        if !self.latest.as_ref().is_some_and(has_keys) {
            let Some(key) = self.operator.key_of(self.net, &row)? else { return Ok(()) };
            if let Some(latest) = self.take_latest()? {
                let (own, other) = (latest.values.get(0), row.get(RowLayout::column(0)));
                if own.compare(other, &grouping.keys[0].comparison.collation).is_eq() {
                    self.open.keep(latest.key, latest.group);
                } else {
                    self.finish_groups(latest)?;
                }
                self.check_budget()?;
            }
            let group = match self.open.take(&key) {
                Some(group) => group,
                None => Group::new(&grouping.aggregates, self.operator.values_of(self.net, &row)?),
            };
            self.latest = Some(Latest { key, group, values: row.fields(grouping.layout().keys()) });
        }
        let is_large = row.footprint() > LARGE_ROW;
        self.batch.push(row);
        if is_large || self.batch.len() == BATCH { self.add_batch() } else { Ok(()) }
    }

    fn add_batch(&mut self) -> Result<()> {
        let Some(Latest { group, .. }) = &mut self.latest else { return Ok(()) };
        let cx = &self.net.cx;
        // A group that is let go needs only its results. In a file, an index gives the next few rows.
        let held = match self.kept {
            None => 1,
            Some(_) if cx.is_shared || group.is_partial() => ROWS_SAVED,
            Some(_) => usize::MAX,
        };
        group.add_all(&self.operator.grouping().aggregates, &self.batch, held)?;
        self.batch.clear();
        if group.footprint as usize > cx.spill_bytes() {
            group.trim(0);
            cx.check_state(group.footprint as usize, &self.operator.plan.label)?;
        }
        Ok(())
    }

    fn take_latest(&mut self) -> Result<Option<Latest>> {
        self.add_batch().map(|()| self.latest.take())
    }

    #[inline]
    fn check_budget(&mut self) -> Result<()> {
        let cx = &self.net.cx;
        if let Some(kept) = self.kept.as_mut().filter(|kept| kept.bytes() > cx.spill_bytes()) {
            kept.trim();
            self.kept.take_if(|kept| kept.bytes() > cx.spill_bytes() / 2);
        }
        cx.check_state(self.open.bytes(), &self.operator.plan.label)
    }

    fn finish_groups(&mut self, latest: Latest) -> Result<()> {
        self.finish(latest.key, latest.group)?;
        if !self.open.groups.is_empty() {
            let mut groups: Vec<_> = self.open.take_all().into_iter().collect();
            groups.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
            for (key, group) in groups {
                self.finish(key, group)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, key: Key, group: Group) -> Result<()> {
        if self.flow.is_continue() {
            self.flow = self.operator.visit(self.net, &key, &group, self.each)?;
        }
        if let Some(kept) = &mut self.kept {
            kept.keep(key, group);
        }
        self.kept.take_if(|kept| !has_few_or_large_groups(kept, FEW_TO_HOLD));
        Ok(())
    }
}

impl GroupBy {
    fn visit(
        &self,
        net: &Network,
        key: &[u8],
        group: &Group,
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        visit_all(net, self.row(net, key, group)?.as_slice(), each)
    }

    /// Visits the row of every group, in an order that is the same in every run.
    pub(super) fn scan_all(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        let grouping = self.grouping();
        if grouping.keys.is_empty() {
            return visit_all(
                net,
                self.row_by_key(net, relation, &[], Side::After)?.as_slice(),
                each,
            );
        }
        if !self.cache.borrow().complete && self.persisted.holding()? != Holding::All {
            if let Some(flow) = self.scan_in_order(net, each)? {
                return Ok(flow);
            }
            self.complete(net, relation)?;
        }
        if !self.cache.borrow().complete {
            let resume = |key: &[u8], remainder: &Row| self.resume(net, relation, key, remainder);
            return self.persisted.scan(grouping, &resume, |key, group| {
                let group =
                    group.or_else(|values| self.compute(net, values, 0).map(|(group, _)| group))?;
                self.visit(net, key, &group, each)
            });
        }
        let cache = self.cache.borrow();
        let mut groups: Vec<_> = cache.groups.iter().collect();
        groups.sort_unstable_by_key(|(key, _)| *key);
        let rows =
            groups.into_iter().filter_map(|(key, group)| self.row(net, key, group).transpose());
        let rows: Vec<_> = rows.collect::<Result<_>>()?;
        drop(cache);
        visit_all(net, &rows, each)
    }

    /// `None` if no index gives the order, or the groups could not be let go.
    fn scan_in_order(&self, net: &Network, each: &mut Visitor<'_>) -> Result<Option<Flow>> {
        let first = &self.grouping().keys[0].comparison;
        let Branch { block, outputs } = &self.plan.query.branches[0];
        if !block.is_compared_as_stored(&outputs[0], first) || self.must_complete()? {
            return Ok(None);
        }
        let effort = net.cx.effort();
        let mut scan = OrderedScan {
            operator: self,
            net,
            latest: None,
            batch: Vec::new(),
            open: Cache::new(net),
            kept: (net.cx.policy.get() != AlphaPolicy::Virtual).then(|| Cache::new(net)),
            each,
            flow: Flow::Continue(()),
        };
        let sorting = Sorting { collation: first.collation.clone(), ..Sorting::ASCENDING };
        let order = OutputOrder { output: 0, sorting: &sorting };
        if !self.query.matches_in_order(
            net,
            &OrderedRead { group: None, order, from: Datum::Null },
            &mut |executor, number| scan.add(self.input_row(executor, number)?).map(|()| scan.flow),
        )? {
            return Ok(None);
        }
        scan.take_latest()?.map_or(Ok(()), |latest| scan.finish_groups(latest))?;
        if let Some(mut kept) = scan.kept.filter(|_| scan.flow.is_continue()) {
            kept.complete = true;
            kept.stays_in_memory = !has_few_or_large_groups(&kept, FEW_TO_PERSIST);
            self.cache.replace(kept);
            self.persist_all(net, net.cx.effort() - effort)?;
        }
        Ok(Some(scan.flow))
    }

    /// Has the cache or the file hold every group, if one must or if that pays now that so many are `wanted`.
    /// Says whether it has just read them.
    #[inline]
    pub(super) fn complete_if_due(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        wanted: usize,
    ) -> Result<bool> {
        if self.cache.borrow().complete {
            return Ok(false);
        } else if self.must_complete()? {
            return self.complete(net, relation).map(|()| true);
        }
        self.count_all_if_earned(net, relation, wanted as u64)
    }

    /// Whether none is held, and the group of its table's first row is costly to work out. So the
    /// others are likely to be.
    pub(super) fn lacks_costly_groups(&self, net: &Network) -> Result<bool> {
        let ([join], None) = (&*self.query.joins, &self.query.facts) else { return Ok(false) };
        if !join.selects_only()
            || join.variables()[0].source.table().is_none()
            || self.cache.borrow().complete
            || self.persisted.holding()? != Holding::Nothing
            || self.must_complete()?
        {
            return Ok(false);
        }
        let (slot, mut values) = (join.variables()[0].slot, None);
        let mut executor = JoinExecutor::new(net, join, None);
        let _ = scan(net, join.alpha(slot), Some(COSTLY_EFFORT), &mut |row| {
            executor.rows[slot].clone_from(row);
            let row = self.input_row(&mut executor, 0)?;
            if self.key_of(net, &row)?.is_none() {
                return Ok(Flow::Continue(()));
            }
            values = Some(self.values_of(net, &row)?);
            Ok(Flow::Break(()))
        })?;
        let Some(values) = values else { return Ok(false) };
        let group = Some((self.grouping().keys.as_slice(), &values));
        Ok(!self.query.has_fewer_matches(net, group, COSTLY_EFFORT)?)
    }

    pub(super) fn complete(&self, net: &Network, relation: &Rc<Relation>) -> Result<()> {
        net.use_relation(relation);
        self.drop_caches();
        self.cache.borrow_mut().complete = true;
        let effort = net.cx.effort();
        let mut most_bytes = net.cx.spill_bytes();
        let file = self.persisted.writable();
        let scanned = self.query.matches(net, None, &mut |executor, number| {
            self.adjust(net, &self.input_row(executor, number)?, Sign::Plus)?;
            let mut cache = self.cache.borrow_mut();
            if cache.bytes() > most_bytes {
                cache.trim();
                if file.is_some() && cache.bytes() > most_bytes / 2 {
                    return Ok(Flow::Break(()));
                }
                net.cx.check_state(cache.bytes(), &self.plan.label)?;
                most_bytes = most_bytes.max(cache.bytes() + cache.bytes() / 4);
            }
            Ok(Flow::Continue(()))
        });
        match (scanned.inspect_err(|_| self.drop_caches())?, file) {
            (Flow::Break(()), Some(file)) => {
                self.drop_caches();
                self.complete_by_sorting(net, file)
            }
            _ => self.persist_all(net, net.cx.effort() - effort),
        }
    }

    fn complete_by_sorting(&self, net: &Network, file: &NodeState) -> Result<()> {
        let most_bytes = net.cx.spill_bytes() / 2;
        let mut sorter = Sorter::new(file, most_bytes);
        let _ = self.query.matches(net, None, &mut |executor, number| {
            let row = self.input_row(executor, number)?;
            self.key_of(net, &row)?
                .map_or(Ok(()), |key| sorter.push(&key, &row))
                .map(Flow::Continue)
        })?;
        file.discard()?;
        let mut insert = file.bulk_insert();
        let mut write = |finished: Option<(Key, Group)>| {
            finished.map_or(Ok(()), |(key, group)| insert.push(&key, group.save()))
        };
        let mut open = None::<(Key, Group)>;
        sorter.finish(&mut |key, row| {
            write(open.take_if(|(own, _)| **own != *key))?;
            let (_, group) = match &mut open {
                Some(open) => open,
                None => open.insert((Key::new(key), self.new_group(self.values_of(net, &row)?))),
            };
            if group.footprint as usize > most_bytes {
                group.trim(0);
            }
            group.add(&self.grouping().aggregates, &row, Sign::Plus)
        })?;
        write(open)?;
        insert.finish()?;
        file.publish(Holding::All)
    }

    /// Persists every group, if the cache has them all and they take this much `effort` to work out.
    #[inline]
    pub(super) fn persist_all(&self, net: &Network, effort: u64) -> Result<()> {
        let cache = self.cache.borrow();
        match cache.is_persisted_whole() && net.cx.is_costly(effort) {
            true => self.persisted.put_all(&cache.groups),
            false => Ok(()),
        }
    }
}
