//! A rule that records the rows it picks, beside a `SELECT` that must pick the same.

use crate::condition::ConditionMaker;
use crate::tables::{Dice, T, U};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Pattern,
    OnAppend,
    OnDelete,
    Previous,
    /// A maintain rule that tests `t` with a subquery over `u`.
    Subquery,
    /// A maintain rule over the groups of `u`.
    Groups,
}

impl Shape {
    pub const ALL: [Shape; 6] = {
        use Shape::*;
        [Pattern, OnAppend, OnDelete, Previous, Subquery, Groups]
    };
}

#[derive(Clone)]
pub struct Probe {
    /// The name of the rule, and of the table `(one, two)` that it writes to.
    pub name: String,
    pub shape: Shape,
    joins: bool,
    /// For `Groups`, what to group by.
    condition: String,
}

impl Probe {
    pub fn random(dice: &mut Dice, number: usize) -> Probe {
        let shape = match dice.pick(&Shape::ALL) {
            // Ariel refuses to group under a collation that it cannot hash by.
            Shape::Groups if dice.own_collation => Shape::Subquery,
            _ if dice.chance(40) => Shape::Pattern,
            shape => shape,
        };
        let joins = !matches!(shape, Shape::Subquery | Shape::Groups) && dice.chance(50);
        let tables: &[_] = if joins || shape == Shape::Subquery { &[&T, &U] } else { &[&T] };
        let mut maker = ConditionMaker { dice, tables, previous: shape == Shape::Previous };
        let condition = match shape {
            Shape::Subquery => subquery_test(&mut maker),
            Shape::Groups => maker.dressed_column(&U),
            _ => maker.condition(),
        };
        Probe { name: format!("probe{number}"), shape, joins, condition }
    }

    pub fn is_maintained(&self) -> bool {
        matches!(self.shape, Shape::Subquery | Shape::Groups)
    }

    fn groups(&self) -> String {
        format!("select min(u.id) as least, count(*) as size from u group by {}", self.condition)
    }

    fn second_column(&self) -> &'static str {
        if self.joins { "u.id" } else { "0" }
    }

    pub fn definition(&self) -> String {
        let Probe { name, condition, .. } = self;
        let mut opening = match self.shape {
            Shape::Groups => {
                let action = format!("maintain {name} (one = g.least, two = g.size)");
                return format!(
                    "define rule {name} if new(g) from g in ({}) then {action}",
                    self.groups()
                );
            }
            Shape::OnAppend => "on append t if",
            Shape::OnDelete => "on delete t if",
            Shape::Previous => "on replace t if",
            Shape::Pattern | Shape::Subquery if condition.contains("t.") => "if",
            Shape::Pattern | Shape::Subquery => "if new(t) and",
        }
        .to_owned();
        if self.joins && !condition.contains("u.") {
            opening += " new(u) and";
        }
        let verb = if self.is_maintained() { "maintain" } else { "append" };
        let action = format!("{verb} {name} (one = t.id, two = {})", self.second_column());
        format!("define rule {name} {opening} {condition} then {action}")
    }

    /// The rows that the rule writes at `step`; or, if it is maintained, all that it holds. `None`
    /// stands for the rule's definition. `old` is a copy of `t` from before the step.
    pub fn select(&self, step: Option<usize>) -> String {
        let touched = match step {
            Some(step) if self.joins => format!("{step} in (t.step, u.step)"),
            Some(step) => format!("t.step = {step}"),
            None => "1".to_owned(),
        };
        let (from, scope) = match self.shape {
            Shape::Groups => return format!("{} order by 1, 2", self.groups()),
            Shape::Subquery => ("t", "1"),
            Shape::Pattern => ("t", touched.as_str()),
            Shape::OnAppend => ("t", "t.id not in (select id from old)"),
            Shape::OnDelete => ("old as t", "t.id not in (select id from main.t)"),
            Shape::Previous => ("t, old", "old.id = t.id and old.step != t.step"),
        };
        let (two, u) = (self.second_column(), if self.joins { ", u" } else { "" });
        let condition = self.condition.replace("previous t.", "old.");
        format!("select t.id, {two} from {from}{u} where {scope} and ({condition}) order by 1, 2")
    }
}

fn subquery_test(maker: &mut ConditionMaker<'_>) -> String {
    let not = if maker.dice.chance(50) { "not " } else { "" };
    match maker.dice.below(5) {
        0 | 1 => format!("{not}exists (select 1 from u where {})", maker.condition()),
        2 => format!("(select count(*) from u where {}) % 2 = 1", maker.condition()),
        _ => {
            let (needle, selected) = (maker.dressed_column(&T), maker.dressed_column(&U));
            format!("{needle} {not}in (select {selected} from u where u.id % 2 = 0)")
        }
    }
}
