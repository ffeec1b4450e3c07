//! `ariel -watch`: runs the rules for other programs, and prints each notice as a line of JSON.

use std::time::{Duration, Instant, SystemTime};

use ariel::rusqlite::ErrorCode;
use ariel::{Database, Error, ErrorKind};

use crate::error::{Result, ShellError};
use crate::json_string::json_string;
use crate::output::Output;
use crate::{interrupt, quote, report};

/// Ctrl-C ends neither of these waits.
const IDLE_WAIT: Duration = Duration::from_millis(100);
const BUSY_WAIT: Duration = Duration::from_millis(500);
const WAIT_AFTER_TROUBLE: Duration = Duration::from_millis(250);
/// Well within the life of a temporary subscription.
const RENEWAL: Duration = Duration::from_secs(15);
/// How `ariel_state` spells `guard follow`.
const FOLLOW: i64 = 2;

struct Watcher<'a> {
    database: &'a Database,
    /// Quoted.
    subscription: String,
    /// Whether it is this run's own, which goes by itself if the run is killed.
    is_temporary: bool,
    subscribed_at: Option<Instant>,
    is_following: bool,
    /// The ids of those that are printed, and not yet acknowledged.
    printed: Vec<String>,
}

struct Line {
    id: i64,
    json: String,
}

/// Goes on until Ctrl-C, or until the output cannot be written.
pub fn run(database: &Database, subscription: Option<&str>) -> Result<()> {
    interrupt::catch().map_err(|cause| ShellError::invalid(cause.to_string()))?;
    database.busy_timeout(BUSY_WAIT)?;
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
    let own = format!("watch_{}_{started}", std::process::id());
    let mut watcher = Watcher {
        database,
        subscription: quote::name(subscription.unwrap_or(&own)).to_string(),
        is_temporary: subscription.is_none(),
        subscribed_at: None,
        is_following: true,
        printed: Vec::new(),
    };
    let outcome = watcher.watch();
    // If either fails, the notices come again or the subscription lapses.
    drop(watcher.acknowledge());
    if watcher.is_temporary && watcher.subscribed_at.is_some() {
        drop(database.execute(&format!("drop subscription {}", watcher.subscription), []));
    }
    outcome
}

impl Watcher<'_> {
    fn watch(&mut self) -> Result<()> {
        let mut output = Output::stdout();
        let mut last_trouble = None;
        let mut is_idle = false;
        while interrupt::check().is_ok() {
            let error = match self.look(std::mem::take(&mut is_idle)) {
                Ok(lines) => {
                    (last_trouble, is_idle) = (None, lines.is_empty());
                    for Line { id, json } in lines {
                        output.line(json)?;
                        output.flush()?;
                        self.printed.push(id.to_string());
                    }
                    continue;
                }
                Err(_) if interrupt::check().is_err() => break,
                Err(error) => error,
            };
            match error.sqlite_error_code() {
                Some(ErrorCode::DatabaseBusy) => continue,
                Some(ErrorCode::NotADatabase) => return Err(error.into()),
                Some(ErrorCode::ReadOnly) => {
                    return Err(ShellError::invalid(format!(
                        "{}: the file or its folder is protected, or the file has been replaced",
                        error.message()
                    )));
                }
                _ => {}
            }
            let trouble = format!("cannot catch up, and will try on: {}", error.message());
            if last_trouble.as_ref() != Some(&trouble) {
                report::print_warning(&trouble);
                last_trouble = Some(trouble);
            }
            // The subscription may be what has gone.
            self.subscribed_at = None;
            std::thread::sleep(WAIT_AFTER_TROUBLE);
        }
        Ok(())
    }

    /// Does what is due, and gives the notices that have come.
    fn look(&mut self, is_idle: bool) -> ariel::Result<Vec<Line>> {
        let is_lapsing =
            self.is_temporary && self.subscribed_at.is_some_and(|at| at.elapsed() > RENEWAL);
        if is_idle && !is_lapsing && !self.database.wait(IDLE_WAIT)? {
            return Ok(Vec::new());
        }
        let has_catalog = "select count(*) from main.sqlite_schema where name = 'ariel_state'";
        let has_catalog = self.number(has_catalog)? > 0;
        if (is_lapsing || self.subscribed_at.is_none()) && (has_catalog || !self.is_temporary) {
            let kind = if self.is_temporary { "temporary" } else { "" };
            let create = format!("create {kind} subscription if not exists {}", self.subscription);
            self.database.execute(&create, [])?;
            self.subscribed_at = Some(Instant::now());
        }
        self.check_guard(has_catalog)?;
        if self.subscribed_at.is_none() {
            return Ok(Vec::new());
        }
        self.acknowledge()?;
        // The subscription hears of a deadline that fails.
        self.database
            .tick()
            .or_else(|error| if is_of_deadline(&error) { Ok(()) } else { Err(error) })?;
        // With no lease, a run that follows a killed one starts in the right place.
        let receive = format!("receive from {} lease 0", self.subscription);
        let read = |row: &ariel::Row<'_>| {
            let json = line(&row.get::<_, String>(1)?, row.get(2)?, row.get(3)?);
            Ok(Line { id: row.get(0)?, json })
        };
        self.database.prepare_cached(&receive)?.query_map([], read)?.collect()
    }

    fn acknowledge(&mut self) -> ariel::Result<()> {
        if !self.printed.is_empty() {
            let sql = format!("acknowledge {} ({})", self.subscription, self.printed.join(", "));
            match self.database.execute(&sql, []) {
                // A file that is restored from a backup has never had these ids.
                Err(error) if !matches!(error.kind(), ErrorKind::Value(_)) => return Err(error),
                _ => self.printed.clear(),
            }
        }
        Ok(())
    }

    fn number(&self, query: &str) -> ariel::Result<i64> {
        self.database.prepare_cached(query)?.query_row([], |row| row.get(0))
    }

    fn check_guard(&mut self, has_catalog: bool) -> ariel::Result<()> {
        let is_following =
            has_catalog && self.number("select guard from main.ariel_state")? == FOLLOW;
        if self.is_following && !is_following {
            report::print_warning(
                "other programs' writes fire no rules in this file: \"guard follow\" has them do so",
            );
        }
        self.is_following = is_following;
        Ok(())
    }
}

/// Whether `tick` has passed over a deadline and done the rest, and not failed as a whole.
fn is_of_deadline(error: &Error) -> bool {
    match error.sqlite_error_code() {
        Some(ErrorCode::ConstraintViolation) => true,
        None | Some(ErrorCode::Unknown | ErrorCode::TypeMismatch | ErrorCode::TooBig) => {
            error.rule().is_some()
        }
        Some(_) => false,
    }
}

/// The payload of a violation or a failure is a whole line already.
fn line(name: &str, rule: Option<String>, payload: String) -> String {
    let is_failure = ["violation", "catch_up_failure", "time_failure"].contains(&name);
    let name = json_string(name.chars());
    let rule = rule.map_or_else(|| "null".to_owned(), |rule| json_string(rule.chars()));
    if is_failure && payload.starts_with(&format!(r#"{{"type":{name},"rule":{rule},"error":"#)) {
        return payload;
    }
    format!(r#"{{"type":"notification","rule":{rule},"name":{name},"values":{payload}}}"#)
}
