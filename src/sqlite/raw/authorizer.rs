//! SQLite's authorizer, which tells what a statement may do as it is prepared.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int};

use rusqlite::ffi;

/// What the names of guard triggers start with.
pub const GUARD_PREFIX: &str = "ariel_guard_";

/// The same for those that mark a table as changed by another program, and those that log its changes.
pub const MARK_PREFIX: &str = "ariel_mark_";
pub const LOG_PREFIX: &str = "ariel_log_";

/// The same for those that show other programs' renames.
pub const ANCHOR_PREFIX: &str = "ariel_names_";
/// What guard triggers call. SQLite's refusals quote the name, which is therefore the explanation.
pub const GUARD_FUNCTION: &str = "this table is guarded by Ariel rules, which this program cannot run. \
    Write to it through Ariel, or run [guard follow] there to let other programs write";

/// What preparing a statement showed that it may do, through triggers and foreign keys too.
#[derive(Debug, Default)]
pub struct Effects {
    /// Tables of the main database.
    pub written: Vec<String>,
    /// Tables of the main database, views among them.
    pub read: Vec<String>,
    /// The user's triggers and views that it goes through, and what they read.
    pub nested: Vec<String>,
    pub nested_reads: Vec<NestedRead>,
    /// The table of any database that it creates or inserts into, its triggers aside.
    pub filled: Option<QualifiedName>,
    /// The tables of any database that such a statement reads.
    sources: Vec<QualifiedName>,
    has_select: bool,
    /// Those of the written tables that it inserts into or deletes from.
    pub resized: Vec<String>,
    /// The columns of the written tables that it updates.
    pub updated: Vec<UpdatedColumn>,
    pub updates: bool,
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
    /// The table of any database that it drops or alters.
    pub subject: Option<QualifiedName>,
    /// The table of the main database that it alters.
    pub altered: Option<String>,
    /// The virtual table that it creates.
    pub created_virtual: Option<String>,
    /// The trigger of the main database that it creates.
    pub created_trigger: Option<String>,
    pub control: Option<Control>,
    pub pragma: Option<Pragma>,
}

#[derive(Debug)]
pub struct UpdatedColumn {
    pub table: String,
    pub column: String,
}

#[derive(Debug, PartialEq)]
pub struct NestedRead {
    pub table: String,
    /// The innermost trigger or view.
    pub within: String,
}

/// In lower case.
#[derive(Clone, Debug, PartialEq)]
pub struct QualifiedName {
    pub schema: String,
    pub table: String,
}

/// A read or a write, to put to the application's authorizer.
#[derive(PartialEq)]
pub struct Access {
    pub(super) action: c_int,
    pub(super) schema: String,
    pub table: String,
    pub column: Option<String>,
}

impl Access {
    /// Of a column in the main database.
    pub fn read(table: &str, column: &str) -> Self {
        Self {
            action: ffi::SQLITE_READ,
            schema: "main".to_owned(),
            table: table.to_owned(),
            column: Some(column.to_owned()),
        }
    }

    pub fn is_in_main(&self) -> bool {
        self.schema == "main"
    }

    fn of(Request { action, first, second, schema, .. }: Request<'_>) -> Option<Self> {
        let is_access = matches!(
            action,
            ffi::SQLITE_READ | ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE
        );
        let table = name(first).filter(|table| is_access && !table.starts_with("sqlite_"))?;
        Some(Self { action, schema: name(schema)?, table, column: name(second) })
    }
}

impl QualifiedName {
    pub fn new(schema: &str, table: &str) -> Self {
        Self { schema: schema.to_ascii_lowercase(), table: table.to_ascii_lowercase() }
    }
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
    accesses: RefCell<Option<Vec<Access>>>,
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

    fn is_within_ours(self) -> bool {
        let prefixes = [ANCHOR_PREFIX, GUARD_PREFIX, MARK_PREFIX, LOG_PREFIX];
        self.trigger.is_some_and(|trigger| {
            prefixes.iter().any(|prefix| trigger.to_bytes().starts_with(prefix.as_bytes()))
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

    pub fn accesses_of(&self, prepare: impl FnOnce()) -> Vec<Access> {
        let outer = self.accesses.replace(Some(Vec::new()));
        prepare();
        self.accesses.replace(outer).unwrap_or_default()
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
        self.effects.borrow().is_some() || self.accesses.borrow().is_some()
    }

    /// Takes note of a request, and says whether it is allowed.
    pub fn allows(&self, request: Request<'_>) -> bool {
        if let Some(effects) = self.effects.borrow_mut().as_mut() {
            effects.note(request);
        }
        if let Some(accesses) = self.accesses.borrow_mut().as_mut()
            && !request.is_within_ours()
        {
            accesses.extend(Access::of(request));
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

/// Adds a name to a list that lacks it.
fn add(names: &mut Vec<String>, name: &CStr) {
    if !names.iter().any(|known| known.as_bytes() == name.to_bytes()) {
        names.push(name.to_string_lossy().into_owned());
    }
}

impl Effects {
    /// Those of dropping a table of the main database.
    pub fn of_dropping(table: &str) -> Self {
        Self {
            redefined: vec![table.to_owned()],
            dropped: Some(table.to_owned()),
            ..Self::default()
        }
    }

    /// The tables that it fills another from. A foreign key has a plain insert read tables too.
    pub fn sources(&self) -> &[QualifiedName] {
        if self.has_select { &self.sources } else { &[] }
    }

    /// SQLite names no schema for a table of which no column is read.
    fn note_read(&mut self, table: &CStr, schema: Option<&CStr>, within: Option<&CStr>) {
        let schema = schema.unwrap_or(c"main");
        if schema == c"main" {
            add(&mut self.read, table);
        }
        let table = table.to_string_lossy();
        if let Some(within) = name(within).filter(|_| schema == c"main") {
            let read = NestedRead { table: table.to_string(), within };
            if !self.nested_reads.contains(&read) {
                self.nested_reads.push(read);
            }
        }
        if self.filled.is_some() {
            let source = QualifiedName::new(&schema.to_string_lossy(), &table);
            if !self.sources.contains(&source) {
                self.sources.push(source);
            }
        }
    }

    fn note(&mut self, request: Request<'_>) {
        let Request { action, first, second, schema, trigger } = request;
        if request.is_within_ours() {
            return;
        }
        if let Some(trigger) = trigger {
            add(&mut self.nested, trigger);
        }
        let fills = matches!(
            action,
            ffi::SQLITE_CREATE_TABLE | ffi::SQLITE_CREATE_TEMP_TABLE | ffi::SQLITE_INSERT
        );
        if fills
            && trigger.is_none()
            && let (Some(schema), Some(table)) = (name(schema), name(first))
            && !table.starts_with("sqlite_")
        {
            self.filled = Some(QualifiedName::new(&schema, &table));
        }
        let qualified = |schema, table| Some(QualifiedName::new(&name(schema)?, &name(table)?));
        match action {
            ffi::SQLITE_DROP_TABLE | ffi::SQLITE_DROP_TEMP_TABLE => {
                self.subject = qualified(schema, first)
            }
            ffi::SQLITE_ALTER_TABLE => self.subject = qualified(first, second),
            ffi::SQLITE_SELECT => self.has_select |= trigger.is_none(),
            _ => {}
        }
        match action {
            ffi::SQLITE_READ if let Some(table) = first => self.note_read(table, schema, trigger),
            ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE => {
                self.updates |= action == ffi::SQLITE_UPDATE;
                self.deletes |= action == ffi::SQLITE_DELETE;
                if let Some(table) = first.filter(|_| schema == Some(c"main")) {
                    add(&mut self.written, table);
                    match name(first).zip(name(second)) {
                        Some((table, column)) => self.updated.push(UpdatedColumn { table, column }),
                        None => add(&mut self.resized, table),
                    }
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
