//! Live queries: results that follow the database, commit by commit.
//!
//! After a commit, the [change feed](crate::feed)'s rows go as tokens through a network of their own.
//! Each query hangs on it in one of three ways:
//!
//! | The query | Its terminal | A change to its rows |
//! |---|---|---|
//! | is cheap to run | its values in the selection index of each [`Filter`](crate::plan::Filter) | edits it, if it is a [`list`], or has SQLite run it again |
//! | is costly, or has deadlines | its own join and operators, and its [`ordered`] rows | is worked out from the tokens |
//! | has no plan | none: only its [`dependencies`] are known | has SQLite run it again |
//!
//! What always holds:
//!
//! - The network reads the file only under a lock, with every commit up to that state taken in.
//! - A query is *stale* if the network cannot tell what has become of it. It is then read whole.
//! - Every result of a refresh is shown before any callback runs, and none runs under a borrow.

mod dependencies;
mod edits;
mod filter;
mod list;
mod ordered;
mod owner;
mod plan;
mod query;
mod refresh;
mod registry;
mod size;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use edits::Edits;
pub use owner::{Callback, Outcome, Shared, Snapshot};
pub use registry::{Host, Request};

use self::owner::{Delivery, Readership};
use self::registry::Registry;
use crate::callback::catching;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::report::Work;

/// Names a query, a plan or a filter. None is used twice.
type Id = u64;

pub struct LiveQueries {
    engine: Rc<Engine>,
    readership: Arc<Readership>,
    /// Borrowed while a query runs, which may call the application.
    registry: RefCell<Registry>,
    deliveries: RefCell<VecDeque<Delivery>>,
    is_delivering: Cell<bool>,
}

impl LiveQueries {
    pub fn new(engine: Rc<Engine>) -> Self {
        Self {
            readership: Arc::default(),
            registry: RefCell::new(Registry::new(Rc::clone(&engine))),
            deliveries: RefCell::default(),
            is_delivering: Cell::new(false),
            engine,
        }
    }

    pub fn open(&self, host: &Host<'_>, request: Request<'_>) -> Result<Arc<Shared>> {
        self.sweep();
        let busy = |_| Error::refused("a live query cannot be opened while another is being run");
        let mut registry = self.registry.try_borrow_mut().map_err(busy)?;
        self.engine.capture().feed.follow();
        let shared = Arc::new(Shared::new(registry.next_id(), &self.readership));
        self.join();
        let opened = registry.open(host, request, &shared);
        drop(registry);
        if opened.is_err() {
            shared.close();
            self.sweep();
        }
        opened.map(|()| shared)
    }

    fn join(&self) {
        self.readership.join(|| self.engine.capture().feed.join(&self.engine.sqlite));
    }

    /// Whether any is open.
    pub fn any(&self) -> bool {
        self.readership.any()
    }

    /// Lets go of the queries that have been closed.
    pub fn sweep(&self) {
        let Ok(mut registry) = self.registry.try_borrow_mut() else { return };
        let callbacks: Vec<_> =
            self.readership.take_closed().filter_map(|id| registry.remove(id)).collect();
        if registry.is_empty() {
            self.engine.capture().feed.stop_following();
        }
        drop(registry);
        drop(callbacks);
    }

    /// Whether [`Self::refresh`] has work that is known without a look at the file.
    pub fn is_behind(&self) -> bool {
        self.any() && self.registry.try_borrow().is_ok_and(|registry| registry.is_behind())
    }

    /// Whether a query may read an attached file, to which someone else has committed.
    pub fn has_attached_news(&self) -> Result<bool> {
        self.registry.try_borrow().map_or(Ok(false), |registry| registry.has_attached_news())
    }

    /// How long until time alone may change a result.
    pub fn next_deadline(&self) -> Option<Duration> {
        self.registry.try_borrow().ok().filter(|_| self.any())?.next_deadline()
    }

    /// Brings every result up to date, and says whether some callback has news. No transaction may be
    /// open. After an error no result has changed, and the next call does the work.
    pub fn refresh(&self, host: &Host<'_>) -> Result<bool> {
        self.sweep();
        let Some(mut registry) = self.registry.try_borrow_mut().ok().filter(|it| !it.is_empty())
        else {
            return Ok(false);
        };
        let deliveries = registry.refresh(host)?;
        if std::mem::take(&mut registry.has_had_gap) {
            self.readership.forget_lapsed_membership();
            self.join();
        }
        drop(registry);
        let has_news = !deliveries.is_empty();
        self.deliveries.borrow_mut().extend(deliveries);
        self.sweep();
        Ok(has_news)
    }

    /// Runs the callbacks that have news, in order. One that panics loses that one change.
    pub fn deliver(&self) {
        if self.is_delivering.replace(true) {
            return;
        }
        let next = || self.deliveries.borrow_mut().pop_front();
        while let Some(Delivery { shared, callback, outcome }) = next() {
            if !shared.is_closed() {
                drop(catching("a live query's callback", || (callback.borrow_mut())(outcome)));
            }
        }
        self.is_delivering.set(false);
    }

    /// Closes every query, and drops its callback.
    #[cfg(feature = "drivers")]
    pub fn clear(&self) {
        self.registry.try_borrow().iter().for_each(|registry| registry.close_all());
        drop(self.deliveries.take());
        self.sweep();
    }

    pub fn work(&self) -> Work {
        self.registry.try_borrow().map(|registry| registry.work()).unwrap_or_default()
    }
}

impl Drop for LiveQueries {
    fn drop(&mut self) {
        self.registry.get_mut().close_all();
    }
}
