//! Recursive CTEs.
//!
//! A step of the recursion reads one of its rows, so the rows form a graph. Its [`Closure`] counts
//! the edges into each. A change to the other tables is taken in three parts:
//!
//! 1. Its tokens are joined to the rows as they stand, which adds and removes edges.
//! 2. Each row that is left with no founded edge is taken out, and its own edges with it.
//! 3. Each row that is out and has an edge is brought in, and its own edges with it.
//!
//! Under `union all` a row's identity comes from the path to it, so that it has just one edge.

mod closure;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::{Operator, identity, visit_all};
use crate::catalog::{Holding, NodeState};
use crate::error::Result;
use crate::expr::{Slots, digest};
use crate::network::context::Charge;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{DeltaInput, Join, Wanted};
use crate::network::joins::plan::{JoinPlan, Start};
use crate::network::joins::query::QueryNode;
use crate::network::journal::Undo;
use crate::network::memories::fetch::Visitor;
use crate::network::persistence::claim_state;
use crate::network::{Flow, Network, Relation};
use crate::plan::{self, Derived, Query, RowLayout, Source};
use crate::transition::{DerivedChange, Side};
use crate::value::{Collation, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};
use closure::{Closure, Node};

/// `None` until it is first needed, and while it is in the file.
type Cache = Rc<RefCell<Option<Closure>>>;

pub struct Recursion {
    plan: Arc<Derived>,
    distinct: bool,
    query: QueryNode,
    /// Its own rows, as its steps read them. No token goes through it.
    recurring: Rc<Relation>,
    cache: Cache,
    file: Option<Rc<NodeState>>,
    closures_made: Cell<i64>,
}

/// The operator of [`Recursion::recurring`].
struct Recurring {
    query: QueryNode,
    cache: Cache,
    file: Option<Rc<NodeState>>,
}

/// The closure's place in the file, if it is there.
fn persisted(file: &Option<Rc<NodeState>>) -> Result<Option<&Rc<NodeState>>> {
    match file {
        Some(file) if file.holding()? == Holding::All => Ok(Some(file)),
        _ => Ok(None),
    }
}

/// Visits the rows of a closure that has been filled, wherever it is.
fn scan(
    net: &Network,
    cache: &Cache,
    file: &Option<Rc<NodeState>>,
    each: &mut Visitor<'_>,
) -> Result<Flow> {
    if let Some(file) = persisted(file)? {
        return Closure::scan_file(file, &mut |row| {
            visit_all(net, std::slice::from_ref(row), each)
        });
    }
    let rows = cache.borrow().as_ref().map(Closure::rows);
    visit_all(net, &rows.expect("it has been filled"), each)
}

const NO_QUERY: Query = Query { branches: Vec::new(), facts: None };

/// Where a step's join starts from a row of the recursion. An anchor has none.
fn recurring_input(join: &Join) -> Option<&DeltaInput> {
    join.delta_inputs.iter().find(|input| join.alpha(input.slot).relation.source.is_recurring())
}

impl Recursion {
    pub fn new(net: &Network, plan: &Arc<Derived>, recursion: &plan::Recursion) -> Self {
        let cache = Cache::default();
        let owner = Source::Derived(Arc::clone(plan));
        let file = claim_state(net, &owner, &());
        let operator = Recurring {
            query: QueryNode::new(net, &NO_QUERY, Wanted::Outputs),
            cache: Rc::clone(&cache),
            file: file.clone(),
        };
        let source = |number| {
            Source::Derived(Arc::new(Derived {
                label: plan.label.clone(),
                columns: plan.columns.clone(),
                query: NO_QUERY,
                operator: plan::Operator::Recurring(Some(number)),
                volatile: false,
            }))
        };
        let recurring = net.private_relation(owner, source, Box::new(operator));
        let mut query = plan.query.clone();
        for branch in &mut query.branches {
            let variables = &mut Arc::make_mut(&mut branch.block).variables;
            for variable in variables.iter_mut().filter(|variable| variable.source.is_recurring()) {
                variable.source = recurring.source.clone();
            }
        }
        Self {
            plan: Arc::clone(plan),
            distinct: recursion.distinct,
            query: QueryNode::new(net, &query, Wanted::OutputsAndProbes),
            recurring,
            cache,
            file,
            closures_made: Cell::new(0),
        }
    }

    /// Counts the edge that a match of the query is, given the match's outputs.
    fn count(&self, closure: &mut Closure, outputs: &Row, sign: Sign) -> Result<()> {
        const DEPTH_BYTES: usize = size_of::<u32>();
        let columns = RowLayout::column(0)..RowLayout::column(self.plan.columns.len());
        let source = match outputs.get(columns.end) {
            Scalar::Blob(source) => Some(source),
            _ => None,
        };
        let mut key = KeyBuffer::default();
        if self.distinct {
            for position in columns.clone() {
                key.push(outputs.get(position), &Collation::EXACT);
            }
        } else {
            // With the depth first, rows sort as SQLite gives them.
            let depth = source
                .and_then(<[u8]>::first_chunk::<DEPTH_BYTES>)
                .map(|depth| u32::from_be_bytes(*depth));
            key.extend(&depth.map_or(0, |depth| depth.saturating_add(1)).to_be_bytes());
            key.extend(&digest(outputs));
        }
        let mut row = RowBuilder::default();
        row.push(Scalar::Blob(&key));
        for position in columns {
            row.push_packed(outputs.field(position));
        }
        closure.count(row.finish(), source, sign)
    }

    /// Counts the edges out of a row, or takes them back.
    fn follow(
        &self,
        net: &Network,
        closure: &mut Closure,
        row: &Row,
        side: Side,
        sign: Sign,
    ) -> Result<()> {
        net.cx.check_interrupt()?;
        net.cx.work.borrow_mut().rows_visited += 1;
        for (number, join) in self.query.joins.iter().enumerate() {
            let Some(input) = recurring_input(join) else { continue };
            let mut executor = JoinExecutor::new(net, join, None);
            executor.side = side;
            executor.rows[input.slot] = row.clone();
            if executor.is_selected(input.slot)? {
                let _ = executor.follow(join.join_plan(net, input), &mut |executor| {
                    self.count(closure, &executor.project(&join.branch, Some(number))?, sign)
                        .map(Flow::Continue)
                })?;
            }
        }
        Ok(())
    }

    /// Brings in every row that has an edge, until the recursion ends or meets a limit.
    fn grow(&self, net: &Network, closure: &mut Closure, side: Side) -> Result<()> {
        let bytes = closure.charge.bytes();
        let what = format!("the recursive query {}", self.plan.label);
        let (mut rows, mut written) = (0, 0);
        while let Some(row) = closure.bring_in_next()? {
            self.follow(net, closure, &row, side, Sign::Plus)?;
            rows += 1;
            // A recursion that does not end must not fill the disk either.
            net.cx.check_growth(
                rows,
                (written + closure.charge.bytes()).saturating_sub(bytes),
                &what,
            )?;
            written += self.spill(net, closure)?;
        }
        Ok(())
    }

    /// Moves a closure that is being filled to the file, if it is too large. Gives the bytes freed.
    fn spill(&self, net: &Network, closure: &mut Closure) -> Result<usize> {
        let bytes = closure.charge.bytes();
        match &self.file {
            Some(file)
                if bytes > net.cx.spill_bytes()
                    && closure.earlier.is_none()
                    && file.is_writable() =>
            {
                Self::write_out(closure, file).map(|()| bytes)
            }
            _ => Ok(0),
        }
    }

    fn write_out(closure: &mut Closure, file: &Rc<NodeState>) -> Result<()> {
        if closure.file.is_none() {
            file.discard()?;
        }
        closure.write_out(file)
    }

    /// Leaves a closure in the file if it is there in part or `belongs` there, and else in memory.
    fn keep(&self, mut closure: Closure, belongs: bool) -> Result<()> {
        match &self.file {
            Some(file) if closure.file.is_some() || (belongs && file.is_writable()) => {
                Self::write_out(&mut closure, file)?;
                if file.holding()? == Holding::All { Ok(()) } else { file.publish(Holding::All) }
            }
            _ => {
                self.cache.replace(Some(closure));
                Ok(())
            }
        }
    }

    /// Works out the rows as they are on one side of the step, unless some are held.
    fn fill(&self, net: &Network, side: Side) -> Result<()> {
        if persisted(&self.file)?.is_some() {
            self.cache.take();
            return Ok(());
        } else if self.cache.borrow().is_some() {
            return Ok(());
        }
        let effort = net.cx.effort();
        self.recurring.drop_caches();
        self.closures_made.update(|made| made + 1);
        let mut closure = Closure::new(Charge::new(&net.cx.budget), self.closures_made.get());
        for (number, join) in self.query.joins.iter().enumerate() {
            if recurring_input(join).is_some() {
                continue;
            }
            let start = Start::over(std::slice::from_ref(&join.branch.block), Slots::NONE);
            let mut executor = JoinExecutor::new(net, join, None);
            executor.side = side;
            let _ = executor.follow(&JoinPlan::plan(join, start), &mut |executor| {
                self.count(
                    &mut closure,
                    &executor.project(&join.branch, Some(number))?,
                    Sign::Plus,
                )?;
                self.spill(net, &mut closure)?;
                net.cx.check_state(closure.charge.bytes(), &self.plan.label)?;
                Ok(Flow::Continue(()))
            })?;
        }
        self.grow(net, &mut closure, side)?;
        self.keep(closure, net.cx.is_costly(net.cx.effort() - effort))
    }

    /// Has the indexes that the steps probe follow a change of a row.
    fn reindex(&self, net: &Network, old: Option<&Row>, new: Option<&Row>) -> Result<()> {
        for (row, sign) in [(old, Sign::Minus), (new, Sign::Plus)] {
            if let Some(row) = row {
                self.recurring.store(net, row, sign)?;
            }
        }
        Ok(())
    }
}

impl Operator for Recursion {
    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        self.fill(net, Side::Before)?;
        let mut lost = Vec::new();
        let mut gained = Vec::new();
        let mut scratch = net.cx.scratch();
        self.query.changes(net, true, |change| {
            scratch.add(change.footprint())?;
            lost.extend(change.old);
            gained.extend(change.new);
            Ok(())
        })?;
        self.recurring.delta.borrow_mut().clear();
        let mut closure = match persisted(&self.file)? {
            Some(file) => Closure::open(Charge::new(&net.cx.budget), file)?,
            None => self.cache.take().expect("it was filled above"),
        };
        closure.earlier = Some(Default::default());
        for (edges, sign) in [(lost, Sign::Minus), (gained, Sign::Plus)] {
            for outputs in &edges {
                self.count(&mut closure, outputs, sign)?;
            }
        }
        while let Some(row) = closure.next_unfounded()? {
            self.follow(net, &mut closure, &row, Side::After, Sign::Minus)?;
            closure.take_out(&row)?;
        }
        self.grow(net, &mut closure, Side::After)?;
        let mut changes = Vec::new();
        for (key, earlier) in closure.earlier.take().unwrap_or_default() {
            let row = earlier.packed(&key, closure.number);
            net.journal.push(Undo::Input {
                relation: Rc::downgrade(relation),
                row,
                sign: Sign::Minus,
            });
            let old = earlier.present();
            let node = closure.node(&key)?;
            let new = node.present();
            if old != new {
                self.reindex(net, old, new)?;
                changes.push(DerivedChange { old: old.cloned(), new: new.cloned(), origin: key });
            }
        }
        let is_too_large = closure.charge.bytes() > net.cx.spill_bytes();
        self.keep(closure, is_too_large).map(|()| changes)
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        self.fill(net, Side::After)?;
        scan(net, &self.cache, &self.file, each)
    }

    fn prime(&self, net: &Network, relation: &Rc<Relation>) -> Result<()> {
        net.use_relation(relation);
        self.fill(net, Side::After)?;
        // It may have grown in memory, a few rows at a time.
        let Some(closure) = self.cache.take() else { return Ok(()) };
        let belongs = net.cx.is_costly(closure.nodes_held() as u64);
        self.keep(closure, belongs)
    }

    /// Its journal holds nodes as they were, and not rows of its input.
    fn adjust(&self, _: &Network, packed: &Row, _: Sign) -> Result<()> {
        let Some(mut closure) = self.cache.take() else { return Ok(()) };
        let Some(node) = Node::unpacked(packed, closure.number) else { return Ok(()) };
        closure.set(&Key::new(identity(packed)), node);
        self.cache.replace(Some(closure));
        Ok(())
    }

    fn drop_caches(&self) {
        self.cache.take();
        self.recurring.drop_caches();
    }
}

impl Operator for Recurring {
    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn changes(&self, _: &Network, _: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        Ok(Vec::new())
    }

    fn scan(&self, net: &Network, _: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        scan(net, &self.cache, &self.file, each)
    }

    fn adjust(&self, _: &Network, _: &Row, _: Sign) -> Result<()> {
        Ok(())
    }

    fn drop_caches(&self) {}
}
