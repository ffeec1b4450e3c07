//! Reads partitions from the operator's query: one by its key, or all in one scan.

use hashbrown::HashMap;

use super::{Held, Partition, Partitioned};
use crate::error::Result;
use crate::network::joins::executor::JoinExecutor;
use crate::network::operators::{Operator, OrderedRead, OutputOrder};
use crate::network::{Flow, Network};
use crate::plan::{Partitioning, RowLayout};
use crate::value::{Datum, Key, Row, Scalar, Sign};

impl<P: Partition> Partitioned<P> {
    /// Fills an empty partition with its rows as they are now. A window may leave some in the file,
    /// and is then costly.
    pub(super) fn read(&self, net: &Network, key: &Key, held: &mut Held<P>) -> Result<()> {
        self.measured(net, held, |held| {
            if self.read_first(net, held, Datum::Null)? {
                Ok(())
            } else {
                self.read_all(net, key, held)
            }
        })
    }

    /// Adds later rows to a partition that holds too few. Where that takes reading them all, or
    /// `has_failed` before, it holds more from then on.
    pub(super) fn read_on(
        &self,
        net: &Network,
        key: &Key,
        held: &mut Held<P>,
        has_failed: bool,
    ) -> Result<()> {
        let from = held.partition.reopen(self.plan());
        if has_failed {
            held.partition.enlarge();
        }
        self.measured(net, held, |held| {
            if self.read_first(net, held, from)? {
                return Ok(());
            } else if !has_failed {
                held.partition.enlarge();
            }
            held.partition.reopen(self.plan());
            let effort = net.cx.effort();
            self.read_all(net, key, held)?;
            let Some(read) = self.ordered_read(&held.keys, Datum::Null) else { return Ok(()) };
            self.query.note_unordered_read(net, &read, net.cx.effort() - effort)
        })
    }

    fn measured(
        &self,
        net: &Network,
        held: &mut Held<P>,
        read: impl FnOnce(&mut Held<P>) -> Result<()>,
    ) -> Result<()> {
        let effort = net.cx.effort();
        read(held)?;
        held.is_costly |= net.cx.is_costly(net.cx.effort() - effort);
        held.persisted_in = None;
        Ok(())
    }

    /// `None` unless a partition wants only its first rows in some order.
    fn ordered_read<'a>(&'a self, values: &'a Row, from: Datum) -> Option<OrderedRead<'a>> {
        let Partitioning { keys, order } = P::partitioning(self.plan());
        let sorting = order.first().filter(|_| P::IS_PARTIAL)?;
        let order = OutputOrder { output: keys.len(), sorting };
        Some(OrderedRead { group: Some((keys, values)), order, from })
    }

    /// Reads as many rows as a partition will hold, and says whether an index gave them.
    fn read_first(&self, net: &Network, held: &mut Held<P>, from: Datum) -> Result<bool> {
        let Held { keys: values, partition, .. } = held;
        let plan = self.plan();
        let Some(read) = self.ordered_read(values, from) else { return Ok(false) };
        self.query.matches_in_order(net, &read, &mut |executor, number| {
            let row = executor.project(&self.plan.query.branches[number], Some(number))?;
            if partition.ends_before(plan, &row) {
                return Ok(Flow::Break(()));
            }
            partition.add(plan, &row, Sign::Plus)?;
            net.cx.check_state(partition.footprint() as usize, &self.plan.label).map(Flow::Continue)
        })
    }

    fn read_all(&self, net: &Network, key: &Key, held: &mut Held<P>) -> Result<()> {
        let Held { keys: values, partition, is_costly, .. } = held;
        let plan = self.plan();
        let keys = &P::partitioning(plan).keys;
        let mut add = |executor: &mut JoinExecutor<'_>, number| {
            let row = executor.project(&self.plan.query.branches[number], Some(number))?;
            partition.add(plan, &row, Sign::Plus)?;
            if partition.footprint() as usize > net.cx.spill_bytes()
                && let (Some(pages), Some(sequence)) = (self.pages(net, key), partition.as_window())
                && pages.state.start()?
            {
                *is_costly = true;
                pages.write_out(sequence)?;
            }
            net.cx.check_state(partition.footprint() as usize, &self.plan.label).map(Flow::Continue)
        };
        let group = (!keys.is_empty()).then_some((keys.as_slice(), &*values));
        self.query.matches(net, group, &mut add).map(drop)
    }

    /// Reads every partition in one scan. Says false, with none held, past `most_bytes`.
    pub(super) fn complete(&self, net: &Network, most_bytes: usize) -> Result<bool> {
        self.drop_caches();
        self.cache.borrow_mut().complete = true;
        let scanned = self.query.matches(net, None, &mut |executor, number| {
            let row = executor.project(&self.plan.query.branches[number], Some(number))?;
            Operator::adjust(self, net, &row, Sign::Plus)?;
            let bytes = self.cache.borrow().charge.bytes();
            net.cx.check_state(bytes, &self.plan.label)?;
            Ok(if bytes > most_bytes { Flow::Break(()) } else { Flow::Continue(()) })
        });
        let is_complete = matches!(scanned, Ok(Flow::Continue(())));
        if !is_complete {
            self.drop_caches();
        }
        scanned.map(|_| is_complete)
    }

    /// The start of one row of each partition, which has its key's values, in the order of the keys.
    pub(super) fn samples(&self, net: &Network) -> Result<Vec<(Key, Row)>> {
        let keys = &P::partitioning(self.plan()).keys;
        let most_bytes = if self.finds_by_key() { net.cx.spill_bytes() } else { usize::MAX };
        let mut samples = HashMap::new();
        if keys.is_empty() {
            samples.insert(Key::default(), Row::default());
        } else if self.cache.borrow().complete || self.complete(net, most_bytes)? {
            let sample =
                |held: &Held<P>| Row::of([Scalar::Null].into_iter().chain(held.keys.values()));
            samples.extend(
                self.cache
                    .borrow()
                    .partitions
                    .iter()
                    .map(|(key, held)| (key.clone(), sample(held))),
            );
        } else {
            let mut scratch = net.cx.scratch();
            let _ = self.query.matches(net, None, &mut |executor, number| {
                let row = executor.project(&self.plan.query.branches[number], None)?;
                let sample = row.fields(0..RowLayout::column(keys.len()));
                let bytes = 3 * sample.footprint();
                let is_new = samples.insert(self.key(&row), sample).is_none();
                scratch.add(if is_new { bytes } else { 0 }).map(Flow::Continue)
            })?;
        }
        let mut samples: Vec<_> = samples.into_iter().collect();
        samples.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Ok(samples)
    }
}
