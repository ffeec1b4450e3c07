//! When live queries are opened, refreshed and delivered.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::state::Phase;
use super::txn::Intent;
use super::{Kind, Session};
use crate::error::{Error, Result};
use crate::live::{Callback, Host, LiveQueries, Request, Shared};
use crate::report::Work;
use crate::syntax::Class;
use crate::value::Row;

impl Session {
    pub fn open_live(&self, sql: &str, values: Row, callback: Callback) -> Result<Arc<Shared>> {
        if self.state.phase() != Phase::Idle {
            return Err(Error::refused("a live query cannot be opened during a transition"));
        }
        self.recover()?;
        self.forget_interrupt();
        let mut compiled = self.prepare_authorized(sql)?;
        let analysis = &compiled.analysis;
        let is_select = matches!(analysis.kind, Kind::Sqlite(Class::Data)) && analysis.read_only;
        let statement = compiled.parts.pop().filter(|_| is_select);
        let statement =
            statement.ok_or_else(|| Error::refused("only a select can be a live query"))?;
        self.prepare_query(analysis)?;
        let live = self.live.get_or_init(|| Box::new(LiveQueries::new(Rc::clone(&self.engine))));
        self.as_host(|host| live.open(host, Request { sql, statement, values, callback }))
    }

    fn as_host<T>(&self, work: impl FnOnce(&Host<'_>) -> T) -> T {
        // Another connection may have set the clock.
        let now = || self.begin(Intent::Glance).map(|_glance| self.engine.cx.clock.now());
        work(&Host { hooks: &self.hooks, now: &now })
    }

    pub(super) fn open_live_queries(&self) -> Option<&LiveQueries> {
        self.live.get().map(|live| &**live).filter(|live| live.any())
    }

    /// Brings live queries up to date, unless a transaction is open. Says whether any has news.
    pub(super) fn refresh_live(&self) -> Result<bool> {
        let sqlite = self.sqlite();
        let is_at_rest = self.state.phase() == Phase::Idle
            && sqlite.is_autocommit()
            && !sqlite.holds_write_lock();
        let Some(live) = self.live.get().filter(|_| is_at_rest) else { return Ok(false) };
        let has_news = self.as_host(|host| live.refresh(host))?;
        self.reported.deliveries.update(|count| count + u64::from(has_news));
        if has_news && self.defers_delivery.get() {
            self.owes_delivery.set(true);
        } else if has_news {
            self.deliver_live();
        }
        Ok(has_news)
    }

    /// After a statement that may have written. It stands whatever happens here, and a refresh that
    /// fails is left to the next.
    #[inline]
    pub(super) fn refresh_live_if_behind(&self) {
        if let Some(live) = self.live.get() {
            self.refresh_behind(live);
        }
    }

    fn refresh_behind(&self, live: &LiveQueries) {
        if !live.any() {
            live.sweep();
        } else if self.sqlite().is_autocommit() && live.is_behind() {
            drop(self.refresh_live());
        }
    }

    /// Runs the callbacks. What they write does not show as the caller's last write.
    #[cold]
    pub fn deliver_live(&self) {
        self.owes_delivery.set(false);
        let last_write = self.sqlite().last_write();
        self.live.get().iter().for_each(|live| live.deliver());
        self.sqlite().restore_last_write(last_write);
    }

    /// How long until a refresh has work, if no one commits meanwhile.
    pub(super) fn next_live_deadline(&self) -> Option<Duration> {
        let live = self.open_live_queries().filter(|_| self.sqlite().is_autocommit())?;
        if live.is_behind() { Some(Duration::ZERO) } else { live.next_deadline() }
    }

    pub fn live_work(&self) -> Work {
        self.live.get().map(|live| live.work()).unwrap_or_default()
    }

    /// Has the facade call [`Self::deliver_live`], where the callbacks can use the connection freely.
    #[cfg(feature = "drivers")]
    pub fn defer_delivery(&self) {
        self.defers_delivery.set(true);
    }

    #[cfg(feature = "drivers")]
    #[inline]
    pub fn owes_delivery(&self) -> bool {
        self.owes_delivery.get()
    }

    #[cfg(feature = "drivers")]
    pub fn close_live(&self) {
        self.live.get().iter().for_each(|live| live.clear());
    }
}
