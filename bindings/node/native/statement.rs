//! Runs prepared statements. Each function takes the statement's number first, and any values last.
//!
//! Setting a property through Node-API is slow. So a row's values are the arguments of a call, and
//! JavaScript builds the object.

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;

use ariel::ValueRef;
use ariel::drivers::client::{self, Row, Verb};
use napi::bindgen_prelude::{JsObjectValue, Object, Unknown};
use napi::{Env, Error, Result, Status};
use napi_derive::napi;

use crate::connection::Link;
use crate::failure::OrThrow;
use crate::js::{Local, Locals, Native, Scope};
use crate::statements;
use crate::values::{Integers, from_js, to_js};

/// The values that `all` hands over in one call, give or take a row.
const BATCH: usize = 512;

pub struct Statement {
    prepared: client::Statement,
    link: Rc<Link>,
    /// The names of the columns, as JavaScript was last told them.
    names: RefCell<Vec<Box<[u8]>>>,
}

#[napi(object, object_from_js = false)]
pub struct Prepared {
    pub id: u32,
    pub reader: bool,
    pub readonly: bool,
    pub parameter_count: u32,
    /// With their prefixes, if any parameter has a name.
    pub parameter_names: Option<Vec<Option<String>>>,
    /// `empty` or `several`, unless the text is one statement.
    pub flaw: Option<&'static str>,
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Column {
    pub name: Option<String>,
    pub column: Option<String>,
    pub table: Option<String>,
    pub database: Option<String>,
    #[napi(js_name = "type")]
    pub declared_type: Option<String>,
}

/// How rows reach JavaScript.
#[derive(Clone, Copy)]
struct Reading<'a> {
    integers: Integers,
    /// Only the first column is wanted.
    plucks: bool,
    /// Its `rename` hears the columns' names, before the first row and whenever they change.
    builder: Local<'a>,
    /// A method of the builder's that takes values.
    take: Local<'a>,
}

impl Statement {
    pub fn new(prepared: client::Statement, link: Rc<Link>) -> Self {
        Self { prepared, link, names: RefCell::default() }
    }

    pub fn prepared(&self) -> &client::Statement {
        &self.prepared
    }

    /// All but its number. `rest` is the text that follows it.
    pub fn describe(&self, rest: &CStr) -> Prepared {
        let prepared = &self.prepared;
        let count = prepared.parameter_count();
        let names: Vec<_> = (1..=count).map(|index| prepared.parameter_name(index)).collect();
        let is_alone = client::has_no_statement(&rest.to_string_lossy());
        Prepared {
            id: 0,
            reader: prepared.column_count() > 0,
            readonly: prepared.is_read_only(),
            parameter_count: count as u32,
            parameter_names: names.iter().any(Option::is_some).then_some(names),
            flaw: prepared.is_empty().then_some("empty").or((!is_alone).then_some("several")),
        }
    }

    #[inline]
    fn bind(&self, scope: &Scope<'_>, values: &[Local<'_>]) -> Result<()> {
        for (index, &value) in values.iter().enumerate() {
            from_js(scope, value, |value| self.prepared.bind(index + 1, value))?.or_throw(scope)?;
        }
        Ok(())
    }

    /// Ends a run with these values, which may be large. With none, those of `bind` stay.
    #[inline]
    fn end<T>(&self, values: &[Local<'_>], outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            self.prepared.reset();
        }
        if !values.is_empty() {
            self.prepared.clear_bindings();
        }
        outcome
    }

    #[inline]
    fn step(&self, scope: &Scope<'_>) -> Result<bool> {
        self.link.step(&self.prepared).or_throw(scope)
    }

    /// The first step of a run.
    #[inline]
    fn start(&self, scope: &Scope<'_>, reading: Reading<'_>) -> Result<bool> {
        let has_row = self.step(scope)?;
        if has_row && !reading.plucks {
            let mut row = self.prepared.row().or_throw(scope)?;
            let is_known = {
                let names = self.names.borrow();
                names.len() == row.width()
                    && names.iter().enumerate().all(|(index, name)| **name == *row.name(index))
            };
            if !is_known {
                self.rename(scope, row, reading.builder)?;
            }
        }
        Ok(has_row)
    }

    fn rename(&self, scope: &Scope<'_>, mut row: Row<'_>, builder: Local<'_>) -> Result<()> {
        let names: Vec<Box<[u8]>> = (0..row.width()).map(|index| row.name(index).into()).collect();
        let convert = |name: &[u8]| to_js(scope, ValueRef::Text(name), Integers::Number);
        let arguments: Locals<'_> =
            names.iter().map(|name| convert(name)).collect::<Result<_>>()?;
        let rename: Unknown<'_> =
            scope.read::<Object<'_>>(builder)?.get_c_named_property_unchecked(c"rename")?;
        scope.call(scope.convert(rename)?, builder, &arguments)?;
        self.names.replace(names);
        Ok(())
    }

    #[inline]
    fn push_row<'a>(
        &self,
        scope: &'a Scope<'_>,
        reading: Reading<'_>,
        values: &mut Locals<'a>,
    ) -> Result<()> {
        let mut row = self.prepared.row().or_throw(scope)?;
        for index in 0..if reading.plucks { 1 } else { row.width() } {
            values.push(to_js(scope, row.value(index), reading.integers)?);
        }
        Ok(())
    }

    /// The row that it is at, as JavaScript builds it.
    #[inline]
    fn row<'a>(&self, scope: &'a Scope<'_>, reading: Reading<'_>) -> Result<Local<'a>> {
        let mut values = Locals::new();
        self.push_row(scope, reading, &mut values)?;
        match reading.plucks {
            true => Ok(values[0]),
            false => scope.call(reading.take, reading.builder, &values),
        }
    }

    /// Runs it to its first row, and gives the rows that it changed itself.
    #[inline]
    fn execute(&self, scope: &Scope<'_>) -> Result<i64> {
        let client = &self.link.client;
        // Other statements leave `changes` as it was, and so must be seen to have written.
        let before = (self.prepared.verb() != Verb::Change).then(|| client.total_changes());
        if self.step(scope)? {
            self.prepared.finish().or_throw(scope)?;
        }
        let is_idle = before.is_some_and(|before| before == client.total_changes());
        Ok(if is_idle { 0 } else { client.changes() })
    }
}

/// Splits a call's arguments into the statement, `N` more, and the values.
#[inline]
fn unpack<'a, 'b, const N: usize>(
    scope: &Scope<'_>,
    arguments: &'b [Local<'a>],
) -> Result<(Rc<Statement>, [Local<'a>; N], &'b [Local<'a>])> {
    let invalid = || Error::new(Status::InvalidArg, "no such statement, or too few arguments");
    let (id, rest) = arguments.split_first().ok_or_else(invalid)?;
    let (fixed, values) = rest.split_first_chunk().ok_or_else(invalid)?;
    Ok((statements::find(scope.read(*id)?).ok_or_else(invalid)?, *fixed, values))
}

impl<'a> Reading<'a> {
    #[inline]
    fn of(scope: &Scope<'_>, [integers, plucks, builder, take]: [Local<'a>; 4]) -> Result<Self> {
        Ok(Self { integers: scope.read(integers)?, plucks: scope.read(plucks)?, builder, take })
    }
}

fn bind<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [], values) = unpack(scope, arguments)?;
    statement.bind(scope, values)?;
    scope.undefined()
}

/// Gives what `result` makes of the changes and the last rowid.
fn run<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [integers, result], values) = unpack(scope, arguments)?;
    let outcome = statement.bind(scope, values).and_then(|()| statement.execute(scope));
    let changes = scope.convert(statement.end(values, outcome)?)?;
    let rowid = ValueRef::Integer(statement.link.client.last_insert_rowid());
    scope.call(result, result, &[changes, to_js(scope, rowid, scope.read(integers)?)?])
}

fn get<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let scope = &*scope;
    let (statement, reading, values) = unpack(scope, arguments)?;
    let reading = Reading::of(scope, reading)?;
    let outcome = statement.bind(scope, values).and_then(|()| {
        if !statement.start(scope, reading)? {
            return scope.undefined();
        }
        let row = statement.row(scope, reading)?;
        statement.prepared.finish().or_throw(scope).map(|()| row)
    });
    statement.end(values, outcome)
}

/// Hands over the values of many whole rows at a time.
fn all<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, reading, values) = unpack(scope, arguments)?;
    let reading = Reading::of(scope, reading)?;
    let outcome = statement.bind(scope, values).and_then(|()| {
        let mut has_row = statement.start(scope, reading)?;
        while has_row {
            let scope = scope.nested()?;
            let mut batch = Locals::new();
            while has_row && batch.len() < BATCH {
                statement.push_row(&scope, reading, &mut batch)?;
                has_row = statement.step(&scope)?;
            }
            scope.call(reading.take, reading.builder, &batch)?;
        }
        Ok(())
    });
    statement.end(values, outcome)?;
    scope.undefined()
}

/// An iterator's step. It gives `undefined` after the last row.
fn next<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [integers, plucks, builder, take, is_first], _) = unpack(scope, arguments)?;
    let reading = Reading::of(scope, [integers, plucks, builder, take])?;
    let has_row = match scope.read(is_first)? {
        true => statement.start(scope, reading)?,
        false => statement.step(scope)?,
    };
    if has_row { statement.row(scope, reading) } else { scope.undefined() }
}

/// Ends an iterator's run, and forgets its values unless told to keep them.
fn finish<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [keeps_values], _) = unpack(scope, arguments)?;
    let outcome = statement.prepared.finish();
    if !scope.read::<bool>(keeps_values)? {
        statement.prepared.clear_bindings();
    }
    outcome.or_throw(scope)?;
    scope.undefined()
}

fn columns<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [], _) = unpack(scope, arguments)?;
    let prepared = &statement.prepared;
    let describe = |index| {
        let origin = prepared.column_origin(index);
        Column {
            name: prepared.column_name(index),
            column: origin.as_ref().map(|origin| origin.column.clone()),
            table: origin.as_ref().map(|origin| origin.table.clone()),
            database: origin.map(|origin| origin.database),
            declared_type: prepared.column_type(index),
        }
    };
    scope.convert((0..prepared.column_count()).map(describe).collect::<Vec<_>>())
}

fn expanded_sql<'a>(scope: &'a mut Scope<'_>, arguments: &[Local<'a>]) -> Result<Local<'a>> {
    let (statement, [], _) = unpack(scope, arguments)?;
    scope.convert(statement.prepared.expanded_sql())
}

pub fn export(env: &Env, exports: &mut Object<'_>) -> Result<()> {
    let functions: [(&str, Native); 8] = [
        ("all", all),
        ("bind", bind),
        ("columns", columns),
        ("expandedSql", expanded_sql),
        ("finish", finish),
        ("get", get),
        ("next", next),
        ("run", run),
    ];
    let scope = Scope::of(env);
    functions.into_iter().try_for_each(|(name, function)| scope.export(exports, name, function))
}
