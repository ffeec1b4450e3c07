//! Finds all of a rule's matches, with one `SELECT`.

use std::collections::BTreeMap;
use std::rc::Rc;

use ariel::rusqlite::types::Value;
use ariel::rusqlite::{self};

use super::store::{Snapshot, Store, StoredRow, Uid};
use crate::program::expr::{Bindings, Dialect, Expr, conjunction};
use crate::program::rule::{Event, Rule, Variable};
use crate::program::schema::{Cell, Column, Table, Values, literal};

/// One variable's row. The absent row of a left join is all NULL.
#[derive(Clone, Debug, PartialEq)]
pub struct BoundRow {
    pub uid: Option<Uid>,
    pub place: Cell,
    pub values: Values,
    pub previous: Values,
    /// As in [`StoredRow`].
    pub spelling: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match {
    /// In the order of the rule's `variables`.
    pub rows: Vec<BoundRow>,
    /// The values of the condition's scalar subqueries.
    pub scalars: Vec<Value>,
}

/// Which rows a match is of.
pub type MatchId = Vec<Option<Uid>>;

pub type Matches = BTreeMap<MatchId, Match>;

impl Match {
    pub fn id(&self) -> MatchId {
        self.rows.iter().map(|row| row.uid).collect()
    }

    pub fn bindings(&self, rule: &Rule) -> Bindings {
        let mut bindings = Bindings::default();
        for (variable, row) in rule.variables.iter().zip(&self.rows) {
            bindings.current.insert(variable.var, row.values);
            bindings.previous.insert(variable.var, row.previous);
        }
        bindings
    }

    /// Whether the match has *changed*. Beside events, a change to a fact does not count.
    pub fn differs_from(&self, earlier: &Match, rule: &Rule) -> bool {
        let counts = |index: usize| !rule.has_facts() || rule.variables[index].is_event();
        let differs = |index: usize| {
            let now = &self.rows[index];
            let then = &earlier.rows[index];
            now.values != then.values || now.spelling != then.spelling
        };
        self.scalars != earlier.scalars || (0..self.rows.len()).any(|i| counts(i) && differs(i))
    }
}

/// What a rule's matches depend on, besides the tables as they are.
pub struct Matcher<'a, 'c> {
    pub rule: &'a Rule,
    pub store: &'a Store<'c>,
    /// For a rule with facts, the tables after each step since it was activated.
    pub history: &'a [Rc<Snapshot>],
}

impl Matcher<'_, '_> {
    /// The matches, with events measured from `baseline`.
    pub fn matches(&self, baseline: &Snapshot) -> Matches {
        let Some(sql) = self.select(baseline) else { return Matches::new() };
        let found = self.store.select(&sql, |row| self.read(row));
        let lasting = found.into_iter().filter(|found| self.held_throughout(found));
        lasting.map(|found| (found.id(), found)).collect()
    }

    /// `None` if a dynamic variable has no rows.
    fn select(&self, baseline: &Snapshot) -> Option<String> {
        let rule = self.rule;
        let unbound = Bindings::default();
        let dialect = Dialect::Sqlite(&unbound);
        let mut columns = "0".to_owned();
        let mut from = "(select 1)".to_owned();
        for variable in &rule.variables {
            let var = variable.var;
            let event = rule.event_of(variable);
            columns += &format!(", {var}.uid, {var}.place, {var}.id, {var}.k, {var}.v");
            for column in Column::ALL {
                columns += &match event {
                    Some(_) => format!(", {var}.previous_{column}"),
                    None => ", null".to_owned(),
                };
            }
            let relation = match (variable.table(), event) {
                (Some(table), Some(event)) => {
                    event_rows(table, &event, baseline, self.store.snapshot())?
                }
                (Some(table), None) => format!("{table}_rows"),
                (None, _) => format!("({})", variable.derived()?.sql(dialect)),
            };
            from += &variable.joined(&relation, dialect);
        }
        for scalar in rule.condition.iter().flat_map(Expr::outer_scalars) {
            columns += &format!(", {}", scalar.sql(dialect));
        }
        let mut condition = conjunction(&rule.condition, dialect);
        if let Some(span) = rule.within {
            let events = || rule.variables.iter().filter(|variable| variable.is_event());
            for (one, other) in events().flat_map(|one| events().map(move |other| (one, other))) {
                condition += &format!(" and {}.v - {}.v <= {span}", one.var, other.var);
            }
        }
        Some(format!("select {columns} from {from} where {condition}"))
    }

    fn read(&self, row: &rusqlite::Row<'_>) -> rusqlite::Result<Match> {
        const WIDTH: usize = 8;
        let values = |at: usize| {
            Ok::<_, rusqlite::Error>([row.get(at)?, row.get(at + 1)?, row.get(at + 2)?])
        };
        let bound_row = |(variable, at): (&Variable, usize)| {
            let uid = row.get::<_, Cell>(at)?.map(Uid);
            // A derived row's uid is not that of a stored row.
            let stored = variable.table().and(uid).and_then(|uid| self.store.snapshot().get(&uid));
            Ok(BoundRow {
                uid,
                spelling: stored.map_or(0, |stored| stored.spelling),
                place: row.get(at + 1)?,
                values: values(at + 2)?,
                previous: values(at + 5)?,
            })
        };
        let end = 1 + WIDTH * self.rule.variables.len();
        let starts = self.rule.variables.iter().zip((1..end).step_by(WIDTH));
        let rows = starts.map(bound_row).collect::<rusqlite::Result<_>>()?;
        let scalars = (end..row.as_ref().column_count()).map(|at| row.get(at));
        Ok(Match { rows, scalars: scalars.collect::<rusqlite::Result<_>>()? })
    }

    /// Whether the match's facts have satisfied the condition since its first event arrived.
    fn held_throughout(&self, found: &Match) -> bool {
        let rule = self.rule;
        if !rule.has_facts() {
            return true;
        }
        let (events, facts): (Vec<(&Variable, &BoundRow)>, Vec<_>) =
            rule.variables.iter().zip(&found.rows).partition(|(variable, _)| variable.is_event());
        let is_about_facts = |test: &&Expr| {
            test.mentions().iter().any(|var| facts.iter().any(|(fact, _)| fact.var == *var))
        };
        let stored = |then: &Snapshot, row: &BoundRow| then.get(&row.uid?).map(|row| row.values);
        let before_first_event =
            |then: &&Rc<Snapshot>| events.iter().all(|(_, row)| stored(then, row).is_none());
        self.history.iter().skip_while(before_first_event).all(|then| {
            if facts.iter().all(|(_, row)| stored(then, row) == Some(row.values)) {
                return true;
            }
            let mut bindings = found.bindings(rule);
            for (fact, row) in &facts {
                let Some(values) = stored(then, row) else { return false };
                bindings.current.insert(fact.var, values);
            }
            let tests = rule.condition.iter().filter(is_about_facts);
            let tests = conjunction(tests, Dialect::Sqlite(&bindings));
            self.store.evaluate(&format!("({tests}) is true"))
        })
    }
}

/// A subquery of the rows whose net change since `baseline` is `event`; `None` if there are none.
fn event_rows(table: Table, event: &Event, baseline: &Snapshot, now: &Snapshot) -> Option<String> {
    let mut selects = Vec::new();
    let rows = if *event == Event::Delete { baseline } else { now };
    for (uid, row) in rows.iter().filter(|(_, row)| row.table == table) {
        let previous = match (event, baseline.get(uid), now.get(uid)) {
            (Event::Append, None, _) | (Event::Delete, _, None) => [None; 3],
            (Event::Replace(columns), Some(old), _) if differs(old, row, columns) => old.values,
            _ => continue,
        };
        let ([id, k, v], [old_id, old_k, old_v]) = (row.values.map(literal), previous.map(literal));
        selects.push(format!(
            "select {} as uid, {} as place, {id} as id, {k} as k, {v} as v, \
             {old_id} as previous_id, {old_k} as previous_k, {old_v} as previous_v",
            uid.0, row.place
        ));
    }
    (!selects.is_empty()).then(|| format!("({})", selects.join(" union all ")))
}

pub fn differs(old: &StoredRow, new: &StoredRow, columns: &[Column]) -> bool {
    if columns.is_empty() {
        return old.values != new.values || old.spelling != new.spelling;
    }
    columns.iter().any(|&column| old.values[column as usize] != new.values[column as usize])
}
