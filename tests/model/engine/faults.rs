//! Strikes a program's statements at every point in turn, with a cursor left open, and holds it to
//! a run that nothing struck.
//!
//! A statement that fails must have done all of its work or none, and SQLite must say truly whether
//! the transaction is still open. If it is not, the application runs it again. So memory that has
//! parted from the file shows in a later statement's verdict or rows.
#![allow(
    unsafe_code,
    reason = "rusqlite wraps neither hook without features that Ariel leaves off"
)]

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};

use ariel::rusqlite::ffi;

use super::client::{Facade, Setting};
use super::disk;
use super::session::{Session, verdict_of};
use crate::outcome::{Contents, Verdict};
use crate::program::{Control, Operation, Program};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strike {
    /// `sqlite3_interrupt`, which stays in force while the cursor is open.
    Interrupt,
    /// A progress handler that says to stop, from some point on.
    Progress,
    CommitHook,
    /// Its error comes after the commit.
    WalHook,
    FullDisk,
}

/// How often statements were struck, and with what result.
#[derive(Debug, Default)]
pub struct Struck {
    pub undone: usize,
    pub rolled_back: usize,
    pub done_anyway: usize,
}

/// Counts the points that a statement passes.
struct Fuse {
    strike: Strike,
    db: *mut ffi::sqlite3,
    points_left: Cell<u64>,
    has_blown: Cell<bool>,
}

/// What one step did.
#[derive(Debug, PartialEq)]
struct Seen {
    verdict: Verdict,
    contents: Contents,
}

unsafe extern "C" fn on_point(fuse: *mut c_void) -> c_int {
    // SAFETY: the hooks are removed before the fuse is dropped, and its connection is open.
    let fuse = unsafe { &*fuse.cast::<Fuse>() };
    if let Some(left) = fuse.points_left.get().checked_sub(1) {
        fuse.points_left.set(left);
        return 0;
    }
    if !fuse.has_blown.replace(true) && fuse.strike == Strike::Interrupt {
        // SAFETY: as above.
        unsafe { ffi::sqlite3_interrupt(fuse.db) };
    }
    c_int::from(fuse.strike != Strike::Interrupt)
}

unsafe extern "C" fn on_wal(
    fuse: *mut c_void,
    _: *mut ffi::sqlite3,
    _: *const c_char,
    _: c_int,
) -> c_int {
    // SAFETY: it is the same fuse.
    unsafe { on_point(fuse) }
}

impl Fuse {
    /// Runs `work` with the hooks set, and says whether it was struck.
    fn burn<T>(&self, work: impl FnOnce() -> T) -> (T, bool) {
        if self.strike == Strike::FullDisk {
            return disk::full_after(self.points_left.get(), work);
        }
        let set = |is_on: bool| {
            let fuse = std::ptr::from_ref(self).cast_mut().cast();
            let hook = is_on.then_some(on_point as _);
            // SAFETY: the connection is open, and the fuse outlives the hook.
            unsafe {
                match self.strike {
                    Strike::CommitHook => _ = ffi::sqlite3_commit_hook(self.db, hook, fuse),
                    Strike::WalHook => {
                        _ = ffi::sqlite3_wal_hook(self.db, is_on.then_some(on_wal as _), fuse)
                    }
                    _ => ffi::sqlite3_progress_handler(self.db, 1, hook, fuse),
                }
            }
        };
        set(true);
        let outcome = work();
        set(false);
        (outcome, self.has_blown.get())
    }
}

/// Whether it is one statement of one connection, which an application could run again.
fn is_fair(operation: &Operation) -> bool {
    use Operation::*;
    match operation {
        Transition(writes) => !writes.iter().any(|write| write.text().contains("or fail")),
        Define(_, rule) => rule.maintained().is_none_or(|table| !table.is_view()),
        Activate(_) | Deactivate(_) | Drop(_) | Control(_) | ProcessRules => true,
        _ => false,
    }
}

fn start(program: &Program, setting: Setting) -> Result<Session<'_>, String> {
    let session = Session::start_in_file(program, setting).map_err(|error| error.to_string())?;
    session
        .database()
        .execute_batch("pragma journal_mode = wal")
        .map_err(|error| error.to_string())?;
    Ok(session)
}

fn look(session: &Session<'_>, outcome: &ariel::Result<()>) -> Result<Seen, String> {
    let verdict = outcome.as_ref().map_or_else(verdict_of, |()| Verdict::Accepted);
    Ok(Seen {
        verdict,
        contents: session.contents(|_| true).map_err(|error| format!("reading failed: {error}"))?,
    })
}

/// Runs an operation with a cursor open and a fuse of so many points.
fn strike_at(
    session: &mut Session<'_>,
    operation: &Operation,
    strike: Strike,
    point: u64,
) -> (ariel::Result<()>, bool) {
    let db = session.database().handle().expect("it is a driver's connection");
    let fuse = Fuse { strike, db, points_left: Cell::new(point), has_blown: Cell::new(false) };
    let mut cursor = std::ptr::null_mut();
    // SAFETY: the connection is open, and the statement is finalised below.
    unsafe {
        let select = c"select name from sqlite_schema";
        ffi::sqlite3_prepare_v2(db, select.as_ptr(), -1, &raw mut cursor, std::ptr::null_mut());
        assert_eq!(ffi::sqlite3_step(cursor), ffi::SQLITE_ROW);
    }
    let outcome = fuse.burn(|| session.run(operation));
    // SAFETY: as above.
    unsafe { ffi::sqlite3_finalize(cursor) };
    outcome
}

pub fn check_faults(
    program: &Program,
    seed: u64,
    strike: Strike,
    struck: &mut Struck,
) -> Result<(), String> {
    let setting = Setting { facade: Facade::C, ..Setting::of(seed) };
    let (mut calm, mut session) = (start(program, setting)?, start(program, setting)?);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut before = look(&calm, &Ok(()))?;
    let mut transaction = Vec::new();
    let mut script = program.setup().join(";\n");
    for operation in program.steps.iter().map(|step| &step.operation).filter(|it| is_fair(it)) {
        script += &format!(";\n{}", program.text(operation));
        let outcome = calm.run(operation);
        let expected = look(&calm, &outcome)?;
        let mut point = 0;
        let seen = loop {
            let (outcome, was_struck) = strike_at(&mut session, operation, strike, point);
            let seen = look(&session, &outcome)?;
            let has_failed = outcome.is_err() && seen.verdict != expected.verdict;
            // SQLite also asks the progress handler once more after a write that has committed.
            let has_written = matches!(operation, Operation::Transition(_))
                && !before.contents.in_transaction
                && seen.contents == expected.contents
                && seen.contents != before.contents;
            let is_after_commit =
                strike == Strike::WalHook || (strike == Strike::Progress && has_written);
            if !was_struck || outcome.is_ok() {
                struck.done_anyway += usize::from(was_struck);
                break seen;
            } else if is_after_commit && has_failed {
                struck.done_anyway += 1;
                break Seen { verdict: Verdict::Accepted, ..seen };
            }
            if before.contents.in_transaction && !seen.contents.in_transaction {
                struck.rolled_back += 1;
                transaction.iter().for_each(|earlier| _ = session.run(earlier));
            } else {
                struck.undone += 1;
            }
            let contents = look(&session, &Ok(()))?.contents;
            if contents != before.contents {
                return Err(format!(
                    "{script}\nstruck at {point}, with {outcome:?}, leaves\n  {contents:?}\nand not\n  {:?}",
                    before.contents
                ));
            }
            // Every point of a short statement, and ever fewer of a long one.
            point += 1 + random.u64(..=point / 4);
        };
        if seen != expected {
            return Err(format!(
                "{script}\nafter {point} points gives\n  {seen:?}\nand not\n  {expected:?}"
            ));
        }
        if !before.contents.in_transaction
            || matches!(operation, Operation::Control(Control::Rollback))
        {
            transaction.clear();
        }
        transaction.push(operation.clone());
        before = expected;
    }
    Ok(())
}
