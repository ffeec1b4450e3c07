//! The table-valued function `generate_series(start, stop, step)`, which SQLite has only in its shell.
//! rusqlite's has another meaning for a negative step, and overflows at the ends of the integers.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::slice;

use rusqlite::{Connection, ffi};

use super::{handle, last_error};
use crate::error::Result;

/// `start`, `stop` and `step` where they are left out. `start` never is.
const DEFAULTS: [i64; 3] = [0, u32::MAX as i64, 1];

#[repr(C)]
struct Cursor {
    base: ffi::sqlite3_vtab_cursor,
    arguments: [i64; 3],
    /// `None` past the end.
    value: Option<i64>,
}

impl Cursor {
    fn move_to(&mut self, value: Option<i64>) {
        let [_, stop, step] = self.arguments;
        self.value = value.filter(|value| if step < 0 { *value >= stop } else { *value <= stop });
    }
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

pub fn create_series(connection: &Connection) -> Result<()> {
    let (db, name) = (handle(connection), c"generate_series".as_ptr());
    // SAFETY: the connection is open, and the name and the methods are static.
    match unsafe { ffi::sqlite3_create_module_v2(db, name, &METHODS, null_mut(), None) } {
        ffi::SQLITE_OK => Ok(()),
        code => Err(last_error(db, code)),
    }
}

unsafe extern "C" fn connect(
    db: *mut ffi::sqlite3,
    _module: *mut c_void,
    _count: c_int,
    _arguments: *const *const c_char,
    table: *mut *mut ffi::sqlite3_vtab,
    _error: *mut *mut c_char,
) -> c_int {
    let declaration = c"create table x(value, start hidden, stop hidden, step hidden)";
    // SAFETY: SQLite passes its connection, and a place for the table, which starts as zeros.
    unsafe {
        let code = ffi::sqlite3_declare_vtab(db, declaration.as_ptr());
        if code == ffi::SQLITE_OK {
            ffi::sqlite3_vtab_config(db, ffi::SQLITE_VTAB_INNOCUOUS);
            *table = Box::into_raw(Box::new(std::mem::zeroed()));
        }
        code
    }
}

/// The plan's number has a bit for each argument that is given.
unsafe extern "C" fn best_index(
    table: *mut ffi::sqlite3_vtab,
    plan: *mut ffi::sqlite3_index_info,
) -> c_int {
    // SAFETY: SQLite passes a plan to fill in.
    let plan = unsafe { &mut *plan };
    let count = plan.nConstraint as usize;
    let (constraints, usages) = match count {
        0 => (&[][..], &mut [][..]),
        // SAFETY: both arrays have `nConstraint` entries.
        _ => unsafe {
            (
                slice::from_raw_parts(plan.aConstraint, count),
                slice::from_raw_parts_mut(plan.aConstraintUsage, count),
            )
        },
    };
    let mut given: c_int = 0;
    for argument in 0..DEFAULTS.len() as c_int {
        let gives_it = |index: &usize| {
            let constraint = &constraints[*index];
            constraint.iColumn == argument + 1
                && c_int::from(constraint.op) == ffi::SQLITE_INDEX_CONSTRAINT_EQ
        };
        let mut candidates = (0..count).filter(gives_it).peekable();
        if candidates.peek().is_none() {
            continue;
        }
        // The argument comes from a table that this plan would read later.
        let Some(index) = candidates.find(|index| constraints[*index].usable != 0) else {
            return ffi::SQLITE_CONSTRAINT;
        };
        given |= 1 << argument;
        (usages[index].argvIndex, usages[index].omit) = (given.count_ones() as c_int, 1);
    }
    if given & 1 == 0 {
        let message = c"generate_series() needs a start, as in generate_series(1, 10)";
        // SAFETY: the table is ours, and SQLite frees the message.
        unsafe { (*table).zErrMsg = ffi::sqlite3_mprintf(c"%s".as_ptr(), message.as_ptr()) };
        return ffi::SQLITE_ERROR;
    }
    plan.idxNum = given;
    plan.estimatedRows = if given & 2 == 0 { DEFAULTS[1] } else { 100 };
    plan.estimatedCost = plan.estimatedRows as f64;
    ffi::SQLITE_OK
}

unsafe extern "C" fn disconnect(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: `connect` boxed it, and SQLite gives it back once.
    drop(unsafe { Box::from_raw(table) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn open(
    _: *mut ffi::sqlite3_vtab,
    out: *mut *mut ffi::sqlite3_vtab_cursor,
) -> c_int {
    let base = ffi::sqlite3_vtab_cursor { pVtab: null_mut() };
    let cursor = Box::new(Cursor { base, arguments: DEFAULTS, value: None });
    // SAFETY: SQLite passes a place for the cursor.
    unsafe { *out = Box::into_raw(cursor).cast() };
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: `open` boxed it, and SQLite gives it back once.
    drop(unsafe { Box::from_raw(cursor.cast::<Cursor>()) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn filter(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    given: c_int,
    _plan_name: *const c_char,
    count: c_int,
    values: *mut *mut ffi::sqlite3_value,
) -> c_int {
    // SAFETY: SQLite passes a cursor that `open` made, and the values that `best_index` asked for,
    // of which there is at least one.
    let (cursor, values) =
        unsafe { (&mut *cursor.cast::<Cursor>(), slice::from_raw_parts(values, count as usize)) };
    (cursor.arguments, cursor.value) = (DEFAULTS, None);
    for (argument, &value) in (0..DEFAULTS.len()).filter(|it| given >> it & 1 == 1).zip(values) {
        // SAFETY: the value lasts for this call.
        match unsafe { (ffi::sqlite3_value_type(value), ffi::sqlite3_value_int64(value)) } {
            (ffi::SQLITE_NULL, _) => return ffi::SQLITE_OK,
            (_, integer) => cursor.arguments[argument] = integer,
        }
    }
    let [start, _, step] = &mut cursor.arguments;
    *step = if *step == 0 { 1 } else { *step };
    let start = *start;
    cursor.move_to(Some(start));
    ffi::SQLITE_OK
}

unsafe extern "C" fn next(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: SQLite passes a cursor that `open` made.
    let cursor = unsafe { &mut *cursor.cast::<Cursor>() };
    let [_, _, step] = cursor.arguments;
    cursor.move_to(cursor.value.and_then(|value| value.checked_add(step)));
    ffi::SQLITE_OK
}

unsafe extern "C" fn eof(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: SQLite passes a cursor that `open` made.
    unsafe { &*cursor.cast::<Cursor>() }.value.is_none().into()
}

unsafe extern "C" fn column(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    context: *mut ffi::sqlite3_context,
    index: c_int,
) -> c_int {
    // SAFETY: SQLite passes a cursor that `open` made.
    let &Cursor { arguments: [start, stop, step], value, .. } =
        unsafe { &*cursor.cast::<Cursor>() };
    let row = [value.unwrap_or_default(), start, stop, step];
    let Some(&value) = row.get(index as usize) else { return ffi::SQLITE_MISUSE };
    // SAFETY: the context lasts for this call.
    unsafe { ffi::sqlite3_result_int64(context, value) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn rowid(cursor: *mut ffi::sqlite3_vtab_cursor, rowid: *mut i64) -> c_int {
    // SAFETY: SQLite passes a cursor that `open` made, and a place for the rowid.
    unsafe { *rowid = (*cursor.cast::<Cursor>()).value.unwrap_or_default() };
    ffi::SQLITE_OK
}
