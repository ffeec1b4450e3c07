//! What napi-rs has no cheap form of: functions and calls with any number of arguments, and weak
//! references. Its typed layer allocates for each call, and looks each receiver up in a registry.

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

use napi::bindgen_prelude::{FromNapiValue, JsObjectValue, Object, ToNapiValue};
use napi::{Env, Error, JsError, Result, Status, sys};
use smallvec::SmallVec;

/// Where [`Local`]s are made. They borrow it, so none outlives its handle scope.
pub struct Scope<'outer> {
    env: sys::napi_env,
    /// Null if it is the scope that Node.js has opened for a call.
    handles: sys::napi_handle_scope,
    _outer: PhantomData<&'outer mut ()>,
}

/// A JavaScript value.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Local<'scope>(sys::napi_value, PhantomData<&'scope ()>);

pub type Locals<'scope> = SmallVec<[Local<'scope>; 16]>;

/// A function that JavaScript calls.
pub type Native = for<'a> fn(&'a mut Scope<'_>, &[Local<'a>]) -> Result<Local<'a>>;

#[inline]
pub fn check(status: sys::napi_status) -> Result<()> {
    match status {
        sys::Status::napi_ok => Ok(()),
        failure => Err(Error::from_status(Status::from(failure))),
    }
}

impl Local<'_> {
    #[inline]
    pub fn raw(self) -> sys::napi_value {
        self.0
    }
}

impl ToNapiValue for Local<'_> {
    unsafe fn to_napi_value(_: sys::napi_env, local: Self) -> Result<sys::napi_value> {
        Ok(local.0)
    }
}

impl<'outer> Scope<'outer> {
    /// That of the call under way.
    pub fn of(env: &'outer Env) -> Self {
        Self { env: env.raw(), handles: null_mut(), _outer: PhantomData }
    }

    fn open(env: sys::napi_env) -> Result<Self> {
        let mut handles = null_mut();
        // SAFETY: the environment is this thread's, and `drop` closes the scope.
        check(unsafe { sys::napi_open_handle_scope(env, &raw mut handles) })?;
        Ok(Self { env, handles, _outer: PhantomData })
    }

    /// One whose values are let go sooner.
    pub fn nested(&mut self) -> Result<Scope<'_>> {
        Scope::open(self.env)
    }

    #[inline]
    pub fn env(&self) -> sys::napi_env {
        self.env
    }

    /// The value that a function of Node-API writes to its last argument.
    #[inline]
    pub fn make(
        &self,
        create: impl FnOnce(sys::napi_env, *mut sys::napi_value) -> sys::napi_status,
    ) -> Result<Local<'_>> {
        let mut value = null_mut();
        check(create(self.env, &raw mut value))?;
        Ok(Local(value, PhantomData))
    }

    #[inline]
    pub fn convert(&self, value: impl ToNapiValue) -> Result<Local<'_>> {
        // SAFETY: the environment is this thread's, and a handle scope is open.
        Ok(Local(unsafe { ToNapiValue::to_napi_value(self.env, value) }?, PhantomData))
    }

    #[inline]
    pub fn read<T: FromNapiValue>(&self, value: Local<'_>) -> Result<T> {
        // SAFETY: the value is alive, and the conversion checks its type.
        unsafe { T::from_napi_value(self.env, value.0) }
    }

    #[inline]
    pub fn undefined(&self) -> Result<Local<'_>> {
        self.convert(())
    }

    /// Calls a function. Its exception stays pending.
    #[inline]
    pub fn call(
        &self,
        function: Local<'_>,
        this: Local<'_>,
        arguments: &[Local<'_>],
    ) -> Result<Local<'_>> {
        let (count, start) = (arguments.len(), arguments.as_ptr().cast());
        // SAFETY: the values are alive, and a `Local` is laid out as a `napi_value`.
        self.make(|env, result| unsafe {
            sys::napi_call_function(env, this.0, function.0, count, start, result)
        })
    }

    /// Throws a value, and gives the error that tells napi-rs so.
    #[cold]
    pub fn throw(&self, value: impl ToNapiValue) -> Error {
        // SAFETY: the value is alive.
        let throw = |value: Local<'_>| check(unsafe { sys::napi_throw(self.env, value.0) });
        match self.convert(value).and_then(throw) {
            Ok(()) => Error::from_status(Status::PendingException),
            Err(error) => error,
        }
    }

    /// Takes the pending exception, and gives it if it is a string.
    #[cold]
    fn catch(&self) -> Option<String> {
        // SAFETY: with no exception pending, this gives `undefined`.
        let exception =
            self.make(|env, result| unsafe { sys::napi_get_and_clear_last_exception(env, result) });
        self.read(exception.ok()?).ok()
    }

    pub fn export(&self, exports: &mut Object<'_>, name: &str, native: Native) -> Result<()> {
        let (start, length) = (name.as_ptr().cast(), name.len() as isize);
        // SAFETY: the name has that length, and the data is the `Native` that `dispatch` expects.
        let function = self.make(|env, result| unsafe {
            sys::napi_create_function(env, start, length, Some(dispatch), native as _, result)
        })?;
        exports.set_named_property(name, function)
    }
}

impl Drop for Scope<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.handles.is_null() {
            // SAFETY: it is the innermost scope, as any opened within it has been dropped.
            unsafe { sys::napi_close_handle_scope(self.env, self.handles) };
        }
    }
}

/// # Safety
/// The function's data must be a [`Native`].
unsafe extern "C" fn dispatch(
    env: sys::napi_env,
    info: sys::napi_callback_info,
) -> sys::napi_value {
    let run = || {
        let vacant = Local(null_mut(), PhantomData);
        let (mut few, mut many) = ([vacant; 12], Vec::new());
        let mut data = null_mut();
        let mut fill = |arguments: &mut [Local<'_>]| {
            let (mut count, start) = (arguments.len(), arguments.as_mut_ptr().cast());
            // SAFETY: there is room for `count` arguments. It then says how many the call has.
            check(unsafe {
                sys::napi_get_cb_info(env, info, &raw mut count, start, null_mut(), &raw mut data)
            })
            .map(|()| count)
        };
        let count = fill(&mut few)?;
        if count > few.len() {
            many.resize(count, vacant);
            fill(&mut many)?;
        }
        // SAFETY: the caller vouches for the data.
        let native = unsafe { std::mem::transmute::<*mut std::ffi::c_void, Native>(data) };
        let mut scope = Scope { env, handles: null_mut(), _outer: PhantomData };
        native(&mut scope, few.get(..count).unwrap_or(&many)).map(Local::raw)
    };
    let outcome = catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| Err(Error::from_reason("internal error in Ariel")));
    outcome.unwrap_or_else(|error| {
        if error.status != Status::PendingException {
            // SAFETY: the environment is this thread's.
            unsafe { JsError::from(error).throw_into(env) };
        }
        null_mut()
    })
}

/// Holds an object or a function beyond the call that gave it.
pub struct Reference {
    env: sys::napi_env,
    raw: sys::napi_ref,
}

// SAFETY: the library asks this of callbacks, as other drivers move connections between threads.
// Ours stay on their own, and only a connection holds a `Reference`.
unsafe impl Send for Reference {}
// SAFETY: as for `Send`.
unsafe impl Sync for Reference {}

impl FromNapiValue for Reference {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        let mut raw = null_mut();
        // SAFETY: the caller vouches for the value.
        check(unsafe { sys::napi_create_reference(env, value, 1, &raw mut raw) })?;
        Ok(Self { env, raw })
    }
}

impl Reference {
    #[inline]
    pub fn get<'a>(&self, scope: &'a Scope<'_>) -> Result<Local<'a>> {
        // SAFETY: the reference lasts until `drop`.
        scope.make(|env, result| unsafe { sys::napi_get_reference_value(env, self.raw, result) })
    }

    /// Lends the value to a callback of SQLite's. A failure gives the text that JavaScript threw,
    /// and leaves no exception pending.
    pub fn enter<T>(
        &self,
        work: impl for<'a> FnOnce(&'a Scope<'_>, Local<'a>) -> Result<T>,
    ) -> std::result::Result<T, String> {
        let scope = Scope::open(self.env).map_err(|error| error.to_string())?;
        let outcome = self.get(&scope).and_then(|value| work(&scope, value));
        outcome.map_err(|error| {
            scope.catch().unwrap_or_else(|| format!("JavaScript could not be called: {error}"))
        })
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        // SAFETY: it is deleted once. Its connection is closed before the environment ends.
        unsafe { sys::napi_delete_reference(self.env, self.raw) };
    }
}

/// Tells whether an object has been collected.
pub struct Weak(Reference);

impl FromNapiValue for Weak {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        let mut raw = null_mut();
        // SAFETY: the caller vouches for the value.
        check(unsafe { sys::napi_create_reference(env, value, 0, &raw mut raw) })?;
        Ok(Self(Reference { env, raw }))
    }
}

impl Weak {
    pub fn is_collected(&self, scope: &Scope<'_>) -> bool {
        self.0.get(scope).is_ok_and(|value| value.0.is_null())
    }
}
