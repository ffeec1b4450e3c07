//! What SQL functions the connection has.

use std::cell::{Cell, Ref, RefCell};
use std::sync::OnceLock;

use hashbrown::HashMap;
use rusqlite::ffi::{SQLITE_DETERMINISTIC, SQLITE_DIRECTONLY, SQLITE_INNOCUOUS};

use super::Sqlite;
use crate::error::{Error, Result};
use crate::syntax::ast::Name;
use crate::value::Scalar;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FunctionKind {
    Deterministic,
    /// May answer differently for the same arguments.
    Volatile,
    Aggregate,
}

/// One overload of a function.
#[derive(Clone, Copy, PartialEq)]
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

type List = HashMap<String, Vec<Function>>;

/// The functions of a connection that has been given none. Listing them costs more than all else
/// in opening a file.
static STOCK: OnceLock<List> = OnceLock::new();

/// SQLite's list of functions, read when first needed.
#[derive(Default)]
pub struct Functions {
    list: RefCell<List>,
    /// Whether the application has added or removed any.
    is_customised: Cell<bool>,
}

impl Functions {
    pub fn forget(&self) {
        self.list.borrow_mut().clear();
        self.is_customised.set(true);
    }
}

impl Sqlite {
    pub fn function_names(&self) -> Vec<String> {
        self.function_list().map(|list| list.keys().cloned().collect()).unwrap_or_default()
    }

    fn function_list(&self) -> Result<Ref<'_, List>> {
        if self.functions.list.borrow().is_empty() {
            let mut list = List::new();
            self.rows("pragma function_list", &[], |row| {
                let flags = row.column(5).as_integer().unwrap_or(0);
                let has = |flag: i32| flags & i64::from(flag) != 0;
                let kind = match row.column(2) {
                    Scalar::Text(b"s") if has(SQLITE_DETERMINISTIC) => FunctionKind::Deterministic,
                    Scalar::Text(b"s") => FunctionKind::Volatile,
                    _ => FunctionKind::Aggregate,
                };
                let function = Function {
                    arguments: row.column(4).as_integer().unwrap_or(-1),
                    kind,
                    builtin: row.column(1).as_integer() == Some(1),
                    direct_only: has(SQLITE_DIRECTONLY),
                    innocuous: has(SQLITE_INNOCUOUS),
                };
                list.entry(row.column(0).to_text().to_ascii_lowercase())
                    .or_default()
                    .push(function);
                Ok(())
            })?;
            if !self.functions.is_customised.get() {
                STOCK.get_or_init(|| list.clone());
            }
            self.functions.list.replace(list);
        }
        Ok(self.functions.list.borrow())
    }

    pub fn function(&self, name: &Name, arguments: usize) -> Result<Function> {
        let key = name.text.to_ascii_lowercase();
        // An automatic extension may have come or gone since, but the core functions have not.
        let stock = STOCK
            .get()
            .and_then(|stock| stock.get(&key))
            .filter(|overloads| overloads.iter().all(|overload| overload.builtin));
        let list;
        let overloads = match stock {
            Some(overloads) if !self.functions.is_customised.get() => overloads,
            _ => {
                list = self.function_list()?;
                list.get(&key).ok_or_else(|| match key.as_str() {
                    "now" => Error::definition(
                        "no such function: now (clock() gives seconds, and datetime(clock(), 'unixepoch') text)",
                        name.at,
                    ),
                    _ => Error::unknown("function", &name.text, list.keys(), name.at),
                })?
            }
        };
        let exact = overloads.iter().find(|overload| overload.arguments == arguments as i64);
        let overload = exact.or_else(|| overloads.iter().find(|overload| overload.arguments < 0));
        overload.copied().ok_or_else(|| {
            let message = format!("wrong number of arguments to function {}()", name.text);
            Error::definition(message, name.at)
        })
    }
}
