//! Query modification: writes a command's expressions back as SQL, with shared variables reading
//! the P-node and money exact.

use std::rc::Rc;

use super::scope::{Binder, ambiguous, place_of, spelled};
use super::temporal::time_column;
use super::types::{Type, Typed, carries_money};
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::limits::with_stack;
use crate::sqlite::Extent;
use crate::syntax::ast::{self, Call, Expr, ExprKind, Literal, Name, Order, Unary};
use crate::syntax::{quote, quote_text};
use crate::value::Affinity;

/// The P-node's alias in a query that joins it.
pub const PNODE: &str = "ariel_p";

/// A variable of the command's own.
#[derive(Clone)]
pub struct Local {
    pub name: String,
    pub columns: Vec<LocalColumn>,
    pub table: Option<Rc<Table>>,
}

#[derive(Clone)]
pub struct LocalColumn {
    pub name: String,
    pub ty: Type,
    /// Left out of `*`, and never what a bare name means if another column has it.
    pub hidden: bool,
}

#[derive(Default)]
pub struct LocalScope {
    pub locals: Vec<Local>,
    pub aliases: Vec<LocalColumn>,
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
}

pub struct Printer<'b, 'a> {
    pub binder: &'b mut Binder<'a>,
    /// The statement's text, which names unnamed result columns.
    pub source: &'b str,
    /// Whether shared variables range over every match, or hold the current one.
    pub extent: Extent,
    pub all_matches: String,
    pub current_match: String,
    pub shared: Vec<Shared>,
    pub usage: Usage,
    pub scopes: Vec<LocalScope>,
    pub ctes: Vec<Local>,
    /// How many enclosing constructs hide the joined P-node.
    pub enclosures: usize,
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

    pub fn order_by(&mut self, terms: &[Order]) -> Result<String> {
        let term = |order: &Order| {
            let is_alias = |name: &Name| {
                self.scopes
                    .last()
                    .is_some_and(|scope| scope.aliases.iter().any(|alias| name.is(&alias.name)))
            };
            let sql = match order.expr.as_name().filter(is_alias) {
                Some(alias) => quote(&alias.text),
                None => self.sql(&order.expr)?,
            };
            let direction = if order.descending { " desc" } else { "" };
            let nulls = match (order.descending, order.nulls_first) {
                (true, true) => " nulls first",
                (false, false) => " nulls last",
                _ => "",
            };
            Ok(format!("{sql}{direction}{nulls}"))
        };
        let terms = terms.iter().map(term).collect::<Result<Vec<_>>>()?;
        Ok(if terms.is_empty() { String::new() } else { format!(" order by {}", terms.join(", ")) })
    }

    pub(super) fn expr(&mut self, expr: &Expr) -> Result<Printed> {
        self.binder.spend(1, expr.at)?;
        let printed = with_stack(|| self.operation(expr))?;
        self.usage.money |= printed.ty.decimal;
        Ok(printed)
    }

    fn operation(&mut self, expr: &Expr) -> Result<Printed> {
        let sql = match &expr.kind {
            ExprKind::Literal(literal) => spell(literal),
            ExprKind::Parameter(index) => format!("?{index}"),
            ExprKind::Column(column) => return self.column(column),
            ExprKind::All(_) => return Err(Error::definition("\"all\" is not one value", expr.at)),
            ExprKind::Unary(operator, operand) => return self.unary(*operator, operand),
            ExprKind::Arithmetic(operator, pair) => {
                let ([a, b], symbol) = (self.operands(&pair[0], &pair[1])?, operator.symbol());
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
            ExprKind::Concat(pair) => format!("({})", self.list(pair.iter(), " || ")?),
            ExprKind::Operator(symbol, pair) => {
                format!("({})", self.list(pair.iter(), &format!(" {symbol} "))?)
            }
            ExprKind::And(parts) => format!("({})", self.list(parts, " and ")?),
            ExprKind::Or(parts) => format!("({})", self.list(parts, " or ")?),
            ExprKind::Between(between) => self.between(between)?,
            ExprKind::InList(subject, list) => self.in_list(subject, list)?,
            ExprKind::InSelect(subject, select) => {
                format!("({} in ({}))", self.sql(subject)?, self.select(select)?.sql)
            }
            ExprKind::Exists(select) => format!("exists ({})", self.select(select)?.sql),
            ExprKind::Subquery(select) => {
                let query = self.select(select)?;
                let ty =
                    query.columns.first().map(|column| column.ty.selected()).unwrap_or_default();
                return Ok(Printed::new(format!("({})", query.sql), ty));
            }
            ExprKind::Case(case) => return self.case(case),
            ExprKind::Cast(operand, type_name) => {
                let Printed { sql, ty, .. } = self.value(operand)?;
                return Ok(Printed::new(format!("cast({sql} as {type_name})"), ty.cast(type_name)));
            }
            ExprKind::Collate(operand, name) => {
                let Printed { sql, ty, .. } = self.value(operand)?;
                let ty = ty.collated(self.binder.collation(&name.text, name.at)?);
                return Ok(Printed::new(format!("({sql} collate {})", quote(&name.text)), ty));
            }
            ExprKind::Call(call) => return self.call(call),
            ExprKind::Row(parts) => format!("({})", self.list(parts, ", ")?),
            ExprKind::Lag(lag) => {
                let gap = format!(
                    "round(({} - {}) * 1e6)",
                    self.time(&lag.later)?,
                    self.time(&lag.earlier)?
                );
                format!(
                    "({gap} between {} and {})",
                    lag.least.unwrap_or(i64::MIN),
                    lag.most.unwrap_or(i64::MAX)
                )
            }
            ExprKind::InLast(event, duration) => {
                format!("(round((clock() - {}) * 1e6) <= {duration})", self.time(event)?)
            }
        };
        Ok(Printed::new(sql, Type::default()))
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
        let sql = Printed { sql, ty, tagged }.plain().sql;
        Ok(Printed::new(format!("({symbol} {sql})"), Type { decimal, ..Type::default() }))
    }

    fn call(&mut self, call: &Call) -> Result<Printed> {
        match call.variable() {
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
        let mut name = call.name.text.to_ascii_lowercase();
        let arguments = call
            .arguments
            .iter()
            .map(|argument| self.expr(argument))
            .collect::<Result<Vec<_>>>()?;
        let decimal = carries_money(&name) && arguments.iter().any(|argument| argument.ty.decimal);
        let tagged =
            decimal && call.window.is_none() && matches!(name.as_str(), "sum" | "total" | "avg");
        let pass = |argument: Printed| {
            if tagged && !call.distinct { argument.sql } else { argument.plain().sql }
        };
        let arguments: Vec<_> = arguments.into_iter().map(pass).collect();
        if tagged {
            name.insert_str(0, "ariel_");
        }
        let (distinct, order) =
            (if call.distinct { "distinct " } else { "" }, self.order_by(&call.order_by)?);
        let mut sql = format!("{}({distinct}{}{order})", quote(&name), arguments.join(", "));
        if let Some(filter) = &call.filter {
            sql += &format!(" filter (where {})", self.sql(filter)?);
        }
        sql.extend(call.window.iter().map(|window| format!(" {window}")));
        Ok(Printed { sql, ty: Type { decimal, ..Type::default() }, tagged })
    }

    fn time(&mut self, event: &Name) -> Result<String> {
        let column = match self.local(event) {
            Some(local) => time_column(local.table.as_deref(), event)?,
            None => self.binder.time_column(event)?,
        };
        Ok(format!("ariel_timeof({})", self.sql(&Expr::column(Some(event.clone()), column))?))
    }

    pub fn local(&self, name: &Name) -> Option<&Local> {
        self.scopes.iter().rev().flat_map(|scope| &scope.locals).find(|local| name.is(&local.name))
    }

    fn column(&mut self, column: &ast::Column) -> Result<Printed> {
        let name = &column.name;
        let in_rule = |binder: &Binder<'_>| match binder.scopes.is_empty() {
            true => Ok(None),
            false => binder.find_at(0, column),
        };
        for scope in self.scopes.iter().rev().filter(|_| !column.previous) {
            let named = |local: &&Local| {
                column.variable.as_ref().is_none_or(|variable| variable.is(&local.name))
            };
            let mut found: Vec<_> = (scope.locals.iter().filter(named))
                .filter_map(|local| Some((local, local.column(&name.text)?)))
                .collect();
            if found.iter().any(|(_, column)| !column.hidden) {
                found.retain(|(_, column)| !column.hidden);
            }
            let rival = match in_rule(self.binder) {
                Ok(Some(rival)) => {
                    rival.column.is_some() && self.local(&self.binder.binding(rival).name).is_none()
                }
                _ => false,
            };
            let alias = scope
                .aliases
                .iter()
                .find(|alias| column.variable.is_none() && name.is(&alias.name));
            match found.as_slice() {
                [_] if scope.open_to_rule && column.variable.is_none() && rival => {
                    return Err(ambiguous(name));
                }
                // Left bare, a column that `using` merged is SQLite's to resolve.
                [(local, found)]
                    if column.variable.is_some()
                        || !scope.locals.iter().any(|other| {
                            other
                                .columns
                                .iter()
                                .any(|merged| merged.hidden && name.is(&merged.name))
                        }) =>
                {
                    return Ok(Printed::new(
                        format!("{}.{}", quote(&local.name), quote(&found.name)),
                        found.ty.clone(),
                    ));
                }
                [(_, found)] => return Ok(Printed::new(quote(&found.name), found.ty.clone())),
                [_, _, ..] => return Err(ambiguous(name)),
                [] if let Some(alias) = alias => {
                    return Ok(Printed::new(quote(&alias.name), alias.ty.clone()));
                }
                [] => {}
            }
        }
        match in_rule(self.binder)? {
            Some(found) => {
                let previous = if column.previous { "previous " } else { "" };
                let label =
                    format!("{previous}{}.{}", self.binder.binding(found).name.text, name.text);
                let value = self.binder.column(column)?;
                Ok(self.read_shared(label, value))
            }
            None if column.double_quoted => {
                Ok(Printed::new(quote_text(&name.text), Type::default()))
            }
            None => Err(self.unknown_column(column)),
        }
    }

    fn unknown_column(&self, column: &ast::Column) -> Error {
        let named = |local: &&Local| {
            column.variable.as_ref().is_none_or(|variable| variable.is(&local.name))
        };
        let locals = self.scopes.iter().flat_map(|scope| &scope.locals).filter(named);
        let known: Vec<_> =
            locals.flat_map(|local| &local.columns).map(|column| &column.name).collect();
        match known.is_empty() {
            _ if column.previous && !known.is_empty() => Error::definition(
                "\"previous\" needs a dynamic variable of a rule",
                place_of(column),
            ),
            true => self.binder.unknown_column(column),
            false => Error::unknown("column", &spelled(column), known, place_of(column)),
        }
    }

    /// Adds a column to the P-node's table.
    pub fn share(&mut self, name: &str, value: &Typed) {
        if !self.shared.iter().any(|shared| shared.name.eq_ignore_ascii_case(name)) {
            self.shared.push(Shared { name: name.to_owned(), value: value.clone() });
        }
    }

    /// Reads a value of the match.
    pub fn read_shared(&mut self, name: String, value: Typed) -> Printed {
        self.share(&name, &value);
        self.usage.shared = true;
        self.usage.enclosed |= self.enclosures > 0;
        let sql = match (self.extent, value.ty.collation.as_ref().filter(|c| !c.is_binary())) {
            (Extent::All, _) => format!("{PNODE}.{}", quote(&name)),
            (Extent::Current, None) => {
                format!("(select {} from {})", quote(&name), self.current_match)
            }
            (Extent::Current, Some(collation)) => {
                format!(
                    "((select {} from {}) collate {})",
                    quote(&name),
                    self.current_match,
                    quote(collation.name())
                )
            }
        };
        Printed::new(sql, value.ty)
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
