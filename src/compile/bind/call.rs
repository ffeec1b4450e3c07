//! Binds function calls. Most are left to SQLite, as one small statement for each nest of them.

use super::expr::combined;
use super::scope::Binder;
use super::subtype::boxed;
use super::types::{Type, Typed};
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::sqlite::RuleSql;
use crate::sqlite::{FunctionKind, VALUE_FUNCTION};
use crate::syntax::ast::{self, Arm, Call};
use crate::syntax::{Place, quote};
use crate::value::Collation;

pub const SELECT: &str = "select ";

pub fn cannot_keep_up(construct: &str, at: Place) -> Error {
    Error::definition(format!("{construct} cannot be kept up to date in a rule's condition"), at)
        .for_construct(construct)
}

impl Binder<'_> {
    pub fn function_kind(&self, call: &Call) -> Result<FunctionKind> {
        if call.variable().is_some() {
            return Ok(FunctionKind::Deterministic);
        }
        match self.env.function(&call.name, call.arguments.len()) {
            Ok(function) => {
                self.env.trust.check_function(&call.name, function).map(|()| function.kind)
            }
            Err(_) if self.lenient => {
                self.findings.lacking_function.replace(Some(call.name.text.as_str().into()));
                Ok(FunctionKind::Deterministic)
            }
            Err(error) => Err(error),
        }
    }

    pub fn call(&mut self, call: &Call, whole: &ast::Expr) -> Result<Typed> {
        let name = &call.name;
        if let Some(event) = self.rule_event(call) {
            return Ok(event.into());
        } else if self.tries_clock && name.is("clock") {
            return Ok(super::deadline::TRIAL_READING.into());
        } else if let Some(variable) = call.variable() {
            return Ok(match name.is("new") {
                true => self.variable(&variable).map(|_| Expr::truth(true))?.into(),
                false => Expr::Seconds(Box::new(self.time(&variable, 0)?)).into(),
            });
        } else if call.window.is_some() {
            let message = format!(
                "misuse of window function {}(): put it among a query's result columns",
                name.text
            );
            return Err(Error::definition(message, name.at));
        }
        let kind = self.function_kind(call)?;
        if kind == FunctionKind::Aggregate {
            return self.aggregate(whole);
        } else if call.distinct || call.filter.is_some() || !call.order_by.is_empty() {
            return Err(Error::definition(format!("{}() is not an aggregate", name.text), name.at));
        }
        let arguments = self.exprs(&call.arguments)?;
        let ty = Type::of_call(&name.text, arguments.iter().map(|argument| &argument.ty));
        let volatile = self.note_call(call, kind);
        let result = if arguments.len() >= 2 && (name.is("coalesce") || name.is("ifnull")) {
            combined(arguments, Expr::Coalesce)
        } else if let [value, _] = &*arguments
            && name.is("likelihood")
        {
            // SQLite takes no parameter for the hint.
            value.clone()
        } else if arguments.len() >= 2 && (name.is("iif") || name.is("if")) {
            combined(arguments, conditional)
        } else {
            // These compare by the collation of their first argument that has one.
            let compares = name.is("min") || name.is("max") || name.is("nullif");
            let collation = arguments.iter().find_map(|argument| argument.ty.collation.clone());
            // The application's function may trust a bound value, which a row's value is not.
            let function = self.env.function(name, call.arguments.len());
            let builtin = function.is_ok_and(|function| function.builtin);
            self.by_sqlite(arguments, volatile, |parts| {
                // The `collate` that an inner call needed must not show through it.
                let inner = parts.iter().any(|part| part.contains(" collate "));
                let suffix = match collation.or(inner.then(|| self.env.binary.clone())) {
                    Some(collation) if compares => format!(" collate {}", quote(collation.name())),
                    _ => String::new(),
                };
                let spell = |part: &String| match builtin {
                    true => format!("{part}{suffix}"),
                    false => format!("{VALUE_FUNCTION}({part}){suffix}"),
                };
                let parts: Vec<_> = parts.iter().map(spell).collect();
                format!("{}({})", quote(&name.text.to_ascii_lowercase()), parts.join(", "))
            })
        };
        Ok(Typed { ty, ..result })
    }

    /// Says whether a call is volatile, and notes it if so.
    pub fn note_call(&mut self, call: &Call, kind: FunctionKind) -> bool {
        let volatile = kind == FunctionKind::Volatile || call.reads_now();
        if volatile {
            self.findings.note_volatile(call, self.in_condition);
        }
        volatile
    }

    /// Has SQLite evaluate `spell(operands)`. Operands that SQLite evaluates too join the same
    /// statement, which keeps JSON's subtypes; the others become parameters.
    pub fn by_sqlite(
        &self,
        operands: Vec<Typed>,
        mut volatile: bool,
        spell: impl FnOnce(&[String]) -> String,
    ) -> Typed {
        let ty = Type::over(operands.iter().map(|operand| &operand.ty));
        let mut parts = Vec::new();
        let mut all_arguments = Vec::new();
        for operand in operands {
            match operand.expr {
                Expr::Sql { sql, arguments, volatile: inner } => {
                    parts.push(format!("({})", &sql.text()[SELECT.len()..]));
                    all_arguments.extend(arguments);
                    volatile |= inner;
                }
                value if let Some(boxed) = boxed(&value) => {
                    parts.push(format!("{VALUE_FUNCTION}(?)"));
                    all_arguments.push(boxed);
                }
                value => {
                    parts.push("?".to_owned());
                    all_arguments.push(value);
                }
            }
        }
        let sql = RuleSql::new(&format!("{SELECT}{}", spell(&parts)));
        Typed { expr: Expr::Sql { sql, arguments: all_arguments.into(), volatile }, ty }
    }
}

/// The arguments, if a value is the built-in `min` or `max` of them, under this collation.
pub fn compared_arguments<'a>(
    value: &'a Expr,
    function: &str,
    collation: &Collation,
) -> Option<&'a [Expr]> {
    builtin_arguments(value, function, &format!(" collate {}", quote(collation.name())))
}

/// The arguments, if a value is a built-in function of them, each with this `suffix` in its SQL.
pub fn builtin_arguments<'a>(value: &'a Expr, function: &str, suffix: &str) -> Option<&'a [Expr]> {
    let Expr::Sql { sql, arguments, volatile: false } = value else { return None };
    let parts = vec![format!("?{suffix}"); arguments.len()];
    (sql.text() == format!("{SELECT}{}({})", quote(function), parts.join(", ")))
        .then_some(arguments)
}

/// `iif(when, then, …, otherwise)`.
fn conditional(arguments: Box<[Expr]>) -> Expr {
    let mut arguments = arguments.into_iter();
    let mut arms = Vec::new();
    loop {
        match (arguments.next(), arguments.next()) {
            (Some(when), Some(then)) => arms.push(Arm { when, then }),
            (otherwise, _) => {
                return Expr::Case(arms.into(), Box::new(otherwise.unwrap_or(Expr::NULL)));
            }
        }
    }
}
