//! A changing row, read where it lies by `in_place.c`. Only the bundled SQLite has that.

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;

use super::{Operation, RowChange, Version, ffi};
use crate::sqlite::record::Record;
use crate::value::{DatumRef, Scalar};

/// One version of a changing row.
pub enum InPlace<'a> {
    Record(Record<'a>),
    Registers(Registers<'a>),
}

/// The new values of a row that is being updated.
pub struct Registers<'a> {
    first: *const c_void,
    count: usize,
    change: PhantomData<&'a RowChange>,
}

#[repr(C)]
struct Register {
    content: Content,
    kind: c_int,
    length: c_int,
}

#[repr(C)]
union Content {
    integer: i64,
    real: f64,
    bytes: *const u8,
}

unsafe extern "C" {
    fn ariel_internal_old_record(db: *mut ffi::sqlite3, length: *mut u32) -> *const u8;
    fn ariel_internal_new_record(db: *mut ffi::sqlite3, length: *mut u32) -> *const u8;
    fn ariel_internal_record_before_zeros(db: *mut ffi::sqlite3, length: *mut u32) -> *const u8;
    fn ariel_internal_new_registers(db: *mut ffi::sqlite3, count: c_int) -> *const c_void;
    fn ariel_internal_register(registers: *const c_void, column: c_int) -> Register;
}

impl RowChange {
    /// A version of a row that has so many columns, unless it takes [`Self::value`] to read it.
    #[inline(always)]
    pub fn in_place(&self, version: Version, columns: usize) -> Option<InPlace<'_>> {
        let mut length = 0;
        // SAFETY: this is inside the hook, and what the functions give lasts until the hook returns.
        unsafe {
            let record = match (version, self.operation) {
                (Version::Old, _) => ariel_internal_old_record(self.db, &raw mut length),
                (Version::New, Operation::Update) => {
                    let first = ariel_internal_new_registers(self.db, columns as c_int);
                    let registers = Registers { first, count: columns, change: PhantomData };
                    return (!first.is_null()).then_some(InPlace::Registers(registers));
                }
                (Version::New, _) => ariel_internal_new_record(self.db, &raw mut length),
            };
            if record.is_null() {
                return None;
            }
            Record::new(std::slice::from_raw_parts(record, length as usize)).map(InPlace::Record)
        }
    }

    /// The record of an inserted row that ends in zeroblobs, less their bytes.
    pub fn record_before_zeros(&self) -> Option<Record<'_>> {
        let mut length = 0;
        // SAFETY: this is inside the hook. The bytes last until it returns or `Self::value` expands
        // them, which the one caller leaves until it is done with the record.
        unsafe {
            let record = ariel_internal_record_before_zeros(self.db, &raw mut length);
            (!record.is_null())
                .then(|| Record::new(std::slice::from_raw_parts(record, length as usize)))?
        }
    }
}

impl<'a> Registers<'a> {
    /// A column's value, unless it must be converted.
    #[inline(always)]
    pub fn value(&self, column: usize) -> Option<DatumRef<'a>> {
        if column >= self.count {
            return None;
        }
        // SAFETY: the register exists, `kind` says what it holds, and that lasts for `'a`.
        unsafe {
            let Register { content, kind, length } =
                ariel_internal_register(self.first, column as c_int);
            let bytes = || match length {
                0 => &[][..],
                _ => std::slice::from_raw_parts(content.bytes, length as usize),
            };
            Some(match kind {
                ffi::SQLITE_INTEGER => Scalar::Integer(content.integer),
                ffi::SQLITE_FLOAT => Scalar::Real(content.real),
                ffi::SQLITE_TEXT => Scalar::Text(bytes()),
                ffi::SQLITE_BLOB => Scalar::Blob(bytes()),
                ffi::SQLITE_NULL => Scalar::Null,
                _ => return None,
            })
        }
    }
}
