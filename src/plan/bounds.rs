//! What a condition's temporal constraints imply, through chains of them too.

use hashbrown::HashMap;

use crate::expr::{Expr, Slot};
use crate::syntax::ast::{Comparator, Micros};

/// For pairs of events, the most that the first can be later than the second: the shortest paths
/// of a simple temporal network.
#[derive(Default)]
pub struct Bounds {
    most: HashMap<[Slot; 2], Micros>,
    /// For events that must be `in last` some duration, that duration.
    windows: HashMap<Slot, Micros>,
}

impl Bounds {
    pub fn of<'a>(conjuncts: impl IntoIterator<Item = &'a Expr>) -> Self {
        Self::of_all(conjuncts, true)
    }

    /// What follows if every one of `tests` has this `truth`.
    fn of_all<'a>(tests: impl IntoIterator<Item = &'a Expr>, truth: bool) -> Self {
        let mut bounds = Self::default();
        for test in tests {
            bounds.read(test, truth);
        }
        let mut events: Vec<Slot> = bounds.most.keys().flatten().copied().collect();
        events.sort_unstable();
        events.dedup();
        for &via in &events {
            for &later in &events {
                for &earlier in events.iter().filter(|earlier| **earlier != later) {
                    if let Some((first, second)) =
                        bounds.most(later, via).zip(bounds.most(via, earlier))
                    {
                        bounds.tighten(later, earlier, first.saturating_add(second));
                    }
                }
            }
        }
        bounds
    }

    pub fn most(&self, later: Slot, earlier: Slot) -> Option<Micros> {
        if later == earlier { Some(0) } else { self.most.get(&[later, earlier]).copied() }
    }

    /// How long after its time an event can still be in a match, if a window limits that.
    pub fn window(&self, event: Slot) -> Option<Micros> {
        let through = |(other, window): (&Slot, &Micros)| {
            Some(self.most(*other, event)?.saturating_add(*window))
        };
        self.windows.iter().filter_map(through).min()
    }

    fn read(&mut self, test: &Expr, truth: bool) {
        match (test, truth) {
            (Expr::Not(inner), _) => self.read(inner, !truth),
            (Expr::And(parts), true) | (Expr::Or(parts), false) => {
                for part in parts.iter() {
                    self.read(part, truth);
                }
            }
            (Expr::And(parts) | Expr::Or(parts), _) => {
                let either = parts
                    .iter()
                    .map(|part| Self::of_all([part], truth))
                    .reduce(Self::loosest)
                    .unwrap_or_default();
                for ([later, earlier], most) in either.most {
                    self.tighten(later, earlier, most);
                }
                for (event, window) in either.windows {
                    self.narrow(event, window);
                }
            }
            (
                Expr::Compare(
                    comparator @ (Comparator::LessOrEqual | Comparator::GreaterOrEqual),
                    _,
                    pair,
                ),
                _,
            ) => {
                let low = usize::from((*comparator == Comparator::LessOrEqual) != truth);
                match (&pair[low], &pair[1 - low]) {
                    // When it is false the order is strict, by a microsecond at least.
                    (
                        Expr::Time { slot: a, offset: x, .. },
                        Expr::Time { slot: b, offset: y, .. },
                    ) => self.tighten(*a, *b, y - x - Micros::from(!truth)),
                    (Expr::Clock { .. }, Expr::Time { slot, offset, .. }) => {
                        self.narrow(*slot, *offset)
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// What holds whichever of the two does.
    fn loosest(mut self, other: Self) -> Self {
        let loosen = |own: &mut Micros, other: Option<&Micros>| {
            other.map(|other| *own = (*own).max(*other)).is_some()
        };
        self.most.retain(|pair, most| loosen(most, other.most.get(pair)));
        self.windows.retain(|event, window| loosen(window, other.windows.get(event)));
        self
    }

    fn narrow(&mut self, event: Slot, window: Micros) {
        self.windows
            .entry(event)
            .and_modify(|known| *known = (*known).min(window))
            .or_insert(window);
    }

    fn tighten(&mut self, later: Slot, earlier: Slot, most: Micros) {
        self.most
            .entry([later, earlier])
            .and_modify(|known| *known = (*known).min(most))
            .or_insert(most);
    }
}
