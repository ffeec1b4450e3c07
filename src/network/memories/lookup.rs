//! One join step's look-up in an α-memory, whether stored or virtual, before the step or after.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use smallvec::SmallVec;

use super::access::{Access, KeyRange, Need, Reason};
use super::alpha::Alpha;
use super::bounded_tree::MOST_BOUNDS;
use super::eviction::earliest_time;
use super::fetch::{Fetch, Meter, Visitor};
use super::fit::{Fit, fit, index_column, pushable, wanted_index};
use crate::catalog::WantedIndex;
use crate::error::Result;
use crate::expr::{Comparison, Constraint, Env, Expr, KeyPart, Selector, Slot};
use crate::limits::{COSTLY_EFFORT, COSTLY_SCAN};
use crate::network::pushdown::Pushdown;
use crate::network::{AlphaPolicy, Flow, Network};
use crate::syntax::ast::Comparator;
use crate::transition::{EntryId, Side};
use crate::value::{Datum, KeyBuffer, Row, Scalar};

/// One value for each of a selector's constraints and then each further bound, with their affinities applied.
pub type Values = SmallVec<[Datum; 3]>;

/// Which state of a memory a join sees.
#[derive(Clone, Copy, PartialEq)]
pub enum View {
    Whole(Side),
    /// The rows that this step has not changed.
    Unchanged,
}

/// A row that a probe has found.
#[derive(Clone, Copy)]
pub struct Probed<'a> {
    pub row: &'a Row,
    /// Its identity, where that has been needed.
    pub entry: Option<EntryId>,
    /// Whether it comes from the stored rows, and so has the probe's key.
    pub is_stored: bool,
}

pub struct Lookup {
    pub alpha: Rc<Alpha>,
    pub selector: Selector,
    pub access: Rc<Access>,
    /// Bounds on other parts than the selector's, by which stored rows are passed over.
    bounds: Vec<Constraint>,
    /// How well the user's own indexes serve it.
    own_fit: Fit,
    /// What we would add to those, and whether that has been found to be there.
    pub wanted: Option<WantedIndex>,
    has_wanted: Cell<bool>,
    /// Whether it has an equality or a closed range that SQLite cannot apply, and no unique key.
    has_computed_key: bool,
    pub pushdown: Option<Pushdown>,
    /// Whether later writes will make it again, so that its rows may be worth persisting.
    pub is_recurrent: bool,
    /// Whether it needs the rows in order, which only a stored index gives.
    ordered: bool,
    fetch: RefCell<Option<Rc<Fetch>>>,
}

impl PartialEq for Lookup {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.alpha, &other.alpha)
            && self.selector == other.selector
            && self.bounds == other.bounds
            && self.ordered == other.ordered
    }
}

impl Eq for Lookup {}

impl Hash for Lookup {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (Rc::as_ptr(&self.alpha), &self.selector).hash(state);
    }
}

impl Lookup {
    pub fn new(alpha: Rc<Alpha>, selector: Selector) -> Self {
        Self::bounded(alpha, selector, Vec::new())
    }

    pub fn bounded(alpha: Rc<Alpha>, selector: Selector, mut bounds: Vec<Constraint>) -> Self {
        bounds.truncate(MOST_BOUNDS);
        let table = alpha.relation.source.table();
        let own_fit = table.map_or(Fit::None, |table| fit(table, &selector, &alpha.selection));
        // An index on one of several equalities may leave many rows to pass over.
        let lacks_index =
            own_fit < Fit::Probe || (own_fit == Fit::Probe && selector.equal.len() > 1);
        let wanted = table.filter(|_| lacks_index).and_then(|table| {
            let bound = selector.low.as_ref().or(selector.high.as_ref());
            let then = bound.map(|bound| index_column(table, bound));
            // A range that SQLite cannot apply is served by stored rows.
            if matches!(then, Some(None)) {
                None
            } else {
                wanted_index(table, &selector, then.flatten())
            }
        });
        let closed = selector
            .low
            .iter()
            .filter(|it| selector.high.is_some() && !matches!(it.part.expr, Expr::Time { .. }));
        let mut keys = selector.equal.iter().chain(closed);
        let has_computed_key = own_fit < Fit::Unique
            && table.is_some_and(|table| keys.any(|key| pushable(table, key).is_none()));
        let is_keyed = selector.constraints().next().is_some();
        Self {
            has_computed_key,
            pushdown: is_keyed.then(|| Pushdown::plan(&alpha.relation, &selector)).flatten(),
            access: alpha.access(&selector, &bounds),
            alpha,
            selector,
            bounds,
            own_fit,
            wanted,
            has_wanted: Cell::new(false),
            is_recurrent: true,
            ordered: false,
            fetch: RefCell::default(),
        }
    }

    /// For the rows that meet some equalities, in order from some value of `expr` on.
    pub fn ordered(alpha: Rc<Alpha>, equal: Vec<Constraint>, expr: Expr) -> Self {
        let part = KeyPart { expr, comparison: Comparison::EXACT };
        let low = Constraint { part, comparator: Comparator::GreaterOrEqual, value: Expr::NULL };
        let selector = Selector::new(equal.into_iter().chain([low]));
        Self { ordered: true, wanted: None, pushdown: None, ..Self::new(alpha, selector) }
    }

    /// How well SQLite's indexes serve it.
    #[inline]
    pub fn fit(&self) -> Fit {
        if let (Some(wanted), Some(usage)) = (&self.wanted, &self.alpha.relation.usage)
            && (self.has_wanted.get() || usage.has_index(wanted))
        {
            self.has_wanted.set(true);
            return Fit::Probe;
        }
        self.own_fit
    }

    /// Whether a probe finds its rows by SQLite's indexes, with nothing stored.
    #[inline]
    pub fn is_served(&self) -> bool {
        match &self.pushdown {
            Some(pushdown) => pushdown.is_served(),
            None => !self.ordered && self.fit() >= Fit::Probe,
        }
    }

    /// Whether SQLite would read far more rows than a probe selects.
    pub fn needs_own_index(&self) -> bool {
        self.access.overlap.is_some()
            || (self.pushdown.is_none() && (!self.is_served() || self.has_computed_key))
    }

    /// Whether SQLite's index has only some of the equalities, and so may lead to most of the table.
    pub fn is_served_in_part(&self) -> bool {
        self.has_computed_key || self.lacks_wanted_index()
    }

    fn lacks_wanted_index(&self) -> bool {
        self.fit() == Fit::Probe && self.wanted.is_some() && !self.has_wanted.get()
    }

    /// The planner's choice: why the rows are stored from the first probe on, if they are.
    pub fn reason_to_store(&self, net: &Network) -> Option<Reason> {
        let is_table = self.alpha.relation.operator.is_none();
        let is_keyed = || self.selector.constraints().next().is_some();
        match net.cx.policy.get() {
            _ if !is_table && self.pushdown.is_none() => Some(Reason::Required),
            _ if self.ordered => Some(Reason::Chosen),
            AlphaPolicy::Stored => Some(Reason::Chosen),
            AlphaPolicy::Auto if is_table && is_keyed() && !self.is_served() => {
                Some(Reason::Chosen)
            }
            AlphaPolicy::Auto | AlphaPolicy::Virtual => None,
        }
    }

    /// Whether a test of the row in `slot` holds of every stored row that has the probe's key. Keys
    /// only approximate decimals, so no value of the probe may be one. A table's columns never are.
    pub fn decides_by_key(&self, test: &Expr, slot: Slot) -> bool {
        self.alpha.relation.operator.is_none()
            && Constraint::of(test, slot, &|_| true).is_some_and(|constraint| {
                matches!(constraint.part.expr, Expr::Column { .. })
                    && self.selector.equal.contains(&constraint)
            })
    }

    /// The probe's values, or `None` if a NULL among them means that no row can match.
    #[inline]
    pub fn values(&self, env: &mut impl Env) -> Result<Option<Values>> {
        let mut values = Values::new();
        for constraint in self.selector.constraints().chain(&self.bounds) {
            let value = constraint.value.eval(env)?;
            if value.is_null() && constraint.comparator != Comparator::Is {
                return Ok(None);
            }
            values.push(constraint.part.comparison.convert(value, env.sqlite())?);
        }
        Ok(Some(values))
    }

    #[inline]
    pub fn key_range(&self, values: &[Datum]) -> KeyRange {
        let Selector { equal, low, high } = &self.selector;
        let mut start = KeyBuffer::default();
        for (equality, value) in equal.iter().zip(values) {
            start.push(value.view(), equality.part.collation());
        }
        if low.is_none() && high.is_none() {
            return KeyRange { low: start.finish(), high: None };
        }
        let mut end = start.clone();
        match low {
            Some(low) => start.push(values[equal.len()].view(), low.part.collation()),
            None => start.push_past_null(),
        }
        if let Some((high, value)) =
            high.as_ref().zip(values.get(equal.len() + usize::from(low.is_some())))
        {
            end.push(value.view(), high.part.collation());
        }
        end.push_past_all();
        KeyRange { low: start.finish(), high: Some(end.finish()) }
    }

    /// Visits at least the current rows that the values select.
    pub fn current(&self, net: &Network, values: &[Datum], each: &mut Visitor<'_>) -> Result<Flow> {
        self.current_in_order(net, values, &mut |row, _| each(row))
    }

    /// As [`Self::current`]. `each` is also told whether the rows are stored, and so come in the order
    /// of the range.
    #[inline]
    pub fn current_in_order(
        &self,
        net: &Network,
        values: &[Datum],
        each: &mut dyn FnMut(&Row, bool) -> Result<Flow>,
    ) -> Result<Flow> {
        net.cx.check_interrupt()?;
        net.cx.work.borrow_mut().probes += 1;
        self.alpha.warm();
        let earliest = earliest_time(&self.selector, values);
        let need = || {
            let reason = self.reason_to_store(net)?;
            let has_no_other_way = self.needs_own_index();
            Some(Need { reason, has_no_other_way, is_recurrent: self.is_recurrent })
        };
        if let Some(stored) = self.access.stored(net, &self.alpha, need, earliest)? {
            let mut rows = 0;
            let flow = stored.rows.visit(
                values,
                || {
                    self.access
                        .heights(values[values.len() - self.bounds.len()..].iter().map(Datum::view))
                },
                || self.key_range(values),
                |row| {
                    net.cx.work.borrow_mut().rows_visited += 1;
                    rows += 1;
                    each(row, true)
                },
            );
            self.access.note_probe(rows);
            return flow;
        }
        if let Some(row) = self.recent_row(net, values) {
            net.cx.work.borrow_mut().rows_visited += 1;
            return each(&row, true);
        }
        self.read(net, values, each)
    }

    /// [`Self::current_in_order`], for rows that are not in memory.
    fn read(
        &self,
        net: &Network,
        values: &[Datum],
        each: &mut dyn FnMut(&Row, bool) -> Result<Flow>,
    ) -> Result<Flow> {
        let (alpha, access) = (&*self.alpha, &*self.access);
        if let Some(persisted) = access.persisted(net, alpha)? {
            let is_ordered = access.overlap.is_none();
            let mut probe = |range: &KeyRange| {
                persisted.probe(net, (alpha, access), range, &mut |row| each(row, is_ordered))
            };
            return match &access.overlap {
                Some(overlap) => overlap.search(&persisted.state, &self.selector, values, probe),
                None => probe(&self.key_range(values)),
            };
        }
        let mut found = 0;
        let mut visit = |row: &Row| {
            found += 1;
            each(row, false)
        };
        let mut meter = Meter { counts_skipped: self.lacks_wanted_index(), ..Meter::default() };
        let flow = match &self.pushdown {
            Some(pushdown) => pushdown.probe(net, alpha, values, &mut visit),
            None => self.fetch(net).run(net, alpha, values, &mut meter, &mut visit),
        }?;
        access.note_probe(if self.pushdown.is_some() { 2 * found + 2 } else { meter.read });
        // Few of the rows that SQLite had to read were the memory's, or it could bound only one end.
        let is_wasteful = meter.read > COSTLY_SCAN + 8 * found
            || (access.overlap.is_some() && found > COSTLY_EFFORT);
        if is_wasteful && (self.is_recurrent || access.overlap.is_some()) && net.cx.is_shared {
            net.cx
                .optionally(|| access.persist(net, alpha).map(|_| Flow::Continue(())))
                .map(drop)?;
        }
        Ok(flow)
    }

    /// The row that a probe by rowid alone selects, if it has lately been written.
    fn recent_row(&self, net: &Network, values: &[Datum]) -> Option<Row> {
        let &[Scalar::Integer(rowid)] = values else { return None };
        (self.access.is_by_rowid && net.cx.policy.get() == AlphaPolicy::Auto)
            .then(|| self.access.recent_row(net, rowid))?
    }

    /// The one current row that a probe by rowid selects, or that there is none, if memory tells.
    #[inline]
    pub fn held_row(&self, net: &Network, env: &impl Env) -> Option<Option<Row>> {
        if !self.access.is_by_rowid || net.cx.policy.get() == AlphaPolicy::Virtual {
            return None;
        }
        let rowid = self.selector.equal[0].value.peek(env)?.as_integer()?;
        let row = self.access.held_row(net, rowid)?;
        let mut work = net.cx.work.borrow_mut();
        work.probes += 1;
        work.rows_visited += u64::from(row.is_some());
        Some(row)
    }

    /// Whether the rows in a view are just those that the memory has now.
    #[inline]
    pub fn is_current(&self, view: View) -> bool {
        view == View::Whole(Side::After) || self.alpha.tokens.borrow().is_empty()
    }

    fn fetch(&self, net: &Network) -> Rc<Fetch> {
        let table = self.alpha.relation.source.table().expect("derived rows are always stored");
        let mut fetch = self.fetch.borrow_mut();
        fetch.take_if(|fetch| fetch.columns_read != self.access.columns_held(net));
        let new = || Rc::new(Fetch::for_probe(net, table, &self.selector, &self.alpha.selection));
        Rc::clone(fetch.get_or_insert_with(new))
    }

    /// Visits at least the rows in `view` that the values select. The state before the step is the
    /// current one, less the rows that changed, plus those that left.
    pub fn probe(
        &self,
        net: &Network,
        values: &[Datum],
        view: View,
        mut each: impl FnMut(Probed<'_>) -> Result<Flow>,
    ) -> Result<Flow> {
        let delta = &self.alpha.relation.delta;
        if self.is_current(view) {
            return self.current_in_order(net, values, &mut |row, is_stored| {
                each(Probed { row, entry: None, is_stored })
            });
        }
        let flow = self.current_in_order(net, values, &mut |row, is_stored| {
            let entry = delta.borrow().find(row.field(0));
            let changed = entry.is_some_and(|entry| delta.borrow().is_changed(entry));
            if changed { Ok(Flow::Continue(())) } else { each(Probed { row, entry, is_stored }) }
        })?;
        if flow.is_break() || view == View::Unchanged {
            return Ok(flow);
        }
        for entry in self.departed(net, values)? {
            let row = delta.borrow().row(entry, Side::Before).cloned().unwrap_or_default();
            if each(Probed { row: &row, entry: Some(entry), is_stored: false })?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }

    fn departed(&self, net: &Network, values: &[Datum]) -> Result<Vec<EntryId>> {
        let mut departed = self.access.departed.borrow_mut();
        if departed.is_none() {
            let delta = self.alpha.relation.delta.borrow();
            let mut index = BTreeMap::new();
            for entry in self
                .alpha
                .tokens
                .borrow()
                .iter()
                .filter(|token| token.leaves)
                .map(|token| token.entry)
            {
                let Some(row) = delta.row(entry, Side::Before) else { continue };
                index.insert(
                    self.access.key(&net.cx.sqlite, row, Scalar::Integer(entry.number()))?,
                    entry,
                );
            }
            *departed = Some(index);
        }
        let range = self.key_range(values);
        Ok(departed.iter().flat_map(|index| range.of(index)).map(|(_, entry)| *entry).collect())
    }
}
