//! The row rules of one table, indexed by their tests of `new` and `old` against constants.

use std::cell::{Cell, OnceCell, RefCell};
use std::cmp::Reverse;
use std::rc::Rc;
use std::sync::Arc;

use super::Dispatch;
use crate::catalog::Table;
use crate::error::Result;
use crate::expr::{Expr, RowEnv};
use crate::network::selection::{Offer, SelectionIndex};
use crate::network::{Feed, Network, Relation, RuleNode};
use crate::plan::{ComputedKey, RowSpec, Source, watched_fields};
use crate::report::TraceEvent;
use crate::syntax::ast::EventKind;
use crate::transition::Sequenced;
use crate::value::{Fields, Row};

pub struct RowRules {
    pub relation: Rc<Relation>,
    pub table: Arc<Table>,
    /// As its first rule has them.
    pub(super) computed_keys: OnceCell<Vec<ComputedKey>>,
    /// By the kind of event, and then by the slot of the row that is indexed.
    indexes: RefCell<[[SelectionIndex<RuleNode>; 2]; 3]>,
    /// An update matters to no rule unless it changes one of these.
    waking: Cell<Fields>,
    _sequenced: Option<Sequenced>,
}

impl Network {
    /// The one audience for a table. Holding it keeps the table's changes coming to the queue.
    pub(in crate::network) fn row_rules(&self, table: &Arc<Table>) -> Rc<RowRules> {
        let relation = self.relation(&Source::Table(Arc::clone(table)));
        if let Some(row_rules) = relation.row_rules.borrow().upgrade() {
            return row_rules;
        }
        let row_rules = Rc::new(RowRules {
            relation,
            table: Arc::clone(table),
            computed_keys: OnceCell::new(),
            indexes: RefCell::default(),
            waking: Cell::new(Fields::NONE),
            // The log has an order of its own.
            _sequenced: (self.feed == Feed::Immediate)
                .then(|| Sequenced::new(self.cx.capture.watch(table))),
        });
        row_rules.relation.row_rules.replace(Rc::downgrade(&row_rules));
        row_rules
    }
}

impl RowRules {
    pub fn add(&self, net: &Network, rule: &Rc<RuleNode>, spec: &RowSpec) {
        self.computed_keys.get_or_init(|| spec.computed_keys.clone());
        let variable = rule.plan.indexed_row();
        let block = &rule.plan.query.branches[0].block;
        let tests: usize = block.variables.iter().map(|variable| variable.selection.len()).sum();
        let is_all = block.conjuncts.is_empty() && tests == variable.selection.len();
        if spec.events.contains(&EventKind::Replace) {
            self.waking.update(|waking| waking | watched_fields(&spec.columns));
        }
        for event in &spec.events {
            let exact = self.indexes.borrow_mut()[*event as usize][variable.slot.index()].insert(
                rule,
                &variable.selection,
                &net.cx.sqlite,
            );
            rule.indexed_exactly.set(exact && is_all);
        }
    }

    /// Whether the plans show at once that a change is no rule's event.
    #[inline]
    pub(in crate::network) fn ignores(&self, dispatch: &Dispatch) -> bool {
        let [new, old] = &dispatch.rows;
        match dispatch.event() {
            EventKind::Replace => !old.differs_in(new, self.waking.get()),
            event => self.indexes.borrow()[event as usize].iter().all(SelectionIndex::is_empty),
        }
    }

    /// Fills `rules` with those whose event a change is, and which it may wake, the last to be defined first.
    pub(in crate::network) fn offer(
        &self,
        net: &Network,
        dispatch: &mut Dispatch,
        rules: &mut Vec<Rc<RuleNode>>,
    ) -> Result<()> {
        let event = dispatch.event();
        let Dispatch { rows, selected_by, .. } = dispatch;
        for (index, row) in self.indexes.borrow_mut()[event as usize].iter_mut().zip(&*rows) {
            index.offer(row, &net.cx, |Offer { member: rule, is_borderline }| {
                if !is_borderline && rule.indexed_exactly.get() {
                    selected_by.push(rule.id);
                }
                rules.push(rule);
            });
        }
        net.cx.work.borrow_mut().selections_tested += rules.len() as u64;
        let mut outcome = Ok(());
        rules.retain(|rule| {
            let is_its_event = || match event {
                EventKind::Replace => self.shows_change(net, rule, rows),
                EventKind::Append | EventKind::Delete => Ok(true),
            };
            !rule.shadowed.get()
                && outcome.is_ok()
                && is_its_event().unwrap_or_else(|error| {
                    outcome = Err(error.in_rule(&rule.plan.name));
                    false
                })
        });
        if rules.len() > 1 {
            rules.sort_unstable_by_key(|rule| Reverse(rule.id));
        }
        selected_by.sort_unstable();
        outcome
    }

    /// Whether an update has changed what a rule watches.
    #[inline]
    fn shows_change(&self, net: &Network, rule: &RuleNode, [new, old]: &[Row; 2]) -> Result<bool> {
        let Some(spec) = &rule.plan.row else { return Ok(false) };
        match spec.columns.is_empty() {
            true => Ok(spec.reads_rowid || self.relation.source.differs(old, new)),
            false => Expr::any_differs(&spec.columns, old, new, &net.cx.sqlite),
        }
    }
}

impl RuleNode {
    /// Traces that a change which descends from its own firing was kept from a row rule.
    pub fn trace_suppressed(&self, net: &Network, rows: &[Row]) {
        net.cx.trace(|| TraceEvent::MatchSuppressed {
            rule: self.plan.name.to_string(),
            rows: self.show(rows),
        });
    }

    /// Whether a row rule's event passes the part of its `when` that we evaluate.
    pub fn hears(&self, net: &Network, dispatch: &Dispatch) -> Result<bool> {
        let sqlite = &net.cx.sqlite;
        // Among many rules, each read of the plan is likely to miss the cache.
        if dispatch.selected_by.binary_search(&self.id).is_ok() {
            return Ok(true);
        }
        let block = &self.plan.query.branches[0].block;
        for (variable, row) in block.variables.iter().zip(&dispatch.rows) {
            if !Expr::all_hold(&variable.selection, &mut RowEnv::one(sqlite, row))? {
                return Ok(false);
            }
        }
        Expr::all_hold(&block.conjuncts, &mut RowEnv(sqlite, &dispatch.rows))
    }
}
