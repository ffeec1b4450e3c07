//! Puts in the file the state that a rule's plans will ask for, so that no ordinary write pays for
//! reading a large table. That is done when the rule is compiled for a new schema, and when a table has
//! doubled. Whatever is left out here is worked out when it is first needed.

use hashbrown::HashSet;

use super::joins::join::Join;
use super::joins::plan::JoinPlan;
use super::joins::query::QueryNode;
use super::memories::lookup::Lookup;
use super::{Flow, Network, Relation, RuleNode};
use crate::catalog::guess_total_rows;
use crate::error::Result;
use crate::limits::COSTLY_EFFORT;

struct Primer<'a> {
    net: &'a Network,
    /// The ranks of the derived relations that have been primed.
    seen: HashSet<u64>,
}

impl Network {
    /// Between transitions, with the write lock held.
    pub fn prime(&self, rule: &RuleNode) -> Result<()> {
        let mut primer = Primer { net: self, seen: HashSet::new() };
        let primed = self.cx.optionally(|| {
            rule.factor_lookups().iter().try_for_each(|lookup| primer.lookup(lookup))?;
            primer.query(&rule.query, rule.plan.reads_on_events_only()).map(Flow::Continue)
        });
        self.end_transition();
        primed.map(drop)
    }
}

impl Primer<'_> {
    fn query(&mut self, query: &QueryNode, from_events: bool) -> Result<()> {
        for join in &query.joins {
            join.inline_plans().try_for_each(|plan| self.plan(join, plan))?;
            join.usual_plans(self.net, from_events).try_for_each(|plan| self.plan(join, plan))?;
            let mut alarms = join.delta_inputs.iter().filter_map(|input| input.alarm.as_ref());
            alarms.try_for_each(|alarm| self.lookup(&alarm.schedule.lookup))?;
            // Those look-ups may have left an operator's state in memory.
            for relation in join.relations() {
                if let Some(operator) = &relation.operator
                    && self.seen.insert(relation.rank)
                    && self.is_large(relation)
                {
                    operator.prime(self.net, relation)?;
                    self.query(operator.input(), false)?;
                }
            }
        }
        Ok(())
    }

    fn plan(&self, join: &Join, plan: &JoinPlan) -> Result<()> {
        for lookup in join.lasting_lookups(plan) {
            self.lookup(lookup)?;
            let mut pushed = lookup.pushdown.iter().flat_map(|it| it.plans(&lookup.alpha.relation));
            pushed.try_for_each(|(join, plan)| self.plan(join, plan))?;
        }
        Ok(())
    }

    fn lookup(&self, lookup: &Lookup) -> Result<()> {
        let Lookup { alpha, access, selector, .. } = lookup;
        if selector.constraints().next().is_some()
            && lookup.needs_own_index()
            && access.persisted(self.net, alpha)?.is_none()
            && !access.place_in_file(alpha).is_some_and(|it| it.is_given_up())
            && self.is_large(&alpha.relation)
        {
            access.persist(self.net, alpha)?;
        }
        Ok(())
    }

    /// Or of unknown size.
    fn is_large(&self, relation: &Relation) -> bool {
        let tables = relation.owner.as_ref().unwrap_or(&relation.source).tables();
        guess_total_rows(&self.net.cx.sqlite, &tables)
            .is_none_or(|rows| rows >= COSTLY_EFFORT as f64)
    }
}
