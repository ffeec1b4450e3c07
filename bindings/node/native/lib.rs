//! The compiled part of the `ariel-db` package: calls of `ariel::drivers::client`, and conversions.
//!
//! The interface and all its checks are JavaScript, in `lib`. `lib/native.d.ts` declares what is here.
//!
//! What always holds: a connection is used only on the thread that opened it, and only from within
//! a call or a finalizer of that thread's JavaScript.

mod backup;
mod connection;
mod failure;
mod functions;
mod js;
mod live;
mod reports;
mod rules;
mod statement;
mod statements;
mod tables;
mod values;
mod worker;

use napi::bindgen_prelude::Object;
use napi::{Env, Result};
use napi_derive::napi;

/// The compile options of better-sqlite3 12 that `stand_in_for` can follow.
const DISPLACED: [&str; 5] = [
    "DEFAULT_CACHE_SIZE=-16000",
    "DEFAULT_FOREIGN_KEYS",
    "DEFAULT_WAL_SYNCHRONOUS=1",
    "DQS=0",
    "MAX_VARIABLE_NUMBER=32766",
];

#[napi(module_exports)]
pub fn initialize(mut exports: Object, env: Env) -> Result<()> {
    ariel::drivers::stand_in_for(DISPLACED);
    statement::export(&env, &mut exports)
}

/// Whether a table, trigger or index is one that Ariel keeps in the file for itself.
#[napi]
pub fn is_internal(name: String) -> bool {
    ariel::is_internal(&name)
}
