//! Tells whether any row could ask a subquery for its value under some key.
//!
//! In `part.brand = 7 and (select avg(…) from item where item.part = part.id) > 1`, a change to
//! `item` matters only if its part is of that brand. Asking costs one look-up, where working the
//! group out costs all its rows.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use super::alpha::Alpha;
use super::fit::Fit;
use super::lookup::{Lookup, Values, View};
use crate::error::Result;
use crate::expr::{Constraint, Expr, KeyPart, Selector, Slot};
use crate::network::{Flow, Network};
use crate::plan::GroupKey;
use crate::syntax::ast::Comparator;
use crate::transition::Side;
use crate::value::{DatumRef, Row};

/// With more readers than this, asking them all would cost more than it may save.
const MOST_READERS_ASKED: usize = 4;

/// The keys that one join may look up: those of the rows of a memory, or else any.
pub struct Demand(Option<Lookup>);

/// Those of all the joins that look keys up in one relation.
#[derive(Default)]
pub struct Demands(RefCell<Vec<Weak<Demand>>>);

impl Demand {
    pub const ANY: Self = Self(None);

    /// For keys whose values are these expressions over a row of the memory.
    pub fn of_rows(alpha: &Rc<Alpha>, keys: &[GroupKey], values: &[Expr]) -> Self {
        let equality = |(key, value): (&GroupKey, &Expr)| Constraint {
            part: KeyPart {
                expr: value.clone().moved_to(Slot::FIRST),
                comparison: key.comparison.clone(),
            },
            comparator: Comparator::Is,
            value: Expr::NULL,
        };
        let selector = Selector::new(keys.iter().zip(values).map(equality));
        if alpha.selection.is_empty() || selector.equal.len() < keys.len() {
            return Self::ANY;
        }
        Self(
            Some(Lookup::new(Rc::clone(alpha), selector))
                .filter(|lookup| lookup.fit() == Fit::Unique),
        )
    }
}

impl Demands {
    /// The demand counts for as long as it is held.
    pub fn add(&self, demand: Demand) -> Rc<Demand> {
        let demand = Rc::new(demand);
        let mut all = self.0.borrow_mut();
        if all.len() == all.capacity() {
            all.retain(|other| other.strong_count() > 0);
        }
        all.push(Rc::downgrade(&demand));
        demand
    }

    /// False only if no join can look these keys up, before the step or after it.
    pub fn may_include(&self, net: &Network, keys: &Row) -> Result<bool> {
        let all = self.0.borrow();
        if all.is_empty() || all.len() > MOST_READERS_ASKED {
            return Ok(true);
        }
        for demand in all.iter().filter_map(Weak::upgrade) {
            let Some(lookup) = &demand.0 else { return Ok(true) };
            let keys: Values = keys.values().map(DatumRef::owned).collect();
            let has_changed = !lookup.alpha.tokens.borrow().is_empty();
            for side in [Side::After, Side::Before].into_iter().take(1 + usize::from(has_changed)) {
                if lookup.probe(net, &keys, View::Whole(side), |_| Ok(Flow::Break(())))?.is_break()
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
