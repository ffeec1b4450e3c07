//! What better-sqlite3 has no word for. Each method is one call of the Rust API.

use std::sync::Arc;
use std::time::Duration;

use ariel::drivers::Handle;
use ariel::{Database, SyncMode, TraceEvent};
use napi::{Env, Result};
use napi_derive::napi;

use crate::connection::Connection;
use crate::failure::{Failure, OrThrow};
use crate::js::{Reference, Scope};
use crate::reports::{Firing, Report, RowEvent, Rule, milliseconds};
use crate::values::{Integers, Owned, all_to_js};

#[napi(object, object_from_js = false)]
pub struct DryRun {
    pub text: String,
    pub events: Vec<RowEvent>,
    pub firings: Vec<Firing>,
    pub failure: Option<Failure>,
}

#[napi(object, object_from_js = false)]
pub struct RuleChange {
    pub kind: String,
    pub rule: String,
}

impl Connection {
    /// Runs a call of the Rust API, and reports its warnings.
    fn with_handle<T>(
        &self,
        env: &Env,
        call: impl FnOnce(Handle<'_>) -> ariel::Result<T>,
    ) -> Result<T> {
        let link = self.link()?;
        let outcome = call(link.client.handle());
        link.report_warnings();
        outcome.or_throw(&Scope::of(env))
    }

    pub(crate) fn with_database<T>(
        &self,
        env: &Env,
        call: impl FnOnce(&Database) -> ariel::Result<T>,
    ) -> Result<T> {
        self.with_handle(env, |handle| handle.with(call))
    }
}

#[napi]
impl Connection {
    #[napi(catch_unwind)]
    pub fn create_procedure(
        &self,
        name: String,
        integers: Integers,
        body: Reference,
    ) -> Result<()> {
        self.link()?.client.handle().with(|db| {
            db.create_procedure(&name, move |call| {
                Ok(body.enter(|scope, body| {
                    let arguments = call.arguments().iter().map(Into::into);
                    let arguments = all_to_js(scope, arguments, integers)?;
                    scope.call(body, scope.undefined()?, &arguments).map(drop)
                })?)
            });
        });
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn begin_transition(&self, env: &Env) -> Result<()> {
        self.with_handle(env, |handle| handle.begin_transition())
    }

    #[napi(catch_unwind)]
    pub fn commit_transition(&self, env: &Env) -> Result<()> {
        self.with_handle(env, |handle| handle.commit_transition())
    }

    #[napi(catch_unwind)]
    pub fn rollback_transition(&self, env: &Env) -> Result<()> {
        self.with_handle(env, |handle| handle.rollback_transition())
    }

    #[napi(catch_unwind)]
    pub fn execute_without_firing(&self, env: &Env, script: String) -> Result<()> {
        self.with_database(env, |db| db.execute_without_firing(&script))
    }

    #[napi(catch_unwind)]
    pub fn load_rules(&self, env: &Env, script: String) -> Result<()> {
        self.with_database(env, |db| db.load_rules(&script))
    }

    #[napi(catch_unwind)]
    pub fn sync_rules(&self, env: &Env, script: String, dry_run: bool) -> Result<Vec<RuleChange>> {
        let mode = if dry_run { SyncMode::DryRun } else { SyncMode::Apply };
        let changes = self.with_database(env, |db| db.sync_rules(&script, mode))?;
        let convert =
            |it: ariel::RuleChange| RuleChange { kind: it.kind.to_string(), rule: it.rule };
        Ok(changes.into_iter().map(convert).collect())
    }

    #[napi(catch_unwind)]
    pub fn rules(&self, env: &Env) -> Result<Vec<Rule>> {
        Ok(self.with_database(env, Database::rules)?.into_iter().map(Rule::from).collect())
    }

    #[napi(catch_unwind)]
    pub fn dry_run(&self, env: &Env, sql: String, values: Vec<Owned>) -> Result<DryRun> {
        let values = ariel::params_from_iter(values.iter().map(|Owned(value)| value));
        let run = self.with_database(env, |db| db.dry_run(&sql, values))?;
        Ok(DryRun {
            text: run.to_string(),
            events: run.events.iter().map(RowEvent::from).collect(),
            firings: run.firings.iter().map(Firing::from).collect(),
            failure: run.verdict.as_ref().err().map(Failure::from),
        })
    }

    /// `details` adds tokens and matches to the events and firings.
    #[napi(catch_unwind)]
    pub fn set_trace(&self, is_on: bool, details: bool) -> Result<()> {
        let link = self.link()?;
        let queue = Arc::clone(&link.queue);
        let trace = move |step: &TraceEvent| {
            use TraceEvent::{Event, Firing, TimeFailure, Undone};
            if details || matches!(step, Event(_) | Firing(_) | TimeFailure(_) | Undone) {
                Report::from(step).send(&queue);
            }
        };
        link.client.handle().with(|db| if is_on { db.set_trace(trace) } else { db.clear_trace() });
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn log_slow_rules(&self, milliseconds: Option<f64>) -> Result<()> {
        let link = self.link()?;
        let queue = Arc::clone(&link.queue);
        let log = move |slow: &ariel::SlowRule| Report::Slow { slow: slow.into() }.send(&queue);
        link.client.handle().with(|db| match milliseconds {
            Some(threshold) => {
                let threshold = Duration::try_from_secs_f64(threshold / 1000.0);
                db.log_slow_rules(threshold.unwrap_or(Duration::MAX), log);
            }
            None => db.clear_slow_rule_log(),
        });
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn tick(&self, env: &Env) -> Result<()> {
        self.with_database(env, Database::tick)
    }

    #[napi(catch_unwind)]
    pub fn next_deadline(&self, env: &Env) -> Result<Option<f64>> {
        Ok(self.with_database(env, Database::next_deadline)?.map(milliseconds))
    }
}
