//! Leaves a group's state to the row that a maintained table has for it, so that changing the group
//! writes no other page.
//!
//! This serves `count(*)` and sums of integers. The group's entry in the file then has only a
//! *remainder*: its key, and how many of each sum's inputs are NULL. That seldom changes.
//!
//! With no `count(*)`, the number of rows is not known. A sum that is not zero must have an input. If a
//! row leaves one at zero, an index finds whether any is left.
//!
//! - A remainder is written only along with a repair of the group's row, and only while the row's
//!   rule is all that reads the groups and no trigger could interfere.
//! - Within a transition the row may lag. The relation's Δ-set then has the results.
//! - Whenever the table is compared with its query, all that was read from it is forgotten.

use std::cell::OnceCell;
use std::ffi::CString;
use std::rc::{Rc, Weak};

use smallvec::SmallVec;

use super::GroupBy;
use crate::error::Result;
use crate::expr::Expr;
use crate::network::aggregates::Group;
use crate::network::joins::join::Join;
use crate::network::{Flow, Network, Relation, RuleNode};
use crate::plan::{Aggregate, Function, Grouping, Maintain};
use crate::sqlite::RuleSql;
use crate::syntax::{all_of, quote};
use crate::value::{Affinity, DatumRef, Key, Row, RowBuilder, Scalar, Sign};

/// A maintained table that has a row for each group, with all its keys and results.
pub struct View {
    rule: Weak<RuleNode>,
    table: CString,
    /// The places among the table's values of the keys, and of the results.
    keys: Vec<usize>,
    results: Vec<usize>,
    /// Gives the results for some keys.
    select: OnceCell<RuleSql>,
}

/// Whether an entry in the file is a remainder.
pub fn is_remainder(saved: &Row) -> bool {
    matches!(saved.get(0), Scalar::Text(_))
}

impl View {
    /// `None` unless the rule's table tells every result exactly, and its index finds a group's row.
    pub fn of(rule: &Rc<RuleNode>, grouping: &Grouping) -> Option<Self> {
        let (plan, query) = (rule.plan.maintains()?, &rule.plan.query);
        let place_of = |wanted: usize| {
            query.branches[0].outputs.iter().position(|output| {
                let value = if let Expr::Stored(_, value) = output { &**value } else { output };
                matches!(value, Expr::Column { position, .. } if *position == wanted)
            })
        };
        let layout = grouping.layout();
        let key = |(position, key): (usize, &crate::plan::GroupKey)| {
            let part = plan.key.iter().find(|part| Some(part.place) == place_of(position))?;
            let collation = &key.comparison.collation;
            (collation.has_keys() && part.collation.name() == collation.name())
                .then_some(part.place)
        };
        let result = |(index, aggregate): (usize, &Aggregate)| {
            let is_sum = aggregate.function == Function::Sum
                && !aggregate.exact
                && aggregate.distinct.is_none();
            let place = place_of(layout.value(index))?;
            let affinity = plan.table.columns[plan.columns[place]].affinity;
            let keeps_integers = !matches!(affinity, Affinity::Text | Affinity::Real);
            (keeps_integers && (is_sum || aggregate.function == Function::CountRows))
                .then_some(place)
        };
        if grouping.aggregates.is_empty()
            || plan.key.len() != grouping.keys.len()
            || !query.gives_key()
        {
            return None;
        }
        Some(Self {
            results: grouping.aggregates.iter().enumerate().map(result).collect::<Option<_>>()?,
            keys: layout.keys().zip(&grouping.keys).map(key).collect::<Option<_>>()?,
            rule: Rc::downgrade(rule),
            table: CString::new(plan.table.name.as_str()).ok()?,
            select: OnceCell::new(),
        })
    }

    /// Its rule, if the table is as the last transition left the groups.
    fn current_rule(&self) -> Option<Rc<RuleNode>> {
        self.rule.upgrade().filter(|rule| rule.keeps_table_current())
    }

    pub fn is_live(&self) -> bool {
        self.rule.strong_count() > 0
    }

    fn select(&self, plan: &Maintain, grouping: &Grouping) -> &RuleSql {
        self.select.get_or_init(|| {
            let name = |place: &usize| quote(&plan.table.columns[plan.columns[*place]].name);
            let results: Vec<_> = self.results.iter().map(name).collect();
            let mut text = format!("select {} from {}", results.join(", "), plan.table.qualified());
            let mut tests = Vec::new();
            for (place, key) in self.keys.iter().zip(&grouping.keys) {
                let collation = quote(key.comparison.collation.name());
                tests.push(format!("{} collate {collation} is +?", name(place)));
            }
            if !tests.is_empty() {
                text += &format!(" where {}", all_of(&tests));
            }
            RuleSql::new(&text)
        })
    }
}

impl GroupBy {
    /// The group that a remainder stands for. `None` if it must be worked out again.
    pub(super) fn resume(
        &self,
        net: &Network,
        relation: &Relation,
        key: &[u8],
        remainder: &Row,
    ) -> Result<Option<Group>> {
        let grouping = self.grouping();
        let view = self.view.borrow();
        let Some(view) = view.as_ref() else { return Ok(None) };
        let rule = view.current_rule();
        let Some(plan) = rule.as_ref().and_then(|rule| rule.plan.maintains()) else {
            return Ok(None);
        };
        let keys = Row::of(remainder.values().skip(1).take(grouping.keys.len()));
        let delta = relation.delta.borrow();
        let entry = delta.find(Row::of([Scalar::Blob(key)]).bytes());
        let results: Option<SmallVec<[i64; 4]>> = match entry.and_then(|entry| delta.current(entry))
        {
            Some(row) => {
                row.values().skip(grouping.layout().value(0)).map(|it| it.as_integer()).collect()
            }
            None => {
                net.cx.work.borrow_mut().probes += 1;
                let select = net.cx.sqlite.statement(view.select(plan, grouping));
                let mut query = select.start()?;
                (1..).zip(keys.values()).try_for_each(|(number, key)| query.bind(number, key))?;
                if query.step()? {
                    query.columns().map(|it| it.as_integer()).collect()
                } else {
                    None
                }
            }
        };
        let null_counts =
            remainder.values().skip(1 + grouping.keys.len()).map(|it| it.as_integer());
        Ok(results
            .filter(|_| keys.width() == grouping.keys.len())
            .and_then(|results| Group::resume(&grouping.aggregates, keys, &results, null_counts)))
    }

    /// Says whether the file has a group that this step has adjusted, by its remainder. If its row
    /// `is_repaired`, a remainder may take the place of another entry.
    #[inline]
    pub(super) fn leave_to_view(
        &self,
        net: &Network,
        relation: &Relation,
        (key, group): (&Key, &Group),
        is_repaired: bool,
    ) -> Result<bool> {
        let view = self.view.borrow();
        let Some(view) = view.as_ref().filter(|_| net.cx.takes_shortcuts()) else {
            return Ok(false);
        };
        let is_safe = self.persisted.keeps(group)?
            && view.current_rule().is_some()
            && relation.has_one_reader()
            && !net.cx.sqlite.may_fire_triggers(&view.table);
        let Some(remainder) = is_safe.then(|| remainder(group)).flatten() else { return Ok(false) };
        if self.persisted.has_remainder(key, &remainder) {
            return Ok(true);
        }
        let is_counted = |it: &Aggregate| it.function == Function::CountRows;
        // SQLite has no decimals, so the table's key would not be the group's.
        let is_worth_it = is_repaired
            && !group.keys.values().any(|key| matches!(key, Scalar::Decimal(_)))
            && (self.grouping().aggregates.iter().any(is_counted) || self.is_indexed_by_key());
        if is_worth_it {
            self.persisted.put_remainder(key, remainder)?;
        }
        Ok(is_worth_it)
    }

    /// Whether SQLite's indexes give a group's first row with nothing else read.
    fn is_indexed_by_key(&self) -> bool {
        let keys = &self.grouping().keys;
        let is_indexed = |join: &Join| {
            let [step] = &*join.keyed_plan(keys).steps else { return false };
            let alpha = &step.lookup.alpha;
            alpha.relation.operator.is_none()
                && alpha.selection.is_empty()
                && join.selects_only()
                && (keys.is_empty() || step.lookup.is_served())
        };
        self.finds_by_key() && self.query.joins.iter().all(is_indexed)
    }

    /// Reads the rows of a group that [may lack inputs](Group::may_lack_inputs) until each sum has
    /// had one. If that takes them all, they are the group.
    #[cold]
    pub(super) fn find_inputs(&self, net: &Network, group: &mut Group) -> Result<()> {
        let Grouping { keys, aggregates, .. } = self.grouping();
        let mut read = self.new_group(group.keys.clone());
        let values = (!keys.is_empty()).then_some((&**keys, &group.keys));
        let flow = self.query.matches(net, values, &mut |executor, number| {
            read.add(aggregates, &self.input_row(executor, number)?, Sign::Plus)?;
            Ok(if read.has_inputs() { Flow::Break(()) } else { Flow::Continue(()) })
        })?;
        if flow.is_continue() {
            *group = read;
        }
        Ok(())
    }
}

/// `None` if the group's results and a remainder would not be all its state.
fn remainder(group: &Group) -> Option<Row> {
    let mut remainder = RowBuilder::default();
    remainder.push(DatumRef::Text(&[]));
    remainder.push_packed(group.keys.bytes());
    for nulls in group.null_counts() {
        remainder.push(DatumRef::Integer(nulls?));
    }
    (group.rows > 0).then(|| remainder.finish())
}
