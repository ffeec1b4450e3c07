//! What SQL functions the connection has.

use std::cell::RefCell;

use hashbrown::HashMap;
use rusqlite::ffi::{SQLITE_DETERMINISTIC, SQLITE_DIRECTONLY, SQLITE_INNOCUOUS};

use super::Sqlite;
use crate::error::{Error, Result};
use crate::syntax::ast::Name;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FunctionKind {
    Deterministic,
    /// May answer differently for the same arguments.
    Volatile,
    Aggregate,
}

/// One overload of a function.
#[derive(Clone, Copy)]
pub struct Function {
    /// Negative for any number.
    arguments: i64,
    pub kind: FunctionKind,
    /// Whether it is one of SQLite's core functions, and not an extension's or the application's.
    pub builtin: bool,
    /// Whether no trigger or view may call it.
    pub direct_only: bool,
    /// Whether they may even if the schema is not trusted.
    pub innocuous: bool,
}

/// SQLite's list of functions, read when first needed.
#[derive(Default)]
pub struct Functions(RefCell<HashMap<String, Vec<Function>>>);

impl Functions {
    pub fn forget(&self) {
        self.0.borrow_mut().clear();
    }
}

impl Sqlite {
    pub fn function_names(&self) -> Vec<String> {
        drop(self.function(&Name::new("abs", Default::default()), 1));
        self.functions.0.borrow().keys().cloned().collect()
    }

    pub fn function(&self, name: &Name, arguments: usize) -> Result<Function> {
        let mut functions = self.functions.0.borrow_mut();
        if functions.is_empty() {
            let list = "select lower(name), narg, type, flags, builtin from pragma_function_list";
            let overloads = self.rows(list, &[], |row| {
                let flags = row.column(3).as_integer().unwrap_or(0);
                let has = |flag: i32| flags & i64::from(flag) != 0;
                let kind = match row.column(2).to_text().as_str() {
                    "s" if has(SQLITE_DETERMINISTIC) => FunctionKind::Deterministic,
                    "s" => FunctionKind::Volatile,
                    _ => FunctionKind::Aggregate,
                };
                let arguments = row.column(1).as_integer().unwrap_or(-1);
                let function = Function {
                    arguments,
                    kind,
                    builtin: row.column(4).as_integer() == Some(1),
                    direct_only: has(SQLITE_DIRECTONLY),
                    innocuous: has(SQLITE_INNOCUOUS),
                };
                Ok((row.column(0).to_text(), function))
            })?;
            for (name, overload) in overloads {
                functions.entry(name).or_default().push(overload);
            }
        }
        let Some(overloads) = functions.get(&name.text.to_ascii_lowercase()) else {
            return Err(Error::unknown("function", &name.text, functions.keys(), name.at));
        };
        let exact = overloads.iter().find(|overload| overload.arguments == arguments as i64);
        let overload = exact.or_else(|| overloads.iter().find(|overload| overload.arguments < 0));
        overload.copied().ok_or_else(|| {
            let message = format!("wrong number of arguments to function {}()", name.text);
            Error::definition(message, name.at)
        })
    }
}
