//! From sqlparser's expressions to ours.

use sqlparser::ast as sql;
use sqlparser::ast::{BinaryOperator as Op, FunctionArg, FunctionArgExpr, UnaryOperator};

use super::ast::{
    AllColumns, Arithmetic, Arm, Between, Bound, Call, Case, Column, Comparator, Core, Expr,
    ExprKind, Item, Lag, Literal, Name, Order, Over, Range, Select, Unary, Window,
};
use super::cursor::{Cursor, Tokens, duration, time_unit};
use super::dialect::{end_index, first_index, group_length, window_length};
use super::lexer::{Kind, Place, Token, tokens};
use super::lower_select::row_of_values;
use crate::error::{Error, ErrorKind, Result};
use crate::limits::with_stack;

/// What `"Bob"` standing alone is.
#[derive(Clone, Copy, PartialEq)]
pub enum Quoting {
    Text,
    Name,
}

/// Whose habits a statement follows.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Ours,
    /// `"Bob"` is a name everywhere.
    Sql,
    /// As `Sql`, with `raise(…)`.
    Trigger,
}

/// What `raise(…)` is lowered to. With no argument it is `raise(ignore)`.
pub const RAISE_FUNCTION: &str = "ariel_raise";

#[derive(Clone, Copy)]
pub struct Lowering<'t, 'a> {
    pub tokens: &'t Tokens<'a>,
    pub quoting: Quoting,
}

pub fn unsupported(what: &str) -> Error {
    ErrorKind::Syntax(format!("syntax error: {what} is not supported here")).into()
}

impl<'t, 'a> Lowering<'t, 'a> {
    pub fn sql(tokens: &'t Tokens<'a>) -> Self {
        Self { tokens, quoting: Quoting::Name }
    }

    pub fn name(self, ident: &sql::Ident) -> Name {
        self.tokens.name(first_index(ident.span))
    }

    pub fn last_name(self, name: &sql::ObjectName) -> Result<Name> {
        let ident = name.0.last().and_then(sql::ObjectNamePart::as_ident);
        ident.map(|ident| self.name(ident)).ok_or_else(|| unsupported("this name"))
    }

    pub fn exprs(self, trees: &[sql::Expr]) -> Result<Vec<Expr>> {
        trees.iter().map(|tree| self.expr(tree)).collect()
    }

    pub fn optional(self, tree: Option<&sql::Expr>) -> Result<Option<Expr>> {
        tree.map(|tree| self.expr(tree)).transpose()
    }

    pub fn order(self, tree: &sql::OrderByExpr) -> Result<Order> {
        let descending = tree.options.sort == Some(sql::OrderBySort::Desc);
        let nulls_first = tree.options.nulls_first.unwrap_or(!descending);
        Ok(Order { expr: self.expr(&tree.expr)?, descending, nulls_first })
    }

    pub fn expr(self, tree: &sql::Expr) -> Result<Expr> {
        with_stack(|| match tree {
            sql::Expr::Value(leaf) => self.leaf(first_index(leaf.span), end_index(leaf.span)),
            sql::Expr::BinaryOp { op: op @ (Op::And | Op::Or), .. } => self.chain(tree, op),
            sql::Expr::BinaryOp { left, op, right } => {
                binary(op, self.expr(left)?, self.expr(right)?)
            }
            sql::Expr::UnaryOp { op, expr } => Ok(unary(*op, self.expr(expr)?)),
            sql::Expr::Tuple(parts) if parts.len() == 1 => self.expr(&parts[0]),
            sql::Expr::Function(function) => self.call(function),
            sql::Expr::IsNull(operand) => self.null_test(Comparator::Is, operand),
            sql::Expr::IsNotNull(operand) => self.null_test(Comparator::IsNot, operand),
            sql::Expr::IsDistinctFrom(operand, null) => match self.expr(null)? {
                Expr { kind: ExprKind::Literal(Literal::Null), .. } => {
                    self.null_test(Comparator::IsNot, operand)
                }
                other => Err(Error::syntax("syntax error: expected an operator", other.at)),
            },
            _ => self.compound(tree),
        })
    }

    fn compound(self, tree: &sql::Expr) -> Result<Expr> {
        let boxed = |tree| self.expr(tree).map(Box::new);
        let select = |tree| Self::sql(self.tokens).select(tree).map(Box::new);
        let kind = match tree {
            sql::Expr::Tuple(parts) => ExprKind::Row(self.exprs(parts)?),
            sql::Expr::Between { expr, low, high, .. } => ExprKind::Between(Box::new(Between {
                subject: self.expr(expr)?,
                low: self.expr(low)?,
                high: self.expr(high)?,
            })),
            sql::Expr::Like { expr, pattern, escape_char, .. } => {
                let mut arguments = vec![self.expr(pattern)?, self.expr(expr)?];
                arguments.extend(self.optional(escape_char.as_deref())?);
                operator_call("like", arguments)
            }
            sql::Expr::In { expr, target, .. } => match target {
                sql::InTarget::List(list) => in_list(boxed(expr)?, self.exprs(list)?),
                sql::InTarget::Subquery(query) => ExprKind::InSelect(boxed(expr)?, select(query)?),
                sql::InTarget::Table { name, args } => {
                    let source = self.source(name, args.as_deref())?;
                    let name = self.last_name(name)?;
                    let at = name.at;
                    let from = vec![Range::new(source, name)];
                    let core = Core { items: vec![Item::Everything(at)], from, ..Core::default() };
                    let select = Select { cores: vec![core], at, ..Select::default() };
                    ExprKind::InSelect(boxed(expr)?, Box::new(select))
                }
                sql::InTarget::Unnest(_) => return Err(unsupported("unnest")),
            },
            sql::Expr::Exists { subquery, .. } => ExprKind::Exists(select(subquery)?),
            sql::Expr::Subquery(query) => ExprKind::Subquery(select(query)?),
            sql::Expr::Case { operand, conditions, else_result, .. } => {
                let arm = |arm: &sql::CaseWhen| {
                    Ok(Arm { when: self.expr(&arm.condition)?, then: self.expr(&arm.result)? })
                };
                ExprKind::Case(Box::new(Case {
                    subject: self.optional(operand.as_deref())?,
                    arms: conditions.iter().map(arm).collect::<Result<_>>()?,
                    otherwise: self.optional(else_result.as_deref())?,
                }))
            }
            sql::Expr::Named { expr, name } => {
                let words = first_index(name.span) + 1..end_index(name.span) - 1;
                let words: Vec<_> = words.map(|index| self.tokens.get(index).text).collect();
                ExprKind::Cast(boxed(expr)?, words.join(" "))
            }
            sql::Expr::Collate { expr, collation } => {
                ExprKind::Collate(boxed(expr)?, self.last_name(collation)?)
            }
            _ => return Err(unsupported("this expression")),
        };
        let mut expr = Expr { kind, at: Place::default() };
        expr.at = expr.parts().first().map_or(expr.at, |part| match part {
            super::Nested::Expr(part) => part.at,
            super::Nested::Select(select) => select.at,
        });
        Ok(expr)
    }

    fn null_test(self, comparator: Comparator, operand: &sql::Expr) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let null = Expr { kind: ExprKind::Literal(Literal::Null), at: operand.at };
        Ok(Expr::compare(comparator, operand, null))
    }

    /// Flattens `a and b and …` without recursion, as such chains may be long.
    fn chain(self, mut tree: &sql::Expr, connective: &Op) -> Result<Expr> {
        let mut parts = Vec::new();
        while let sql::Expr::BinaryOp { left, op, right } = tree
            && op == connective
        {
            parts.push(self.expr(right)?);
            tree = left;
        }
        parts.push(self.expr(tree)?);
        parts.reverse();
        let at = parts[0].at;
        let kind = if *connective == Op::And { ExprKind::And(parts) } else { ExprKind::Or(parts) };
        Ok(Expr { kind, at })
    }

    pub fn arguments(self, arguments: &[FunctionArg]) -> Result<Vec<Expr>> {
        if let [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] = arguments {
            return Ok(Vec::new());
        }
        let argument = |argument: &FunctionArg| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => self.expr(expr),
            _ => Err(unsupported("this argument")),
        };
        arguments.iter().map(argument).collect()
    }

    fn call(self, function: &sql::Function) -> Result<Expr> {
        let name = self.last_name(&function.name)?;
        let sql::FunctionArguments::List(list) = &function.args else {
            return Err(unsupported("this call").at(name.at));
        };
        let mut call = Call::plain(name, self.arguments(&list.args)?);
        if call.name.is("raise") && self.tokens.dialect == Dialect::Trigger {
            return raise(call);
        }
        call.distinct = list.duplicate_treatment == Some(sql::DuplicateTreatment::Distinct);
        call.filter = self.optional(function.filter.as_deref())?;
        for clause in &list.clauses {
            let sql::FunctionArgumentClause::OrderBy(terms) = clause else {
                return Err(unsupported("this clause").at(call.name.at));
            };
            call.order_by = terms.iter().map(|term| self.order(term)).collect::<Result<_>>()?;
        }
        let all = &self.tokens.all;
        let mut next = all.partition_point(|token| token.start <= call.name.at.start);
        next += group_length(&all[next..]);
        if call.filter.is_some() {
            next += 1 + group_length(&all[next + 1..]);
        }
        call.window = match window_length(&all[next..]) {
            0 => None,
            _ if all[next + 1].is("(") => Some(Over::Defined(Box::new(self.window(next + 1)?))),
            _ => Some(Over::Named(self.tokens.name(next + 1))),
        };
        Ok(Expr { at: call.name.at, kind: ExprKind::Call(Box::new(call)) })
    }

    /// The window whose definition starts at this token.
    pub fn window(self, open: usize) -> Result<Window> {
        Cursor::over_group(self.tokens, open)?.window(self.quoting)
    }

    /// Reads a value, a column or one of our additions from the tokens that it stands for.
    fn leaf(self, first: usize, end: usize) -> Result<Expr> {
        let at = self.tokens.place(first, end);
        let name = |offset| self.tokens.name(first + offset);
        let column = |variable, name, previous| {
            ExprKind::Column(Column { variable, name, previous, double_quoted: false })
        };
        let kind = match &self.tokens.all[first..end] {
            [only] => self.single(only)?,
            [_, dot, all] if dot.is(".") && all.is("all") => {
                ExprKind::All(AllColumns { variable: name(0), previous: false })
            }
            [_, _, dot, all] if dot.is(".") && all.is("all") => {
                ExprKind::All(AllColumns { variable: name(1), previous: true })
            }
            [_, dot, _] if dot.is(".") => column(Some(name(0)), name(2), false),
            [_, dot, _, _, _] if dot.is(".") => column(Some(name(2)), name(4), false),
            [_, dot, ..] if dot.is(".") => return Err(unsupported("so long a name").at(at)),
            [_, _] => column(None, name(1), true),
            [_, _, dot, _] if dot.is(".") => column(Some(name(1)), name(3), true),
            [_, word, _, amount @ ..] if word.is("in") => {
                let length = duration(amount);
                ExprKind::InLast(name(0), length.ok_or_else(|| bad_duration(at))?)
            }
            [_, word, bounds, _] => {
                let [least, most] = lag_bounds(bounds)?;
                let (later, earlier) = if word.is("after") { (0, 3) } else { (3, 0) };
                let later = name(later);
                let earlier = name(earlier);
                ExprKind::Lag(Box::new(Lag { later, earlier, least, most }))
            }
            _ => return Err(self.tokens.expected("an expression", first)),
        };
        Ok(Expr { kind, at })
    }

    fn single(self, token: &Token<'_>) -> Result<ExprKind> {
        let malformed = || Error::syntax("syntax error: malformed literal", token.place());
        let double_quoted = token.text.starts_with('"');
        let name = || Name::new(token.unquoted(), token.place());
        Ok(ExprKind::Literal(match token.kind {
            Kind::Parameter => {
                return Ok(ExprKind::Parameter(self.tokens.parameters[&token.start]));
            }
            Kind::Number => number(token.text).ok_or_else(malformed)?,
            Kind::Blob => blob(&token.text[2..token.text.len() - 1]).ok_or_else(malformed)?,
            Kind::Text => Literal::Text(token.unquoted()),
            _ if double_quoted
                && self.quoting == Quoting::Text
                && self.tokens.dialect == Dialect::Ours =>
            {
                Literal::Text(token.unquoted())
            }
            _ if token.is("null") => Literal::Null,
            _ if token.is_any(&["true", "false"]) => Literal::Bool(token.is("true")),
            _ if token.is_any(&["current_time", "current_date", "current_timestamp"]) => {
                return Ok(ExprKind::Call(Box::new(Call::plain(name(), Vec::new()))));
            }
            _ => {
                let column =
                    Column { variable: None, name: name(), previous: false, double_quoted };
                return Ok(ExprKind::Column(column));
            }
        }))
    }
}

/// SQLite reads a list of rows as `values`, which matters once those have types of their own.
fn in_list(subject: Box<Expr>, list: Vec<Expr>) -> ExprKind {
    let row =
        |item: &Expr| if let ExprKind::Row(row) = &item.kind { Some(row.clone()) } else { None };
    let is_typed = |value: &Expr| !matches!(value.kind, ExprKind::Literal(_));
    match list.iter().map(row).collect::<Option<Vec<_>>>() {
        Some(rows) if rows.iter().flatten().any(is_typed) => {
            let at = list[0].at;
            let cores = rows.into_iter().map(|row| row_of_values(row, at)).collect();
            ExprKind::InSelect(subject, Box::new(Select { cores, at, ..Select::default() }))
        }
        _ => ExprKind::InList(subject, list),
    }
}

fn raise(Call { name, mut arguments, .. }: Call) -> Result<Expr> {
    let how = arguments.first().and_then(Expr::as_name);
    let fits = |words: &[&str], count| {
        arguments.len() == count
            && how.as_ref().is_some_and(|how| words.iter().any(|word| how.is(word)))
    };
    if !fits(&["ignore"], 1) && !fits(&["abort", "fail", "rollback"], 2) {
        return Err(Error::syntax(
            "syntax error: expected raise(ignore) or raise(abort, MESSAGE)",
            name.at,
        ));
    }
    arguments.remove(0);
    let call = Call::plain(Name::new(RAISE_FUNCTION, name.at), arguments);
    Ok(Expr { kind: ExprKind::Call(Box::new(call)), at: name.at })
}

fn operator_call(function: &str, arguments: Vec<Expr>) -> ExprKind {
    ExprKind::Call(Box::new(Call::plain(Name::new(function, arguments[1].at), arguments)))
}

fn unary(op: UnaryOperator, operand: Expr) -> Expr {
    let at = operand.at;
    let op = match op {
        UnaryOperator::Minus => Unary::Minus,
        UnaryOperator::Plus => Unary::Plus,
        UnaryOperator::Not => Unary::Not,
        _ => Unary::BitNot,
    };
    let kind = match (op, &operand.kind) {
        (Unary::Minus, ExprKind::Literal(Literal::Integer(n))) if *n != i64::MIN => {
            ExprKind::Literal(Literal::Integer(-n))
        }
        // The least integer is read here, as its digits alone are past the greatest.
        (Unary::Minus, ExprKind::Literal(Literal::Real(text))) if !text.starts_with('-') => {
            let text = format!("-{text}");
            ExprKind::Literal(text.parse().map_or(Literal::Real(text), Literal::Integer))
        }
        _ => ExprKind::Unary(op, Box::new(operand)),
    };
    Expr { kind, at }
}

fn binary(op: &Op, left: Expr, right: Expr) -> Result<Expr> {
    let at = left.at;
    let pair = Box::new([left, right]);
    let reversed = |pair: Box<[Expr; 2]>| pair.into_iter().rev().collect();
    let kind = match op {
        Op::Plus => ExprKind::Arithmetic(Arithmetic::Add, pair),
        Op::Minus => ExprKind::Arithmetic(Arithmetic::Subtract, pair),
        Op::Multiply => ExprKind::Arithmetic(Arithmetic::Multiply, pair),
        Op::Divide => ExprKind::Arithmetic(Arithmetic::Divide, pair),
        Op::Modulo => ExprKind::Arithmetic(Arithmetic::Remainder, pair),
        Op::Eq => ExprKind::Compare(Comparator::Equal, pair),
        Op::NotEq => ExprKind::Compare(Comparator::NotEqual, pair),
        Op::Lt => ExprKind::Compare(Comparator::Less, pair),
        Op::LtEq => ExprKind::Compare(Comparator::LessOrEqual, pair),
        Op::Gt => ExprKind::Compare(Comparator::Greater, pair),
        Op::GtEq => ExprKind::Compare(Comparator::GreaterOrEqual, pair),
        Op::Is => ExprKind::Compare(Comparator::Is, pair),
        Op::IsNot => ExprKind::Compare(Comparator::IsNot, pair),
        Op::StringConcat => ExprKind::Concat(pair),
        Op::BitwiseAnd => ExprKind::Operator("&", pair),
        Op::BitwiseOr => ExprKind::Operator("|", pair),
        Op::PGBitwiseShiftLeft => ExprKind::Operator("<<", pair),
        Op::PGBitwiseShiftRight => ExprKind::Operator(">>", pair),
        Op::Arrow => ExprKind::Operator("->", pair),
        Op::LongArrow => ExprKind::Operator("->>", pair),
        Op::Glob => operator_call("glob", reversed(pair)),
        Op::Regexp => operator_call("regexp", reversed(pair)),
        Op::Match => operator_call("match", reversed(pair)),
        _ => return Err(unsupported("this operator").at(at)),
    };
    Ok(Expr { kind, at })
}

fn number(text: &str) -> Option<Literal> {
    let text = text.replace('_', "");
    if let Some(digits) = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        return u64::from_str_radix(digits, 16).ok().map(|bits| Literal::Integer(bits as i64));
    }
    match text.parse() {
        Ok(integer) => Some(Literal::Integer(integer)),
        Err(_) => text.parse::<f64>().is_ok().then_some(Literal::Real(text)),
    }
}

fn blob(digits: &str) -> Option<Literal> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let byte = |pair: &[u8]| Some(digit(&pair[0])? << 4 | digit(pair.get(1)?)?);
    digits.as_bytes().chunks(2).map(byte).collect::<Option<_>>().map(Literal::Blob)
}

fn bad_duration(at: Place) -> Error {
    Error::syntax("syntax error: expected a duration, such as 5 or 2 hours", at)
}

/// Reads `[-] [v.]column [unit]`.
fn column_bound(words: &[Token<'_>]) -> Option<Bound> {
    let (sign, words) = match words {
        [minus, rest @ ..] if minus.is("-") => (-1.0, rest),
        _ => (1.0, words),
    };
    let name =
        |token: &Token<'_>| token.is_name().then(|| Name::new(token.unquoted(), token.place()));
    let (column, unit) = match words {
        [variable, dot, column, unit @ ..] if dot.is(".") => {
            (Expr::column(Some(name(variable)?), name(column)?), unit)
        }
        [column, unit @ ..] => (Expr::column(None, name(column)?), unit),
        [] => return None,
    };
    let seconds = match unit {
        [] => sign,
        [unit] => sign * time_unit(unit)? as f64 / 1e6,
        _ => return None,
    };
    let at = column.at;
    let factor = Expr { kind: ExprKind::Literal(Literal::Real(seconds.to_string())), at };
    let scaled = Expr {
        kind: ExprKind::Arithmetic(Arithmetic::Multiply, Box::new([column.clone(), factor])),
        at,
    };
    Some(Bound::Seconds(if seconds == 1.0 { column } else { scaled }))
}

/// Reads `[least, most]`, which SQLite's lexical rules take for one quoted name.
fn lag_bounds(bounds: &Token<'_>) -> Result<[Option<Bound>; 2]> {
    let inner = bounds.unquoted();
    let at = bounds.place();
    let Some((least, most)) = inner.split_once(',') else {
        return Err(Error::syntax("syntax error: expected two bounds, as in [0, 5]", at));
    };
    let bound = |text, start: usize| {
        let words: Vec<_> =
            tokens(text).map(|token| Token { start: start + token.start, ..token }).collect();
        match words.as_slice() {
            [star] if star.is("*") => Ok(None),
            words => duration(words)
                .map(Bound::Fixed)
                .or_else(|| column_bound(words))
                .map(Some)
                .ok_or_else(|| bad_duration(at)),
        }
    };
    match [bound(least, at.start + 1)?, bound(most, at.start + least.len() + 2)?] {
        [Some(Bound::Fixed(least)), Some(Bound::Fixed(most))] if least > most => {
            Err(Error::syntax("the lower bound is above the upper one", at))
        }
        bounds => Ok(bounds),
    }
}
