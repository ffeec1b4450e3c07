//! Compiles `create rule`.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::catalog::{Column, ComputedIndex, Table, key_collation};
use crate::compile::bind::scope::{Binder, Binding, Relation, Scope};
use crate::compile::rule::{Compiled, Purpose};
use crate::compile::timing;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot};
use crate::plan::{
    self, Action, Branch, ChangeSpec, ComputedKey, Need, Query, RowSpec, Rule, subquery_needs,
};
use crate::syntax::ast::{
    self, Arm, Command, CommandKind, Comparator, Core, EventKind, ExprKind, Item, Literal, Name,
    Range, RowRule, RuleForm, Select,
};
use crate::syntax::{Nested, has_word, index_expression};
use crate::value::Datum;

pub const NEW: Slot = Slot::FIRST;
const OLD: Slot = NEW.plus(1);

pub fn compile(
    binder: &mut Binder<'_>,
    rule: &RowRule,
    text: &str,
    purpose: Purpose,
) -> Result<Compiled> {
    let at = rule.table.name.at;
    let relation = binder
        .relation(&Range::new(ast::Source::Table(rule.table.clone()), rule.table.name.clone()))?
        .relation;
    let Some(table) = relation.source.table().cloned() else {
        let message = format!(
            "{} is a view: keep its \"instead of\" triggers, or put the rule on its tables",
            rule.table.name.text
        );
        return Err(Error::definition(message, at));
    };
    let binding = |name, slot| Binding {
        is_changed_row: true,
        ..Binding::new(Name::new(name, at), slot, relation.clone())
    };
    binder.scopes.push(Scope {
        bindings: vec![binding("new", NEW), binding("old", OLD)],
        ..Scope::default()
    });
    binder.next_slot = OLD.plus(1);
    let mut columns = Vec::new();
    for name in &rule.columns {
        columns.push(
            binder.expr(&ast::Expr::column(Some(Name::new("new", name.at)), name.clone()))?.expr,
        );
    }
    read_keys(binder, &table);
    let computed_keys = computed_keys(binder, &relation, &table);
    binder.missing_row = match rule.events[..] {
        [EventKind::Append] => Some(OLD),
        [EventKind::Delete] => Some(NEW),
        _ => None,
    };
    let mut rest = Vec::new();
    for conjunct in rule.condition.iter().flat_map(ast::Expr::conjuncts) {
        // What follows a part that SQLite tests may count on that part.
        match if rest.is_empty() || !can_fail(conjunct) {
            binder.over_match([conjunct].into_iter())
        } else {
            None
        } {
            Some(mut test) => test.remove(0).split_into(&mut binder.scope().parts.conjuncts),
            None => rest.push(conjunct.clone()),
        }
    }
    let block = Arc::new(binder.take_block());
    let mut writes = Vec::new();
    let mut guard = None;
    let mut subquery_needs = Vec::new();
    if !rest.is_empty() {
        let query = where_query(rest.clone());
        let mut mentions = std::mem::take(&mut binder.findings.mentions);
        guard = binder.commands(&[query], text, purpose, &mut writes)?.into_iter().next();
        subquery_needs = events_read(binder, &rest, rule.events == [EventKind::Append])?;
        mentions.retain(|table| !binder.findings.mentions.contains(table));
        binder.findings.mentions.insert_many(0, mentions);
    }
    let commands = binder.commands(&rule.body, text, purpose, &mut writes)?;
    if purpose == Purpose::Define {
        binder.findings.warnings.extend(null_warnings(rule, &table));
        binder.findings.warnings.extend(timing::warning(&binder.env, &table, rule)?);
    }
    let row = RowSpec {
        parents: modified_parents(binder, &table, &commands)?,
        events: rule.events.clone(),
        columns,
        guard,
        subquery_needs,
        reads_rowid: binder.scope().bindings.iter().any(|binding| binding.reads_rowid),
        raises: has_word(text, &["raise"]),
        computed_keys,
        table,
    };
    let query = Query { branches: vec![Branch { block, outputs: Vec::new() }], facts: None };
    let plan = Rule {
        deferred: rule.deferred,
        row: Some(Box::new(row)),
        ..Rule::new(&rule.name.text, RuleForm::Row, query, Action::Commands(commands))
    };
    Ok(binder.finish(plan, writes))
}

/// `new.c != old.c` misses a change to or from NULL, unless the rule tests for that too.
fn null_warnings(rule: &RowRule, table: &Table) -> Vec<String> {
    let comparisons = || {
        let body = rule.body.iter().flat_map(|command| command.kind.parts());
        let parts = rule.condition.iter().map(Nested::Expr).chain(body);
        parts.flat_map(Nested::descendants).filter_map(|part| match &part.as_expr()?.kind {
            ExprKind::Compare(comparator, pair) => Some((*comparator, &**pair)),
            _ => None,
        })
    };
    let column_of = |row: &str, pair: &[ast::Expr; 2]| {
        pair.iter().find_map(|side| match &side.kind {
            ExprKind::Column(column) if column.variable.as_ref()?.is(row) => {
                table.column_index(&column.name.text)
            }
            _ => None,
        })
    };
    let is_tested_for_null = |column: usize| {
        comparisons().any(|(comparator, pair)| {
            matches!(comparator, Comparator::Is | Comparator::IsNot)
                && ["new", "old"].into_iter().any(|row| column_of(row, pair) == Some(column))
        })
    };
    let warning = |(comparator, pair)| {
        let column = column_of("old", pair).filter(|old| column_of("new", pair) == Some(*old))?;
        let Column { name, nullable, .. } = &table.columns[column];
        (comparator == Comparator::NotEqual && *nullable && !is_tested_for_null(column)).then(
            || format!("!= against old.{name} misses a change to or from NULL; \"is not\" sees it"),
        )
    };
    let warnings: BTreeSet<_> = comparisons().filter_map(warning).collect();
    warnings.into_iter().collect()
}

/// How long a guard's subqueries need the events that they read, which are among the tables that the
/// binder has seen mentioned. SQLite runs them, so they are bound here only to see their time bounds.
fn events_read(
    binder: &mut Binder<'_>,
    guard: &[ast::Expr],
    is_on_insert: bool,
) -> Result<Vec<Need>> {
    let mut for_ever = Vec::new();
    for &id in &binder.findings.mentions {
        if let Some(table) = binder.env.main_table(id.name())?.filter(|it| it.event.is_some()) {
            let variable = table.name.clone();
            for_ever.push(Need { table, variable, selection: Arc::default(), horizon: None });
        }
    }
    if for_ever.is_empty() {
        return Ok(for_ever);
    }
    let checkpoint = binder.checkpoint();
    let warnings = binder.findings.warnings.len();
    let block = binder.exprs(guard.iter()).map(|_| binder.take_block());
    binder.go_back(&checkpoint);
    binder.findings.warnings.truncate(warnings);
    match block {
        Ok(mut block) => {
            let kind = if is_on_insert { EventKind::Append } else { EventKind::Replace };
            block.variables[NEW.index()].event = Some(Box::new(ChangeSpec {
                kind,
                previous: OLD,
                columns: Default::default(),
                has_other_event_kind: false,
            }));
            Ok(subquery_needs(block))
        }
        Err(error) if error.is_transient() => Err(error),
        Err(_) => Ok(for_ever),
    }
}

/// See [`RowSpec::parents`].
fn modified_parents(
    binder: &Binder<'_>,
    table: &Arc<Table>,
    commands: &[plan::Command],
) -> Result<Vec<Arc<Table>>> {
    let modified = || commands.iter().filter_map(|command| Some(&command.modifies.as_ref()?.table));
    let mut parents = Vec::new();
    let mut unvisited = Vec::from_iter(modified().next().map(|_| Arc::clone(table)));
    while let Some(child) = unvisited.pop() {
        for name in &child.cascades_from {
            let parent = binder
                .env
                .main_table(name)
                .or_else(|error| if error.is_transient() { Err(error) } else { Ok(None) })?;
            let parent = parent.filter(|it| it.is_watchable() && !parents.contains(it));
            parents.extend(parent.clone());
            unvisited.extend(parent);
        }
    }
    parents.retain(|parent| parent != table && modified().any(|target| target == parent));
    Ok(parents)
}

/// The queue orders changes by who holds which key.
fn read_keys(binder: &mut Binder<'_>, table: &Arc<Table>) {
    for part in table.indexes.iter().filter(|index| index.unique).flat_map(|index| &index.columns) {
        if let Some(column) =
            table.columns.iter().position(|column| column.position == part.position)
        {
            binder.findings.read(table, column);
        }
    }
}

/// An index is no part of the rule, so it gives no warning, and one that cannot be bound is left out.
fn computed_keys(binder: &mut Binder<'_>, relation: &Relation, table: &Table) -> Vec<ComputedKey> {
    let warnings = binder.findings.warnings.len();
    let mut bind =
        |sql: &str| binder.schema_expr(relation, table, NEW, &index_expression(sql).ok()?).ok();
    let key = |index: &ComputedIndex| {
        let mut terms = Vec::new();
        for (sql, collation) in &index.terms {
            terms.push((bind(sql)?, key_collation(collation)));
        }
        let filter = match &index.filter {
            Some(sql) => Some(bind(sql)?),
            None => None,
        };
        Some(ComputedKey { terms, filter })
    };
    let keys = table.computed_indexes.iter().filter_map(key).collect();
    binder.findings.warnings.truncate(warnings);
    keys
}

/// Whether an expression calls a function, which may fail or raise.
fn can_fail(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| {
        matches!(
            part,
            Nested::Expr(ast::Expr { kind: ExprKind::Call(_) | ExprKind::Operator(..), .. })
        )
    })
}

/// `select 1 where …`.
fn where_query(conjuncts: Vec<ast::Expr>) -> Command {
    let at = conjuncts[0].at;
    let one = ast::Expr { kind: ExprKind::Literal(Literal::Integer(1)), at };
    let filter = Some(ast::Expr { kind: ExprKind::And(conjuncts), at });
    let cores = vec![Core { items: vec![Item::unnamed(one)], filter, ..Core::default() }];
    Command { kind: CommandKind::Select(Box::new(Select { cores, at, ..Select::default() })), at }
}

impl Binder<'_> {
    /// The value of a call of `rule_event()` in a row rule or a statement rule.
    pub fn rule_event(&self, call: &ast::Call) -> Option<Expr> {
        let has_event = matches!(self.form, RuleForm::Row | RuleForm::Statement);
        if !has_event || !call.name.is("rule_event") || !call.arguments.is_empty() {
            return None;
        }
        let word = |word| Expr::Constant(Datum::text(word));
        if let Some(changes) = &self.changes {
            return Some(word(match changes.event {
                EventKind::Append => "insert",
                EventKind::Replace => "update",
                EventKind::Delete => "delete",
            }));
        }
        let if_missing = |slot, event| {
            let identity = Expr::Column { slot, position: 0 };
            Arm {
                when: Expr::compare(Comparator::Is, Comparison::EXACT, identity, Expr::NULL),
                then: word(event),
            }
        };
        Some(Expr::Case(
            Box::new([if_missing(OLD, "insert"), if_missing(NEW, "delete")]),
            Box::new(word("update")),
        ))
    }
}
