//! Warns where a `define rule` reads like SQL that means something else.

use super::Write;
use crate::error::Error;
use crate::plan::{Rule, Variable};
use crate::syntax::ast::{
    self, Column, CommandKind, EventKind, Expr, ExprKind, Literal, Modify, Select, Source,
};
use crate::syntax::{Nested, has_word, token_at};

/// One rule, as it was written and as it was compiled.
struct Inspection<'a> {
    syntax: &'a ast::Rule,
    plan: &'a Rule,
    text: &'a str,
    warnings: Vec<String>,
}

pub fn warnings(syntax: &ast::Rule, plan: &Rule, writes: &[Write], text: &str) -> Vec<String> {
    let mut inspection = Inspection { syntax, plan, text, warnings: Vec::new() };
    for part in syntax.condition.iter().map(Nested::Expr).flat_map(Nested::descendants) {
        inspection.part(part);
    }
    for (command, compiled) in syntax.action.iter().zip(plan.commands()) {
        for part in command.kind.parts().into_iter().flat_map(Nested::descendants) {
            inspection.part(part);
        }
        if let CommandKind::Modify(modify) = &command.kind
            && let Some(slot) = compiled.target
        {
            inspection.shared_target(modify, &plan.variables()[slot]);
        } else if !compiled.is_shared {
            inspection.unshared_command(&command.kind);
        }
    }
    inspection.last_rowid(writes);
    inspection.warnings
}

/// Names the spellings that work, if an error is at a word that only triggers know.
pub fn with_hint(error: Error, text: &str) -> Error {
    let Some(start) =
        error.span().map(|span| span.start).filter(|start| text.is_char_boundary(*start))
    else {
        return error;
    };
    let at = token_at(text, start);
    let next = text[at.end..].trim_start().chars().next();
    let ours = match (text[at.start..at.end].to_ascii_lowercase().as_str(), next) {
        ("new" | "old", Some('.')) => {
            "write T.c for new.c and previous T.c for old.c, where T is the table"
        }
        ("raise", Some('(')) => "write abort 'message' for raise(…)",
        _ => return error,
    };
    let triggers = "\"create rule NAME after update on T begin … end\" has new, old and raise(…) as a trigger does";
    Error::definition(format!("{}: in \"define rule\", {ours}; {triggers}", error.message()), at)
}

fn any<'a>(parts: impl IntoIterator<Item = Nested<'a>>, test: impl Fn(Nested<'a>) -> bool) -> bool {
    parts.into_iter().flat_map(Nested::descendants).any(test)
}

fn as_column(part: Nested<'_>) -> Option<&Column> {
    if let Nested::Expr(Expr { kind: ExprKind::Column(column), .. }) = part {
        Some(column)
    } else {
        None
    }
}

fn reads_table(part: Nested<'_>, table: &str) -> bool {
    let Nested::Select(select) = part else { return false };
    let mut ranges = select.cores.iter().flat_map(|core| &core.from);
    ranges.any(|range| matches!(&range.source, Source::Table(name) if name.name.is(table)))
}

impl Inspection<'_> {
    fn part(&mut self, part: Nested<'_>) {
        match part {
            Nested::Expr(Expr { kind: ExprKind::Literal(Literal::Text(word)), at })
                if self.text[at.start..].starts_with('"') =>
            {
                self.quoted_column(word);
            }
            Nested::Select(select) => self.hidden_variable(select),
            Nested::Expr(_) => {}
        }
    }

    fn quoted_column(&mut self, word: &str) {
        let has_it = |variable: &&Variable| {
            variable.source.fields().iter().any(|(name, _)| name.eq_ignore_ascii_case(word))
        };
        if let Some(Variable { name, .. }) = self.plan.variables().iter().find(has_it) {
            self.warnings.push(format!(
                "\"{word}\" standing alone is text here: write {name}.\"{word}\" for the column, or '{word}' for the text"
            ));
        }
    }

    fn hidden_variable(&mut self, select: &Select) {
        for core in &select.cores {
            for table in core.from.iter().map(|range| &range.name) {
                if !self.plan.variables().iter().any(|variable| table.is(&variable.name)) {
                    continue;
                }
                let is_inner = |column: &&Column| {
                    !column.previous
                        && column.variable.as_ref().is_none_or(|name| name.is(&table.text))
                };
                let compared = core.filter.iter().flat_map(Expr::conjuncts).find_map(|conjunct| {
                    let ExprKind::Compare(_, pair) = &conjunct.kind else { return None };
                    let [left, right] =
                        pair.each_ref().map(|side| as_column(Nested::Expr(side)).filter(is_inner));
                    left?.name.is(&right?.name.text).then_some(&left?.name.text)
                });
                if let Some(column) = compared {
                    let table = &table.text;
                    self.warnings.push(format!(
                        "in the subquery, {table} hides the rule's {table}, so {column} is compared with itself: \
                         write \"from {table} other where other.{column} = {table}.{column}\""
                    ));
                }
            }
        }
    }

    /// An `update` or `delete` of a variable of the rule.
    fn shared_target(&mut self, modify: &Modify, variable: &Variable) {
        let name = &variable.name;
        let table = variable.source.name();
        let event = variable.event.as_ref().map(|event| event.kind);
        let filter = || modify.filter.iter().map(Nested::Expr);
        let has_bare =
            any(filter(), |part| as_column(part).is_some_and(|column| column.variable.is_none()));
        let has_own = any(filter(), |part| {
            as_column(part)
                .and_then(|column| column.variable.as_ref())
                .is_some_and(|own| own.is(name))
        });
        let reads_others = (has_bare && has_own) || any(filter(), |part| reads_table(part, table));
        if event == Some(EventKind::Delete) || (modify.sql.is_some() && reads_others) {
            let verb = if modify.deletes() { "delete from" } else { "update" };
            let gone =
                if event == Some(EventKind::Delete) { ", which is deleted already" } else { "" };
            self.warnings.push(format!(
                "{verb} {name} reaches only the matched row{gone}: for other rows write \"{verb} {table} as other\", or use \"create rule\""
            ));
        }
        let watched = |assigned: &ast::Name| {
            self.syntax.on.as_ref().is_none_or(|on| {
                on.columns.is_empty() || on.columns.iter().any(|column| column.is(&assigned.text))
            })
        };
        let varies = |assignment: &&ast::Assignment| {
            assignment.columns.iter().any(watched)
                && any(
                    [Nested::Expr(&assignment.value)],
                    |part| matches!(part, Nested::Expr(Expr { kind: ExprKind::Call(call), .. }) if call.reads_time_or_chance()),
                )
        };
        if event == Some(EventKind::Replace)
            && !self.syntax.no_loop
            && let Some(assignment) = modify.assignments().iter().find(varies)
        {
            self.warnings.push(format!(
                "it sets {name}.{} to a new value each time, which is a new event for it, and may loop: add \"no loop\", or use \"create rule\"",
                assignment.columns[0].text
            ));
        }
    }

    /// A command that runs once for a firing, however many rows have changed.
    fn unshared_command(&mut self, command: &CommandKind) {
        let (table, reads_itself) = match command {
            CommandKind::Modify(modify) => {
                let is_assigned = |column: &Column| {
                    modify
                        .assignments()
                        .iter()
                        .flat_map(|assignment| &assignment.columns)
                        .any(|name| name.is(&column.name.text))
                };
                let values =
                    modify.assignments().iter().map(|assignment| Nested::Expr(&assignment.value));
                (&modify.target.name, any(values, |part| as_column(part).is_some_and(is_assigned)))
            }
            CommandKind::Insert(insert) => {
                let table = &insert.table.name;
                let counts = insert.upserts.iter().flat_map(|upsert| &upsert.assignments).any(
                    |assignment| {
                        any([Nested::Expr(&assignment.value)], |part| {
                            as_column(part).is_some_and(|column| column.variable.is_none())
                        })
                    },
                );
                (table, counts || any(command.parts(), |part| reads_table(part, &table.text)))
            }
            _ => return,
        };
        if reads_itself
            && self.syntax.for_each.is_none()
            && let Some(on) = &self.syntax.on
        {
            self.warnings.push(format!(
                "its write to {} names no variable of the rule, so it runs once however many rows changed: \
                 add \"for each match\" or \"where new({})\", or use \"create rule\"",
                table.text, on.variable.text
            ));
        }
    }

    fn last_rowid(&mut self, writes: &[Write]) {
        let action = self
            .syntax
            .action
            .first()
            .map_or("", |first| &self.text[first.at.start..self.syntax.at.end]);
        if self.syntax.for_each.is_none()
            && !writes.is_empty()
            && has_word(action, &["last_insert_rowid"])
        {
            self.warnings.push(
                "each command runs for all the matches before the next, so last_insert_rowid() is that of the last: \
                 add \"for each match\", or use \"create rule\"".to_owned(),
            );
        }
    }
}
