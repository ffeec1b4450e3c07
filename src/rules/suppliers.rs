//! What maintained tables follow from, and whether they are up to date.

use std::rc::Rc;
use std::sync::Arc;

use super::Rules;
use crate::catalog::Table;
use crate::catalog::Waiting;
use crate::compile::Purpose;
use crate::error::Result;
use crate::network::RuleNode;

impl Rules {
    /// The rules that maintain some of these tables.
    pub fn suppliers(&self, tables: &[String]) -> Vec<Rc<RuleNode>> {
        let book = self.book.borrow();
        let maintainer = |table: &String| book.maintainer(self.engine.schema.id(table)).cloned();
        tables.iter().filter_map(maintainer).collect()
    }

    /// Those, and the rules that maintain what they read, at any depth.
    pub fn upstream(&self, tables: &[String]) -> Vec<Rc<RuleNode>> {
        let book = self.book.borrow();
        let mut rules = self.suppliers(tables);
        let mut visited = 0;
        while let Some(rule) = rules.get(visited).cloned() {
            visited += 1;
            for supplier in rule.plan.watched().iter().filter_map(|it| book.maintainer(it.id)) {
                if !rules.iter().any(|known| known.id == supplier.id) {
                    rules.push(Rc::clone(supplier));
                }
            }
        }
        rules
    }

    /// The tables that these follow from, at any depth.
    pub fn sources(&self, tables: &[String]) -> Vec<Arc<Table>> {
        let rules = self.upstream(tables);
        rules.iter().flat_map(|rule| rule.plan.watched()).cloned().collect()
    }

    /// Whether the passing of time can change one of these tables.
    pub fn follow_the_clock(&self, tables: &[String]) -> bool {
        self.upstream(tables).iter().any(|rule| rule.plan.is_timed())
    }

    /// Why one of these tables, or of those that they follow from, has yet to be brought up to date.
    pub fn refresh_failure(&self, tables: &[String]) -> Result<Option<String>> {
        for rule in self.upstream(tables).iter().filter(|_| self.engine.retry_at.get().is_some()) {
            if let Some(failure) = Waiting(&self.engine.sqlite).refresh_failure(&rule.plan.name)? {
                return Ok(Some(failure));
            }
        }
        Ok(None)
    }

    /// The first of these tables, or of those that they follow from, that differs from its query.
    pub fn stale_view(&self, tables: &[String]) -> Result<Option<String>> {
        for rule in self.upstream(tables) {
            let network = self.snapshot();
            for part in self.compile_named(&rule.plan.name, Purpose::Load)? {
                let node = RuleNode::new(&network, part.rule, rule.id);
                if node.count_matches(&network).map_err(|it| it.in_rule(&rule.plan.name))? > 0 {
                    return Ok(node.plan.maintains().map(|maintain| maintain.table.name.clone()));
                }
            }
        }
        Ok(None)
    }
}
