//! The application's functions, aggregates and collations.
//!
//! SQLite owns each as a boxed [`Shielded`] closure. One that is replaced is dropped only after SQLite
//! has returned, as its destructor may use the connection.

use std::cmp::Ordering;
use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;

use rusqlite::ffi::{self, sqlite3_context, sqlite3_value};
use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;

use super::{Connection, Failure, Result};
use crate::callback::{Shielded, catching, postponing_destructors};
use crate::sqlite::read_value;

/// One call of a function or an aggregate. Its result is NULL unless one is set.
#[derive(Debug)]
pub struct Call<'a> {
    context: *mut sqlite3_context,
    arguments: &'a [*mut sqlite3_value],
}

/// What an aggregate is asked to do with a group's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Add a row.
    Step,
    /// Take a row out of a window.
    Inverse,
    /// Set the result for a window as it stands.
    Value,
    /// Set the last result. The state is then dropped.
    Finish,
}

impl Call<'_> {
    /// The arguments, in order.
    #[inline]
    pub fn arguments(&self) -> impl ExactSizeIterator<Item = ValueRef<'_>> {
        // SAFETY: the values last for the call, and nothing here converts one from its type.
        self.arguments.iter().map(|&value| unsafe { read_value(value) }.to_value_ref())
    }

    /// Makes a copy of a value the result.
    #[inline]
    pub fn set_result(&self, value: ValueRef<'_>) {
        let (context, copy) = (self.context, ffi::SQLITE_TRANSIENT());
        // SAFETY: the context lasts for the call, and SQLite copies the bytes.
        unsafe {
            match value {
                ValueRef::Null => ffi::sqlite3_result_null(context),
                ValueRef::Integer(integer) => ffi::sqlite3_result_int64(context, integer),
                ValueRef::Real(real) => ffi::sqlite3_result_double(context, real),
                ValueRef::Text(text) => {
                    let start = if text.is_empty() { c"".as_ptr() } else { text.as_ptr().cast() };
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    ffi::sqlite3_result_text64(context, start, text.len() as u64, copy, encoding);
                }
                ValueRef::Blob(blob) => {
                    ffi::sqlite3_result_blob64(
                        context,
                        blob.as_ptr().cast(),
                        blob.len() as u64,
                        copy,
                    );
                }
            }
        }
    }

    /// Fails the statement.
    fn fail(&self, Failure { code, message, .. }: Failure) {
        let length = c_int::try_from(message.len()).unwrap_or(c_int::MAX);
        // SAFETY: the context lasts for the call, and SQLite copies the message.
        unsafe {
            match code {
                ffi::SQLITE_NOMEM => ffi::sqlite3_result_error_nomem(self.context),
                ffi::SQLITE_TOOBIG => ffi::sqlite3_result_error_toobig(self.context),
                _ => {
                    ffi::sqlite3_result_error(self.context, message.as_ptr().cast(), length);
                    if code != ffi::SQLITE_OK {
                        ffi::sqlite3_result_error_code(self.context, code);
                    }
                }
            }
        }
    }
}

impl Connection {
    /// Defines a function of so many arguments, or of any number if that is -1. The statement fails
    /// if the function fails or panics.
    ///
    /// # Errors
    /// If the name or the count is not valid, or it would replace a function while a statement runs.
    pub fn create_function<F>(
        &self,
        name: &CStr,
        count: c_int,
        flags: FunctionFlags,
        function: F,
    ) -> Result<()>
    where
        F: Fn(&Call<'_>) -> Result<()> + 'static,
    {
        let (db, name, flags) = (self.as_ptr(), name.as_ptr(), flags.bits() | ffi::SQLITE_UTF8);
        // SAFETY: the data is a boxed `F`, as both callbacks expect. SQLite releases it even if
        // this fails.
        self.define(|| unsafe {
            let (data, call) = (boxed(function), Some(on_function::<F> as _));
            ffi::sqlite3_create_function_v2(
                db,
                name,
                count,
                flags,
                data,
                call,
                None,
                None,
                Some(release::<F>),
            )
        })
    }

    /// Defines an aggregate, which can serve as a window function if `is_window`. Each group has a
    /// state, which starts as `None`.
    ///
    /// # Errors
    /// As [`Self::create_function`].
    pub fn create_aggregate<S, F>(
        &self,
        name: &CStr,
        count: c_int,
        flags: FunctionFlags,
        is_window: bool,
        aggregate: F,
    ) -> Result<()>
    where
        S: 'static,
        F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
    {
        let (db, name, flags) = (self.as_ptr(), name.as_ptr(), flags.bits() | ffi::SQLITE_UTF8);
        let (step, finish) = (Some(on_step::<S, F> as _), Some(on_finish::<S, F> as _));
        let value = is_window.then_some(on_value::<S, F> as _);
        let inverse = is_window.then_some(on_inverse::<S, F> as _);
        // SAFETY: as in `create_function`.
        self.define(|| unsafe {
            let (data, release) = (boxed(aggregate), Some(release::<F> as _));
            ffi::sqlite3_create_window_function(
                db, name, count, flags, data, step, finish, value, inverse, release,
            )
        })
    }

    /// Removes a function or an aggregate.
    ///
    /// # Errors
    /// As [`Self::create_function`].
    pub fn remove_function(&self, name: &CStr, count: c_int) -> Result<()> {
        let (db, name, utf8) = (self.as_ptr(), name.as_ptr(), ffi::SQLITE_UTF8);
        // SAFETY: the connection is open, and nothing is registered.
        self.define(|| unsafe {
            ffi::sqlite3_create_function_v2(
                db,
                name,
                count,
                utf8,
                null_mut(),
                None,
                None,
                None,
                None,
            )
        })
    }

    /// Defines a collation, which compares text in UTF-8. It has no way to fail, and a wrong order
    /// would corrupt an index, so a panic in it aborts the process.
    ///
    /// # Errors
    /// If it would replace a collation while a statement runs.
    pub fn create_collation<F>(&self, name: &CStr, compare: F) -> Result<()>
    where
        F: Fn(&[u8], &[u8]) -> Ordering + 'static,
    {
        let (db, name, utf8) = (self.as_ptr(), name.as_ptr(), ffi::SQLITE_UTF8);
        // SAFETY: the data is a boxed `F`, as both callbacks expect. Unlike a function's, it is
        // still ours if this fails.
        self.define(|| unsafe {
            let (data, call) = (boxed(compare), Some(on_compare::<F> as _));
            let code =
                ffi::sqlite3_create_collation_v2(db, name, utf8, data, call, Some(release::<F>));
            if code != ffi::SQLITE_OK {
                release::<F>(data);
            }
            code
        })
    }

    /// Removes a collation.
    ///
    /// # Errors
    /// If a statement is running.
    pub fn remove_collation(&self, name: &CStr) -> Result<()> {
        let (db, name, utf8) = (self.as_ptr(), name.as_ptr(), ffi::SQLITE_UTF8);
        // SAFETY: the connection is open, and nothing is registered.
        self.define(|| unsafe {
            ffi::sqlite3_create_collation_v2(db, name, utf8, null_mut(), None, None)
        })
    }

    /// Takes a definition's outcome before the destructors of what it has replaced can run.
    fn define(&self, define: impl FnOnce() -> c_int) -> Result<()> {
        postponing_destructors(|| match define() {
            // SQLite leaves no message for this one.
            code @ ffi::SQLITE_MISUSE => Err(Failure::new(code, "the definition is not valid")),
            code => self.check(code),
        })
    }
}

fn boxed<F: 'static>(callback: F) -> *mut c_void {
    Box::into_raw(Box::new(Shielded::new(callback))).cast()
}

/// # Safety
/// `data` must be a [`boxed`] `F`, which is not used again.
unsafe extern "C" fn release<F: 'static>(data: *mut c_void) {
    // SAFETY: the caller vouches for it.
    drop(unsafe { Box::from_raw(data.cast::<Shielded<F>>()) });
}

/// # Safety
/// `start` must point at so many items, which last for `'a`, unless the count is zero.
unsafe fn slice<'a, T>(start: *const T, count: c_int) -> &'a [T] {
    // SAFETY: the caller vouches for them.
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, count as usize) } }
}

/// Runs one call, and fails the statement if that fails or panics.
///
/// # Safety
/// The first three must be what SQLite has passed to a function whose data is a [`boxed`] `F`.
#[inline]
unsafe fn answer<F: 'static>(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
    run: impl FnOnce(&F, &Call<'_>) -> Result<()>,
) {
    // SAFETY: the caller vouches for them. SQLite replaces no function while a statement runs.
    let (callback, arguments) =
        unsafe { (&*ffi::sqlite3_user_data(context).cast::<Shielded<F>>(), slice(values, count)) };
    let call = Call { context, arguments };
    match catching("a function", || run(callback, &call)) {
        Ok(Ok(())) => {}
        Ok(Err(failure)) => call.fail(failure),
        Err(panic) => call.fail(Failure::new(ffi::SQLITE_ERROR, panic)),
    }
}

/// # Safety
/// As [`answer`].
unsafe extern "C" fn on_function<F>(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) where
    F: Fn(&Call<'_>) -> Result<()> + 'static,
{
    // SAFETY: the caller vouches for them.
    unsafe { answer(context, count, values, |function: &F, call| function(call)) };
}

/// # Safety
/// As [`answer`]. Every call for one aggregate must have the same `S`.
unsafe fn aggregate<S, F>(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
    phase: Phase,
) where
    F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
{
    let run = |aggregate: &F, call: &Call<'_>| {
        let size = size_of::<Option<Box<Option<S>>>>() as c_int;
        // SAFETY: SQLite gives the group's place, aligned for a pointer and at first all zeros,
        // which are `None`. Only this call uses it meanwhile.
        let place = unsafe {
            ffi::sqlite3_aggregate_context(context, size).cast::<Option<Box<Option<S>>>>().as_mut()
        };
        let place = place.ok_or_else(|| Failure::new(ffi::SQLITE_NOMEM, "out of memory"))?;
        match phase {
            // SQLite finishes every group that has a place, even if the statement fails.
            Phase::Finish => aggregate(call, phase, &mut place.take().and_then(|state| *state)),
            _ => aggregate(call, phase, place.get_or_insert_default()),
        }
    };
    // SAFETY: the caller vouches for them.
    unsafe { answer(context, count, values, run) };
}

unsafe extern "C" fn on_step<S, F>(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) where
    F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
{
    // SAFETY: `create_aggregate` has registered this with a boxed `F`, for one `S`.
    unsafe { aggregate::<S, F>(context, count, values, Phase::Step) };
}

unsafe extern "C" fn on_inverse<S, F>(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) where
    F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
{
    // SAFETY: `create_aggregate` has registered this with a boxed `F`, for one `S`.
    unsafe { aggregate::<S, F>(context, count, values, Phase::Inverse) };
}

unsafe extern "C" fn on_value<S, F>(context: *mut sqlite3_context)
where
    F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
{
    // SAFETY: `create_aggregate` has registered this with a boxed `F`, for one `S`.
    unsafe { aggregate::<S, F>(context, 0, null_mut(), Phase::Value) };
}

unsafe extern "C" fn on_finish<S, F>(context: *mut sqlite3_context)
where
    F: Fn(&Call<'_>, Phase, &mut Option<S>) -> Result<()> + 'static,
{
    // SAFETY: `create_aggregate` has registered this with a boxed `F`, for one `S`.
    unsafe { aggregate::<S, F>(context, 0, null_mut(), Phase::Finish) };
}

unsafe extern "C" fn on_compare<F>(
    data: *mut c_void,
    a_bytes: c_int,
    a: *const c_void,
    b_bytes: c_int,
    b: *const c_void,
) -> c_int
where
    F: Fn(&[u8], &[u8]) -> Ordering + 'static,
{
    // SAFETY: `create_collation` has registered this with a boxed `F`, and SQLite passes so many
    // bytes of each text.
    let (compare, a, b) = unsafe {
        (&*data.cast::<Shielded<F>>(), slice(a.cast(), a_bytes), slice(b.cast(), b_bytes))
    };
    compare(a, b) as c_int
}
