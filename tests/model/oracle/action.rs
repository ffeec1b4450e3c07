//! Runs a rule's action, by spelling out each match's values in plain SQL.

use std::collections::BTreeSet;

use super::matches::{Match, Matches};
use super::store::{Store, Uid, Violation};
use super::{Oracle, Stop, require};
use crate::coverage::Feature;
use crate::outcome::Verdict;
use crate::program::command::{Change, Command, Write};
use crate::program::expr::{Bindings, Dialect, conjunction};
use crate::program::form::Form;
use crate::program::rule::Rule;
use crate::program::schema::{Column, Key, Table, Values, literal};

impl Oracle<'_> {
    pub(super) fn act(&mut self, rule: &Rule, matches: &[Match]) -> Result<(), Stop> {
        for command in &rule.action {
            let is_of_rule = |var| rule.variables.iter().any(|variable| variable.var == var);
            let shares = command.mentions().into_iter().any(is_of_rule);
            let acted_on = if shares { matches } else { &matches[..1] };
            let bindings: Vec<Bindings> = acted_on.iter().map(|one| one.bindings(rule)).collect();
            let dialects = bindings.iter().map(Dialect::Sqlite);
            match command {
                Command::Write(write) => {
                    let key = self.schema.shape(write.target.table).key;
                    self.coverage
                        .count_if(Feature::CollatedTarget, write.shared && key == Key::Collated);
                    // One `delete` for many matches may take their rows in any order.
                    let is_heard = self
                        .any_rule(|rule| rule.is_row_rule() && rule.watches(write.target.table));
                    require(
                        !is_heard || acted_on.len() == 1 || !matches!(write.change, Change::Delete),
                    )?;
                    for sql in statements(write, rule, acted_on) {
                        self.store.write(&sql).map_err(|Violation| Stop::failure_of(rule))?;
                        self.require_tractable_rows()?;
                    }
                }
                Command::Log(report) => {
                    for dialect in dialects {
                        self.log(&report.sql(dialect));
                    }
                }
                Command::CountMatches => self.log(&matches.len().to_string()),
                Command::Notify(report) => {
                    let lines = dialects.map(|dialect| self.store.evaluate(&report.sql(dialect)));
                    self.state.outbox.extend(lines.collect::<Vec<String>>());
                }
                Command::Call(_) => {}
                Command::Halt => self.halted = true,
                Command::Abort(report) => {
                    let message = match rule.form {
                        Form::Assertion => None,
                        _ => self.store.evaluate(&report.sql(Dialect::Sqlite(&bindings[0]))),
                    };
                    let rule = rule.name.to_string();
                    let matches = matches.len();
                    return Err(Stop::Error(Verdict::Aborted { rule, message, matches }));
                }
                Command::Maintain(..) => unreachable!("a maintain rule has no pending matches"),
            }
        }
        Ok(())
    }

    pub(super) fn log(&mut self, line: &str) {
        self.coverage.count_if(Feature::VirtualTarget, self.schema.virtual_log);
        self.store.run(&format!("insert into log values ({line})"));
    }

    /// Makes a maintained table hold exactly `wanted`. The language leaves the order of the writes
    /// open. Ariel's is taken, so that row rules can still be compared: deletes, updates, inserts.
    pub(super) fn maintain(&mut self, table: Table, wanted: &[Values]) -> Result<(), Violation> {
        let wanted: BTreeSet<_> = wanted.iter().copied().collect();
        let keyed = self.schema.shape(table).key.is_id();
        let key = |row: &Values| row[Column::Id as usize];
        let keys: BTreeSet<_> = wanted.iter().map(key).collect();
        if keyed && keys.len() < wanted.len() {
            return Err(Violation);
        }
        let present = BTreeSet::from_iter(rows_of(&self.store, table));
        for row in present.difference(&wanted).filter(|row| !keyed || !keys.contains(&key(row))) {
            self.store.write(&format!("delete from {table} where (id, k, v) is {}", tuple(row)))?;
        }
        let mut missing = Vec::from_iter(wanted.difference(&present));
        let is_update = |row: &Values| keyed && present.iter().any(|held| key(held) == key(row));
        missing.sort_by_key(|row| !is_update(row));
        for row in missing {
            let (values, id) = (tuple(row), literal(key(row)));
            self.store.write(&match is_update(row) {
                true => format!("update {table} set (id, k, v) = {values} where id = {id}"),
                false => format!("insert into {table} (id, k, v) values {values}"),
            })?;
        }
        Ok(())
    }

    /// Makes a materialized view hold exactly `wanted`. A group of `Digest` changes in place.
    pub(super) fn refresh_view(&mut self, view: Table, wanted: &[Values]) -> Result<(), Stop> {
        let present = rows_of(&self.store, view);
        let insert = |row| format!("insert into {view} (id, k, v) values {}", tuple(row));
        let mut statements = Vec::new();
        if view == Table::Digest {
            let has_group = |rows: &[Values], row: &Values| rows.iter().any(|own| own[0] == row[0]);
            let group = |row: &Values| format!("where id is {}", literal(row[0]));
            for row in present.iter().filter(|row| !has_group(wanted, row)) {
                statements.push(format!("delete from {view} {}", group(row)));
            }
            for row in wanted.iter().filter(|row| !present.contains(row)) {
                let update =
                    format!("update {view} set (id, k, v) = {} {}", tuple(row), group(row));
                statements.push(if has_group(&present, row) { update } else { insert(row) });
            }
            // The language does not say in which order the rows change.
            let is_heard = self.any_rule(|rule| rule.is_row_rule() && rule.watches(view));
            require(statements.len() <= 1 || !is_heard)?;
        } else {
            self.coverage
                .count_if(Feature::Duplicates, wanted.windows(2).any(|two| two[0] == two[1]));
            statements.push(format!("delete from {view}"));
            statements.extend(wanted.iter().map(insert));
        }
        self.store.run(&statements.join("; "));
        self.store.refresh();
        Ok(())
    }
}

fn tuple(row: &Values) -> String {
    format!("({})", row.map(literal).join(", "))
}

/// Sorted.
fn rows_of(store: &Store<'_>, table: Table) -> Vec<Values> {
    let rows = store.snapshot().values().filter(|row| row.table == table);
    let mut rows: Vec<_> = rows.map(|row| row.values).collect();
    rows.sort();
    rows
}

/// The rows that a maintain rule's table should hold, if it holds others.
pub fn overdue_rows(rule: &Rule, matches: &Matches, store: &Store<'_>) -> Option<Vec<Values>> {
    let [Command::Maintain(table, row)] = rule.action.as_slice() else { return None };
    let values = |found: &Match| {
        let bindings = found.bindings(rule);
        row.each_ref().map(|value| store.evaluate(&value.sql(Dialect::Sqlite(&bindings))))
    };
    let mut wanted: Vec<_> = matches.values().map(values).collect();
    wanted.sort();
    if rule.form != Form::View {
        wanted.dedup();
    }
    (wanted != rows_of(store, *table)).then_some(wanted)
}

/// The SQL for one command. `append` and `delete` are one statement; the rest, one for each match.
fn statements(write: &Write, rule: &Rule, matches: &[Match]) -> Vec<String> {
    let var = write.target.var;
    let table = write.target.table;
    let target = rule.variables.iter().position(|variable| variable.var == var);
    let reach = |found: &Match| match target {
        Some(index) if write.shared => {
            format!("uid = {}", literal(found.rows[index].uid.map(|Uid(uid)| uid)))
        }
        _ => "1".to_owned(),
    };
    let mut bindings: Vec<Bindings> = matches.iter().map(|found| found.bindings(rule)).collect();
    if matches!(write.change, Change::Update(..)) {
        // The target of a replace reads the live row.
        for bindings in &mut bindings {
            bindings.current.remove(&var);
        }
    }
    let dialects: Vec<Dialect<'_>> = bindings.iter().map(Dialect::Sqlite).collect();
    let each = matches.iter().zip(dialects.iter().copied());
    let filter =
        |found, dialect| format!("{} and {}", reach(found), conjunction(&write.filter, dialect));
    match &write.change {
        Change::Insert(_) => vec![write.insert_for_all(&dialects)],
        Change::Upsert(_) | Change::Copy { .. } => {
            each.map(|(_, dialect)| write.sql(dialect)).collect()
        }
        Change::Update(column, value) => each
            .map(|(found, dialect)| {
                let conflict = write.conflict();
                let value = value.sql(dialect);
                let filter = filter(found, dialect);
                format!("update{conflict} {table} as {var} set {column} = {value} where {filter}")
            })
            .collect(),
        Change::Delete => {
            let filters: Vec<String> =
                each.map(|(found, dialect)| filter(found, dialect)).collect();
            vec![format!("delete from {table} as {var} where {}", filters.join(" or "))]
        }
    }
}
