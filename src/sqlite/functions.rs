//! What SQL functions the connection has.

use std::cell::RefCell;

use hashbrown::HashMap;
use rusqlite::ffi::SQLITE_DETERMINISTIC;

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

struct Overload {
    /// Negative for any number.
    arguments: i64,
    kind: FunctionKind,
}

/// SQLite's list of functions, read when first needed.
#[derive(Default)]
pub struct Functions(RefCell<HashMap<String, Vec<Overload>>>);

impl Functions {
    pub fn forget(&self) {
        self.0.borrow_mut().clear();
    }
}

impl Sqlite {
    pub fn function_names(&self) -> Vec<String> {
        drop(self.function_kind(&Name::new("abs", Default::default()), 1));
        self.functions.0.borrow().keys().cloned().collect()
    }

    pub fn function_kind(&self, name: &Name, arguments: usize) -> Result<FunctionKind> {
        let mut functions = self.functions.0.borrow_mut();
        if functions.is_empty() {
            let list = "select lower(name), narg, type, flags from pragma_function_list";
            let overloads = self.rows(list, &[], |row| {
                let flags = row.column(3).as_integer().unwrap_or(0);
                let kind = match row.column(2).to_text().as_str() {
                    "s" if flags & i64::from(SQLITE_DETERMINISTIC) != 0 => {
                        FunctionKind::Deterministic
                    }
                    "s" => FunctionKind::Volatile,
                    _ => FunctionKind::Aggregate,
                };
                let arguments = row.column(1).as_integer().unwrap_or(-1);
                Ok((row.column(0).to_text(), Overload { arguments, kind }))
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
        overload.map(|overload| overload.kind).ok_or_else(|| {
            let message = format!("wrong number of arguments to function {}()", name.text);
            Error::definition(message, name.at)
        })
    }
}
