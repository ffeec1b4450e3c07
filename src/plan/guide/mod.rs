//! Finds ways between variables that only a subquery or a table-valued function ties together.
//!
//! In `from post, tag where tag.id in (select tag from link where link.post = post.id)`, no conjunct
//! leads from a post to its tags. But every match has a row of `link` with both keys, so those rows can
//! *guide* the join. Likewise the values of `json_each(post.tags)`, each with its post, lead back to the posts.
//!
//! A guide only says where to look. It may have more rows than there are matches, and never fewer.

mod flat;

use std::sync::Arc;

use self::flat::{Flat, Flattener, has_subquery};
use super::{
    Block, Branch, Derived, Operator, Presence, Query, RowLayout, Source, SubqueryForm, Variable,
};
use crate::expr::{Comparison, Expr, Slot, Slots, Tie};
use crate::syntax::ast::Comparator;
use crate::value::Affinity;

/// Where a conjunct holds, so does one of the arms. With none, it never holds.
pub struct Guidance<G = Guide> {
    pub conjunct: Expr,
    pub arms: Vec<GuidedArm<G>>,
}

/// All of its tests hold, and each of its guides has a row that satisfies its ties.
pub struct GuidedArm<G> {
    pub tests: Vec<Expr>,
    pub guides: Vec<G>,
}

pub struct Guide {
    pub rows: Arc<Derived>,
    /// Each `inner` is over one of the rows, in slot 0.
    pub ties: Vec<Tie>,
    /// A function's variable, if the rows start with its columns. Those that nothing reads are NULL.
    pub function: Option<Slot>,
}

/// The blocks from a join's root to one of its own, outermost first.
#[derive(Clone, Copy)]
struct Path<'a>(&'a [Arc<Block>]);

/// That for the conjuncts of the last of some nested blocks.
pub fn guidance(path: &[Arc<Block>]) -> Vec<Guidance> {
    let Some(block) = path.last() else { return Vec::new() };
    let of = |conjunct: &Expr| {
        let arms = match conjunct {
            Expr::Yields(_) => {
                let guides = vec![Path(path).guide_to_arguments(block, conjunct)?];
                vec![GuidedArm { tests: Vec::new(), guides }]
            }
            _ if has_subquery(conjunct) && Path(path).are_several(block.reach(conjunct)) => {
                let flats = Flattener::new(path).flatten(conjunct).into_iter();
                flats.map(|flat| Path(path).arm(flat)).collect::<Option<_>>()?
            }
            _ => return None,
        };
        Some(Guidance { conjunct: conjunct.clone(), arms })
    };
    block.conjuncts.iter().filter_map(of).collect()
}

fn slots_of<'a>(variables: impl IntoIterator<Item = &'a Variable>) -> Slots {
    variables.into_iter().map(|variable| Slots::of(variable.slot)).collect()
}

impl<'a> Path<'a> {
    fn variables(self) -> impl Iterator<Item = &'a Variable> {
        self.0.iter().flat_map(|block| &block.variables)
    }

    /// Whether more than one of its variables is among some slots.
    fn are_several(self, slots: Slots) -> bool {
        (slots & slots_of(self.variables())).iter().nth(1).is_some()
    }

    /// `None` if it says nothing. Rows that no equality joins make separate guides.
    fn arm(self, Flat { mut variables, mut tests }: Flat) -> Option<GuidedArm<Guide>> {
        let outside = slots_of(self.variables());
        let own = tests.extract_if(.., |test| test.slots().within(outside)).collect();
        let mut arm = GuidedArm { tests: own, guides: Vec::new() };
        let joins = |test: &&Expr| {
            matches!(test, Expr::Yields(_) | Expr::Compare(Comparator::Equal | Comparator::Is, ..))
        };
        while let Some(first) = variables.pop() {
            let mut joined = vec![first];
            let is_joined = |joined: Slots, other: &Variable| {
                let mut slots = tests.iter().filter(joins).map(Expr::slots);
                slots.any(|it| it.meets(joined) && it.meets(Slots::of(other.slot)))
            };
            while let Some(next) = variables.iter().position(|it| is_joined(slots_of(&joined), it))
            {
                joined.push(variables.remove(next));
            }
            arm.guides.extend(self.guide(joined, &tests));
        }
        (!arm.tests.is_empty() || !arm.guides.is_empty()).then_some(arm)
    }

    /// The join of some variables, if some of the tests tie it to several variables around it.
    fn guide(self, variables: Vec<Variable>, tests: &[Expr]) -> Option<Guide> {
        let (own, outside) = (slots_of(&variables), slots_of(self.variables()));
        let is_call =
            |test: &Expr| variables.iter().any(|it| test.arguments_for(it.slot).is_some());
        let conjuncts = tests.iter().filter(|test| test.slots().within(own) || is_call(test));
        let conjuncts = conjuncts.cloned().collect();
        let mut ties: Vec<_> = tests.iter().filter_map(|test| Tie::of(test, outside)).collect();
        ties.retain(|tie| tie.inner.slots().within(own) && !tie.outer.slots().is_empty());
        let label = format!("rows of {}", variables.last()?.name);
        let mut block = Block { variables, conjuncts, ..Block::default() };
        ties.extend(self.add_source(&mut block)?);
        let equal = ties.iter().filter(|tie| tie.is_equality()).map(|tie| tie.outer.slots());
        if !self.are_several(equal.collect()) {
            return None;
        }
        let guide = projected(label, block.clone(), Vec::new(), ties.clone())?;
        match (&*block.variables, &*block.conjuncts) {
            // Those rows serve as they are.
            ([Variable { source: Source::Derived(rows), selection, .. }], [])
                if rows.operator == Operator::Project && selection.is_empty() =>
            {
                ties.iter_mut().for_each(|tie| tie.inner = tie.inner.clone().moved_to(Slot::FIRST));
                Some(Guide { rows: Arc::clone(rows), ties, function: None })
            }
            _ => Some(guide),
        }
    }

    /// The values of the function that a conjunct calls, with the row that gives its arguments.
    fn guide_to_arguments(self, block: &Block, call: &Expr) -> Option<Guide> {
        let function = block.variables.iter().find(|it| call.arguments_for(it.slot).is_some())?;
        // A guide needs none of its own.
        let slot =
            function.source.function().filter(|it| !it.is_lenient).and(Some(function.slot))?;
        let (variables, conjuncts) = (vec![function.clone()], vec![call.clone()]);
        let mut rows = Block { variables, conjuncts, ..Block::default() };
        let ties = self.add_source(&mut rows).filter(|ties| !ties.is_empty())?;
        let mut read = Vec::new();
        block.visit(&mut |block| {
            let keys = block.subqueries.iter().flat_map(|subquery| match &subquery.form {
                SubqueryForm::Decorrelated { keys, .. } => keys.as_slice(),
                SubqueryForm::Correlated { .. } => &[],
            });
            read.extend(Expr::positions_read(block.conjuncts.iter().chain(keys), slot));
        });
        let column = |position| match read.contains(&position) {
            true => Expr::Column { slot, position },
            false => Expr::NULL,
        };
        let columns = (0..function.source.derived()?.columns.len()).map(RowLayout::column);
        let label = format!("values of {}", function.name);
        let guide = projected(label, rows, columns.map(column).collect(), ties)?;
        Some(Guide { function: Some(slot), ..guide })
    }

    /// Adds to a guide's block the variable that gives its functions their arguments, if it lacks
    /// just one. The ties lead back to that one's row.
    fn add_source(self, block: &mut Block) -> Option<Vec<Tie>> {
        let sources = block.conjuncts.iter().map(Expr::slots).collect::<Slots>();
        let sources = sources - slots_of(&block.variables);
        if sources.is_empty() {
            return Some(Vec::new());
        }
        let source = self.variables().find(|it| sources == Slots::of(it.slot)).filter(|it| {
            it.event.is_none() && it.presence != Presence::Absent && it.source.function().is_none()
        })?;
        block.variables.push(source.clone());
        let tie = |position| {
            let key = Expr::Column { slot: source.slot, position };
            let affinity = block.stored_affinity(&key).unwrap_or(Affinity::Blob);
            let how = Comparison { affinity, ..Comparison::EXACT };
            Tie { inner: key.clone(), comparator: Comparator::Equal, how, outer: key }
        };
        Some(match &source.source {
            Source::Table(table) => table.locators().iter().map(|it| tie(it.position)).collect(),
            Source::Derived(_) => vec![tie(0)],
        })
    }
}

/// A guide whose rows have some outputs of a block, and then the inner sides of the ties.
fn projected(
    label: String,
    mut block: Block,
    mut outputs: Vec<Expr>,
    mut ties: Vec<Tie>,
) -> Option<Guide> {
    for tie in &mut ties {
        outputs.push(std::mem::replace(&mut tie.inner, RowLayout::read_column(outputs.len())));
    }
    block.variables.sort_by_key(|variable| variable.slot);
    block.variables.iter_mut().for_each(|variable| variable.presence = Presence::Required);
    let rows = derived(label, vec![Branch { block: Arc::new(block), outputs }])?;
    Some(Guide { rows, ties, function: None })
}

/// `None` unless the branches' rows follow from tables alone, change by change.
fn derived(label: String, mut branches: Vec<Branch>) -> Option<Arc<Derived>> {
    let mut is_plain = true;
    for Branch { block, outputs } in &mut branches {
        let own = slots_of(&block.variables);
        is_plain &= block.conjuncts.iter().chain(&*outputs).all(|it| it.slots().within(own));
        block.visit(&mut |block| {
            let mut sources = block.variables.iter().map(|variable| &variable.source);
            is_plain &= !block.has_timers_or_events()
                && !sources
                    .any(|it| it.is_recurring() || it.derived().is_some_and(|it| it.volatile));
        });
        Arc::make_mut(block).variables.iter_mut().for_each(make_lenient);
    }
    let columns = (1..=branches[0].outputs.len()).map(|number| format!("key{number}")).collect();
    let query = Query { branches, facts: None };
    let is_plain = is_plain && query.reruns().is_empty();
    let rows = Derived { label, columns, query, operator: Operator::Project, volatile: false };
    is_plain.then(|| Arc::new(rows))
}

/// A guide calls its functions for rows that the join's other tests might have kept from them.
fn make_lenient(variable: &mut Variable) {
    if variable.source.function().is_some()
        && let Source::Derived(rows) = &mut variable.source
        && let Operator::Function(function) = &mut Arc::make_mut(rows).operator
    {
        function.is_lenient = true;
    }
}
