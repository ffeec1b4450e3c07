//! The terminal of a live query: it hands over its query's changes, and holds nothing.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashSet;

use crate::catalog::Table;
use crate::error::Result;
use crate::feed::Image;
use crate::network::joins::join::Wanted;
use crate::network::joins::query::QueryNode;
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::{Fetch, Meter};
use crate::network::worklist::Consumer;
use crate::network::{Flow, Network, Step};
use crate::plan::{Query, Source};
use crate::transition::{Change, change_bytes};
use crate::value::{Datum, DatumRef, Row};

pub struct LiveNode {
    /// Its owner's name for it.
    pub id: u64,
    query: QueryNode,
    pub(in crate::network) woken: Cell<bool>,
}

/// What a step did to one row of a query's outputs.
pub struct OutputChange {
    pub old: Option<Row>,
    pub new: Option<Row>,
}

/// Reads what a table's rows are now, to set beside their before-images.
pub struct RowReader {
    fetch: Fetch,
    /// Has all of the table's rows.
    alpha: Rc<Alpha>,
}

impl LiveNode {
    pub fn new(net: &Network, query: &Query, id: u64) -> Rc<Self> {
        let node = Rc::new(Self {
            id,
            query: QueryNode::new(net, query, Wanted::Outputs),
            woken: Cell::new(false),
        });
        node.query.subscribe(&Consumer::Live(Rc::downgrade(&node)), &[]);
        node
    }

    /// Every row of outputs. The network must have had all changes.
    pub fn rows(&self, net: &Network) -> Result<Vec<Row>> {
        let (mut rows, mut scratch) = (Vec::new(), net.cx.scratch());
        let scanned = self.query.matches(net, None, &mut |executor, number| {
            let row = executor.project(&self.query.joins[number].branch, None)?;
            // The caller makes a copy, with a key.
            scratch.add(change_bytes(Some(&row), Some(&row)))?;
            rows.push(row);
            Ok(Flow::Continue(()))
        });
        net.end_live_step(scanned.is_ok());
        scanned.map(|_| rows)
    }

    fn changes(&self, net: &Network) -> Result<Vec<OutputChange>> {
        let (mut changes, mut scratch) = (Vec::new(), net.cx.scratch());
        self.query.changes(net, false, |change| {
            scratch.add(change.footprint())?;
            changes.push(OutputChange { old: change.old, new: change.new });
            Ok(())
        })?;
        Ok(changes)
    }
}

impl Network {
    /// Adds to the next step what has become of some rows, given their images in order. `None`, with
    /// nothing added, if an image lacks a value that is read.
    pub fn record_images(
        &self,
        table: &Arc<Table>,
        images: &[Image],
        reader: &mut Option<RowReader>,
    ) -> Option<()> {
        if self.table_relation(table).is_none() {
            return Some(());
        }
        let usage = self.cx.capture.usages.of(table);
        reader.take_if(|reader| reader.fetch.columns_read != self.columns_held(&usage));
        let RowReader { fetch, alpha } = reader.get_or_insert_with(|| RowReader {
            fetch: Fetch::by_locators(self, table),
            alpha: self.alpha(&Source::Table(Arc::clone(table)), None, &Arc::default()),
        });
        let (mut seen, mut changes) = (HashSet::new(), Vec::new());
        for Image { existed, row: image } in images {
            let is_needed = |column: usize| match existed {
                true => usage.reads(column),
                false => table.without_rowid && table.columns[column].in_primary_key,
            };
            let width = image.width();
            let value = |column: usize| match is_needed(column) {
                true if 1 + column < width && image.holds(1 + column) => {
                    Ok(Some(image.get(1 + column)))
                }
                true => Err(()),
                false => Ok(None),
            };
            let rowid = image.values().next()?.as_integer()?;
            let old = table.try_row(rowid, table.columns.len(), None, value).ok()?;
            if !seen.insert(old.fields(0..1)) {
                continue;
            }
            let key: Vec<Datum> = table.located(&old).map(DatumRef::owned).collect();
            let mut new = None;
            let mut found = |row: &Row| {
                new = Some(row.clone());
                Ok(Flow::Continue(()))
            };
            let _ = fetch.run(self, alpha, &key, &mut Meter::default(), &mut found).ok()?;
            let old = existed.then_some(old);
            if old != new {
                changes.push(Change { table: Arc::clone(table), statement: Change::NET, old, new });
            }
        }
        changes.into_iter().for_each(|change| self.record(change));
        Some(())
    }

    /// Takes in the recorded changes and the clock, and tells `each` of the terminals that they reach.
    /// After an error any terminal may have missed changes.
    pub fn step_live(&self, each: &mut dyn FnMut(u64, Result<Vec<OutputChange>>)) -> Result<()> {
        let propagated = self.propagate(Step::default(), &mut |_| {});
        let mut is_sound = propagated.is_ok();
        let woken = std::mem::take(&mut self.worklist.borrow_mut().live);
        for node in woken {
            node.woken.set(false);
            if propagated.is_ok() {
                each(node.id, node.changes(self).inspect_err(|_| is_sound = false));
            }
        }
        self.end_step();
        self.clock_before.set(self.cx.clock.get());
        self.end_live_step(is_sound);
        propagated
    }

    /// Only commits come here, so nothing is ever undone.
    fn end_live_step(&self, is_sound: bool) {
        self.end_transition();
        self.forget_undo();
        self.cx.capture.end_transition();
        if !is_sound {
            self.drop_caches();
        }
    }
}
