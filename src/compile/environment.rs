//! All that compiling learns from a connection. It keeps a record, by which another connection can
//! tell that it would have compiled the same plan.

use std::cell::RefCell;
use std::sync::Arc;

use super::bind::trust::Trust;
use crate::catalog::{Home, Preference, Schema, Table, TableKind};
use crate::error::{Error, Result};
use crate::sqlite::{Function, ShownTable, Sqlite};
use crate::syntax::Place;
use crate::syntax::ast::{Name, TableName};
use crate::value::Collation;

pub struct Environment<'a> {
    schema: &'a Schema,
    pub preference: Preference,
    pub trust: Trust,
    /// The `binary` collation, which depends on the file's encoding.
    pub binary: Collation,
    record: RefCell<Dependencies>,
}

/// The answers that a plan was compiled from.
#[derive(Clone)]
pub struct Dependencies {
    trust: Trust,
    binary: Collation,
    tables: Vec<Arc<Table>>,
    functions: Vec<FunctionUse>,
    collations: Vec<Collation>,
    shown_tables: Vec<ShownTable>,
    /// False if an answer was one that no other connection can give, or check.
    pub is_shareable: bool,
}

#[derive(Clone, PartialEq)]
struct FunctionUse {
    name: String,
    arguments: usize,
    found: Function,
}

fn add<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl<'a> Environment<'a> {
    pub fn new(schema: &'a Schema, preference: Preference) -> Result<Self> {
        let trust = match preference {
            Preference::Main => Trust::of_rules(&schema.sqlite),
            Preference::Temp => Trust::Caller,
        };
        let binary = Collation::Binary(schema.encoding()?);
        let record = RefCell::new(Dependencies {
            trust,
            binary: binary.clone(),
            tables: Vec::new(),
            functions: Vec::new(),
            collations: Vec::new(),
            shown_tables: Vec::new(),
            is_shareable: true,
        });
        Ok(Self { schema, preference, trust, binary, record })
    }

    pub fn into_dependencies(self) -> Dependencies {
        self.record.into_inner()
    }

    /// For evaluating constants and checking SQL, which every connection does alike.
    pub fn sqlite(&self) -> &'a Sqlite {
        &self.schema.sqlite
    }

    /// The table or view that a name in the text means.
    pub fn table(&self, name: &TableName) -> Result<Arc<Table>> {
        let table = self.schema.require(name, self.preference);
        self.note_table(table.as_ref().ok());
        table
    }

    pub fn main_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        let table = self.schema.main_table(name);
        self.note_table(table.as_ref().ok().and_then(Option::as_ref));
        table
    }

    fn note_table(&self, table: Option<&Arc<Table>>) {
        let record = &mut *self.record.borrow_mut();
        let is_view = |table: &Table| table.kind == TableKind::View && table.home == Home::Main;
        match table.filter(|table| is_view(table) || self.schema.is_shared(table)) {
            Some(table) => add(&mut record.tables, Arc::clone(table)),
            None => record.is_shareable = false,
        }
    }

    pub fn function(&self, name: &Name, arguments: usize) -> Result<Function> {
        let record = &mut *self.record.borrow_mut();
        let found = self.sqlite().function(name, arguments);
        match found {
            Ok(found) => {
                add(
                    &mut record.functions,
                    FunctionUse { name: name.text.clone(), arguments, found },
                );
            }
            Err(_) => record.is_shareable = false,
        }
        found
    }

    pub fn collation(&self, name: &str, at: Place) -> Result<Collation> {
        let record = &mut *self.record.borrow_mut();
        let found = self.sqlite().collation(name, self.schema.encoding()?);
        match found.clone().filter(Collation::has_keys) {
            Some(builtin) => add(&mut record.collations, builtin),
            None => record.is_shareable = false,
        }
        found.ok_or_else(|| Error::unknown("collation", name, ["binary", "nocase", "rtrim"], at))
    }

    /// Gives the connection a table that the plan's SQL reads.
    pub fn create(&self, table: ShownTable) -> Result<ShownTable> {
        self.sqlite().create_shown_table(&table)?;
        add(&mut self.record.borrow_mut().shown_tables, table.clone());
        Ok(table)
    }
}

impl Dependencies {
    /// Whether a connection gives the same answers. If so, it is made ready to run the plan.
    pub fn are_met_by(&self, schema: &Schema) -> Result<bool> {
        let (sqlite, encoding) = (&schema.sqlite, schema.encoding()?);
        // Each connection reads a view for itself, and its plans hold only the view's query.
        let has_table = |table: &Arc<Table>| match schema.main_table(&table.name) {
            Ok(Some(own)) if own.kind == TableKind::View => {
                let [own_names, names] = [&own, table].map(|it| it.columns.iter().map(|c| &c.name));
                own.sql == table.sql && own_names.eq(names)
            }
            own => own.is_ok_and(|own| own.as_ref() == Some(table)),
        };
        let has_function = |FunctionUse { name, arguments, found }: &FunctionUse| {
            sqlite.function(&Name::new(name, Place::default()), *arguments).ok() == Some(*found)
        };
        let has_collation = |builtin: &Collation| {
            sqlite.collation(builtin.name(), encoding).as_ref() == Some(builtin)
        };
        let are_met = self.trust == Trust::of_rules(sqlite)
            && self.binary == Collation::Binary(encoding)
            && self.tables.iter().all(has_table)
            && self.functions.iter().all(has_function)
            && self.collations.iter().all(has_collation);
        if are_met {
            self.shown_tables.iter().try_for_each(|table| sqlite.create_shown_table(table))?;
        }
        Ok(are_met)
    }
}
