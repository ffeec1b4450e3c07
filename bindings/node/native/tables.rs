//! Read-only virtual tables whose rows come from JavaScript. Their parameters are hidden columns,
//! which come first.

use std::borrow::Cow;
use std::ffi::{CStr, c_int};

use ariel::rusqlite::vtab::{
    Context, CreateVTab, Filters, IndexConstraintOp, IndexInfo, Module, VTab, VTabConfig,
    VTabConnection, VTabCursor, VTabKind,
};
use ariel::rusqlite::{self, Error, ffi};
use ariel::{Value, ValueRef};
use napi::Env;
use napi_derive::napi;

use crate::connection::Connection;
use crate::failure::OrThrow;
use crate::js::{Locals, Reference, Scope};
use crate::values::{Integers, Owned, c_string, to_js};

#[napi(object, object_to_js = false)]
pub struct Definition {
    /// A `create table` statement.
    pub declaration: String,
    /// At most 32.
    pub parameters: Vec<String>,
    pub safe_integers: Integers,
    pub direct_only: bool,
    /// Takes the arguments, and gives a function that gives each row and then `undefined`.
    pub scan: Reference,
}

#[repr(C)]
struct Table {
    base: ffi::sqlite3_vtab,
    definition: Definition,
}

#[repr(C)]
struct Cursor<'table> {
    base: ffi::sqlite3_vtab_cursor,
    definition: &'table Definition,
    next: Option<Reference>,
    row: Option<Vec<Owned>>,
    rowid: i64,
}

// SAFETY: it belongs to a connection, which stays on its thread.
unsafe impl Send for Table {}

// SAFETY: it is `repr(C)`, and begins with SQLite's part.
unsafe impl VTab for Table {
    /// Takes the names of the module, the database and the table, and the arguments.
    type Aux = Reference;
    type Cursor<'table> = Cursor<'table>;

    fn connect(
        db: &mut VTabConnection,
        factory: Option<&Reference>,
        module: &str,
        database: &str,
        table: &str,
        arguments: &[&str],
    ) -> rusqlite::Result<(Cow<'static, CStr>, Self)> {
        let factory = factory.ok_or(Error::InvalidQuery)?;
        let definition = factory.enter(|scope, factory| {
            let texts = [module, database, table].into_iter().chain(arguments.iter().copied());
            let texts: Locals<'_> =
                texts.map(|text| scope.convert(text)).collect::<Result<_, _>>()?;
            scope.read::<Definition>(scope.call(factory, scope.undefined()?, &texts)?)
        });
        let definition = definition.map_err(Error::ModuleError)?;
        if definition.direct_only {
            db.config(VTabConfig::DirectOnly)?;
        }
        let declaration = std::ffi::CString::new(definition.declaration.as_str())?;
        Ok((declaration.into(), Self { base: ffi::sqlite3_vtab::default(), definition }))
    }

    /// The plan's number has a bit for each parameter that is given.
    fn best_index(&self, info: &mut IndexInfo) -> rusqlite::Result<bool> {
        use IndexConstraintOp::{
            SQLITE_INDEX_CONSTRAINT_EQ as EQ, SQLITE_INDEX_CONSTRAINT_LIMIT as LIMIT,
            SQLITE_INDEX_CONSTRAINT_OFFSET as OFFSET,
        };
        let parameters = &self.definition.parameters;
        let mut givers = vec![None; parameters.len().min(u32::BITS as usize)];
        for (index, constraint) in info.constraints().enumerate() {
            let column = constraint.column() as usize;
            let Some(giver) = givers.get_mut(column) else { continue };
            match constraint.operator() {
                LIMIT | OFFSET => {}
                EQ if constraint.is_usable() => _ = giver.get_or_insert(index),
                // The rows depend on the argument, so a plan without it would give other rows.
                EQ => return Ok(false),
                _ => {
                    let name = &parameters[column];
                    let message = format!("the virtual table's parameter \"{name}\" takes only =");
                    return Err(Error::ModuleError(message));
                }
            }
        }
        let mut given = 0u32;
        for (column, giver) in givers.into_iter().enumerate() {
            let Some(giver) = giver else { continue };
            given |= 1 << column;
            let mut usage = info.constraint_usage(giver);
            usage.set_argv_index(given.count_ones() as c_int);
            usage.set_omit(true);
        }
        // A scan runs JavaScript, so it should be the outermost loop if it can be.
        let rows = 1_000_000_000 / (i64::from(given.count_ones()) + 1);
        info.set_idx_num(given as c_int);
        info.set_estimated_rows(rows);
        info.set_estimated_cost(rows as f64);
        Ok(true)
    }

    fn open(&self) -> rusqlite::Result<Cursor<'_>> {
        let base = ffi::sqlite3_vtab_cursor::default();
        Ok(Cursor { base, definition: &self.definition, next: None, row: None, rowid: 0 })
    }
}

impl CreateVTab for Table {
    const KIND: VTabKind = VTabKind::Default;
}

// SAFETY: it is `repr(C)`, and begins with SQLite's part.
unsafe impl VTabCursor for Cursor<'_> {
    fn filter(
        &mut self,
        given: c_int,
        _: Option<&CStr>,
        values: &Filters<'_>,
    ) -> rusqlite::Result<()> {
        (self.next, self.row, self.rowid) = (None, None, 0);
        // Nothing equals NULL.
        if values.iter().any(|value| value == ValueRef::Null) {
            return Ok(());
        }
        let Definition { parameters, safe_integers, scan, .. } = self.definition;
        let next = scan.enter(|scope, scan| {
            let mut values = values.iter();
            let argument = |column: usize| {
                let is_given = (given as u32).unbounded_shr(column as u32) & 1 == 1;
                match is_given.then(|| values.next()).flatten() {
                    Some(value) => to_js(scope, value, *safe_integers),
                    None => scope.undefined(),
                }
            };
            let arguments: Locals<'_> =
                (0..parameters.len()).map(argument).collect::<Result<_, _>>()?;
            scope.read(scope.call(scan, scope.undefined()?, &arguments)?)
        });
        self.next = Some(next.map_err(Error::ModuleError)?);
        self.next()
    }

    fn next(&mut self) -> rusqlite::Result<()> {
        let Some(next) = &self.next else { return Ok(()) };
        let row =
            next.enter(|scope, next| scope.read(scope.call(next, scope.undefined()?, &[])?));
        self.row = row.map_err(Error::ModuleError)?;
        self.rowid += 1;
        Ok(())
    }

    fn eof(&self) -> bool {
        self.row.is_none()
    }

    fn column(&self, context: &mut Context, index: c_int) -> rusqlite::Result<()> {
        let value = self.row.as_ref().and_then(|row| row.get(index as usize));
        context.set_result(value.map_or(&Value::Null, |Owned(value)| value))
    }

    fn rowid(&self) -> rusqlite::Result<i64> {
        Ok(self.rowid)
    }
}

#[napi]
impl Connection {
    /// An eponymous module is its own one table. Any other serves `create virtual table`.
    #[napi(catch_unwind)]
    pub fn create_module(
        &self,
        env: &Env,
        name: String,
        is_eponymous: bool,
        factory: Reference,
    ) -> napi::Result<()> {
        const EPONYMOUS: Module<Table> = Module::eponymous_only_module();
        const CREATED: Module<Table> = Module::read_only_module();
        let (link, name) = (self.link()?, c_string(name)?);
        let module = if is_eponymous { &EPONYMOUS } else { &CREATED };
        // SAFETY: the connection is open for as long as this view of it, which does not close it.
        let view = unsafe { rusqlite::Connection::from_handle(link.client.as_ptr()) };
        let outcome = view.and_then(|db| db.create_module(name.as_c_str(), module, Some(factory)));
        outcome.map_err(ariel::Error::from).or_throw(&Scope::of(env))
    }
}
