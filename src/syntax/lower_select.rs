//! From sqlparser's queries to ours.

use sqlparser::ast as sql;
use sqlparser::ast::{JoinConstraint, JoinOperator, SelectItem, SetExpr, TableFactor};

use super::ast::{
    AllColumns, Compound, Constraint, Core, Cte, Expr, ExprKind, Item, JoinGroup, JoinKind, Name,
    NamedWindow, Range, Select, Source, TableName,
};
use super::cursor::Tokens;
use super::dialect::{first_index, group_length};
use super::lexer::{Kind, Place, Token, tokens};
use super::lower::{Lowering, unsupported};
use crate::error::Result;
use crate::limits::with_stack;

/// The length of the result column that some tokens start with.
fn item_length(tokens: &[Token<'_>]) -> usize {
    const ENDS: &[&str] = &[
        ",",
        ")",
        "from",
        "where",
        "group",
        "having",
        "order",
        "limit",
        "union",
        "intersect",
        "except",
    ];
    let mut length = 0;
    while let Some(token) = tokens.get(length).filter(|it| !it.is_any(ENDS) && it.kind != Kind::End)
    {
        length += match token.is("(") {
            true => group_length(&tokens[length..]),
            // As in `is distinct from`.
            false => 1 + usize::from(token.is("distinct")),
        };
    }
    length
}

/// One row of a `values`.
pub fn row_of_values(row: Vec<Expr>, at: Place) -> Core {
    let item = |(expr, number): (Expr, usize)| Item::Value {
        expr,
        name: Some(Name::new(format!("column{number}"), at)),
    };
    Core { is_values: true, items: row.into_iter().zip(1..).map(item).collect(), ..Core::default() }
}

impl Tokens<'_> {
    /// For a query in `from` that has no alias. State is persisted under a hash of the plan, which has this
    /// name. So it must not depend on an offset, which differs between the typed text and the stored one.
    pub fn subquery_name(&self, select: &Select) -> Name {
        let number = tokens(&self.text[..select.at.start]).filter(|token| token.is("(")).count();
        Name::new(format!("(subquery {number})"), select.at)
    }
}

impl Lowering<'_, '_> {
    pub fn cte(self, cte: &sql::Cte) -> Result<Cte> {
        Ok(Cte {
            name: self.name(&cte.alias.name),
            columns: cte.alias.columns.iter().map(|column| self.name(&column.name)).collect(),
            select: self.relation(&cte.query)?,
        })
    }

    /// A query whose columns are read by name. SQLite names one that has no alias by its text, as in
    /// `"count(*)"`. That becomes its alias here if the statement has such a name.
    pub fn relation(self, query: &sql::Query) -> Result<Select> {
        let mut select = self.select(query)?;
        let all = &self.tokens.all;
        let mut start = all.partition_point(|token| token.start <= select.at.start);
        start += usize::from(self.tokens.get(start).is_any(&["distinct", "all"]));
        for item in
            select.cores.iter_mut().take(1).filter(|it| !it.is_values).flat_map(|it| &mut it.items)
        {
            let end = start + item_length(&all[start.min(all.len())..]);
            if let Item::Value { expr, name: name @ None } = item
                && !matches!(expr.without_collate().0.kind, ExprKind::Column(_) | ExprKind::All(_))
            {
                let at = self.tokens.place(start, end);
                let text = &self.tokens.text[at.start..at.end];
                let is_read = |token: &Token<'_>| {
                    token.kind == Kind::Quoted && token.unquoted().eq_ignore_ascii_case(text)
                };
                *name = all.iter().any(is_read).then(|| Name::new(text, at));
            }
            start = end + 1;
        }
        Ok(select)
    }

    pub fn select(self, query: &sql::Query) -> Result<Select> {
        if let (SetExpr::Query(inner), None, None, None) =
            (&*query.body, &query.with, &query.order_by, &query.limit_clause)
        {
            return with_stack(|| self.select(inner));
        }
        let mut select = Select::default();
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            select.with.push(self.cte(cte)?);
        }
        self.cores(&query.body, Compound::UnionAll, &mut select)?;
        if let Some(sql::OrderBy { kind: sql::OrderByKind::Expressions(terms), .. }) =
            &query.order_by
        {
            select.order_by = terms.iter().map(|term| self.order(term)).collect::<Result<_>>()?;
        }
        let (limit, offset) = match &query.limit_clause {
            Some(sql::LimitClause::LimitOffset { limit, offset, .. }) => {
                (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
            }
            Some(sql::LimitClause::OffsetCommaLimit { offset, limit }) => {
                (Some(limit), Some(offset))
            }
            None => (None, None),
        };
        select.limit = self.optional(limit)?;
        select.offset = self.optional(offset)?;
        Ok(select)
    }

    /// Appends the cores in the order written: SQLite's compounds have no precedence.
    fn cores(self, body: &SetExpr, operator: Compound, select: &mut Select) -> Result<()> {
        with_stack(|| match body {
            SetExpr::Select(core) => {
                if select.cores.is_empty() {
                    select.at = self.place(&core.select_token.0);
                }
                select.cores.push(Core { operator, ..self.core(core)? });
                Ok(())
            }
            SetExpr::Values(values) if operator == Compound::UnionAll || values.rows.len() == 1 => {
                for row in &values.rows {
                    let at = self.place(&row.opening_token.0);
                    select.at = if select.cores.is_empty() { at } else { select.at };
                    select
                        .cores
                        .push(Core { operator, ..row_of_values(self.exprs(&row.content)?, at) });
                }
                Ok(())
            }
            // The operator takes all the rows at once.
            SetExpr::Values(_) => {
                let mut rows = Select::default();
                self.cores(body, Compound::UnionAll, &mut rows)?;
                let (items, name) =
                    (vec![Item::Everything(rows.at)], Name::new("(values)", rows.at));
                let from = vec![Range::new(Source::Select(Box::new(rows)), name)];
                select.cores.push(Core { operator, items, from, ..Core::default() });
                Ok(())
            }
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                self.cores(left, operator, select)?;
                let operator = match (op, set_quantifier) {
                    (sql::SetOperator::Union, sql::SetQuantifier::All) => Compound::UnionAll,
                    (sql::SetOperator::Union, sql::SetQuantifier::None) => Compound::Union,
                    (sql::SetOperator::Intersect, sql::SetQuantifier::None) => Compound::Intersect,
                    (sql::SetOperator::Except, sql::SetQuantifier::None) => Compound::Except,
                    _ => return Err(unsupported("this compound operator")),
                };
                self.cores(right, operator, select)
            }
            _ => Err(unsupported("this form of query")),
        })
    }

    fn place(self, token: &sqlparser::tokenizer::TokenWithSpan) -> Place {
        self.tokens.get(first_index(token.span)).place()
    }

    fn core(self, core: &sql::Select) -> Result<Core> {
        let sql::GroupByExpr::Expressions(group_by, _) = &core.group_by else {
            return Err(unsupported("group by all"));
        };
        let at = self.place(&core.select_token.0);
        let mut from = Vec::new();
        for table in &core.from {
            self.ranges(table, &mut from)?;
        }
        let mut windows = Vec::new();
        for sql::NamedWindowDefinition(name, _) in &core.named_window {
            let window = self.window(first_index(name.span) + 2)?;
            windows.push(NamedWindow { name: self.name(name), window });
        }
        Ok(Core {
            windows,
            distinct: core.distinct == Some(sql::Distinct::Distinct),
            items: core.projection.iter().map(|item| self.item(item, at)).collect::<Result<_>>()?,
            from,
            filter: self.optional(core.selection.as_ref())?,
            group_by: self.exprs(group_by)?,
            having: self.optional(core.having.as_ref())?,
            ..Core::default()
        })
    }

    fn item(self, item: &SelectItem, at: Place) -> Result<Item> {
        Ok(match item {
            SelectItem::UnnamedExpr(expr) => Item::unnamed(self.expr(expr)?),
            SelectItem::ExprWithAlias { expr, alias } => {
                Item::Value { expr: self.expr(expr)?, name: Some(self.name(alias)) }
            }
            SelectItem::Wildcard(_) => Item::Everything(at),
            SelectItem::QualifiedWildcard(
                sql::SelectItemQualifiedWildcardKind::ObjectName(name),
                _,
            ) => {
                let name = self.last_name(name)?;
                Item::unnamed(Expr {
                    at: name.at,
                    kind: ExprKind::All(AllColumns { variable: name, previous: false }),
                })
            }
            _ => return Err(unsupported("this result column").at(at)),
        })
    }

    fn ranges(self, table: &sql::TableWithJoins, from: &mut Vec<Range>) -> Result<()> {
        let mut own = Vec::new();
        match &table.relation {
            TableFactor::NestedJoin { table_with_joins, alias: None } if from.is_empty() => {
                with_stack(|| self.ranges(table_with_joins, &mut own))?;
            }
            first => own = self.operand(first)?,
        }
        from.append(&mut own);
        for join in &table.joins {
            let mut operand = self.operand(&join.relation)?;
            let range = &mut operand[0];
            let (kind, constraint) = match &join.join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) => (JoinKind::Inner, on),
                JoinOperator::CrossJoin(on) => (JoinKind::Cross, on),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (JoinKind::Left, on),
                JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (JoinKind::Right, on),
                JoinOperator::FullOuter(on) => (JoinKind::Full, on),
                _ => return Err(unsupported("this join").at(range.name.at)),
            };
            range.join = kind;
            let constraint = match constraint {
                JoinConstraint::On(on) => Constraint::On(self.expr(on)?),
                JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => {
                    let names = names.iter().map(|name| self.last_name(name));
                    Constraint::Using(names.collect::<Result<_>>()?)
                }
                JoinConstraint::Natural => Constraint::Natural,
                JoinConstraint::None => Constraint::None,
            };
            match range.groups.first_mut() {
                Some(group) => group.constraint = constraint,
                None => range.constraint = constraint,
            }
            from.append(&mut operand);
        }
        Ok(())
    }

    /// One side of a join: a term, or those in some parentheses.
    fn operand(self, factor: &TableFactor) -> Result<Vec<Range>> {
        let TableFactor::NestedJoin { table_with_joins, alias } = factor else {
            return Ok(vec![self.range(factor)?]);
        };
        let mut ranges = Vec::new();
        with_stack(|| self.ranges(table_with_joins, &mut ranges))?;
        let alias = alias.as_ref().map(|alias| self.name(&alias.name));
        match (ranges.len(), alias) {
            (1, None) => {}
            (1, Some(alias)) => ranges[0].name = alias,
            (length, alias) => {
                ranges[0]
                    .groups
                    .insert(0, JoinGroup { length, alias, constraint: Constraint::None });
            }
        }
        Ok(ranges)
    }

    fn range(self, factor: &TableFactor) -> Result<Range> {
        let (source, unaliased, alias) = match factor {
            TableFactor::Table { name, alias, args, .. } => {
                let arguments = args.as_ref().map(|args| args.args.as_slice());
                (self.source(name, arguments)?, self.last_name(name)?, alias)
            }
            TableFactor::Derived { subquery, alias, .. } => {
                let select = self.relation(subquery)?;
                let name = self.tokens.subquery_name(&select);
                (Source::Select(Box::new(select)), name, alias)
            }
            _ => return Err(unsupported("this term of a from")),
        };
        Ok(Range::new(source, alias.as_ref().map_or(unaliased, |alias| self.name(&alias.name))))
    }

    pub fn source(
        self,
        name: &sql::ObjectName,
        arguments: Option<&[sql::FunctionArg]>,
    ) -> Result<Source> {
        let schema = name.0.iter().rev().nth(1).and_then(sql::ObjectNamePart::as_ident);
        let schema = schema.map(|schema| self.name(schema));
        let table = TableName { schema, name: self.last_name(name)? };
        Ok(match arguments {
            Some(arguments) => Source::Function(table, self.arguments(arguments)?),
            None => Source::Table(table),
        })
    }
}
