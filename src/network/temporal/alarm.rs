//! Deadlines. They are worked out from the events and the clock, so none needs storing.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use crate::catalog::Table;
use crate::error::Result;
use crate::expr::{Comparison, Constraint, Expr, KeyPart, RowEnv, Selector, Slot};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::lookup::Lookup;
use crate::network::worklist::{Consumer, Consumers};
use crate::network::{Flow, Network};
use crate::plan::Source;
use crate::plan::time_of;
use crate::syntax::ast::{Comparator, Micros};
use crate::time::Instant;
use crate::transition::Side;
use crate::value::{Datum, Row};
use crate::weak_map::WeakMap;

/// The events of a memory, in order of when each falls due: at its time plus an offset.
pub struct Schedule {
    lookup: Lookup,
    time: Expr,
    offset: Micros,
}

impl Schedule {
    pub fn new(net: &Network, table: &Rc<Table>, selection: &Rc<[Expr]>, offset: Micros) -> Self {
        let alpha = net.alpha(&Source::Table(Rc::clone(table)), None, selection);
        alpha.probed.set(true);
        let time = time_of(table, Slot::FIRST, 0);
        let part = KeyPart { expr: time.clone(), comparison: Comparison::EXACT };
        let low = Constraint { part, comparator: Comparator::GreaterOrEqual, value: Expr::NULL };
        Self { lookup: Lookup::ordered(alpha, Selector::new([low])), time, offset }
    }

    /// Visits the events due from `start` on. `wanted` says whether those due at an instant are
    /// of interest, and must not change its mind for later ones.
    fn visit(
        &self,
        net: &Network,
        start: Instant,
        mut wanted: impl FnMut(Instant, &Row) -> bool,
    ) -> Result<()> {
        let earliest = start.plus(-self.offset);
        let mut visit = |row: &Row, ordered: bool| {
            let time =
                self.time.eval(&mut RowEnv::one(&net.cx.sqlite, row))?.as_integer().map(Instant);
            let passed_over = time
                .filter(|time| *time >= earliest)
                .is_some_and(|time| !wanted(time.plus(self.offset), row));
            Ok(if passed_over && ordered { Flow::Break(()) } else { Flow::Continue(()) })
        };
        self.lookup.current_in_order(net, &[Datum::Integer(earliest.0)], &mut visit).map(drop)
    }

    /// When the first event falls due, from `start` on.
    pub fn first(&self, net: &Network, start: Instant) -> Result<Option<Instant>> {
        let mut first = None::<Instant>;
        self.visit(net, start, |due, _| {
            first = Some(first.map_or(due, |first| first.min(due)));
            false
        })?;
        Ok(first)
    }

    pub fn due(&self, net: &Network, period: std::ops::Range<Instant>) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.visit(net, period.start, |due, row| {
            rows.extend((due < period.end).then(|| row.clone()));
            due < period.end
        })?;
        Ok(rows)
    }
}

/// Wakes its consumers when the clock passes a deadline of its schedule.
pub struct Alarm {
    pub schedule: Schedule,
    pub consumers: Consumers,
    pub ringing: Cell<bool>,
    id: u64,
    /// Its place in the queue.
    next: Cell<Option<Instant>>,
    stale: Cell<bool>,
}

#[derive(PartialEq, Eq, Hash)]
struct AlarmKey {
    /// The memory's address, which is not reused while an alarm holds the memory.
    alpha: *const Alpha,
    offset: Micros,
}

/// A network's alarms, queued by their next deadlines.
#[derive(Default)]
pub struct Alarms {
    all: WeakMap<AlarmKey, Alarm>,
    created: Cell<u64>,
    queue: RefCell<BTreeMap<(Instant, u64), Weak<Alarm>>>,
    /// Those whose next deadline must be looked up again.
    stale: RefCell<Vec<Weak<Alarm>>>,
    ringing: RefCell<Vec<Rc<Alarm>>>,
}

impl Alarms {
    pub fn alarm(&self, schedule: Schedule) -> Rc<Alarm> {
        let key = AlarmKey { alpha: Rc::as_ptr(&schedule.lookup.alpha), offset: schedule.offset };
        self.all.get(&key).unwrap_or_else(|| {
            let id = self.created.replace(self.created.get() + 1);
            let alarm = self.all.insert(
                key,
                Alarm {
                    schedule,
                    consumers: Consumers::default(),
                    ringing: Cell::new(false),
                    id,
                    next: Cell::new(None),
                    stale: Cell::new(false),
                },
            );
            alarm.schedule.lookup.alpha.consumers.add(&Consumer::Alarm(Rc::downgrade(&alarm)));
            self.reconsider(&alarm);
            alarm
        })
    }

    pub fn any(&self) -> bool {
        self.created.get() > 0
    }

    pub fn reconsider(&self, alarm: &Rc<Alarm>) {
        if !alarm.stale.replace(true) {
            self.stale.borrow_mut().push(Rc::downgrade(alarm));
        }
    }

    pub fn forget(&self) {
        for alarm in self.all.values() {
            self.reconsider(&alarm);
        }
    }

    /// The earliest deadline that had not passed at the last step.
    pub fn next(&self, net: &Network) -> Result<Option<Instant>> {
        let mut queue = self.queue.borrow_mut();
        loop {
            let Some(stale) = self.stale.borrow().last().cloned() else { break };
            if let Some(alarm) = stale.upgrade() {
                let next = alarm
                    .schedule
                    .first(net, net.clock(Side::Before))
                    .map_err(|error| alarm.consumers.blame(error))?;
                alarm.next.replace(next).and_then(|former| queue.remove(&(former, alarm.id)));
                queue.extend(next.map(|next| ((next, alarm.id), stale)));
                alarm.stale.set(false);
            }
            self.stale.borrow_mut().pop();
        }
        while queue.first_key_value().is_some_and(|(_, alarm)| alarm.strong_count() == 0) {
            queue.pop_first();
        }
        Ok(queue.first_key_value().map(|((deadline, _), _)| *deadline))
    }

    /// Wakes the consumers of every deadline that the clock has passed in this step.
    #[inline]
    pub fn ring(&self, net: &Network) -> Result<()> {
        let now = net.clock(Side::After);
        if now == net.clock(Side::Before) || self.next(net)?.is_none_or(|next| next >= now) {
            return Ok(());
        }
        let due: Vec<_> = self
            .queue
            .borrow()
            .range(..(now, 0))
            .filter_map(|(_, alarm)| alarm.upgrade())
            .collect();
        for alarm in &due {
            alarm.ringing.set(true);
            alarm.consumers.wake(net);
        }
        self.ringing.replace(due);
        Ok(())
    }

    #[inline]
    pub fn silence(&self) {
        if !self.any() {
            return;
        }
        for alarm in self.ringing.borrow_mut().drain(..) {
            alarm.ringing.set(false);
            self.reconsider(&alarm);
        }
    }
}
