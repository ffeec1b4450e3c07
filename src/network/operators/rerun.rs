//! The fallback for a query that has no operator: SQLite runs it again.
//!
//! The last result is only a cache. Without it, the result from before a step comes from running the
//! query over its tables with the step's changes taken back.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_128;

use super::{KeyedOperator, Operator, difference, identity, visit_all};
use crate::error::Result;
use crate::network::context::Charge;
use crate::network::joins::join::Wanted;
use crate::network::joins::query::QueryNode;
use crate::network::journal::Undo;
use crate::network::memories::fetch::Visitor;
use crate::network::{Flow, Network, Relation};
use crate::plan::{Derived, Rerun, RerunResult, RowLayout};
use crate::sqlite::RuleSql;
use crate::sqlite::{Execution, Exhausted};
use crate::transition::{DerivedChange, Side};
use crate::value::{Collation, DatumRef, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

/// What a map spends on an entry besides the entry's own data.
const ENTRY_OVERHEAD: usize = 64;

/// A query, and the joins that tell it of its tables' changes.
struct Statement {
    plan: Arc<Derived>,
    query: QueryNode,
}

/// What it takes to run a query as it was before a step.
struct Earlier {
    sql: RuleSql,
    /// For each input, what [`crate::plan::RerunInput::changes`] must show.
    changes: Vec<Vec<Row>>,
}

/// The operator for [`RerunResult::Rows`].
pub struct Rows {
    statement: Statement,
    /// By identity.
    cache: RefCell<Option<BTreeMap<Key, Row>>>,
    charge: RefCell<Charge>,
}

/// The operator for [`RerunResult::FirstRow`].
pub struct FirstRows {
    statement: Statement,
    /// The answers so far, by their keys.
    current: RefCell<Answers>,
    /// The same from before the latest step that changed an input, and how to find more.
    earlier: RefCell<Option<(Answers, Earlier)>>,
    steps: Cell<i64>,
}

struct Answers {
    rows: HashMap<Row, Option<Row>>,
    charge: Charge,
}

fn footprint(row: &Row) -> isize {
    (2 * row.footprint() + ENTRY_OVERHEAD) as isize
}

impl Statement {
    fn new(net: &Network, plan: &Arc<Derived>) -> Self {
        Self { plan: Arc::clone(plan), query: QueryNode::new(net, &plan.query, Wanted::Outputs) }
    }

    fn rerun(&self) -> &Rerun {
        self.plan.rerun().expect("the operator was built for one")
    }

    /// `None` if this step has changed nothing that the query reads.
    fn earlier(&self, net: &Network) -> Result<Option<Earlier>> {
        let Rerun { inputs, over_inputs, .. } = self.rerun();
        let mut changes = vec![Vec::new(); inputs.len()];
        self.query.changes(net, false, |change| {
            for (row, went) in [(&change.old, true), (&change.new, false)] {
                let Some(row) = row else { continue };
                let mut shown = RowBuilder::default();
                shown.push(Scalar::Integer(went.into()));
                shown.push_packed(row.tail(RowLayout::column(0)));
                changes[change.branch].push(shown.finish());
            }
            Ok(())
        })?;
        if changes.iter().all(Vec::is_empty) {
            return Ok(None);
        }
        let mut ctes = Vec::new();
        for (input, changes) in inputs.iter().zip(&changes) {
            ctes.push(if changes.is_empty() {
                input.unchanged.as_str()
            } else {
                input.changed.as_str()
            });
        }
        let sql = RuleSql::new(&Rerun::earlier_sql(&ctes, over_inputs));
        Ok(Some(Earlier { sql, changes }))
    }

    /// Visits the query's rows as they are, or as they were.
    fn run(
        &self,
        net: &Network,
        earlier: Option<&Earlier>,
        mut each: impl FnMut(&Execution<'_>) -> Result<Flow>,
    ) -> Result<Flow> {
        let cx = &net.cx;
        let rerun = self.rerun();
        cx.check_interrupt()?;
        cx.work.borrow_mut().probes += 1;
        let changes = earlier.iter().flat_map(|earlier| &earlier.changes);
        let _showing: Vec<_> = rerun
            .inputs
            .iter()
            .zip(changes)
            .map(|(input, rows)| cx.sqlite.show(&input.changes, rows.clone()))
            .collect();
        let meter = &cx.sqlite.recursion;
        meter.allow(cx.row_limit.get(), cx.sqlite.byte_limit.get());
        let sql = cx.sqlite.statement(earlier.map_or(&rerun.sql, |earlier| &earlier.sql));
        let mut query = sql.start()?;
        loop {
            let more = query.step().map_err(|error| match meter.exhausted() {
                Some(Exhausted::Rows) => cx.too_many_rows("a recursive query"),
                Some(Exhausted::Bytes) => cx.too_many_bytes("a recursive query"),
                None => error,
            })?;
            cx.work.borrow_mut().rows_visited += query.rows_scanned().max(more.into());
            if !more {
                return Ok(Flow::Continue(()));
            }
            for value in query.columns() {
                cx.sqlite.byte_limit.check_value(value)?;
            }
            if each(&query)?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
    }
}

/// Tells rows apart by their values, and then by how many with the same have come before. It holds
/// only their 128-bit hashes.
#[derive(Default)]
struct Origins(HashMap<[u8; 16], u32>);

impl Origins {
    fn next<'a>(&mut self, values: impl Iterator<Item = Scalar<&'a [u8]>>) -> Key {
        let mut key = KeyBuffer::default();
        for value in values {
            key.push(value, &Collation::EXACT);
        }
        let count = self.0.entry(xxh3_128(&key).to_le_bytes()).or_default();
        key.push_count(*count as usize);
        *count += 1;
        key.finish()
    }
}

impl Rows {
    pub fn new(net: &Network, plan: &Arc<Derived>) -> Self {
        Self {
            statement: Statement::new(net, plan),
            cache: RefCell::default(),
            charge: RefCell::new(Charge::new(&net.cx.budget)),
        }
    }

    fn is_ordered(&self) -> bool {
        self.statement.rerun().result == RerunResult::Rows { ordered: true }
    }

    /// Visits the rows, each with the bytes that holding it and those before it would take.
    fn visit(
        &self,
        net: &Network,
        earlier: Option<&Earlier>,
        mut each: impl FnMut(Row, usize) -> Result<Flow>,
    ) -> Result<Flow> {
        let mut origins = Origins::default();
        let (mut count, mut bytes) = (0usize, 0);
        self.statement.run(net, earlier, |query| {
            let identity = match self.is_ordered() {
                true => Key::new(&count.to_be_bytes()),
                false => origins.next(query.columns()),
            };
            let row = Row::of([Scalar::Blob(&*identity)].into_iter().chain(query.columns()));
            (count, bytes) = (count + 1, bytes + footprint(&row) as usize);
            net.cx.check_growth(count, bytes, &self.statement.plan.label)?;
            each(row, bytes)
        })
    }

    fn read(&self, net: &Network, earlier: Option<&Earlier>) -> Result<BTreeMap<Key, Row>> {
        let mut rows = BTreeMap::new();
        let flow = self.visit(net, earlier, |row, _| {
            rows.insert(Key::new(identity(&row)), row);
            Ok(Flow::Continue(()))
        });
        flow.map(|_| rows)
    }

    /// Runs the query for a scan. A small result is kept, and visited in the order of its identities.
    /// A large one is visited as it comes.
    fn scan_afresh(&self, net: &Network, each: &mut Visitor<'_>) -> Result<Option<Flow>> {
        let mut held = Some(Vec::new());
        let flow = self.visit(net, None, |row, bytes| {
            let Some(rows) = &mut held else { return each(&row) };
            rows.push(row);
            // A volatile query would not give the same rows again.
            match held.take_if(|_| bytes > net.cx.spill_bytes() && !self.statement.plan.volatile) {
                Some(rows) => visit_all(net, &rows, each),
                None => Ok(Flow::Continue(())),
            }
        })?;
        let Some(rows) = held else { return Ok(Some(flow)) };
        self.keep(rows.into_iter().map(|row| (Key::new(identity(&row)), row)).collect());
        Ok(None)
    }

    fn keep(&self, rows: BTreeMap<Key, Row>) {
        self.drop_caches();
        self.charge.borrow_mut().add(rows.values().map(footprint).sum());
        self.cache.replace(Some(rows));
    }

    fn with_origins(&self, rows: &BTreeMap<Key, Row>) -> Vec<(Key, Row)> {
        let mut origins = Origins::default();
        let mut origin = |identity: &Key, row: &Row| match self.is_ordered() {
            true => {
                origins.next((RowLayout::column(0)..row.width()).map(|position| row.get(position)))
            }
            false => identity.clone(),
        };
        rows.iter().map(|(identity, row)| (origin(identity, row), row.clone())).collect()
    }
}

impl Operator for Rows {
    fn input(&self) -> &QueryNode {
        &self.statement.query
    }

    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let mut changes = Vec::new();
        let Some(earlier) = self.statement.earlier(net)? else { return Ok(changes) };
        let before = self.cache.take().map_or_else(|| self.read(net, Some(&earlier)), Ok)?;
        let after = self.read(net, None)?;
        difference(self.with_origins(&before), self.with_origins(&after), &mut changes);
        self.keep(after);
        // Identities may have passed from one row to another, so all leave before any comes.
        let leaving = changes.iter().filter_map(|change| Some((change.old.clone()?, Sign::Minus)));
        let coming = changes.iter().filter_map(|change| Some((change.new.clone()?, Sign::Plus)));
        for (row, sign) in leaving.chain(coming) {
            net.journal.push(Undo::Input { relation: Rc::downgrade(relation), row, sign });
        }
        Ok(changes)
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        if self.cache.borrow().is_none()
            && let Some(flow) = self.scan_afresh(net, each)?
        {
            return Ok(flow);
        }
        let rows: Vec<_> = self.cache.borrow().iter().flat_map(BTreeMap::values).cloned().collect();
        visit_all(net, &rows, each)
    }

    /// Its journal holds its own rows, and not those of its input.
    fn adjust(&self, _: &Network, row: &Row, sign: Sign) -> Result<()> {
        if let Some(rows) = self.cache.borrow_mut().as_mut() {
            self.charge.borrow_mut().add(sign.unit() as isize * footprint(row));
            match sign {
                Sign::Plus => rows.insert(Key::new(identity(row)), row.clone()),
                Sign::Minus => rows.remove(identity(row)),
            };
        }
        Ok(())
    }

    fn drop_caches(&self) {
        let mut charge = self.charge.borrow_mut();
        let bytes = charge.bytes() as isize;
        charge.add(-bytes);
        self.cache.take();
    }
}

impl Answers {
    fn new(net: &Network) -> Self {
        Self { rows: HashMap::new(), charge: Charge::new(&net.cx.budget) }
    }
}

impl FirstRows {
    pub fn new(net: &Network, plan: &Arc<Derived>) -> Self {
        Self {
            statement: Statement::new(net, plan),
            current: RefCell::new(Answers::new(net)),
            earlier: RefCell::default(),
            steps: Cell::new(0),
        }
    }

    fn answer(
        &self,
        net: &Network,
        keys: Row,
        answers: &mut Answers,
        earlier: Option<&Earlier>,
    ) -> Result<Option<Row>> {
        if let Some(known) = answers.rows.get(&keys) {
            return Ok(known.clone());
        }
        let RerunResult::FirstRow { keys: table } = &self.statement.rerun().result else {
            unreachable!("the operator was built for one")
        };
        let _showing = net.cx.sqlite.show(table, vec![keys.clone()]);
        let mut first = None;
        let _ = self.statement.run(net, earlier, |query| {
            // Nothing reads the identity or the keys.
            let unread = std::iter::repeat_n(Scalar::Null, RowLayout::column(keys.width()));
            first = Some(Row::of(unread.chain(query.columns())));
            Ok(Flow::Break(()))
        })?;
        if !net.cx.budget.is_exceeded() {
            answers.charge.add(footprint(&keys) + first.as_ref().map_or(0, footprint));
            answers.rows.insert(keys, first.clone());
        }
        Ok(first)
    }
}

impl KeyedOperator for FirstRows {
    fn must_complete(&self) -> Result<bool> {
        Ok(false)
    }

    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        keys: &[DatumRef<'_>],
        side: Side,
    ) -> Result<Option<Row>> {
        net.use_relation(relation);
        let keys = Row::of(keys.iter().copied());
        let has_changed = !relation.delta.borrow().changed().is_empty();
        match &mut *self.earlier.borrow_mut() {
            Some((answers, earlier)) if has_changed && side == Side::Before => {
                self.answer(net, keys, answers, Some(earlier))
            }
            _ => self.answer(net, keys, &mut self.current.borrow_mut(), None),
        }
    }
}

impl Operator for FirstRows {
    fn input(&self) -> &QueryNode {
        &self.statement.query
    }

    fn keyed(&self) -> Option<&dyn KeyedOperator> {
        Some(self)
    }

    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let Some(earlier) = self.statement.earlier(net)? else { return Ok(Vec::new()) };
        self.earlier.replace(Some((self.current.replace(Answers::new(net)), earlier)));
        net.journal.push(Undo::Forgotten(Rc::downgrade(relation)));
        self.steps.update(|steps| steps + 1);
        let origin = Key::new(&self.steps.get().to_be_bytes());
        let token = Row::of([Scalar::Blob(&*origin)]);
        Ok(vec![DerivedChange { origin, old: None, new: Some(token) }])
    }

    fn scan(&self, _: &Network, _: &Rc<Relation>, _: &mut Visitor<'_>) -> Result<Flow> {
        unreachable!("it has a row for any keys, and is only looked up")
    }

    fn adjust(&self, _: &Network, _: &Row, _: Sign) -> Result<()> {
        Ok(())
    }

    fn drop_caches(&self) {
        let mut current = self.current.borrow_mut();
        let bytes = current.charge.bytes() as isize;
        current.charge.add(-bytes);
        current.rows = HashMap::new();
        self.earlier.take();
    }
}
