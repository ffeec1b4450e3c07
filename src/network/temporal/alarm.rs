//! Deadlines. They are worked out from the events and the clock, so none needs storing.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use crate::catalog::Table;
use crate::error::{Error, ErrorKind, Result};
use crate::expr::{Expr, RowEnv};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::scan;
use crate::network::memories::lookup::Lookup;
use crate::network::worklist::{Consumer, Consumers};
use crate::network::{Flow, Network};
use crate::plan::Source;
use crate::syntax::ast::Micros;
use crate::time::Instant;
use crate::transition::Side;
use crate::value::{Datum, Row};
use crate::weak_map::WeakMap;

/// The rows of a memory, in order of when each falls due: at its time plus an offset.
pub struct Schedule {
    pub(in crate::network) lookup: Lookup,
    time: Expr,
    offset: Micros,
}

impl Schedule {
    /// `time` gives an instant for the row in slot 0.
    pub fn new(
        net: &Network,
        source: &Source,
        selection: &Arc<[Expr]>,
        time: Expr,
        offset: Micros,
    ) -> Self {
        let alpha = net.alpha(source, None, selection);
        alpha.expect_probes(net);
        for table in source.tables() {
            net.cx.capture.usages.of(table).has_deadlines.set(true);
        }
        Self { lookup: Lookup::ordered(alpha, Vec::new(), time.clone()), time, offset }
    }

    /// Folds the events due from `start` on. `wanted` says whether those due at an instant are of
    /// interest, and must not change its mind for later ones.
    fn fold<T: Default>(
        &self,
        net: &Network,
        start: Instant,
        wanted: impl Fn(&mut T, Instant, &Row) -> bool,
    ) -> Result<T> {
        let earliest = start.plus(-self.offset);
        let visit = |folded: &mut T, row: &Row, ordered: bool| {
            let time =
                self.time.eval(&mut RowEnv::one(&net.cx.sqlite, row))?.as_integer().map(Instant);
            let passed_over = time
                .filter(|time| *time >= earliest)
                .is_some_and(|time| !wanted(folded, time.plus(self.offset), row));
            Ok(if passed_over && ordered { Flow::Break(()) } else { Flow::Continue(()) })
        };
        let mut folded = T::default();
        let mut each = |row: &Row, ordered| visit(&mut folded, row, ordered);
        match self.lookup.current_in_order(net, &[Datum::Integer(earliest.0)], &mut each) {
            Err(error) if !error.is_transient() => {
                folded = T::default();
                self.visit_readable(net, |row| visit(&mut folded, row, false))?;
            }
            outcome => drop(outcome?),
        }
        Ok(folded)
    }

    /// Visits the memory's rows, and passes over those for which that or the selection fails.
    /// Another program may have written such a row, and time must pass for the others.
    #[cold]
    fn visit_readable(
        &self,
        net: &Network,
        mut each: impl FnMut(&Row) -> Result<Flow>,
    ) -> Result<()> {
        let Alpha { relation, selection, .. } = &*self.lookup.alpha;
        let all = net.alpha(&relation.source, None, &Rc::default());
        let mut attempt = |row: &Row| {
            let is_selected = Expr::all_hold(selection, &mut RowEnv::one(&net.cx.sqlite, row))?;
            if is_selected { each(row) } else { Ok(Flow::Continue(())) }
        };
        let mut visit = |row: &Row| match attempt(row) {
            Err(error) if !error.is_transient() => Ok(Flow::Continue(())),
            outcome => outcome,
        };
        scan(net, &all, None, &mut visit).map(drop)
    }

    /// When the first event falls due, from `start` on.
    pub fn first(&self, net: &Network, start: Instant) -> Result<Option<Instant>> {
        self.fold(net, start, |first: &mut Option<Instant>, due, _| {
            *first = Some(first.map_or(due, |first| first.min(due)));
            false
        })
    }

    pub fn due(&self, net: &Network, period: std::ops::Range<Instant>) -> Result<Vec<Row>> {
        self.fold(net, period.start, |rows: &mut Vec<Row>, due, row| {
            rows.extend((due < period.end).then(|| row.clone()));
            due < period.end
        })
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
    /// Whether its relation could not be worked out. It has no deadlines until that can.
    has_failed: Cell<bool>,
}

impl Alarm {
    fn is_derived(&self) -> bool {
        self.schedule.lookup.alpha.relation.operator.is_some()
    }
}

#[derive(PartialEq, Eq, Hash)]
struct AlarmKey {
    /// The memory's address, which is not reused while an alarm holds the memory.
    alpha: *const Alpha,
    time: Expr,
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
    /// Those on derived relations.
    derived: RefCell<Vec<Weak<Alarm>>>,
    /// Why the latest one to fail did, until that has been reported.
    pub failure: Cell<Option<Error>>,
    /// Shared by the joins that read the clock.
    clock_users: Rc<()>,
}

impl Alarms {
    pub fn alarm(&self, schedule: Schedule) -> Rc<Alarm> {
        let key = AlarmKey {
            alpha: Rc::as_ptr(&schedule.lookup.alpha),
            time: schedule.time.clone(),
            offset: schedule.offset,
        };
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
                    has_failed: Cell::new(false),
                },
            );
            alarm.schedule.lookup.alpha.consumers.add(&Consumer::Alarm(Rc::downgrade(&alarm)));
            if alarm.is_derived() {
                self.derived.borrow_mut().push(Rc::downgrade(&alarm));
            }
            self.reconsider(&alarm);
            alarm
        })
    }

    pub fn any(&self) -> bool {
        self.created.get() > 0
    }

    /// Has [`Self::is_clock_used`] hold for as long as what it gives does.
    pub fn use_clock(&self) -> Rc<()> {
        Rc::clone(&self.clock_users)
    }

    #[inline]
    pub fn is_clock_used(&self) -> bool {
        Rc::strong_count(&self.clock_users) > 1
    }

    /// The tables whose rows may have deadlines.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        let mut tables = Vec::new();
        for alarm in self.all.values() {
            tables
                .extend(alarm.schedule.lookup.alpha.relation.source.tables().into_iter().cloned());
        }
        tables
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

    /// Looks up the next deadline of each stale alarm that is `wanted`.
    fn requeue(&self, net: &Network, wanted: impl Fn(&Alarm) -> bool) -> Result<()> {
        let mut index = self.stale.borrow().len();
        while let Some(earlier) = index.checked_sub(1) {
            index = earlier;
            let stale = self.stale.borrow()[index].clone();
            if let Some(alarm) = stale.upgrade() {
                if !wanted(&alarm) {
                    continue;
                }
                let next = self.look_up(net, &alarm)?;
                let mut queue = self.queue.borrow_mut();
                alarm.next.replace(next).and_then(|former| queue.remove(&(former, alarm.id)));
                queue.extend(next.map(|next| ((next, alarm.id), stale)));
                alarm.stale.set(false);
            }
            self.stale.borrow_mut().swap_remove(index);
        }
        Ok(())
    }

    /// Another program's row can make a derived relation fail. Were that an error here, it would
    /// fail every write, even one that drops the rule.
    fn look_up(&self, net: &Network, alarm: &Alarm) -> Result<Option<Instant>> {
        alarm.has_failed.set(false);
        let first = alarm.schedule.first(net, net.clock(Side::Before));
        match first.map_err(|error| alarm.consumers.blame(error)) {
            Err(error) if !error.is_transient() && !matches!(error.kind(), ErrorKind::Limit(_)) => {
                alarm.has_failed.set(true);
                self.failure.set(Some(error));
                Ok(None)
            }
            first => first,
        }
    }

    /// The earliest deadline that had not passed at the last step.
    pub fn next(&self, net: &Network) -> Result<Option<Instant>> {
        self.requeue(net, |_| true)?;
        let mut queue = self.queue.borrow_mut();
        while queue.first_key_value().is_some_and(|(_, alarm)| alarm.strong_count() == 0) {
            queue.pop_first();
        }
        Ok(queue.first_key_value().map(|((deadline, _), _)| *deadline))
    }

    /// Wakes the consumers of every deadline that the clock has passed in this step.
    #[inline]
    pub fn ring(&self, net: &Network) -> Result<()> {
        let now = net.clock(Side::After);
        if now == net.clock(Side::Before) {
            return Ok(());
        }
        self.requeue(net, |alarm| !alarm.is_derived())?;
        let mut due: Vec<_> = self
            .queue
            .borrow()
            .range(..(now, 0))
            .filter_map(|(_, alarm)| alarm.upgrade())
            .collect();
        // A derived relation cannot be read before it has had its tokens, so its alarms ring in case.
        due.retain(|alarm| !alarm.is_derived());
        self.derived.borrow_mut().retain(|alarm| alarm.strong_count() > 0);
        due.extend(self.derived.borrow().iter().filter_map(Weak::upgrade));
        due.retain(|alarm| !alarm.has_failed.get());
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
