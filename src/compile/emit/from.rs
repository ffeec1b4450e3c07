//! Query modification: writes a `from` list back as SQL, and works out which columns its joins merge.

use std::ops::Range as Span;

use super::expr::{Local, LocalColumn, Printer};
use super::select::{Output, names, unique_label};
use crate::compile::Referent;
use crate::error::Result;
use crate::syntax::ast::{Call, Constraint, Expr, ExprKind, JoinKind, Name, Range, Source};
use crate::syntax::quote;

/// One side of a join: a table, or a join in parentheses.
struct Operand<'a> {
    /// Its ranges.
    span: Span<usize>,
    join: JoinKind,
    constraint: &'a Constraint,
    group: Option<Group<'a>>,
}

struct Group<'a> {
    alias: Option<&'a Name>,
    operands: Vec<Operand<'a>>,
}

/// A column that `*` shows of an operand.
#[derive(Clone)]
struct Shown {
    column: LocalColumn,
    value: Expr,
}

/// The columns of an operand, and the names of those that its join merges with earlier ones.
struct Side {
    join: JoinKind,
    shown: Vec<Shown>,
    merged: Vec<String>,
}

fn has(names: &[String], name: &str) -> bool {
    names.iter().any(|other| other.eq_ignore_ascii_case(name))
}

impl Side {
    fn named(&self, name: &str) -> Option<&Shown> {
        self.shown.iter().find(|shown| shown.column.name.eq_ignore_ascii_case(name))
    }

    fn unmerged(&self) -> impl Iterator<Item = &Shown> {
        self.shown.iter().filter(|shown| !has(&self.merged, &shown.column.name))
    }
}

/// The operands in a span of ranges. The first range has already opened `depth` of its groups.
fn operands(ranges: &[Range], mut span: Span<usize>, mut depth: usize) -> Vec<Operand<'_>> {
    let mut all = Vec::new();
    while let Some(range) = ranges[span.clone()].first() {
        let group = range.groups.get(depth);
        let own = span.start..span.start + group.map_or(1, |group| group.length);
        span.start = own.end;
        all.push(Operand {
            join: if all.is_empty() { JoinKind::Inner } else { range.join },
            constraint: group.map_or(&range.constraint, |group| &group.constraint),
            group: group.map(|group| Group {
                alias: group.alias.as_ref(),
                operands: operands(ranges, own.clone(), depth + 1),
            }),
            span: own,
        });
        depth = 0;
    }
    all
}

/// The one column that joins make of all those with this name, starting from `first`.
fn merged_column(sides: &[Side], first: &Shown) -> Shown {
    let name = &first.column.name;
    let partners = sides.iter().filter(|side| has(&side.merged, name));
    partners.fold(first.clone(), |left, side| match (side.join, side.named(name)) {
        (JoinKind::Right, Some(right)) => Shown { value: right.value.clone(), ..left },
        (JoinKind::Full, Some(right)) => {
            let at = left.value.at;
            let both = vec![left.value, right.value.clone()];
            let call = Call::plain(Name::new("coalesce", at), both);
            Shown { value: Expr { kind: ExprKind::Call(Box::new(call)), at }, ..left }
        }
        _ => left,
    })
}

/// What `*` shows of a whole `from`.
fn shown_of_list(sides: &[Side]) -> Vec<Shown> {
    let mut all = Vec::new();
    for (index, side) in sides.iter().enumerate() {
        all.extend(side.unmerged().map(|shown| merged_column(&sides[index + 1..], shown)));
    }
    all
}

/// What it shows of a join in parentheses. There SQLite puts the columns that a join merges before
/// the operand to its left.
fn shown_of_group(sides: &[Side]) -> Vec<Shown> {
    let mut all = Vec::<Shown>::new();
    let mut moved = Vec::new();
    for (index, side) in sides.iter().enumerate() {
        let merged_next = sides.get(index + 1).map_or(&[][..], |next| &next.merged);
        for name in merged_next.iter().filter(|name| !has(&moved, name)).collect::<Vec<_>>() {
            if !all.iter().any(|shown| shown.column.name.eq_ignore_ascii_case(name)) {
                moved.push(name.clone());
            }
            let first = sides.iter().find_map(|side| side.named(name));
            all.extend(first.map(|first| merged_column(sides, first)));
        }
        let stays = |shown: &&Shown| {
            !has(merged_next, &shown.column.name) && !has(&moved, &shown.column.name)
        };
        all.extend(side.unmerged().filter(stays).cloned());
    }
    all
}

impl Printer<'_, '_> {
    /// Prints a `from` list, and adds its variables to the open scope.
    pub fn from(&mut self, ranges: &[Range]) -> Result<String> {
        let first_local = self.innermost().locals.len();
        let mut sources = Vec::new();
        for range in ranges {
            let (sql, mut local) = self.range(range)?;
            for column in &mut local.columns {
                column.ty = self.binder.column_result(&column.ty);
            }
            if let Some(table) = &local.table {
                self.binder.findings.refer_to_table(&range.name, table);
            }
            self.innermost().locals.push(Local { name: range.name.text.clone(), ..local });
            sources.push(sql);
        }
        let operands = operands(ranges, 0..ranges.len(), 0);
        let sides = self.merge(ranges, &operands, first_local);
        if operands.iter().any(|operand| operand.group.is_some()) {
            let output =
                |Shown { column, value }| Output { label: column.name, expr: value, named: false };
            self.innermost().everything =
                Some(shown_of_list(&sides).into_iter().map(output).collect());
        }
        self.joined(ranges, &operands, &sources)
    }

    /// Hides the columns that the operands' joins merge, and declares the names of their groups.
    fn merge(
        &mut self,
        ranges: &[Range],
        operands: &[Operand<'_>],
        first_local: usize,
    ) -> Vec<Side> {
        let mut sides = Vec::<Side>::new();
        for Operand { span, join, constraint, group } in operands {
            let shown = match group {
                Some(Group { alias, operands }) => {
                    let shown = shown_of_group(&self.merge(ranges, operands, first_local));
                    self.innermost().locals.extend(alias.map(|alias| group_local(alias, &shown)));
                    shown
                }
                None => {
                    let columns = &self.innermost().locals[first_local + span.start].columns;
                    shown_of_table(&ranges[span.start].name, columns)
                }
            };
            let merged: Vec<_> = match constraint {
                Constraint::Using(names) => names.iter().map(|name| name.text.clone()).collect(),
                Constraint::Natural => (shown.iter().map(|shown| shown.column.name.clone()))
                    .filter(|name| sides.iter().any(|side| side.named(name).is_some()))
                    .collect(),
                Constraint::On(_) | Constraint::None => Vec::new(),
            };
            if matches!(constraint, Constraint::Natural) {
                self.binder
                    .findings
                    .refer(ranges[span.start].name.at, || Referent::Joined(merged.clone()));
            }
            let scope = self.innermost();
            for local in &mut scope.locals[first_local..][span.clone()] {
                for column in &mut local.columns {
                    column.hidden |= has(&merged, &column.name);
                }
            }
            if matches!(join, JoinKind::Right | JoinKind::Full) {
                scope.coalesced.extend_from_slice(&merged);
            }
            sides.push(Side { join: *join, shown, merged });
        }
        sides
    }

    fn joined(
        &mut self,
        ranges: &[Range],
        operands: &[Operand<'_>],
        sources: &[String],
    ) -> Result<String> {
        let mut sql = String::new();
        for Operand { span, join, constraint, group } in operands {
            if !sql.is_empty() {
                sql += if matches!(constraint, Constraint::Natural) { " natural " } else { " " };
                sql += match join {
                    JoinKind::Inner => "join ",
                    JoinKind::Cross => "cross join ",
                    JoinKind::Left => "left join ",
                    JoinKind::Right => "right join ",
                    JoinKind::Full => "full join ",
                };
            }
            let range = &ranges[span.start];
            sql += &match (group, &range.source) {
                (Some(group), _) => format!("({})", self.joined(ranges, &group.operands, sources)?),
                // A function's arguments see the whole list, the function's own columns included.
                (None, Source::Function(_, arguments)) => {
                    format!("{}({})", sources[span.start], self.list(arguments, ", ")?)
                }
                (None, _) => sources[span.start].clone(),
            };
            if let Some(name) = group.as_ref().map_or(Some(&range.name), |group| group.alias) {
                sql += &format!(" as {}", quote(&name.text));
            }
            sql += &match constraint {
                Constraint::On(on) => self.clause("on", Some(on))?,
                Constraint::Using(columns) => format!(" using ({})", names(columns)),
                Constraint::Natural | Constraint::None => String::new(),
            };
        }
        Ok(sql)
    }
}

fn shown_of_table(name: &Name, columns: &[LocalColumn]) -> Vec<Shown> {
    let shown = |column: &LocalColumn| Shown {
        column: column.clone(),
        value: Expr::column(Some(Name::new(&name.text, name.at)), Name::new(&column.name, name.at)),
    };
    columns.iter().filter(|column| !column.hidden).map(shown).collect()
}

/// A join in parentheses as a variable. Bare names and `*` go to the tables in it.
fn group_local(alias: &Name, shown: &[Shown]) -> Local {
    let mut columns = Vec::new();
    for Shown { column, .. } in shown {
        let name = unique_label(&column.name, &columns);
        columns.push(LocalColumn { name, ty: column.ty.clone(), hidden: true });
    }
    Local { name: alias.text.clone(), columns, table: None }
}
