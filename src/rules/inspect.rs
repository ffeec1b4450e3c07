//! Looking at rules without changing anything. Each look builds a network of its own, so it sees
//! the rows as they are and disturbs no cache.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::Rules;
use super::define::parse_stored;
use super::rulebook::{Entry, Status, Suspended};
use crate::catalog::{Backlog, StoredRule, Waiting};
use crate::compile::{Compiled, Purpose, compile_probes};
use crate::error::{ErrorKind, Result};
use crate::external::ChangeLog;
use crate::network::{Feed, Network, RuleNode};
use crate::report::{NetworkNode, RuleInfo, RuleState};
use crate::syntax::ast::{Expr, Name, RuleForm, Subject};
use crate::time::seconds;
use crate::value::{DatumRef, Row};

fn text_row<const N: usize>(texts: [&str; N]) -> Row {
    Row::of(texts.map(DatumRef::str))
}

fn info(entry: &Entry) -> RuleInfo {
    let counts = entry.counts();
    RuleInfo {
        name: entry.stored.name.clone(),
        ruleset: entry.ruleset().to_owned(),
        priority: entry.heading.priority,
        form: entry.heading.form,
        state: match &entry.status {
            Status::Inactive => RuleState::Inactive,
            Status::Active(_) => RuleState::Active,
            Status::Suspended(suspension) if suspension.kind == Suspended::Asleep => {
                RuleState::Asleep
            }
            Status::Suspended(_) => RuleState::Broken,
        },
        text: entry.stored.definition.clone(),
        maintains: (entry.nodes().iter())
            .find_map(|node| Some(node.plan.maintains()?.table.name.clone())),
        firings: counts.firings,
        matches: counts.matches,
        time: Duration::from_nanos(counts.nanoseconds),
        rows_read: counts.rows_read,
        rows_written: counts.rows_written,
    }
}

impl Rules {
    /// The stored rules, in the order in which they were defined.
    pub fn list(&self) -> Vec<RuleInfo> {
        self.book.borrow().entries.values().map(info).collect()
    }

    /// `None` if there is no such rule.
    pub fn state(&self, rule: &str) -> Option<RuleState> {
        self.book.borrow().named(rule).map(|entry| info(entry).state)
    }

    /// The network of one rule, or of all the active ones.
    pub fn network(&self, rule: Option<&str>) -> Result<Vec<NetworkNode>> {
        let rules = match rule {
            Some(name) => vec![
                self.stored(&Name::new(name, Default::default()))
                    .map_err(crate::Error::unplaced)?,
            ],
            None => self.active_rules(|_| true),
        };
        let network = self.snapshot();
        let mut nodes = Vec::new();
        for rule in &rules {
            nodes.extend(self.nodes_in(&network, rule, Purpose::Load)?);
        }
        Ok(crate::inspect::graph(&network, &nodes))
    }

    pub(super) fn snapshot(&self) -> Network {
        Network::new(Rc::clone(&self.engine.cx), Feed::Snapshot)
    }

    fn stored(&self, name: &Name) -> Result<StoredRule> {
        let stored = self.book.borrow().named(&name.text).map(|entry| entry.stored.clone());
        stored.ok_or_else(|| self.unknown(Subject::Rule, name))
    }

    /// Gives no part if there is no such rule.
    pub fn compile_named(&self, name: &str, purpose: Purpose) -> Result<Vec<Compiled>> {
        let stored = self.book.borrow().named(name).map(|entry| entry.stored.clone());
        let parts = stored.map_or(Ok(Vec::new()), |rule| self.compile_stored(&rule, purpose));
        parts.map_err(|error| error.in_rule(name))
    }

    fn active_rules(&self, wanted: impl Fn(&RuleNode) -> bool) -> Vec<StoredRule> {
        let rulebook = self.book.borrow();
        let entries =
            rulebook.entries.values().filter(|entry| entry.nodes().iter().any(|node| wanted(node)));
        entries.map(|entry| entry.stored.clone()).collect()
    }

    fn nodes_in(
        &self,
        network: &Network,
        rule: &StoredRule,
        purpose: Purpose,
    ) -> Result<Vec<Rc<RuleNode>>> {
        let parts =
            self.compile_stored(rule, purpose).map_err(|error| error.in_rule(&rule.name))?;
        Ok(parts.into_iter().map(|part| RuleNode::new(network, part.rule, rule.id)).collect())
    }

    pub fn explain(&self, name: &Name) -> Result<Vec<Row>> {
        let network = self.snapshot();
        let stored = self.stored(name)?;
        let nodes = self.nodes_in(&network, &stored, Purpose::Explain)?;
        let RuleInfo { state, ruleset, priority, form, .. } =
            info(&self.book.borrow().entries[&stored.id]);
        let plan = &nodes[0].plan;
        let kind = match form {
            RuleForm::Production if plan.is_dynamic() => {
                format!("dynamic rule in {ruleset}, priority {priority}")
            }
            RuleForm::Production => format!("pattern rule in {ruleset}, priority {priority}"),
            RuleForm::Row => format!("row rule in {ruleset}"),
            RuleForm::Statement => format!("statement rule in {ruleset}"),
            RuleForm::Assertion | RuleForm::MaterializedView => form.noun().to_owned(),
        };
        let timing = if plan.deferred { ", deferred" } else { "" };
        let validity = if plan.not_valid { ", not valid" } else { "" };
        let mut rows =
            vec![text_row(["rule", &stored.name, &format!("{state} {kind}{timing}{validity}")])];
        for node in &nodes {
            for line in crate::inspect::explain(&network, node) {
                rows.push(text_row([line.part, &line.subject, &line.detail]));
            }
            for table in node.plan.watched() {
                if let Some(after) = table.event.as_ref().and_then(|event| event.expire_after) {
                    let detail = format!(
                        "rows are deleted {} seconds after no rule needs them",
                        seconds(after).view()
                    );
                    rows.push(text_row(["expiry", &table.name, &detail]));
                }
            }
        }
        Ok(rows)
    }

    pub fn why(&self, name: &Name, pick: Option<&Expr>) -> Result<Vec<Row>> {
        let stored = self.stored(name)?;
        let mut answers = Vec::new();
        for probe in
            compile_probes(&self.engine.schema, &parse_stored(&stored)?, &stored.definition, pick)?
        {
            answers.extend(
                crate::inspect::why(&self.snapshot(), &probe)
                    .map_err(|error| error.in_rule(&stored.name))?,
            );
        }
        let note = if stored.active { "" } else { " (the rule is not active)" };
        let mut rows: Vec<_> = answers
            .iter()
            .map(|answer| text_row([&answer.rows, &format!("{}{note}", answer.verdict)]))
            .collect();
        if rows.is_empty() {
            rows.push(text_row(["", "no rows are picked"]));
        }
        Ok(rows)
    }

    pub fn check_rules(&self) -> Result<Vec<Row>> {
        for entry in self.book.borrow().entries.values() {
            if let Some(suspension) = entry.suspension() {
                self.warn(&entry.stored.name, format!("not checked: {}", suspension.why.message));
            }
        }
        let is_tested =
            |rule: &RuleNode| rule.plan.is_standing_check() || rule.plan.maintains().is_some();
        let network = self.snapshot();
        let mut waiting = BTreeMap::new();
        if self.engine.retry_at.get().is_some() {
            for Backlog { rule, count, error } in Waiting(&self.engine.sqlite).backlogs()? {
                let why = error.map_or_else(String::new, |error| format!(": {error}"));
                self.warn(&rule, format!("it has work waiting, which \"tick\" tries again{why}"));
                waiting.insert(rule, count);
            }
        }
        let mut rows = Vec::new();
        for stored in self.active_rules(|rule| is_tested(rule) || rule.plan.is_check()) {
            let mut count = 0;
            let mut nodes = Vec::new();
            if self.active(&stored.name).iter().any(|node| is_tested(node)) {
                nodes = self.nodes_in(&network, &stored, Purpose::Load)?;
            } else {
                count = ChangeLog(&self.engine.sqlite).violations(&stored.name)?;
            }
            for rule in nodes {
                count += match rule.count_matches(&network) {
                    // Two of its rows have one key.
                    Err(error)
                        if rule.plan.maintains().is_some()
                            && matches!(error.kind(), ErrorKind::Value(_)) =>
                    {
                        1
                    }
                    count => count.map_err(|error| error.in_rule(&stored.name))?,
                };
            }
            network.end_transition();
            count = count.max(waiting.remove(&stored.name).unwrap_or(0));
            rows.extend(
                (count > 0).then(|| {
                    Row::of([DatumRef::str(&stored.name), DatumRef::Integer(count as i64)])
                }),
            );
        }
        let waiting = waiting
            .iter()
            .map(|(rule, count)| Row::of([DatumRef::str(rule), DatumRef::Integer(*count as i64)]));
        Ok(rows.into_iter().chain(waiting).collect())
    }
}
