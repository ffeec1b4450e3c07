//! The steps of the work that timers do: meeting deadlines, and a subscription's loop. None waits
//! for a lock, since that would block the event loop.

use std::time::Duration;

use ariel::{Database, Handling};
use napi::{Env, Result};
use napi_derive::napi;

use crate::connection::Connection;
use crate::reports::milliseconds;

/// A notice that a worker has received.
#[napi]
pub struct Delivery(ariel::Delivery);

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Notice {
    pub id: i64,
    pub name: String,
    pub rule: Option<String>,
    pub payload: String,
    pub attempt: u32,
}

#[napi]
impl Delivery {
    #[napi]
    pub fn notice(&self) -> Notice {
        let ariel::Delivery { id, name, rule, payload, attempt, .. } = self.0.clone();
        Notice { id, name, rule, payload, attempt }
    }
}

/// Runs `work` with no busy timeout.
fn without_waiting<T>(db: &Database, work: impl FnOnce() -> ariel::Result<T>) -> ariel::Result<T> {
    // The application may have set it by this pragma.
    let timeout: u32 = db.pragma_query_value(None, "busy_timeout", |row| row.get(0))?;
    db.busy_timeout(Duration::ZERO)?;
    let outcome = work();
    db.busy_timeout(Duration::from_millis(timeout.into()))?;
    outcome
}

#[napi]
impl Connection {
    /// Whether the file had no rules when its schema was last read.
    #[napi(catch_unwind)]
    pub fn seems_plain(&self) -> Result<bool> {
        Ok(self.link()?.client.handle().seems_plain())
    }

    /// Catches up with other connections and with the clock. Gives the time to the next deadline.
    #[napi(catch_unwind)]
    pub fn poll(&self, env: &Env) -> Result<Option<f64>> {
        let poll = |db: &Database| {
            without_waiting(db, || db.wait(Duration::ZERO).and_then(|_| db.next_deadline()))
        };
        Ok(self.with_database(env, poll)?.map(milliseconds))
    }

    #[napi(catch_unwind)]
    pub fn next_delivery(&self, env: &Env, subscription: String) -> Result<Option<Delivery>> {
        let next =
            |db: &Database| without_waiting(db, || db.next_delivery(&subscription, Duration::ZERO));
        Ok(self.with_database(env, next)?.map(Delivery))
    }

    /// Takes the write lock and keeps readers out, so that `settle` need wait for no one.
    #[napi(catch_unwind)]
    pub fn begin_at_once(&self, env: &Env) -> Result<()> {
        self.with_database(env, |db| without_waiting(db, || db.execute_batch("begin exclusive")))
    }

    /// Gives what has kept a notice that is done from being acknowledged.
    #[napi(catch_unwind)]
    pub fn settle(&self, env: &Env, delivery: &Delivery, is_done: bool) -> Result<Option<String>> {
        let handling = if is_done { Handling::Done } else { Handling::Failed };
        let refusal = self.with_database(env, |db| db.settle(&delivery.0, handling))?;
        Ok(refusal.map(|error| error.to_string()))
    }
}
