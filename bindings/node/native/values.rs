//! SQLite's values as JavaScript's, and back.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use ariel::{Value, ValueRef};
use napi::bindgen_prelude::{FromNapiValue, ToNapiValue, Unknown};
use napi::{Env, Error, Result, sys};

use crate::js::{Local, Locals, Scope, check};

/// What an integer becomes.
#[derive(Clone, Copy)]
pub enum Integers {
    Number,
    BigInt,
}

impl FromNapiValue for Integers {
    /// From `safeIntegers`.
    #[inline]
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        // SAFETY: the caller vouches for the value.
        let is_safe = unsafe { bool::from_napi_value(env, value) }?;
        Ok(if is_safe { Self::BigInt } else { Self::Number })
    }
}

#[inline]
pub fn to_js<'a>(
    scope: &'a Scope<'_>,
    value: ValueRef<'_>,
    integers: Integers,
) -> Result<Local<'a>> {
    // SAFETY: each call copies so many bytes, which are borrowed meanwhile. V8 replaces those that
    // are not UTF-8.
    let create = |env, result| unsafe {
        match (value, integers) {
            (ValueRef::Null, _) => sys::napi_get_null(env, result),
            (ValueRef::Integer(integer), Integers::Number) => {
                sys::napi_create_int64(env, integer, result)
            }
            (ValueRef::Integer(integer), Integers::BigInt) => {
                sys::napi_create_bigint_int64(env, integer, result)
            }
            (ValueRef::Real(real), _) => sys::napi_create_double(env, real, result),
            (ValueRef::Text(text), _) => {
                let (start, length) = (text.as_ptr().cast(), text.len() as isize);
                match text.is_ascii() {
                    true => sys::napi_create_string_latin1(env, start, length, result),
                    false => sys::napi_create_string_utf8(env, start, length, result),
                }
            }
            (ValueRef::Blob(blob), _) => {
                let start = blob.as_ptr().cast();
                sys::napi_create_buffer_copy(env, blob.len(), start, null_mut(), result)
            }
        }
    };
    scope.make(create)
}

pub fn all_to_js<'a, 'v>(
    scope: &'a Scope<'_>,
    values: impl IntoIterator<Item = ValueRef<'v>>,
    integers: Integers,
) -> Result<Locals<'a>> {
    values.into_iter().map(|value| to_js(scope, value, integers)).collect()
}

/// Lends a value to `take`, which must run no JavaScript. Every number is a real, as in
/// better-sqlite3, and `undefined` is NULL.
#[inline]
pub fn from_js<T>(
    scope: &Scope<'_>,
    value: Local<'_>,
    take: impl FnOnce(ValueRef<'_>) -> T,
) -> Result<T> {
    let (env, raw) = (scope.env(), value.raw());
    let mut kind = 0;
    // SAFETY: the value is alive.
    check(unsafe { sys::napi_typeof(env, raw, &raw mut kind) })?;
    match kind {
        sys::ValueType::napi_number => Ok(take(ValueRef::Real(scope.read(value)?))),
        sys::ValueType::napi_string => text(scope, value, |text| take(ValueRef::Text(text))),
        sys::ValueType::napi_null | sys::ValueType::napi_undefined => Ok(take(ValueRef::Null)),
        sys::ValueType::napi_bigint => {
            let (mut integer, mut is_exact) = (0, false);
            // SAFETY: the value is alive.
            check(unsafe {
                sys::napi_get_value_bigint_int64(env, raw, &raw mut integer, &raw mut is_exact)
            })?;
            let value = is_exact.then(|| take(ValueRef::Integer(integer)));
            value.ok_or_else(|| Error::from_reason("the bigint needs more than 64 bits"))
        }
        _ => blob(scope, value, |blob| take(ValueRef::Blob(blob))),
    }
}

/// Lends a string as UTF-8. Most fit on the stack, and are then read in one call.
#[inline]
fn text<T>(scope: &Scope<'_>, value: Local<'_>, take: impl FnOnce(&[u8]) -> T) -> Result<T> {
    const ROOM: usize = 1024;
    /// The longest character, and the NUL. With less to spare, the text may have been cut.
    const MARGIN: usize = 5;
    let mut buffer = MaybeUninit::<[u8; ROOM]>::uninit();
    let (start, mut length) = (buffer.as_mut_ptr().cast::<u8>(), 0);
    // SAFETY: the buffer has that much room.
    check(unsafe {
        let (env, raw) = (scope.env(), value.raw());
        sys::napi_get_value_string_utf8(env, raw, start.cast(), ROOM, &raw mut length)
    })?;
    if length + MARGIN > ROOM {
        return Ok(take(scope.read::<String>(value)?.as_bytes()));
    }
    // SAFETY: so many bytes have just been written.
    Ok(take(unsafe { std::slice::from_raw_parts(start, length) }))
}

/// Lends the bytes of a `Buffer`, or of any other view of an `ArrayBuffer`.
fn blob<T>(scope: &Scope<'_>, value: Local<'_>, take: impl FnOnce(&[u8]) -> T) -> Result<T> {
    let (env, raw) = (scope.env(), value.raw());
    let (mut is_view, mut start, mut length) = (false, null_mut(), 0);
    // SAFETY: the value is alive.
    check(unsafe { sys::napi_is_buffer(env, raw, &raw mut is_view) })?;
    if !is_view {
        return Err(Error::from_reason("SQLite has no such type"));
    }
    // SAFETY: it is a view.
    check(unsafe { sys::napi_get_buffer_info(env, raw, &raw mut start, &raw mut length) })?;
    Ok(take(match length {
        0 => &[],
        // SAFETY: the view has so many bytes, and no JavaScript runs that could detach them.
        _ => unsafe { std::slice::from_raw_parts(start.cast(), length) },
    }))
}

/// A value of a parameter or a report. An integer is a bigint.
pub struct Owned(pub Value);

impl FromNapiValue for Owned {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        let env = Env::from_raw(env);
        let scope = Scope::of(&env);
        // SAFETY: the caller vouches for the value.
        let value = unsafe { Unknown::from_raw_unchecked(env.raw(), value) };
        from_js(&scope, scope.convert(value)?, |value| value.into())
    }
}

impl From<ValueRef<'_>> for Owned {
    fn from(value: ValueRef<'_>) -> Self {
        Self(match value {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(integer) => Value::Integer(integer),
            ValueRef::Real(real) => Value::Real(real),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
            ValueRef::Blob(blob) => Value::Blob(blob.to_vec()),
        })
    }
}

impl ToNapiValue for Owned {
    unsafe fn to_napi_value(env: sys::napi_env, Self(value): Self) -> Result<sys::napi_value> {
        let env = Env::from_raw(env);
        to_js(&Scope::of(&env), (&value).into(), Integers::BigInt).map(Local::raw)
    }
}

/// A name or a path.
pub fn c_string(text: String) -> Result<CString> {
    CString::new(text).map_err(|_| Error::from_reason("A name cannot contain a NUL character"))
}

/// SQL, which ends at its first NUL as it does for SQLite.
pub fn c_sql(mut sql: String) -> CString {
    sql.truncate(sql.find('\0').unwrap_or(sql.len()));
    CString::new(sql).unwrap_or_default()
}
