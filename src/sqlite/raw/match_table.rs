//! The virtual table through which SQLite sees a P-node.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_char, c_int, c_void};
use std::rc::Rc;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, ffi};

use super::{handle, last_error};
use crate::error::Result;
use crate::value::Row;

/// The matches of the firing that is under way, one row each.
#[derive(Default)]
pub struct MatchRows {
    pub rows: RefCell<Vec<Row>>,
    pub current: Cell<usize>,
}

/// Which matches a table shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Extent {
    All,
    Current,
}

struct Module {
    declaration: CString,
    matches: Rc<MatchRows>,
    extent: Extent,
}

#[repr(C)]
struct Table {
    base: ffi::sqlite3_vtab,
    module: *const Module,
}

#[repr(C)]
struct Cursor {
    base: ffi::sqlite3_vtab_cursor,
    module: *const Module,
    rows: std::ops::Range<usize>,
}

static METHODS: ffi::sqlite3_module = ffi::sqlite3_module {
    xConnect: Some(connect),
    xBestIndex: Some(best_index),
    xDisconnect: Some(disconnect),
    xOpen: Some(open),
    xClose: Some(close),
    xFilter: Some(filter),
    xNext: Some(next),
    xEof: Some(eof),
    xColumn: Some(column),
    xRowid: Some(rowid),
    // SAFETY: the struct holds only an integer and optional function pointers.
    ..unsafe { std::mem::zeroed() }
};

/// Makes `name` a table with these `columns`, for this connection. No schema changes.
pub fn create_match_table(
    connection: &Connection,
    name: &str,
    columns: &str,
    matches: Rc<MatchRows>,
    extent: Extent,
) -> Result<()> {
    let c_string = |text: &str| CString::new(text).map_err(rusqlite::Error::NulError);
    let name = c_string(name)?;
    let declaration = c_string(&format!("create table x({columns})"))?;
    let module = Box::into_raw(Box::new(Module { declaration, matches, extent }));
    let db = handle(connection);
    // SAFETY: SQLite owns `module` from here, and frees it through `destroy` after its tables.
    match unsafe {
        ffi::sqlite3_create_module_v2(db, name.as_ptr(), &METHODS, module.cast(), Some(destroy))
    } {
        ffi::SQLITE_OK => Ok(()),
        code => Err(last_error(db, code)),
    }
}

unsafe extern "C" fn destroy(module: *mut c_void) {
    // SAFETY: this module boxed it, and SQLite gives it back once.
    drop(unsafe { Box::from_raw(module.cast::<Module>()) });
}

unsafe extern "C" fn connect(
    db: *mut ffi::sqlite3,
    module: *mut c_void,
    _count: c_int,
    _arguments: *const *const c_char,
    table: *mut *mut ffi::sqlite3_vtab,
    _error: *mut *mut c_char,
) -> c_int {
    let module = module.cast::<Module>().cast_const();
    // SAFETY: SQLite passes valid pointers, to objects that this module has made or may fill.
    unsafe {
        let code = ffi::sqlite3_declare_vtab(db, (*module).declaration.as_ptr());
        if code == ffi::SQLITE_OK {
            ffi::sqlite3_vtab_config(db, ffi::SQLITE_VTAB_INNOCUOUS);
            *table = Box::into_raw(Box::new(Table { base: std::mem::zeroed(), module })).cast();
        }
        code
    }
}

unsafe extern "C" fn best_index(
    _: *mut ffi::sqlite3_vtab,
    plan: *mut ffi::sqlite3_index_info,
) -> c_int {
    // Enough rows that SQLite builds an automatic index for a join that has none.
    // SAFETY: SQLite passes valid pointers, to objects that this module has made or may fill.
    unsafe { ((*plan).estimatedRows, (*plan).estimatedCost) = (100, 100.0) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn disconnect(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: this module boxed it, and SQLite gives it back once.
    drop(unsafe { Box::from_raw(table.cast::<Table>()) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn open(
    table: *mut ffi::sqlite3_vtab,
    cursor: *mut *mut ffi::sqlite3_vtab_cursor,
) -> c_int {
    // SAFETY: SQLite passes valid pointers, to objects that this module has made or may fill.
    unsafe {
        let base = std::mem::zeroed();
        let module = (*table.cast::<Table>()).module;
        *cursor = Box::into_raw(Box::new(Cursor { base, module, rows: 0..0 })).cast();
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: this module boxed it, and SQLite gives it back once.
    drop(unsafe { Box::from_raw(cursor.cast::<Cursor>()) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn filter(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    _plan: c_int,
    _plan_name: *const c_char,
    _count: c_int,
    _arguments: *mut *mut ffi::sqlite3_value,
) -> c_int {
    // SAFETY: SQLite passes a cursor that this module has opened.
    let cursor = unsafe { &mut *cursor.cast::<Cursor>() };
    // SAFETY: the module outlives its cursors.
    let module = unsafe { &*cursor.module };
    let count = module.matches.rows.borrow().len();
    let current = module.matches.current.get();
    cursor.rows = match module.extent {
        Extent::All => 0..count,
        Extent::Current => current..count.min(current + 1),
    };
    ffi::SQLITE_OK
}

unsafe extern "C" fn next(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: SQLite passes a cursor that this module has opened.
    unsafe { (*cursor.cast::<Cursor>()).rows.start += 1 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn eof(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: SQLite passes a cursor that this module has opened.
    unsafe { &*cursor.cast::<Cursor>() }.rows.is_empty().into()
}

unsafe extern "C" fn column(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    context: *mut ffi::sqlite3_context,
    index: c_int,
) -> c_int {
    // SAFETY: SQLite passes a cursor that this module has opened.
    let cursor = unsafe { &*cursor.cast::<Cursor>() };
    // SAFETY: the module outlives its cursors.
    let rows = unsafe { &*cursor.module }.matches.rows.borrow();
    let Some(row) = rows.get(cursor.rows.start) else { return ffi::SQLITE_MISUSE };
    let copy = ffi::SQLITE_TRANSIENT();
    // SAFETY: SQLite passes valid pointers, to objects that this module has made or may fill.
    unsafe {
        match row.get(index as usize).to_value_ref() {
            ValueRef::Null => ffi::sqlite3_result_null(context),
            ValueRef::Integer(integer) => ffi::sqlite3_result_int64(context, integer),
            ValueRef::Real(real) => ffi::sqlite3_result_double(context, real),
            ValueRef::Text(text) => {
                let start = text.as_ptr().cast();
                let length = text.len() as u64;
                ffi::sqlite3_result_text64(context, start, length, copy, ffi::SQLITE_UTF8 as u8);
            }
            ValueRef::Blob(blob) => {
                ffi::sqlite3_result_blob64(context, blob.as_ptr().cast(), blob.len() as u64, copy);
            }
        }
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn rowid(cursor: *mut ffi::sqlite3_vtab_cursor, rowid: *mut i64) -> c_int {
    // SAFETY: SQLite passes a cursor that this module has opened.
    unsafe { *rowid = (*cursor.cast::<Cursor>()).rows.start as i64 + 1 };
    ffi::SQLITE_OK
}
