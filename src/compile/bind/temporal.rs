//! Binds what conditions say about time.

use super::scope::Binder;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::Bounds;
use crate::plan::{Block, HeldSince, Presence, Source, Timer, Tracked, Variable};
use crate::syntax::Place;
use crate::syntax::ast::{self, Arithmetic, Bound, Comparator, EventKind, Micros, Name};

fn compare(comparator: Comparator, left: Expr, right: Expr) -> Expr {
    Expr::compare(comparator, Comparison::EXACT, left, right)
}

const CLOCK: Expr = Expr::Clock { offset: 0 };

impl Binder<'_> {
    /// An event's time, plus an offset.
    pub fn time(&mut self, event: &Name, offset: Micros) -> Result<Expr> {
        let found = self.variable(event)?;
        let slot = self.binding(found).slot;
        let column = self.time_column(event)?;
        if self.scopes[found.depth].aggregating.is_some() {
            let time = self.expr(&ast::Expr::column(Some(event.clone()), column))?.expr;
            return Ok(Expr::Time { time: Box::new(time), slot, offset });
        }
        let table = self.binding(found).relation.source.table().expect("it has a time column");
        Ok(crate::plan::time_of(table, slot, offset))
    }

    pub fn time_column(&self, event: &Name) -> Result<Name> {
        let source = &self.binding(self.variable(event)?).relation.source;
        time_column(source.table().map(|table| &**table), event)
    }

    pub fn lag(&mut self, lag: &ast::Lag) -> Result<Expr> {
        let later = self.time(&lag.later, 0)?;
        let earlier = self.time(&lag.earlier, 0)?;
        let mut tests = Vec::new();
        for (comparator, bound) in
            [(Comparator::GreaterOrEqual, &lag.least), (Comparator::LessOrEqual, &lag.most)]
        {
            let moved = |time: &Expr, operator, seconds| {
                let operands = Box::new([Expr::Seconds(Box::new(time.clone())), seconds]);
                Expr::Due {
                    seconds: Box::new(Expr::Arithmetic { operator, exact: false, operands }),
                    is_early: false,
                }
            };
            tests.push(match bound {
                None => continue,
                Some(Bound::Fixed(bound)) => {
                    compare(comparator, later.clone(), self.time(&lag.earlier, *bound)?)
                }
                Some(Bound::Seconds(bound)) => {
                    // The bound goes with the time of its own row, if it is an event's.
                    let seconds = self.expr(bound)?.expr;
                    match seconds.slots() == later.slots() {
                        true => compare(
                            comparator,
                            moved(&later, Arithmetic::Subtract, seconds),
                            earlier.clone(),
                        ),
                        false => compare(
                            comparator,
                            later.clone(),
                            moved(&earlier, Arithmetic::Add, seconds),
                        ),
                    }
                }
            });
        }
        Ok(Expr::And(tests.into()))
    }

    pub fn in_last(&mut self, event: &Name, duration: Micros) -> Result<Expr> {
        let found = self.variable(event)?;
        if self.scopes[found.depth].aggregating.is_some() {
            return Err(super::call::cannot_keep_up(
                "\"in last\" on a row that is aggregated away",
                event.at,
            ));
        }
        let end = self.time(event, duration)?;
        let binding = self.binding(found);
        let timer = binding
            .relation
            .source
            .table()
            .map(|table| Timer::of_event(table, binding.slot, duration));
        self.scope().parts.timers.extend(timer);
        Ok(compare(Comparator::GreaterOrEqual, end, CLOCK))
    }

    /// `within`: no event of the rule is more than `span` after another.
    pub fn require_within(&mut self, span: Micros, at: Place) -> Result<()> {
        let is_event = |source: &Source| source.table().is_some_and(|table| table.event.is_some());
        let events =
            self.scope().bindings.iter().filter(|binding| is_event(&binding.relation.source));
        let events: Vec<_> =
            events.map(|binding| (binding.name.clone(), binding.presence)).collect();
        if events.is_empty() {
            return Err(Error::definition("\"within\" needs variables over event tables", at));
        }
        let present = || events.iter().filter(|(_, presence)| *presence != Presence::Absent);
        for (a, _) in present() {
            for (b, _) in present().filter(|(b, _)| !b.is(&a.text)) {
                let test = compare(Comparator::LessOrEqual, self.time(a, 0)?, self.time(b, span)?);
                self.scope().parts.conjuncts.push(test);
            }
        }
        Ok(())
    }

    /// A test that the clock has passed the latest time that a subquery's events could have, if
    /// the events around it bound that time.
    pub fn decided(&mut self, subquery: &Block, at: Place) -> Result<Option<Expr>> {
        let bounds = Bounds::of(&subquery.conjuncts);
        let bindings = self.scopes.iter().flat_map(|scope| &scope.bindings);
        let outer: Vec<_> =
            bindings.filter_map(|b| Some((b.slot, b.relation.source.table()?.clone()))).collect();
        let mut all_passed = Vec::new();
        for inner in &subquery.variables {
            let mut any_passed = Vec::new();
            for (slot, table) in &outer {
                if let Some(offset) = bounds.most(inner.slot, *slot) {
                    self.scope().parts.timers.push(Timer::of_event(table, *slot, offset));
                    any_passed.push(compare(
                        Comparator::Less,
                        crate::plan::time_of(table, *slot, offset),
                        CLOCK,
                    ));
                }
            }
            let own: Slots =
                subquery.variables.iter().map(|variable| Slots::of(variable.slot)).collect();
            for latest in subquery.conjuncts.iter().filter_map(|test| latest_time(test, inner.slot))
            {
                if latest.slots().meets(own) {
                    continue;
                }
                let message = "an absence can wait only for a bound that is a column of the event which it is measured from";
                let slot = self.only_row(latest).ok_or_else(|| Error::definition(message, at))?;
                any_passed.push(self.passing(slot, latest.clone()));
            }
            all_passed.extend((!any_passed.is_empty()).then(|| Expr::Or(any_passed.into())));
        }
        Ok((!all_passed.is_empty()).then(|| Expr::And(all_passed.into())))
    }
}

/// The latest time that a test allows an event, if a column bounds that.
fn latest_time(test: &Expr, event: Slot) -> Option<&Expr> {
    let (time, latest) = match test {
        Expr::Compare(Comparator::LessOrEqual, _, pair) => (&pair[0], &pair[1]),
        Expr::Compare(Comparator::GreaterOrEqual, _, pair) => (&pair[1], &pair[0]),
        _ => return None,
    };
    let is_bound =
        matches!((time, latest), (Expr::Time { slot, .. }, Expr::Due { .. }) if *slot == event);
    is_bound.then_some(latest)
}

/// The name of the time column of the table that `event` ranges over.
pub fn time_column(table: Option<&crate::catalog::Table>, event: &Name) -> Result<Name> {
    let column = table.and_then(|table| Some(&table.columns[table.event.as_ref()?.column]));
    let message = || format!("{} is not an event: use \"define event\" on its table", event.text);
    column
        .map(|column| Name::new(&column.name, event.at))
        .ok_or_else(|| Error::definition(message(), event.at))
}

/// What a rule must track, if its condition has both events and facts. A dynamic variable is no
/// fact: the rule is about its change.
pub fn held_since(binder: &mut Binder<'_>, rule: &str, block: &Block) -> Option<HeldSince> {
    let required =
        block.variables.iter().filter(|variable| variable.presence == Presence::Required);
    let (events, mut facts): (Vec<_>, Vec<_>) =
        required.partition(|variable| variable.event_table().is_some());
    facts.retain(|fact| fact.event.is_none() && fact.source.function().is_none());
    if events.is_empty() || facts.is_empty() {
        return None;
    }
    let slots =
        |variables: &[&Variable]| variables.iter().map(|v| Slots::of(v.slot)).collect::<Slots>();
    let about_facts = |conjunct: &&Expr| {
        conjunct.slots().meets(slots(&facts))
            && conjunct.slots().within(slots(&facts) | slots(&events))
    };
    let conjuncts: Vec<Expr> = block.conjuncts.iter().filter(about_facts).cloned().collect();
    let just_arrived =
        |event: &&Variable| event.event.as_ref().is_some_and(|e| e.kind == EventKind::Append);
    let needs_history =
        events.len() > 1 || !events.iter().all(just_arrived) || !block.subqueries.is_empty();
    let mut track = |variable: &&Variable| Tracked {
        slot: variable.slot,
        identity: if needs_history {
            lasting_identity(binder, &variable.source)
        } else {
            Vec::new()
        },
        has_equal_rows: variable.source.table().is_some_and(|table| table.primary_key.is_empty()),
        read: Expr::positions_read(&conjuncts, variable.slot),
    };
    let events = events.iter().map(&mut track).collect();
    let facts = facts.iter().map(&mut track).collect();
    Some(HeldSince { rule: rule.to_owned(), events, facts, conjuncts, needs_history })
}

/// The declared primary key, or else all the values.
fn lasting_identity(binder: &mut Binder<'_>, source: &Source) -> Vec<usize> {
    if let Some(table) = source.table() {
        if !table.primary_key.is_empty() {
            return table
                .primary_key
                .iter()
                .map(|key| table.columns[key.column].position)
                .collect();
        }
        binder.findings.read_all(table);
    }
    source.fields().into_iter().map(|(_, position)| position).collect()
}
