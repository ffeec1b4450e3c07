//! Subscriptions: notices that are stored with their transaction, until a worker acknowledges them.
//!
//! This file defines them and stores their notices. [`requests`] has the workers' statements.

mod payload;
mod requests;

pub(super) use requests::RECEIVED;

use super::Session;
use super::txn::Intent;
use crate::catalog::{StoredNotice, Subscription, Subscriptions};
use crate::error::{Error, ErrorKind, Result};
use crate::report::Notice;
use crate::syntax::ast::{IfExists, Micros, Name};
use crate::syntax::subscription::CreateSubscription;

const DEFAULT_ATTEMPTS: u64 = 10;
/// How long a temporary subscription lasts, unless it is created again.
const TEMPORARY_LIFE: Micros = 60_000_000;

impl Session {
    /// `None` if the file has no tables for them. A lock must be held.
    pub(super) fn subscriptions(&self) -> Option<Subscriptions<'_>> {
        self.file.has_subscriptions().then(|| Subscriptions(self.sqlite()))
    }

    fn find_subscription(&self, name: &Name) -> Result<Option<Subscription>> {
        self.subscriptions().map_or(Ok(None), |store| store.named(&name.text))
    }

    fn subscription(&self, name: &Name) -> Result<Subscription> {
        if let Some(subscription) = self.find_subscription(name)? {
            return Ok(subscription);
        }
        let all = self.subscriptions().map_or(Ok(Vec::new()), Subscriptions::all)?;
        Err(Error::unknown("subscription", &name.text, all.iter().map(|it| &it.name), name.at))
    }

    pub(super) fn create_subscription(&self, create: &CreateSubscription) -> Result<()> {
        let CreateSubscription { name, notices, attempts, if_exists, is_temporary } = create;
        // Deadlines that have passed are left for afterwards, so that it hears them.
        let mut txn = self.begin(Intent::Lock)?;
        txn.make_undoable()?;
        self.file.require_catalog(&self.rules, &self.time)?;
        // Another program may have dropped either table.
        if self.subscriptions().is_none_or(|store| store.next_due(0).is_err()) {
            self.engine.change_catalog();
            Subscriptions(self.sqlite()).create_tables()?;
            self.time.save_clock()?;
            self.file.note_edit(&self.time)?;
        }
        match self.find_subscription(name)? {
            Some(known) if *is_temporary && known.lapses_at.is_some() => {}
            Some(_) if *if_exists == IfExists::Keep => return txn.commit(),
            Some(known) => {
                let message = format!("subscription {} already exists", known.name);
                return Err(Error::from(ErrorKind::Definition(message)).at(name.at));
            }
            None => {}
        }
        Subscriptions(self.sqlite()).put(&Subscription {
            name: name.text.clone(),
            notices: notices.iter().map(|notice| notice.text.clone()).collect(),
            attempts: attempts.unwrap_or(DEFAULT_ATTEMPTS).try_into().unwrap_or(i64::MAX),
            lapses_at: is_temporary
                .then(|| self.engine.cx.clock.system().micros() + TEMPORARY_LIFE),
        })?;
        txn.commit()
    }

    pub(super) fn drop_subscription(&self, name: &Name, if_exists: bool) -> Result<()> {
        let mut txn = self.begin(Intent::Lock)?;
        txn.make_undoable()?;
        if !if_exists || self.find_subscription(name)?.is_some() {
            Subscriptions(self.sqlite()).remove(&self.subscription(name)?)?;
        }
        txn.commit()
    }

    /// Stores those that some subscription wants. `before_writing` is called if there are any.
    pub(super) fn store_notices(
        &self,
        notices: &[Notice],
        before_writing: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(store) = self.subscriptions() else { return Ok(()) };
        let mut subscriptions = store.all()?;
        let is_wanted = |notice| subscriptions.iter().any(|it| it.wants(payload::name(notice)));
        if !notices.iter().any(is_wanted) {
            return Ok(());
        }
        before_writing()?;
        let has_lapsed = |subscription: &mut Subscription| {
            subscription.lapses_at.is_some_and(|at| at < self.engine.cx.clock.system().micros())
        };
        subscriptions.extract_if(.., has_lapsed).try_for_each(|lapsed| store.remove(&lapsed))?;
        let mut id = store.last_id()?;
        for notice in notices {
            let name = payload::name(notice);
            let mut wanting = subscriptions.iter().filter(|it| it.wants(name)).peekable();
            if wanting.peek().is_some() {
                id += 1;
                let (rule, payload) = (payload::rule(notice), &payload::json(notice));
                let stored = StoredNotice { id, name, rule, payload };
                wanting.try_for_each(|subscription| store.add(subscription, &stored))?;
            }
        }
        store.set_last_id(id)
    }
}
