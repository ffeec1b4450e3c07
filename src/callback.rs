//! Keeps a panic in the application's code from SQLite's C frames and from Ariel's caller.

use std::any::Any;
use std::cell::Cell;
use std::fmt::Display;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::error::Error;

/// A callback whose destructor may panic. SQLite destroys callbacks from C, where that would abort
/// the process, so the panic is dropped.
pub struct Shielded<T: 'static>(Option<T>);

thread_local! {
    /// The callbacks dropped so far within [`postponing_destructors`], if that is running.
    static POSTPONED: Cell<Option<Vec<Box<dyn Any>>>> = const { Cell::new(None) };
}

impl<T> Shielded<T> {
    pub fn new(callback: T) -> Self {
        Self(Some(callback))
    }
}

impl<T> Deref for Shielded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is there until it is dropped")
    }
}

impl<T> DerefMut for Shielded<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("it is there until it is dropped")
    }
}

impl<T> Drop for Shielded<T> {
    fn drop(&mut self) {
        let Some(callback) = self.0.take() else { return };
        match POSTPONED.try_with(Cell::take) {
            Ok(Some(mut postponed)) => {
                postponed.push(Box::new(callback));
                POSTPONED.set(Some(postponed));
            }
            _ => destroy(callback),
        }
    }
}

fn destroy<T>(callback: T) {
    drop(catch_unwind(AssertUnwindSafe(|| drop(callback))));
}

/// Runs `work`, and only then the destructors of the [`Shielded`] callbacks that it drops. They may
/// use the connection, which rusqlite has borrowed while it replaces a function.
pub fn postponing_destructors<T>(work: impl FnOnce() -> T) -> T {
    struct Outer(Option<Vec<Box<dyn Any>>>);

    impl Drop for Outer {
        fn drop(&mut self) {
            POSTPONED.replace(self.0.take()).into_iter().flatten().for_each(destroy);
        }
    }

    let _outer = Outer(POSTPONED.replace(Some(Vec::new())));
    work()
}

/// Runs a callback. If it panics, gives a message that starts with its `name`.
#[inline]
pub fn catching<T>(name: impl Display, call: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(call))
        .map_err(|panic| format!("{name} panicked: {}", message_of(&*panic)))
}

fn message_of(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

/// What unwinds from [`infallible`] to [`contain`].
struct CallbackPanic(String);

/// Runs a callback whose caller has no way to fail, such as a collation. A panic unwinds to the
/// nearest [`contain`], and the session undoes its work on the way.
#[inline]
pub fn infallible<T>(name: impl Display, call: impl FnOnce() -> T) -> T {
    catching(name, call).unwrap_or_else(|message| resume_unwind(Box::new(CallbackPanic(message))))
}

/// Runs `work`, and makes an error of a panic in an [`infallible`] callback. Any other goes on.
#[inline]
pub fn contain<T, E: From<Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| match panic.downcast() {
        Ok::<Box<CallbackPanic>, _>(panic) => Err(Error::value(panic.0).into()),
        Err(other) => resume_unwind(other),
    })
}
