//! SQLite's authorizer, which tells what a statement may do as it is prepared.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int};

use rusqlite::ffi;

/// What the names of guard triggers start with.
pub const GUARD_PREFIX: &str = "ariel_guard_";

/// The same for those that mark a table as changed by another program, and those that log its changes.
pub const MARK_PREFIX: &str = "ariel_mark_";
pub const LOG_PREFIX: &str = "ariel_log_";

/// What guard triggers call. SQLite's refusals quote the name, which is therefore the explanation.
pub const GUARD_FUNCTION: &str =
    "this table is guarded by Ariel rules, so write to it through Ariel";

/// What preparing a statement showed that it may do, through triggers and foreign keys too.
#[derive(Debug, Default)]
pub struct Effects {
    /// Tables of the main database.
    pub written: Vec<String>,
    /// A `replace` does not say so.
    pub deletes: bool,
    pub calls_functions: bool,
    /// Whether a trigger that it runs calls `changes()`, which there means the trigger's own.
    pub trigger_reads_changes: bool,
    /// Tables and views that it creates, alters, drops or indexes.
    pub redefined: Vec<String>,
    /// The ordinary table of the main database that it creates.
    pub created: Option<String>,
    /// The table of the main database that it drops.
    pub dropped: Option<String>,
    /// The table of the main database that it alters.
    pub altered: Option<String>,
    /// The virtual table that it creates.
    pub created_virtual: Option<String>,
    /// The trigger of the main database that it creates.
    pub created_trigger: Option<String>,
    pub temp_copy: Option<TempCopy>,
    pub control: Option<Control>,
    pub pragma: Option<Pragma>,
}

/// A temporary table that a statement creates or inserts into.
#[derive(Clone, Debug, PartialEq)]
pub struct TempCopy {
    pub name: String,
    /// The tables of the main database that the statement reads.
    pub sources: Vec<String>,
}

/// A statement that begins or ends a transaction or a savepoint.
#[derive(Clone, Debug, PartialEq)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pragma {
    /// It may switch the journal off.
    JournalMode,
    /// It sets what the schema says, or what a rule's text means or may do.
    ChangesMeaning,
    Other,
}

#[derive(Default)]
pub struct Authorizer {
    effects: RefCell<Option<Effects>>,
    tripwire: Cell<Tripwire>,
    in_attached_guard: Cell<bool>,
}

/// Stops a statement that SQLite prepares again as it runs, if it now writes the main database.
#[derive(Clone, Copy, Default, PartialEq)]
enum Tripwire {
    #[default]
    Off,
    Set,
    Tripped,
}

/// One question of SQLite's. What `first` and `second` are depends on the action.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub action: c_int,
    pub first: Option<&'a CStr>,
    pub second: Option<&'a CStr>,
    pub schema: Option<&'a CStr>,
    pub trigger: Option<&'a CStr>,
}

impl Request<'_> {
    /// Whether it is a write by one of the triggers that are there for other programs. In an attached
    /// file we are such a program.
    pub fn is_for_other_programs(self) -> bool {
        let starts =
            |trigger: &CStr, prefix: &str| trigger.to_bytes().starts_with(prefix.as_bytes());
        self.action == ffi::SQLITE_INSERT
            && self.schema == Some(c"main")
            && self.trigger.is_some_and(|trigger| {
                (starts(trigger, MARK_PREFIX) && self.first == Some(c"ariel_table"))
                    || (starts(trigger, LOG_PREFIX) && self.first == Some(c"ariel_change"))
            })
    }

    fn writes_main(self) -> bool {
        let in_main = self.schema == Some(c"main");
        match self.action {
            ffi::SQLITE_INSERT | ffi::SQLITE_DELETE => in_main,
            // Connecting to a virtual table is reported as an update of the schema.
            ffi::SQLITE_UPDATE => in_main && self.first != Some(c"sqlite_master"),
            ffi::SQLITE_ALTER_TABLE => self.first == Some(c"main"),
            _ => false,
        }
    }
}

impl Authorizer {
    pub fn effects_of<T>(&self, prepare: impl FnOnce() -> T) -> (T, Effects) {
        let outer = self.effects.replace(Some(Effects::default()));
        let prepared = prepare();
        (prepared, self.effects.replace(outer).unwrap_or_default())
    }

    /// Runs `work`, or gives `None` if it failed for trying to write the main database.
    pub fn outside_main<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let outer = self.tripwire.replace(Tripwire::Set);
        let outcome = work();
        let tripped = self.tripwire.replace(outer) == Tripwire::Tripped;
        if tripped { None } else { Some(outcome) }
    }

    /// Runs other statements in the midst of [`Self::outside_main`], which is not about them.
    #[cfg(feature = "drivers")]
    pub fn apart<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = self.tripwire.take();
        let outcome = work();
        self.tripwire.set(outer);
        outcome
    }

    /// Whether it would take note of what the statement reads.
    #[inline]
    pub fn wants_reads(&self) -> bool {
        self.effects.borrow().as_ref().is_some_and(|effects| effects.temp_copy.is_some())
    }

    /// Takes note of a request, and says whether it is allowed.
    pub fn allows(&self, request: Request<'_>) -> bool {
        if let Some(effects) = self.effects.borrow_mut().as_mut() {
            effects.note(request);
        }
        if self.tripwire.get() != Tripwire::Off && request.writes_main() {
            self.tripwire.set(Tripwire::Tripped);
            return false;
        }
        !self.is_attached_guard(request)
    }

    /// Whether this is the call in an attached file's guard. This connection has the function, but
    /// would not run that file's rules. A guard first reads its row, which tells whose it is.
    fn is_attached_guard(&self, request: Request<'_>) -> bool {
        let is_guard = |trigger: &CStr| trigger.to_bytes().starts_with(GUARD_PREFIX.as_bytes());
        if !request.trigger.is_some_and(is_guard) {
            return false;
        }
        if request.action == ffi::SQLITE_READ {
            self.in_attached_guard.set(request.schema != Some(c"main"));
        }
        request.action == ffi::SQLITE_FUNCTION && self.in_attached_guard.take()
    }
}

fn name(name: Option<&CStr>) -> Option<String> {
    name.map(|name| name.to_string_lossy().into_owned())
}

impl Control {
    fn of(operation: &CStr, savepoint: Option<String>) -> Option<Self> {
        Some(match (operation.to_bytes(), savepoint) {
            (b"BEGIN", None) => Self::Begin,
            (b"COMMIT", None) => Self::Commit,
            (b"ROLLBACK", None) => Self::Rollback,
            (b"BEGIN", Some(name)) => Self::Savepoint(name),
            (b"RELEASE", Some(name)) => Self::Release(name),
            (b"ROLLBACK", Some(name)) => Self::RollbackTo(name),
            _ => return None,
        })
    }
}

impl Pragma {
    fn of(name: &CStr, has_value: bool) -> Self {
        match name.to_bytes().to_ascii_lowercase().as_slice() {
            b"journal_mode" => Self::JournalMode,
            b"case_sensitive_like" | b"trusted_schema" | b"writable_schema" | b"schema_version"
                if has_value =>
            {
                Self::ChangesMeaning
            }
            _ => Self::Other,
        }
    }
}

impl Effects {
    fn note(&mut self, request: Request<'_>) {
        let Request { action, first, second, schema, trigger } = request;
        let fills = matches!(
            action,
            ffi::SQLITE_CREATE_TABLE | ffi::SQLITE_CREATE_TEMP_TABLE | ffi::SQLITE_INSERT
        );
        if fills
            && schema == Some(c"temp")
            && trigger.is_none()
            && first != Some(c"sqlite_temp_master")
        {
            self.temp_copy = name(first).map(|name| TempCopy { name, sources: Vec::new() });
        }
        match action {
            ffi::SQLITE_READ
                if schema == Some(c"main")
                    && let Some(copy) = &mut self.temp_copy =>
            {
                copy.sources.extend(name(first).filter(|table| !copy.sources.contains(table)));
            }
            ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE => {
                self.deletes |= action == ffi::SQLITE_DELETE;
                if schema == Some(c"main")
                    && let Some(table) = name(first)
                    && !self.written.contains(&table)
                {
                    self.written.push(table);
                }
            }
            ffi::SQLITE_ALTER_TABLE => {
                self.redefined.extend(name(second));
                if request.writes_main() {
                    self.altered = name(second);
                }
            }
            ffi::SQLITE_CREATE_INDEX | ffi::SQLITE_DROP_INDEX => {
                self.redefined.extend(name(second))
            }
            ffi::SQLITE_CREATE_TABLE => {
                self.redefined.extend(name(first));
                // `sqlite_sequence` may follow.
                if schema == Some(c"main") && self.created.is_none() {
                    self.created = name(first);
                }
            }
            ffi::SQLITE_CREATE_TEMP_TABLE
            | ffi::SQLITE_CREATE_VIEW
            | ffi::SQLITE_CREATE_TEMP_VIEW
            | ffi::SQLITE_DROP_TEMP_TABLE
            | ffi::SQLITE_DROP_VIEW
            | ffi::SQLITE_DROP_TEMP_VIEW
            | ffi::SQLITE_DROP_VTABLE => self.redefined.extend(name(first)),
            ffi::SQLITE_CREATE_VTABLE => {
                self.created_virtual = name(first);
                self.redefined.extend(name(first));
            }
            ffi::SQLITE_CREATE_TRIGGER if schema == Some(c"main") => {
                self.created_trigger = name(first);
            }
            ffi::SQLITE_DROP_TABLE => {
                self.redefined.extend(name(first));
                if schema == Some(c"main") {
                    self.dropped = name(first);
                }
            }
            ffi::SQLITE_FUNCTION => {
                self.calls_functions = true;
                self.trigger_reads_changes |= trigger.is_some() && second == Some(c"changes");
            }
            ffi::SQLITE_TRANSACTION | ffi::SQLITE_SAVEPOINT => {
                self.control = first.and_then(|operation| Control::of(operation, name(second)));
            }
            // Any later one is a virtual table's own.
            ffi::SQLITE_PRAGMA if self.pragma.is_none() => {
                self.pragma = first.map(|name| Pragma::of(name, second.is_some()));
            }
            _ => {}
        }
    }
}
