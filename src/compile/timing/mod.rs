//! Finds where a row rule's text depends on running, as a trigger does, between a statement's rows.
//!
//! A trigger finds its table with only the earlier rows changed, and what it writes there reaches the
//! later rows before the statement does. A rule finds all the rows changed. So any use of other rows
//! of that table counts, but for these, which end alike both ways:
//!
//! | Use | As in |
//! |---|---|
//! | a read of only what the body itself puts in each row | `set n = (select max(n) + 1 from t) where id = new.id` |
//! | a read of a group, whose result each firing overwrites | `update shop set n = (select count(*) from t where shop = new.shop) where id = new.shop` |
//! | a test of a group that stays true once it is true | `when exists (select * from t where a = new.a and id != new.id)`, to refuse an insert |
//! | a write to rows that a key names | `update t set kids = kids + 1 where id = new.parent` |
//! | a write to the changed row's children | `delete from t where parent = old.id` |
//! | a write to a whole group, which each firing overwrites | `update t set seen = new.at where shop = new.shop` |
//!
//! It follows views, but not the triggers and foreign keys that a write sets off.

mod scan;
mod trend;

use crate::catalog::{Table, TableKind};
use crate::compile::environment::Environment;
use crate::error::Result;
use crate::report::TIMING_MATTERS;
use crate::syntax::ast::{
    Assignment, CommandKind, Conflict, Core, EventKind, Expr, ExprKind, Item, Modify, Name, Range,
    RowRule, Select, Source,
};
use crate::syntax::{Nested, names_in};
use scan::{Positions, Scan, as_column, changed_positions, columns_in, is_changed, position};
use trend::{Trend, contains, trend, trend_of_rows};

struct Analysis<'a> {
    env: &'a Environment<'a>,
    table: &'a Table,
    rule: &'a RowRule,
}

/// The warning for a rule on `table`, if it needs one. A deferred rule says itself when it runs.
pub fn warning(env: &Environment<'_>, table: &Table, rule: &RowRule) -> Result<Option<String>> {
    if rule.deferred {
        return Ok(None);
    }
    let analysis = Analysis { env, table, rule };
    let name = &table.name;
    let cause = if let Some(state) = analysis.statement_state() {
        format!("it reads {state}")
    } else if analysis.commands().any(|command| analysis.is_timed_write(command)) {
        format!("it writes to other rows of {name}")
    } else if analysis.could_be_trigger() && analysis.has_timed_read()? {
        format!("it reads other rows of {name}")
    } else {
        return Ok(None);
    };
    Ok(Some(cause + TIMING_MATTERS))
}

fn table_of(range: &Range) -> Option<&Name> {
    if let Source::Table(table) = &range.source { Some(&table.name) } else { None }
}

fn written_table(command: &CommandKind) -> Option<&Name> {
    match command {
        CommandKind::Insert(insert) => Some(&insert.table.name),
        CommandKind::Append(append) => Some(&append.table.name),
        CommandKind::Modify(modify) => Some(&modify.target.name),
        _ => None,
    }
}

fn calls(part: Nested<'_>, function: &str) -> bool {
    let mut exprs = part.descendants().filter_map(Nested::as_expr);
    exprs.any(|expr| matches!(&expr.kind, ExprKind::Call(call) if call.name.is(function)))
}

/// Whether a column's new value follows from its former one, as in `n = n + 1`.
fn accumulates(assignment: &Assignment) -> bool {
    assignment.value.any(&mut |part| {
        part.as_expr().and_then(as_column).is_some_and(|column| {
            let is_excluded = column.variable.as_ref().is_some_and(|row| row.is("excluded"));
            !is_changed(column)
                && !is_excluded
                && assignment.columns.iter().any(|assigned| assigned.is(&column.name.text))
        })
    })
}

/// Whether its first run may shut later ones out, as in `set n = … where n is null`.
fn tests_what_it_sets(modify: &Modify) -> bool {
    let assigned = || modify.assignments().iter().flat_map(|assignment| &assignment.columns);
    let mut is_assigned = |part: Nested<'_>| {
        let column = part.as_expr().and_then(as_column).filter(|column| !is_changed(column));
        column.is_some_and(|column| assigned().any(|name| name.is(&column.name.text)))
    };
    modify.filter.as_ref().is_some_and(|filter| filter.any(&mut is_assigned))
}

impl<'a> Analysis<'a> {
    fn commands(&self) -> impl Iterator<Item = &'a CommandKind> + use<'a> {
        self.rule.body.iter().map(|command| &command.kind)
    }

    fn condition(&self) -> impl Iterator<Item = Nested<'a>> + use<'a> {
        self.rule.condition.iter().map(Nested::Expr)
    }

    fn parts(&self) -> impl Iterator<Item = Nested<'a>> + use<'a> {
        self.condition().chain(self.commands().flat_map(CommandKind::parts))
    }

    fn selects(&self) -> impl Iterator<Item = &'a Select> + use<'a> {
        self.parts().flat_map(Nested::descendants).filter_map(Nested::as_select)
    }

    fn modifications(&self) -> impl Iterator<Item = &'a Modify> + use<'a> {
        self.commands().filter_map(|command| match command {
            CommandKind::Modify(modify) => Some(&**modify),
            _ => None,
        })
    }

    /// Whether a `from` of the rule names this table.
    fn reads(&self, table: &str) -> bool {
        let cores = self.selects().flat_map(|select| &select.cores);
        let ranges = cores.flat_map(|core| &core.from);
        let ranges = ranges.chain(self.modifications().flat_map(|modify| &modify.from));
        ranges.filter_map(table_of).any(|name| name.is(table))
    }

    /// Any other text was written for a rule, and so for a complete statement.
    fn could_be_trigger(&self) -> bool {
        self.rule.events.len() == 1
            && self.commands().all(|command| {
                matches!(command, CommandKind::Select(_)) || written_table(command).is_some()
            })
    }

    fn is_on_insert(&self) -> bool {
        self.rule.events.contains(&EventKind::Append)
    }

    /// What it reads that SQLite sets only when the statement ends.
    fn statement_state(&self) -> Option<String> {
        if self.is_on_insert() && self.reads("sqlite_sequence") {
            return Some("sqlite_sequence".to_owned());
        }
        // Whether a function is called before a command of the body has set its result.
        let is_called_before = |function: &str, sets: fn(&CommandKind) -> bool| {
            let last = self.commands().position(sets).unwrap_or(self.rule.body.len());
            let parts = self.commands().take(last + 1).flat_map(CommandKind::parts);
            self.condition().chain(parts).any(|part| calls(part, function))
        };
        if is_called_before("changes", |command| written_table(command).is_some()) {
            Some("changes()".to_owned())
        } else {
            is_called_before("total_changes", |_| false).then(|| "total_changes()".to_owned())
        }
    }

    /// The rows that a write reaches, if it is to the rule's table.
    fn target(&self, modify: &'a Modify) -> Option<Scan<'a>> {
        let variable = modify.alias.as_ref().unwrap_or(&modify.target.name);
        (modify.target.name.is(&self.table.name))
            .then(|| Scan::new(self.table, variable, &modify.from, modify.filter.as_ref()))
    }

    fn assigned(&self, assignments: impl IntoIterator<Item = &'a Assignment>) -> Positions {
        let columns = assignments.into_iter().flat_map(|assignment| &assignment.columns);
        columns.filter_map(|name| position(self.table, name)).collect()
    }

    fn is_timed_write(&self, command: &'a CommandKind) -> bool {
        let CommandKind::Modify(modify) = command else {
            // The new row takes a rowid, and perhaps a key, ahead of the statement's later rows.
            return self.is_on_insert()
                && written_table(command).is_some_and(|table| table.is(&self.table.name));
        };
        let Some(scan) = self.target(modify).filter(|scan| !scan.is_of_changed_row()) else {
            return false;
        };
        let assignments = modify.assignments();
        let is_copy = |assignment: &&Assignment| {
            as_column(&assignment.value).is_some_and(|column| {
                column.variable.as_ref().is_some_and(|row| row.is("new"))
                    && assignment.columns.iter().all(|name| name.is(&column.name.text))
            })
        };
        // A trigger's write would show in the `old` and `new` of the statement's later rows.
        let computed = self.assigned(assignments.iter().filter(|assignment| !is_copy(assignment)));
        let feeds_back = self.rule.events != [EventKind::Append]
            && self.parts().any(|part| !changed_positions(self.table, part).is_disjoint(&computed));
        let is_constant = |assignment: &Assignment| {
            changed_positions(self.table, Nested::Expr(&assignment.value)).is_empty()
        };
        // Otherwise the first firing could shut the later ones out.
        let overwrites = scan.tested().is_disjoint(&self.assigned(assignments))
            || assignments.iter().all(is_constant);
        // Only a rule's write would reach the rows that the statement inserts later.
        let counts_later_rows = self.is_on_insert() && assignments.iter().any(accumulates);
        feeds_back
            || !(scan.is_by_key()
                || (scan.is_of_children() && !self.is_on_insert())
                || (scan.is_of_group() && overwrites && !counts_later_rows))
    }

    /// Whether a name is the rule's table, or a view that may read it.
    fn leads_to_table(&self, name: &str) -> Result<bool> {
        let mut names = vec![name.to_ascii_lowercase()];
        let mut visited = 0;
        while let Some(name) = names.get(visited) {
            visited += 1;
            if name.eq_ignore_ascii_case(&self.table.name) {
                return Ok(true);
            }
            let view = self.env.main_table(name)?.filter(|table| table.kind == TableKind::View);
            for name in view.iter().flat_map(|view| names_in(&view.sql)) {
                let name = name.to_ascii_lowercase();
                if !names.contains(&name) {
                    names.push(name);
                }
            }
        }
        Ok(false)
    }

    /// The variables of a `from` that range over the rule's table.
    fn scans(&self, from: &'a [Range], filter: Option<&'a Expr>) -> Result<Vec<Scan<'a>>> {
        let mut scans = Vec::new();
        for range in from {
            if let Some(name) = table_of(range)
                && self.leads_to_table(&name.text)?
            {
                scans.push(Scan::new(self.table, &range.name, from, filter));
            }
        }
        scans.retain(|scan| !scan.is_of_changed_row());
        Ok(scans)
    }

    fn has_timed_read(&self) -> Result<bool> {
        for modify in self.modifications() {
            if !self.scans(&modify.from, modify.filter.as_ref())?.is_empty() {
                return Ok(true);
            }
        }
        for query in self.selects() {
            for core in &query.cores {
                let is_harmless = |scan: &Scan<'_>| {
                    self.reads_only_own_results(scan, core)
                        || (scan.is_symmetric() && self.last_reading_decides(query))
                };
                if !self.scans(&core.from, core.filter.as_ref())?.iter().all(is_harmless) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Whether a query gives only columns that the body fills in, which later rows lack either way.
    fn reads_only_own_results(&self, scan: &Scan<'_>, core: &Core) -> bool {
        let of_changed_row =
            |modify: &&'a Modify| self.target(modify).is_some_and(|scan| scan.is_of_changed_row());
        let filled = self
            .assigned(self.modifications().filter(of_changed_row).flat_map(Modify::assignments));
        // Otherwise a later row, not yet filled in, could stand in for an earlier one.
        let skips_later_rows = |expr: &Expr| {
            let is_summary =
                ["max", "sum", "total"].iter().any(|name| calls(Nested::Expr(expr), name));
            scan.is_by_key() || (self.is_on_insert() && (is_summary || scan.is_of_earlier_rows()))
        };
        core.items.iter().all(|item| {
            item.expr().is_some_and(|expr| {
                let read = scan.positions(expr);
                !read.is_empty()
                    && read.is_subset(&filled)
                    && !calls(Nested::Expr(expr), "count")
                    && skips_later_rows(expr)
            })
        })
    }

    /// Whether the outcome follows from what the query gives in the last firing for each group. In
    /// that firing, a trigger too finds the group complete.
    fn last_reading_decides(&self, query: &Select) -> bool {
        let stays_true = |trend: Option<Trend>| match self.rule.events[..] {
            [EventKind::Append] => trend == Some(Trend::ToTrue),
            [EventKind::Delete] => trend == Some(Trend::ToFalse),
            _ => false,
        };
        let holder = |expr: &&Expr| contains(Nested::Expr(expr), query);
        if let Some(condition) = self.rule.condition.as_ref().filter(holder) {
            return stays_true(trend(condition, query))
                && self.commands().all(|command| self.overwrites(command, query, true));
        }
        let holds =
            |command: &&CommandKind| command.parts().iter().any(|part| contains(*part, query));
        let Some(command) = self.commands().find(holds) else { return false };
        let guards: Vec<&Expr> = match command {
            CommandKind::Select(check) if std::ptr::eq(&**check, query) => {
                let is_raise = |expr: &Expr| matches!(expr.kind, ExprKind::Call(_));
                let mut items = check.cores.iter().flat_map(|core| &core.items);
                return stays_true(trend_of_rows(query))
                    && items.all(|item| item.expr().is_some_and(is_raise));
            }
            CommandKind::Select(check) => {
                let items = check.cores.iter().flat_map(|core| &core.items).filter_map(Item::expr);
                let filters = check.cores.iter().filter_map(|core| core.filter.as_ref());
                return items.chain(filters).any(|guard| stays_true(trend(guard, query)));
            }
            CommandKind::Insert(insert) => {
                let cores = insert.rows.iter().flat_map(|rows| &rows.cores);
                cores.filter_map(|core| core.filter.as_ref()).collect()
            }
            CommandKind::Modify(modify) => modify.filter.iter().collect(),
            _ => return false,
        };
        let guard = guards.into_iter().find(holder);
        guard.is_none_or(|guard| stays_true(trend(guard, query)))
            && self.overwrites(command, query, guard.is_some())
    }

    /// Whether running a command again for the same group leaves no trace of the earlier run.
    /// `query` reads that group, and either guards the command or gives it a value.
    fn overwrites(&self, command: &'a CommandKind, query: &Select, is_guard: bool) -> bool {
        let Some(table) = written_table(command) else { return true };
        let is_overwritten = |assignment: &Assignment| {
            !accumulates(assignment)
                || !(is_guard || contains(Nested::Expr(&assignment.value), query))
        };
        // What tells which rows are written.
        let (is_repeatable, address) = match command {
            CommandKind::Modify(modify) => (
                modify.assignments().iter().all(is_overwritten)
                    && (is_guard || !tests_what_it_sets(modify))
                    && self.target(modify).is_none_or(|scan| !scan.is_of_changed_row()),
                modify.filter.as_ref().map(Nested::Expr),
            ),
            CommandKind::Insert(insert) => {
                let clears = |other: &Modify| other.deletes() && other.target.name.is(&table.text);
                let upserts = |assignments: &[Assignment]| {
                    (is_guard || !assignments.is_empty()) && !assignments.iter().any(accumulates)
                };
                let is_repeatable = match insert.upserts.first() {
                    Some(upsert) => upserts(&upsert.assignments),
                    None => {
                        insert.prefix.conflict == Some(Conflict::Replace)
                            || self.modifications().any(clears)
                    }
                };
                (is_repeatable, insert.rows.as_ref().map(Nested::Select))
            }
            _ => return false,
        };
        let picks: Vec<_> =
            address.into_iter().flat_map(columns_in).filter(|column| is_changed(column)).collect();
        let is_of_group = picks.is_empty()
            || columns_in(Nested::Select(query))
                .any(|read| picks.iter().any(|pick| pick.name.is(&read.name.text)));
        // Another command could keep a value that is overwritten later.
        let is_passed_on = !table.is(&self.table.name) && self.reads(&table.text);
        is_repeatable && is_of_group && !is_passed_on
    }
}
