//! A failure of SQLite's or Ariel's, thrown as plain data. JavaScript makes the `SqliteError`.

use ariel::drivers::client;
use napi_derive::napi;

use crate::js::Scope;
use crate::reports::{Match, matches};

#[napi(object, object_from_js = false)]
pub struct Failure {
    /// An extended result code.
    pub result_code: i32,
    pub message: String,
    pub rule: Option<String>,
    pub abort: Option<Abort>,
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Abort {
    pub reason: Option<String>,
    pub matches: Vec<Match>,
    pub match_count: f64,
}

impl From<&ariel::Error> for Failure {
    fn from(error: &ariel::Error) -> Self {
        Self {
            result_code: client::result_code(error),
            message: error.message(),
            rule: error.rule().map(str::to_owned),
            abort: error.abort().map(|abort| Abort {
                reason: abort.message.clone(),
                matches: matches(&abort.matches),
                match_count: abort.match_count as f64,
            }),
        }
    }
}

impl From<client::Failure> for Failure {
    fn from(client::Failure { code, message, cause }: client::Failure) -> Self {
        match cause {
            Some(cause) => Self { result_code: code, ..Self::from(&cause) },
            None => Self { result_code: code, message, rule: None, abort: None },
        }
    }
}

pub trait OrThrow<T> {
    fn or_throw(self, scope: &Scope<'_>) -> napi::Result<T>;
}

impl<T> OrThrow<T> for client::Result<T> {
    #[inline]
    fn or_throw(self, scope: &Scope<'_>) -> napi::Result<T> {
        self.map_err(|failure| scope.throw(Failure::from(failure)))
    }
}

impl<T> OrThrow<T> for ariel::Result<T> {
    fn or_throw(self, scope: &Scope<'_>) -> napi::Result<T> {
        self.map_err(|error| scope.throw(Failure::from(&error)))
    }
}
