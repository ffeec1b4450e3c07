//! The application around Ariel: its function, procedure, listener, trace and clock.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use ariel::rusqlite::functions::FunctionFlags;
use ariel::{Database, Notice, TraceEvent, Value, rusqlite};

use super::client::Interrupt;
use crate::outcome::{Effects, Tally};
use crate::program::rule::RuleName;
use crate::program::schema::{Table, tag};
use crate::program::{Fault, FaultKind};

/// So that the schema and the rules may call a function under `trusted_schema = off`.
const HARMLESS: FunctionFlags = FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Callback {
    Function,
    Procedure,
}

#[derive(Default)]
pub struct Shared {
    /// The fault that is still to strike.
    pub fault: Option<Fault>,
    struck: Option<Callback>,
    pub effects: Effects,
    /// What the stand-in for the system clock shows, in seconds.
    pub time: u64,
    tags_made: u32,
}

/// One for all the connections of a run.
#[derive(Clone, Default)]
pub struct Application(Arc<Mutex<Shared>>);

impl Application {
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().expect("nothing panics with the lock held")
    }

    /// Removes the fault, and says where it struck, if it did.
    pub fn disarm(&self) -> Option<Callback> {
        let mut shared = self.lock();
        shared.fault = None;
        shared.struck.take()
    }

    pub fn attach(
        &self,
        database: &Database,
        interrupt: &Interrupt,
        traced: bool,
    ) -> ariel::Result<()> {
        let application = self.clone();
        let stop = Arc::clone(interrupt);
        let flags = HARMLESS | FunctionFlags::SQLITE_DETERMINISTIC;
        database.create_scalar_function("tripwire", 1, flags, move |context| {
            application.step(Callback::Function, &stop)?;
            context.get::<Value>(0)
        })?;
        let application = self.clone();
        let stop = Arc::clone(interrupt);
        database.create_procedure("stumble", move |_| {
            Ok(application.step(Callback::Procedure, &stop)?)
        });
        let application = self.clone();
        database
            .create_scalar_function("next_tag", 0, HARMLESS, move |_| Ok(application.next_tag()))?;
        let application = self.clone();
        database.set_clock_source(move || {
            SystemTime::UNIX_EPOCH + Duration::from_secs(application.lock().time)
        });
        let application = self.clone();
        database.listen(move |notice| application.hear(notice));
        if traced {
            let application = self.clone();
            database.set_trace(move |event| application.trace(event));
        }
        Ok(())
    }

    /// Gives a plain SQLite connection the functions, without their faults.
    pub fn attach_plain(&self, connection: &rusqlite::Connection) -> rusqlite::Result<()> {
        let application = self.clone();
        connection
            .create_scalar_function("next_tag", 0, HARMLESS, move |_| Ok(application.next_tag()))?;
        connection
            .create_scalar_function("tripwire", 1, HARMLESS, |context| context.get::<Value>(0))
    }

    fn next_tag(&self) -> String {
        let mut shared = self.lock();
        shared.tags_made += 1;
        tag(shared.tags_made)
    }

    /// One call of the function or the procedure, at which the fault may strike.
    fn step(&self, callback: Callback, interrupt: &Interrupt) -> rusqlite::Result<()> {
        let mut shared = self.lock();
        let struck = shared.fault.take_if(|fault| fault.after_calls == 0);
        if let Some(fault) = &mut shared.fault {
            fault.after_calls -= 1;
        }
        shared.struck = shared.struck.or(struck.and(Some(callback)));
        drop(shared);
        match struck.map(|fault| fault.kind) {
            Some(FaultKind::Error) => {
                return Err(rusqlite::Error::UserFunctionError("injected".into()));
            }
            // Unlike `panic!`, this prints nothing.
            Some(FaultKind::Panic) => std::panic::resume_unwind(Box::new("injected")),
            Some(FaultKind::Interrupt) => interrupt(),
            None => {}
        }
        Ok(())
    }

    fn hear(&self, notice: &Notice) {
        let line = match notice {
            Notice::Notification(notification) => match &notification.record.fields[0].value {
                Value::Text(line) => line.clone(),
                other => format!("{other:?}"),
            },
            Notice::Violation(error) => {
                let abort = error.abort().expect("a violation has its abort");
                format!("violated {} {}", abort.rule, abort.match_count)
            }
            Notice::CatchUpFailure(error) => match error.rule() {
                Some(rule) => format!("failed {rule}"),
                None => error.to_string(),
            },
            _ => return,
        };
        self.lock().effects.notifications.push(line);
    }

    fn trace(&self, event: &TraceEvent) {
        let TraceEvent::Firing(firing) = event else { return };
        let maintained = Table::MAINTAINED.into_iter().chain(Table::VIEWS);
        let mut unlisted = maintained.map(RuleName::Maintainer).chain([RuleName::Bystander]);
        if !unlisted.any(|name| name.to_string() == firing.rule) {
            let tally = Tally { rule: firing.rule.clone(), matches: firing.matches.len() };
            self.lock().effects.firings.push(tally);
        }
    }
}
