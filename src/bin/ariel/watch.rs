//! `ariel -watch`: runs the rules for other programs, and prints each notice as a line of JSON.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use ariel::rusqlite::ErrorCode;
use ariel::{Database, Error, Match, Notice, Record};

use crate::error::{Result, ShellError};
use crate::output::Output;
use crate::{interrupt, quote, report};

/// SQLite cannot wake us when another program commits, so we look this often.
const POLL: Duration = Duration::from_millis(20);
const SHORTEST_SLEEP: Duration = Duration::from_millis(1);
/// Ctrl-C does not end a wait for a lock.
const BUSY_WAIT: Duration = Duration::from_millis(500);
const WAIT_AFTER_TROUBLE: Duration = Duration::from_millis(250);
/// How `ariel_state` spells `guard follow`.
const FOLLOW: i64 = 2;

struct Watcher<'a> {
    database: &'a Database,
    notices: Receiver<Notice>,
    /// The data version that we have caught up with.
    seen: Option<i64>,
    is_following: bool,
    /// The failure that `tick` gave to us instead of to the listeners.
    failed_deadline: Option<Error>,
}

/// Goes on until Ctrl-C, or until the output cannot be written.
pub fn run(database: &Database) -> Result<()> {
    interrupt::catch().map_err(|cause| ShellError::invalid(cause.to_string()))?;
    database.busy_timeout(BUSY_WAIT)?;
    let notices = database.subscribe();
    let mut watcher =
        Watcher { database, notices, seen: None, is_following: true, failed_deadline: None };
    let mut output = Output::stdout();
    let mut last_trouble = None;
    while interrupt::check().is_ok() {
        let outcome = watcher.look();
        watcher.print(&mut output)?;
        let sleep = match outcome {
            Ok(wait) => {
                last_trouble = None;
                wait.unwrap_or(POLL).clamp(SHORTEST_SLEEP, POLL)
            }
            Err(_) if interrupt::check().is_err() => break,
            Err(error) => match error.sqlite_error_code() {
                Some(ErrorCode::DatabaseBusy) => POLL,
                Some(ErrorCode::NotADatabase) => return Err(error.into()),
                Some(ErrorCode::ReadOnly) => {
                    return Err(ShellError::invalid(format!(
                        "{}: the file or its folder is protected, or the file has been replaced",
                        error.message()
                    )));
                }
                _ => {
                    let trouble = format!("cannot catch up, and will try on: {}", error.message());
                    if last_trouble.as_ref() != Some(&trouble) {
                        report::print_warning(&trouble);
                        last_trouble = Some(trouble);
                    }
                    WAIT_AFTER_TROUBLE
                }
            },
        };
        std::thread::sleep(sleep);
    }
    Ok(())
}

impl Watcher<'_> {
    /// Does what is due, and gives the time until the next deadline.
    fn look(&mut self) -> ariel::Result<Option<Duration>> {
        // Read first, so that a commit during the tick is news the next time.
        let version = self.number("pragma data_version")?;
        let is_news = self.seen != Some(version);
        if is_news {
            self.check_guard()?;
        } else {
            let wait = self.database.next_deadline()?;
            if wait != Some(Duration::ZERO) {
                return Ok(wait);
            }
        }
        match self.database.tick() {
            Err(error) if is_of_deadline(&error) => self.failed_deadline = Some(error),
            ticked => ticked?,
        }
        self.seen = Some(version);
        // Logged changes count as due. Under a stream of them, each poll takes a batch.
        Ok(self.database.next_deadline()?.filter(|wait| !wait.is_zero()))
    }

    fn number(&self, query: &str) -> ariel::Result<i64> {
        self.database.prepare_cached(query)?.query_row([], |row| row.get(0))
    }

    fn check_guard(&mut self) -> ariel::Result<()> {
        let has_catalog = "select count(*) from main.sqlite_schema where name = 'ariel_state'";
        let is_following = self.number(has_catalog)? > 0
            && self.number("select guard from main.ariel_state")? == FOLLOW;
        if self.is_following && !is_following {
            report::print_warning(
                "other programs' writes fire no rules in this file: \"guard follow\" has them do so",
            );
        }
        self.is_following = is_following;
        Ok(())
    }

    fn print(&mut self, output: &mut Output) -> Result<()> {
        let failure = self.failed_deadline.take().map(|error| Notice::TimeFailure(error.into()));
        for line in self.notices.try_iter().chain(failure).filter_map(|notice| json(&notice)) {
            output.line(line)?;
            output.flush()?;
        }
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

fn json(notice: &Notice) -> Option<String> {
    let failure = |kind: &str, error: &Error| {
        let mut members = vec![
            member("type", text(kind)),
            member("rule", optional_text(error.rule())),
            member("error", text(&error.message())),
        ];
        if let Some(abort) = error.abort() {
            let matches: Vec<_> = abort.matches.iter().map(rows).collect();
            members.push(member("message", optional_text(abort.message.as_deref())));
            members.push(member("count", abort.match_count.to_string()));
            members.push(member("matches", format!("[{}]", matches.join(","))));
        }
        object(members)
    };
    Some(match notice {
        Notice::Notification(notification) => object([
            member("type", text("notification")),
            member("rule", text(&notification.rule)),
            member("name", text(&notification.record.name)),
            member("values", values(&notification.record)),
        ]),
        Notice::Violation(error) => failure("violation", error),
        Notice::CatchUpFailure(error) => failure("catch_up_failure", error),
        Notice::TimeFailure(error) => failure("time_failure", error),
        _ => return None,
    })
}

fn rows(matched: &Match) -> String {
    object(matched.rows.iter().map(|row| member(&row.name, values(row))))
}

fn values(record: &Record) -> String {
    object(
        record.fields.iter().map(|field| member(&field.name, quote::json((&field.value).into()))),
    )
}

fn object(members: impl IntoIterator<Item = String>) -> String {
    format!("{{{}}}", members.into_iter().collect::<Vec<_>>().join(","))
}

fn member(name: &str, json: String) -> String {
    format!("{}:{json}", text(name))
}

fn text(text: &str) -> String {
    quote::json_string(text.chars())
}

fn optional_text(value: Option<&str>) -> String {
    value.map_or_else(|| "null".to_owned(), text)
}
