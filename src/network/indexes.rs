//! The SQLite indexes that a rule's plans would use, and that its tables lack.

use hashbrown::HashSet;

use super::joins::first_row::FirstRows;
use super::joins::join::{DeltaInput, Join};
use super::joins::plan::{JoinPlan, JoinStep};
use super::joins::query::QueryNode;
use super::memories::fit::wanted_index;
use super::memories::lookup::Lookup;
use super::operators::KeyedReading;
use super::{Network, RuleNode};
use crate::catalog::{IndexColumn, WantedIndex};
use crate::expr::Slot;
use crate::plan::{Subquery, SubqueryForm};

struct Search<'a> {
    net: &'a Network,
    wanted: Vec<WantedIndex>,
    /// The ranks of the derived relations that have been searched.
    seen: HashSet<u64>,
}

impl RuleNode {
    /// Whether or not we have made them. The longer come first, as they may serve for the shorter.
    pub fn wanted_indexes(&self, net: &Network) -> &[WantedIndex] {
        self.wanted_indexes.get_or_init(|| {
            let mut search = Search { net, wanted: Vec::new(), seen: HashSet::new() };
            // A connection that is alone may as well store the rows.
            if net.cx.is_shared {
                search.query(&self.query, self.plan.reads_on_events_only());
            }
            search
                .wanted
                .extend(self.plan.maintains().and_then(|maintain| maintain.wanted_index()));
            search.wanted.sort_by_key(|index| std::cmp::Reverse(index.width()));
            search.wanted.into()
        })
    }
}

impl Join {
    /// The readings of its correlated subqueries that can stop at their first rows.
    fn first_rows(&self) -> impl Iterator<Item = FirstRows<'_>> {
        Slot::each(&self.nodes).flat_map(move |(slot, node)| {
            let aggregates = match node.subquery().map(|subquery| &subquery.form) {
                Some(SubqueryForm::Correlated { aggregates, .. }) => aggregates.first(),
                _ => None,
            };
            let branches = node.subquery().map_or(&[][..], Subquery::branches);
            let readings = self.subquery_plans(slot).iter().zip(branches);
            readings.filter_map(move |(plan, branch)| FirstRows::of(plan, branch, aggregates?))
        })
    }

    /// Those of a plan that are not among a rule's events.
    pub(super) fn lasting_lookups<'a>(
        &self,
        plan: &'a JoinPlan,
    ) -> impl Iterator<Item = &'a Lookup> {
        let steps = plan.steps.iter().filter(|step| !self.nodes[step.slot].is_dynamic());
        steps.flat_map(JoinStep::lookups)
    }

    /// Those that follow its tokens. A rule that starts `from_events` seldom follows other tokens.
    pub(super) fn usual_plans(
        &self,
        net: &Network,
        from_events: bool,
    ) -> impl Iterator<Item = &JoinPlan> {
        let is_usual = move |input: &&DeltaInput| {
            self.delta_inputs.len() > 1 && (!from_events || self.nodes[input.slot].is_dynamic())
        };
        self.delta_inputs.iter().filter(is_usual).flat_map(|input| self.plans_of(net, input))
    }
}

impl Search<'_> {
    fn query(&mut self, query: &QueryNode, from_events: bool) {
        for join in &query.joins {
            join.usual_plans(self.net, from_events).for_each(|plan| self.plan(join, plan));
            join.inline_plans().for_each(|plan| self.plan(join, plan));
            self.wanted.extend(join.first_rows().filter_map(|rows| rows.wanted_index()));
            for relation in join.relations() {
                if let Some(operator) = &relation.operator
                    && self.seen.insert(relation.rank)
                {
                    self.query(operator.input(), false);
                    if let Some(reading) = operator.keyed_reading() {
                        operator.input().joins.iter().for_each(|join| self.keyed(join, &reading));
                    }
                }
            }
        }
    }

    fn plan(&mut self, join: &Join, plan: &JoinPlan) {
        for lookup in join.lasting_lookups(plan) {
            self.wanted.extend(lookup.wanted.clone());
            let pushed = lookup.pushdown.iter().flat_map(|it| it.plans(&lookup.alpha.relation));
            pushed.for_each(|(join, plan)| self.plan(join, plan));
        }
    }

    fn keyed(&mut self, join: &Join, KeyedReading { keys, orders }: &KeyedReading<'_>) {
        self.plan(join, join.keyed_plan(keys));
        for order in orders.iter().filter(|order| order.sorting.collation.has_keys()) {
            let Some(ordered) = join.ordered_plan(keys, order.output) else { continue };
            let Lookup { alpha, selector, .. } = &ordered.step().lookup;
            let collation = order.sorting.collation.name().to_owned();
            let then = IndexColumn { position: ordered.position, collation };
            let table = alpha.relation.source.table();
            self.wanted.extend(table.and_then(|table| wanted_index(table, selector, Some(then))));
            self.plan(join, ordered.plan);
        }
    }
}
