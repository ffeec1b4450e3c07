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
        let mut bounds = Self::default();
        conjuncts.into_iter().for_each(|conjunct| bounds.read(conjunct));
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

    fn read(&mut self, conjunct: &Expr) {
        let Expr::Compare(comparator, _, pair) = conjunct else { return };
        let [low, high] = match comparator {
            Comparator::LessOrEqual => [&pair[0], &pair[1]],
            Comparator::GreaterOrEqual => [&pair[1], &pair[0]],
            _ => return,
        };
        match (low, high) {
            (Expr::Time { slot: a, offset: x, .. }, Expr::Time { slot: b, offset: y, .. }) => {
                self.tighten(*a, *b, y - x)
            }
            (Expr::Clock { .. }, Expr::Time { slot, offset, .. }) => {
                self.windows
                    .entry(*slot)
                    .and_modify(|window| *window = (*window).min(*offset))
                    .or_insert(*offset);
            }
            _ => {}
        }
    }

    fn tighten(&mut self, later: Slot, earlier: Slot, most: Micros) {
        self.most
            .entry([later, earlier])
            .and_modify(|known| *known = (*known).min(most))
            .or_insert(most);
    }
}
