//! A worker's side of a subscription.

use std::time::{Duration, Instant};

use rusqlite::ErrorCode;

use super::Database;
use crate::callback::contain;
use crate::error::{Error, OptionalExtension, Result};
use crate::syntax::quote;

/// The delay after a failure doubles from a second up to this many.
const LONGEST_DELAY: u64 = 3600;

/// A notice that a worker has received.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The subscription.
    pub subscription: String,
    /// It is never used again.
    pub id: i64,
    /// The notice's name.
    pub name: String,
    /// The rule that it comes from. Only a failure may have none.
    pub rule: Option<String>,
    /// A JSON object.
    pub payload: String,
    /// From 1.
    pub attempt: u32,
}

/// How the handling of a [`Delivery`] went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    /// It is to be acknowledged.
    Done,
    /// It is to come again.
    Failed,
}

/// A worker outlasts a file that stays locked.
fn unless_busy<T: Default>(outcome: Result<T>) -> Result<T> {
    outcome.or_else(|error: Error| match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => Ok(T::default()),
        _ => Err(error),
    })
}

impl Database {
    /// Blocks until another connection has committed, a deadline has passed or a lease has ended, and
    /// meets the deadlines and delivers live queries' changes. Gives false if the time is up first.
    /// With live queries open, and no subscription, a commit counts only if it changes one. Each call
    /// counts from the last, and the first from the last read, so nothing in between is missed.
    ///
    /// # Errors
    /// Inside a transaction, or on an interrupt. A lock is no error: it only keeps the news back. A
    /// deadline that fails goes to the listeners and the subscriptions.
    pub fn wait(&self, timeout: Duration) -> Result<bool> {
        contain(|| self.session.wait(timeout))
    }

    /// Hands a subscription's notices to `handler`, one at a time, until none has come for `idle`.
    /// Each is then [settled](Self::settle). It meets deadlines meanwhile.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch(
    ///     "create table member(name text);
    ///      create rule greet after insert on member begin notify welcome (who = new.name); end;
    ///      create subscription mail for welcome;
    ///      insert into member values ('Ann');",
    /// )?;
    /// let mut sent = Vec::new();
    /// db.consume("mail", std::time::Duration::ZERO, |notice| {
    ///     sent.push(notice.payload.clone());
    ///     ariel::Handling::Done
    /// })?;
    /// assert_eq!(sent, [r#"{"who":"Ann"}"#]);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::next_delivery`] and [`Self::settle`].
    pub fn consume(
        &self,
        subscription: &str,
        idle: Duration,
        mut handler: impl FnMut(&Delivery) -> Handling,
    ) -> Result<()> {
        while let Some(delivery) = self.next_delivery(subscription, idle)? {
            self.settle(&delivery, handler(&delivery))?;
        }
        Ok(())
    }

    /// Receives one notice, with the default lease, and waits for it if need be.
    ///
    /// # Errors
    /// If there is no such subscription, inside a transaction, or on an interrupt.
    pub fn next_delivery(&self, subscription: &str, timeout: Duration) -> Result<Option<Delivery>> {
        if !self.is_autocommit() {
            return Err(Error::refused(
                "a worker commits its own work, so end the transaction first",
            ));
        }
        let start = Instant::now();
        let receive = || {
            let sql = format!("receive from {} limit 1", quote(subscription));
            let read = |row: &crate::Row<'_>| {
                Ok(Delivery {
                    subscription: subscription.to_owned(),
                    id: row.get(0)?,
                    name: row.get(1)?,
                    rule: row.get(2)?,
                    payload: row.get(3)?,
                    attempt: row.get(4)?,
                })
            };
            self.prepare_cached(&sql)?.query_row([], read).optional()
        };
        loop {
            // With notices left behind a lock, no wait would tell of them again.
            let received = unless_busy(receive().map(Some))?;
            let left = timeout.saturating_sub(start.elapsed());
            match received {
                Some(Some(delivery)) => return Ok(Some(delivery)),
                _ if left.is_zero() => return Ok(None),
                Some(None) => self.wait(left)?,
                None => self.wait(left.min(Duration::from_millis(50)))?,
            };
        }
    }

    /// Acknowledges a notice, or has it come again after a delay that doubles with each attempt.
    ///
    /// A transaction that the handler has left open is committed with the acknowledgement, so its
    /// work is done exactly once. It is rolled back if the handler has failed, or another worker has
    /// finished the notice first. If its commit is refused, the notice comes again, and this gives the
    /// refusal.
    ///
    /// # Errors
    /// If the subscription is gone, or the file cannot be written.
    pub fn settle(&self, delivery: &Delivery, handling: Handling) -> Result<Option<Error>> {
        let subscription = quote(&delivery.subscription);
        let acknowledge = || {
            let sql = format!("acknowledge {subscription} (?)");
            let is_first = self.prepare_cached(&sql)?.execute([delivery.id])? > 0;
            let end = if is_first { "commit" } else { "rollback" };
            if self.is_autocommit() { Ok(()) } else { self.execute_batch(end) }
        };
        let refusal = match (handling == Handling::Done).then(acknowledge) {
            Some(Ok(())) => return Ok(None),
            outcome => outcome.and_then(Result::err),
        };
        if !self.is_autocommit() {
            self.execute_batch("rollback")?;
        }
        let delay = 2u64.saturating_pow(delivery.attempt.saturating_sub(1)).min(LONGEST_DELAY);
        let sql = format!("retry {subscription} (?) after ?");
        unless_busy(self.execute(&sql, [delivery.id, delay as i64])).map(|_| refusal)
    }
}
