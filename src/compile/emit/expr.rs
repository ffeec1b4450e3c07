//! Query modification: writes a command's expressions back as SQL, with shared variables reading
//! the P-node and money exact.

use std::sync::Arc;

use super::collation::{MatchReads, pinned};
use super::column::Position;
use super::parameters::Spelling;
use super::rerun::Rerunning;
use crate::catalog::Table;
use crate::compile::bind::call::cannot_keep_up;
use crate::compile::bind::scope::Binder;
use crate::compile::bind::temporal::time_column;
use crate::compile::bind::types::{Type, Typed, exact_aggregate};
use crate::error::{Error, Result};
use crate::limits::with_stack;
use crate::sqlite::{Extent, FunctionKind};
use crate::syntax::ast::{Bound, Call, Expr, ExprKind, Literal, Name, Unary};
use crate::syntax::{quote, quote_text};
use crate::value::Affinity;

/// A name like `base` that the statement does not use, so that neither can capture the other.
pub fn fresh_name(source: &str, base: &str) -> String {
    let source = source.to_ascii_lowercase();
    let mut name = base.to_owned();
    let mut number = 0;
    while source.contains(&name) {
        number += 1;
        name = format!("{base}{number}");
    }
    name
}

/// A variable of the command's own.
#[derive(Clone)]
pub struct Local {
    pub name: String,
    pub columns: Vec<LocalColumn>,
    pub table: Option<Arc<Table>>,
}

#[derive(Clone)]
pub struct LocalColumn {
    pub name: String,
    pub ty: Type,
    /// Left out of `*`, and never what a bare name means if another column has it.
    pub hidden: bool,
}

/// A name that `as` gave to a result column.
#[derive(Clone)]
pub struct Alias {
    pub name: String,
    /// What the column is called in our SQL.
    pub label: String,
    /// Its place among the result columns, from 1.
    pub ordinal: usize,
    pub ty: Type,
}

#[derive(Default)]
pub struct LocalScope {
    pub locals: Vec<Local>,
    pub aliases: Vec<Alias>,
    /// The columns that a right or full join merged, whose values may come from either side.
    pub coalesced: Vec<String>,
    /// What `*` stands for, if there is a join in parentheses.
    pub everything: Option<Vec<super::select::Output>>,
    /// Whether the rule's variables have an equal claim to bare names, as in our own commands.
    pub open_to_rule: bool,
}

/// A column of the P-node's table.
pub struct Shared {
    pub name: String,
    pub value: Typed,
}

/// What printing a command has shown of it.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub shared: bool,
    /// A shared variable stands where a joined table cannot be seen from.
    pub enclosed: bool,
    /// It names the table `pnode`.
    pub pnode: bool,
    /// Some value in it is money.
    pub money: bool,
    /// It has a function or a virtual table that could tell a bound value from a row's.
    pub foreign_code: bool,
}

pub struct Printer<'b, 'a> {
    pub binder: &'b mut Binder<'a>,
    /// The statement's text, which names unnamed result columns.
    pub source: &'b str,
    /// Whether shared variables range over every match, or hold the current one.
    pub extent: Extent,
    /// Set in a row rule, where the current match is bound as parameters.
    pub parameters: Option<Spelling>,
    pub all_matches: String,
    pub current_match: String,
    pub shared: Vec<Shared>,
    pub usage: Usage,
    pub scopes: Vec<LocalScope>,
    pub ctes: Vec<Local>,
    /// How many enclosing constructs hide the joined P-node.
    pub enclosures: usize,
    /// The P-node's alias in a query that joins it.
    pub pnode_alias: String,
    pub match_reads: MatchReads,
    /// Set if what is printed is a part of a condition.
    pub rerun: Option<Rerunning>,
}

pub struct Printed {
    pub sql: String,
    pub ty: Type,
    /// It is a tagged decimal, which only our own functions understand.
    pub tagged: bool,
}

impl Printed {
    pub fn new(sql: String, ty: Type) -> Self {
        Self { sql, ty, tagged: false }
    }

    /// As an ordinary SQLite value.
    pub fn plain(self) -> Self {
        if self.tagged { Self::new(format!("ariel_number({})", self.sql), self.ty) } else { self }
    }
}

impl Local {
    pub fn column(&self, name: &str) -> Option<LocalColumn> {
        let column = self.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name));
        column.cloned().or_else(|| {
            let ty = Type { affinity: Some(Affinity::Integer), ..Type::default() };
            let is_rowid = self.table.as_ref()?.is_rowid_name(name);
            is_rowid.then(|| LocalColumn { name: name.to_owned(), ty, hidden: true })
        })
    }
}

impl Printer<'_, '_> {
    pub fn value(&mut self, expr: &Expr) -> Result<Printed> {
        self.expr(expr).map(Printed::plain)
    }

    pub fn sql(&mut self, expr: &Expr) -> Result<String> {
        self.value(expr).map(|printed| printed.sql)
    }

    pub fn list<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        separator: &str,
    ) -> Result<String> {
        Ok(exprs
            .into_iter()
            .map(|expr| self.sql(expr))
            .collect::<Result<Vec<_>>>()?
            .join(separator))
    }

    /// `keyword` and the expression, if there is one.
    pub fn clause(&mut self, keyword: &str, expr: Option<&Expr>) -> Result<String> {
        expr.map_or(Ok(String::new()), |expr| Ok(format!(" {keyword} {}", self.sql(expr)?)))
    }

    pub fn fresh_name(&self, base: &str) -> String {
        fresh_name(self.source, base)
    }

    /// An operand that is not compared, so that its collation must not show in the result.
    pub(super) fn passed(&mut self, expr: &Expr) -> Result<Printed> {
        let ExprKind::Column(column) = &expr.kind else { return self.expr(expr) };
        self.binder.expansion.spend(1, expr.at)?;
        let printed = self.column(column, Position::Passed)?;
        self.usage.money |= printed.ty.decimal;
        Ok(printed)
    }

    pub(super) fn expr(&mut self, expr: &Expr) -> Result<Printed> {
        self.binder.expansion.spend(1, expr.at)?;
        let printed = with_stack(|| self.operation(expr))?;
        self.usage.money |= printed.ty.decimal;
        Ok(printed)
    }

    fn operation(&mut self, expr: &Expr) -> Result<Printed> {
        let sql = match &expr.kind {
            ExprKind::Literal(literal) => spell(literal),
            ExprKind::Parameter(_) if self.rerun.is_some() => {
                return Err(Error::definition("no parameter is allowed here", expr.at));
            }
            ExprKind::Parameter(index) => format!("?{index}"),
            ExprKind::Column(column) => return self.column(column, Position::Compared),
            ExprKind::All(_) => return Err(Error::definition("\"all\" is not one value", expr.at)),
            ExprKind::Unary(operator, operand) => return self.unary(*operator, operand),
            ExprKind::Arithmetic(operator, pair) => {
                let [a, b] = self.operands(&pair[0], &pair[1])?;
                let symbol = operator.symbol();
                let ty = Type::carrying([&a.ty, &b.ty]);
                let sql = match ty.decimal {
                    true => format!("ariel_exact({}, '{symbol}', {})", a.sql, b.sql),
                    false => format!("({} {symbol} {})", a.sql, b.sql),
                };
                return Ok(Printed { sql, tagged: ty.decimal, ty });
            }
            ExprKind::Compare(comparator, pair) => {
                self.comparison(*comparator, &pair[0], &pair[1])?
            }
            ExprKind::Concat(pair) => self.infix("||", pair)?,
            ExprKind::Operator(symbol, pair) => self.infix(symbol, pair)?,
            ExprKind::And(parts) => format!("({})", self.list(parts, " and ")?),
            ExprKind::Or(parts) => format!("({})", self.list(parts, " or ")?),
            ExprKind::Between(between) => self.between(between)?,
            ExprKind::InList(subject, list) => self.in_list(subject, list)?,
            ExprKind::InSelect(subject, select) => self.in_select(subject, select)?,
            ExprKind::Exists(select) => format!("exists ({})", self.select(select)?.sql),
            ExprKind::Subquery(select) => {
                let query = self.select(select)?;
                let ty = query
                    .columns
                    .first()
                    .map(|column| column.ty.selected(select))
                    .unwrap_or_default();
                return Ok(Printed::new(format!("({})", query.sql), ty));
            }
            ExprKind::Case(case) => return self.case(case),
            ExprKind::Cast(operand, type_name) => {
                let Printed { sql, ty, .. } = self.value(operand)?;
                return Ok(Printed::new(format!("cast({sql} as {type_name})"), ty.cast(type_name)));
            }
            ExprKind::Collate(operand, name) => {
                let Printed { sql, ty, .. } = self.value(operand)?;
                let ty = ty.collated(self.binder.env.collation(&name.text, name.at)?);
                return Ok(Printed::new(format!("({sql} collate {})", quote(&name.text)), ty));
            }
            ExprKind::Call(call) => return self.call(call),
            ExprKind::Row(parts) => format!("({})", self.list(parts, ", ")?),
            // SQLite would not wait for an absence to be decided.
            ExprKind::Lag(lag) if self.rerun.is_some() => {
                return Err(cannot_keep_up(
                    "\"after\" or \"before\" within a query that has no operator",
                    lag.later.at,
                ));
            }
            ExprKind::Lag(lag) => {
                let gap = format!(
                    "round(({} - {}) * 1e6)",
                    self.time(&lag.later)?,
                    self.time(&lag.earlier)?
                );
                let mut bound = |bound: &Option<Bound>, open: i64| match bound {
                    None => Ok(open.to_string()),
                    Some(Bound::Fixed(bound)) => Ok(bound.to_string()),
                    Some(Bound::Seconds(bound)) => {
                        self.sql(bound).map(|sql| format!("round({sql} * 1e6)"))
                    }
                };
                format!(
                    "({gap} between {} and {})",
                    bound(&lag.least, i64::MIN)?,
                    bound(&lag.most, i64::MAX)?
                )
            }
            ExprKind::InLast(event, _) if self.rerun.is_some() => {
                return Err(cannot_keep_up(
                    "\"in last\" within a query that has no operator",
                    event.at,
                ));
            }
            ExprKind::InLast(event, duration) => {
                format!("(round((clock() - {}) * 1e6) <= {duration})", self.time(event)?)
            }
        };
        Ok(Printed::new(sql, Type::default()))
    }

    fn infix(&mut self, symbol: &str, [left, right]: &[Expr; 2]) -> Result<String> {
        let left = self.passed(left)?.plain().sql;
        let right = self.passed(right)?.plain().sql;
        Ok(format!("({left} {symbol} {right})"))
    }

    fn unary(&mut self, operator: Unary, operand: &Expr) -> Result<Printed> {
        let Printed { sql, ty, tagged } = self.expr(operand)?;
        let symbol = match operator {
            Unary::Minus if tagged => {
                return Ok(Printed { sql: format!("ariel_exact(0, '-', {sql})"), ty, tagged });
            }
            Unary::Minus => "-",
            Unary::Plus => "+",
            Unary::Not => "not",
            Unary::BitNot => "~",
        };
        let decimal = ty.decimal && matches!(operator, Unary::Minus | Unary::Plus);
        let Printed { sql, ty, .. } = Printed { sql, ty, tagged }.plain();
        let ty = match operator {
            Unary::Plus => Type { affinity: None, ..ty },
            _ => Type { decimal, ..Type::default() },
        };
        Ok(Printed::new(format!("({symbol} {sql})"), ty))
    }

    fn call(&mut self, call: &Call) -> Result<Printed> {
        if let Some(event) = self.binder.rule_event(call) {
            return Ok(match event {
                crate::expr::Expr::Constant(word) => {
                    Printed::new(crate::syntax::quote_text(&word.view().to_text()), Type::default())
                }
                event => self.read_shared("rule_event()".to_owned(), event.into()),
            });
        }
        let kind = match call.variable() {
            Some(variable) if call.name.is("timeof") => {
                return Ok(Printed::new(self.time(&variable)?, Type::default()));
            }
            Some(variable) => {
                self.usage.shared |= self.local(&variable).is_none()
                    && self.binder.variable(&variable).map(|_| true)?;
                return Ok(Printed::new("1".to_owned(), Type::default()));
            }
            None => self.binder.function_kind(call)?,
        };
        if self.rerun.is_some() {
            self.note_rerun_call(call, kind)?;
        }
        // An aggregate of a joined P-node's columns would belong to the query that joins it.
        let in_subquery = self.scopes.last().is_some_and(|scope| !scope.open_to_rule);
        if kind == FunctionKind::Aggregate && in_subquery {
            return self.enclosed(|printer| printer.function(call));
        }
        self.function(call)
    }

    fn function(&mut self, call: &Call) -> Result<Printed> {
        let name = call.name.text.to_ascii_lowercase();
        let function = self.binder.env.function(&call.name, call.arguments.len());
        self.usage.foreign_code |= !function.is_ok_and(|function| function.builtin);
        let compares = call.distinct || matches!(name.as_str(), "min" | "max" | "nullif");
        let before = self.match_reads;
        let mut arguments = Vec::new();
        for argument in &call.arguments {
            arguments.push(if compares { self.expr(argument)? } else { self.passed(argument)? });
        }
        // These compare by the collation of their first argument that has one.
        let mut types = Vec::new();
        for (expr, argument) in call.arguments.iter().zip(&arguments) {
            types.push(self.collating(expr, &argument.ty)?);
        }
        let pins = compares && self.must_pin(before, &types);
        if pins && !arguments[0].tagged {
            let first = types.iter().find_map(|ty| ty.collation.as_ref());
            arguments[0].sql = pinned(&arguments[0].sql, first.unwrap_or(&self.binder.env.binary));
        }
        let ty = Type::of_call(&name, types.iter());
        let exact = exact_aggregate(&name).filter(|_| ty.decimal);
        let tagged = exact.is_some();
        let pass = |argument: Printed| {
            if tagged && !call.distinct { argument.sql } else { argument.plain().sql }
        };
        let arguments: Vec<_> = arguments.into_iter().map(pass).collect();
        let name = exact.unwrap_or(&name);
        let distinct = if call.distinct { "distinct " } else { "" };
        let order = self.order_by(&call.order_by)?;
        let mut sql = format!("{}({distinct}{}{order})", quote(name), arguments.join(", "));
        if let Some(filter) = &call.filter {
            sql += &format!(" filter (where {})", self.sql(filter)?);
        }
        if let Some(over) = &call.window {
            sql += &self.over(over)?;
        }
        if pins {
            self.match_reads.collated += 1;
        }
        Ok(Printed { sql, ty, tagged })
    }

    fn time(&mut self, event: &Name) -> Result<String> {
        let column = match self.local(event) {
            Some(local) => time_column(local.table.as_deref(), event)?,
            None => self.binder.time_column(event)?,
        };
        Ok(format!("ariel_timeof({})", self.sql(&Expr::column(Some(event.clone()), column))?))
    }
}

fn spell(literal: &Literal) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match literal {
        Literal::Null => "null".to_owned(),
        Literal::Bool(truth) => truth.to_string(),
        Literal::Integer(integer) => integer.to_string(),
        Literal::Real(text) => text.clone(),
        Literal::Text(text) => quote_text(text),
        Literal::Blob(blob) => format!("x'{}'", hex(blob)),
    }
}
