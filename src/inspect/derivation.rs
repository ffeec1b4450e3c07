//! What a derived relation computes from its joins, for people to read.

use crate::expr::Expr;
use crate::plan::{Derived, Describer, Grouping, Operator, Partitioning, Top, WindowFunction};

pub(super) fn derivation(plan: &Derived) -> String {
    let branch = plan.query.branches.first();
    let describer = branch.map(|branch| Describer::of(&branch.block)).unwrap_or_default();
    let outputs = branch.map_or(&[][..], |branch| &branch.outputs);
    let list = |exprs: &[Expr]| list(&describer, exprs);
    match &plan.operator {
        Operator::Project => format!("rows of {}", list(outputs)),
        Operator::Sort(order) => {
            let (terms, columns) = outputs.split_at(order.len());
            format!("rows of {}, ordered by {}", list(columns), list(terms))
        }
        Operator::Group(grouping) => groups(&describer, grouping, outputs),
        Operator::Top(Top { partitioning, measure, skipped, last, .. }) => {
            let last = if *last == u64::MAX { "the end".to_owned() } else { last.to_string() };
            format!(
                "top rows, with {} {} to {last}{}",
                measure.name(),
                skipped + 1,
                partitions(&describer, partitioning, outputs)
            )
        }
        Operator::Window(window) => {
            let function = |function: &WindowFunction| match function {
                WindowFunction::Ranking(ranking) => format!("{}()", ranking.name()),
                WindowFunction::Neighbour { value, distance, .. } => {
                    format!(
                        "{}({})",
                        if *distance < 0 { "lag" } else { "lead" },
                        describer.expr(&outputs[*value])
                    )
                }
                WindowFunction::Frame { aggregate, .. }
                | WindowFunction::Range { aggregate, .. } => {
                    describer.aggregate(aggregate, outputs)
                }
                WindowFunction::Other { name, .. } => format!("{name}() from the whole partition"),
            };
            let functions: Vec<_> = window.functions.iter().map(function).collect();
            format!(
                "window {}{}",
                functions.join(", "),
                partitions(&describer, &window.partitioning, outputs)
            )
        }
        Operator::Recursion(recursion) if recursion.distinct => {
            "recursion, with each row once".to_owned()
        }
        Operator::Recursion(_) => "recursion, with a row for each path".to_owned(),
        Operator::Recurring(_) => "the rows of the recursion so far".to_owned(),
        Operator::Function(_) => "table-valued function".to_owned(),
        Operator::Rerun(rerun) => {
            format!("SQLite runs it again, for {}: {}", rerun.reason, rerun.sql.text())
        }
    }
}

fn list(describer: &Describer<'_>, exprs: &[Expr]) -> String {
    exprs.iter().map(|expr| describer.expr(expr)).collect::<Vec<_>>().join(", ")
}

fn groups(describer: &Describer<'_>, grouping: &Grouping, outputs: &[Expr]) -> String {
    let (keys, inputs) = outputs.split_at(grouping.keys.len());
    if grouping.aggregates.is_empty() && !keys.is_empty() {
        return format!("distinct rows of {}", list(describer, keys));
    }
    let aggregates: Vec<_> = grouping
        .aggregates
        .iter()
        .map(|aggregate| describer.aggregate(aggregate, inputs))
        .collect();
    let aggregates = match aggregates.join(", ") {
        none if none.is_empty() || none == "1" => "whether any row exists".to_owned(),
        aggregates => format!("aggregate {aggregates}"),
    };
    if keys.is_empty() {
        aggregates
    } else {
        format!("{aggregates}, grouped by {}", list(describer, keys))
    }
}

fn partitions(describer: &Describer<'_>, partitioning: &Partitioning, outputs: &[Expr]) -> String {
    let (keys, terms) = outputs[..partitioning.first_column()].split_at(partitioning.keys.len());
    let mut text = String::new();
    if !keys.is_empty() {
        text += &format!(", for each {}", list(describer, keys));
    }
    let direction = |descending| if descending { " desc" } else { "" };
    let terms: Vec<_> = terms
        .iter()
        .zip(&partitioning.order)
        .map(|(term, sorting)| describer.expr(term) + direction(sorting.descending))
        .collect();
    if !terms.is_empty() {
        text += &format!(", ordered by {}", terms.join(", "));
    }
    text
}
