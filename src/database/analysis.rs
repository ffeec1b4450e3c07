//! What a statement is, and what it may write.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::Database;
use super::write::Reach;
use crate::catalog::{Table, is_catalog_table};
use crate::compile::standalone_sql;
use crate::error::{Error, Result, suggestion};
use crate::sqlite::Effects;
use crate::syntax::ast::{self, CommandKind};
use crate::syntax::{
    Class, Parsed, Place, classify, clears_table, has_word, names_in, parse, place_of_name,
    token_at,
};

/// How many statements `prepare_cached` remembers.
pub const CACHED_STATEMENTS: usize = 64;

pub struct Analysis {
    pub text: Rc<str>,
    pub kind: Kind,
    /// The SQL that it runs as. For our commands with parameters, the first only receives those.
    pub parts: Vec<Part>,
    pub read_only: bool,
    /// The generation in which our commands were turned into SQL.
    pub translated: u64,
    pub effects: RefCell<Effects>,
    /// A copy from `effects`, which every run asks for.
    pub trigger_reads_changes: Cell<bool>,
    /// Whether it is SQL's `delete` of a whole table, with no other clause.
    pub clears_table: bool,
    /// Whether it is SQL that writes, and gives no rows.
    silent_write: bool,
    reach: Cell<Reach>,
    /// Whether it is a silent write that no rule or trigger needs us for, and that deletes nothing.
    bare: Cell<bool>,
    appending: RefCell<Appending>,
    /// The generation in which `effects` and `reach` were found.
    checked: Cell<u64>,
}

/// Whether a statement does nothing but append a few rows that can be erased.
enum Appending {
    Unknown,
    No,
    To(Rc<Table>),
}

pub enum Kind {
    Sqlite(Class),
    /// A data command of ours, or a block.
    Commands {
        has_parameters: bool,
    },
    Directive(Box<ast::Statement>),
    Empty,
}

pub struct Part {
    pub sql: Rc<str>,
    /// The command that it comes from, if it is not the statement's own text.
    pub at: Option<Place>,
}

impl Analysis {
    /// Whether rules care about it, by the schema and rules now in memory.
    #[inline]
    pub fn reach(&self, db: &Database) -> Result<Reach> {
        if self.checked.get() != db.generation.get() {
            self.effects.replace(db.prepare_parts(&self.text, &self.parts)?.1);
            self.note_reach(db);
        }
        Ok(self.reach.get())
    }

    /// Whether it is known, with no need to ask SQLite, that it can run with no hook.
    #[inline]
    pub fn is_bare(&self, db: &Database) -> bool {
        self.bare.get() && self.checked.get() == db.generation.get()
    }

    /// The table to which it appends a few rows, if that is all that it does and they can be
    /// erased. Ask for its reach first.
    #[inline]
    pub fn appends_to(&self, db: &Database) -> Result<Option<Rc<Table>>> {
        let appending = &mut *self.appending.borrow_mut();
        if let Appending::Unknown = appending {
            *appending = self.find_appending(db)?;
        }
        Ok(if let Appending::To(table) = appending { Some(Rc::clone(table)) } else { None })
    }

    #[cold]
    fn find_appending(&self, db: &Database) -> Result<Appending> {
        /// Longer ones are likely to have too many rows.
        const LONGEST: usize = 2048;
        let effects = self.effects.borrow();
        let is_plain =
            |part: &Part| part.sql.len() <= LONGEST && !has_word(&part.sql, &["from", "replace"]);
        if let [name] = effects.written.as_slice()
            && !(effects.updates || effects.deletes || effects.writes_elsewhere)
            && self.parts.iter().all(is_plain)
            && let Some(table) = db.schema.main_table(name)?
            && db.can_erase(&table)?
        {
            return Ok(Appending::To(table));
        }
        Ok(Appending::No)
    }

    fn note_reach(&self, db: &Database) {
        let effects = self.effects.borrow();
        // Deciding by table, never by operation: a `replace` that deletes is reported as an insert.
        let reach = |table: &String| match table {
            _ if is_catalog_table(table) => Reach::Catalog,
            _ if db.cx.capture.cares_about(table) => Reach::Watched,
            _ => Reach::Unwatched,
        };
        let redefines_catalog = effects.redefined.iter().any(|table| is_catalog_table(table));
        let reaches = effects.written.iter().map(reach);
        let written = reaches
            .max_by_key(|reach| (*reach == Reach::Watched, *reach))
            .unwrap_or(Reach::Elsewhere);
        self.reach.set(if redefines_catalog { Reach::Catalog } else { written });
        self.bare.set(
            self.silent_write
                && self.reach.get() == Reach::Unwatched
                && !(effects.deletes || effects.trigger_reads_changes),
        );
        self.appending.replace(Appending::Unknown);
        self.trigger_reads_changes.set(effects.trigger_reads_changes);
        self.checked.set(db.generation.get());
    }
}

impl Database {
    /// Analyses a statement, and gives its parts prepared.
    pub(super) fn analyse(&self, text: &str) -> Result<(Analysis, Vec<rusqlite::Statement<'_>>)> {
        if let Some(start) = text.find('\0') {
            // SQLite would take it for the end, and might lose a `where`.
            return Err(Error::syntax(
                "a statement cannot hold a NUL character",
                Place { start, end: start + 1 },
            ));
        }
        let text: Rc<str> = text.into();
        let (kind, parts) = match classify(&text) {
            Class::Empty => (Kind::Empty, Vec::new()),
            Class::Ours => self.translate(&text, parse(&text)?)?,
            class => (Kind::Sqlite(class), vec![Part { sql: Rc::clone(&text), at: None }]),
        };
        let (prepared, effects) = self.prepare_parts(&text, &parts)?;
        let (read_only, translated) =
            (prepared.iter().all(rusqlite::Statement::readonly), self.generation.get());
        let silent_write = matches!(kind, Kind::Sqlite(Class::Data))
            && !read_only
            && prepared[0].column_count() == 0;
        let analysis = Analysis {
            clears_table: silent_write && effects.deletes && clears_table(&text),
            silent_write,
            bare: Cell::new(false),
            text,
            kind,
            parts,
            read_only,
            translated,
            effects: RefCell::new(effects),
            trigger_reads_changes: Cell::new(false),
            reach: Cell::new(Reach::Elsewhere),
            appending: RefCell::new(Appending::Unknown),
            checked: Cell::new(0),
        };
        analysis.note_reach(self);
        Ok((analysis, prepared))
    }

    fn translate(
        &self,
        text: &str,
        Parsed { statement, parameters }: Parsed,
    ) -> Result<(Kind, Vec<Part>)> {
        let ast::Statement::Transition(commands) = statement else {
            return match parameters.first() {
                Some(parameter) => {
                    Err(Error::syntax("only data commands can have parameters", parameter.at))
                }
                None => Ok((Kind::Directive(Box::new(statement)), Vec::new())),
            };
        };
        let spelled = |at: Place| &text[at.start..at.end];
        let mut parts = Vec::new();
        if !parameters.is_empty() {
            // Each parameter once, in order of first use, is numbered as in the statement itself.
            let mut seen = hashbrown::HashSet::new();
            let firsts = parameters.iter().filter(|parameter| seen.insert(parameter.index));
            let rows: Vec<_> = firsts
                .map(|parameter| format!("({}, {})", parameter.index, spelled(parameter.at)))
                .collect();
            parts.push(Part {
                sql: format!("values {}", rows.join(", ")).into(),
                at: Some(parameters[0].at),
            });
        }
        let translate = |command: &ast::Command| -> Result<Part> {
            let (mut sql, mut from) = (String::new(), command.at.start);
            if matches!(command.kind, CommandKind::Sql) {
                let first =
                    parameters.partition_point(|parameter| parameter.at.start < command.at.start);
                for parameter in parameters[first..]
                    .iter()
                    .take_while(|parameter| parameter.at.end <= command.at.end)
                {
                    sql += &format!("{}?{}", &text[from..parameter.at.start], parameter.index);
                    from = parameter.at.end;
                }
                sql += &text[from..command.at.end];
            } else {
                sql = standalone_sql(&self.schema, command, text)?;
            }
            Ok(Part { sql: sql.into(), at: Some(command.at) })
        };
        let all = || commands.iter().map(translate).collect::<Result<Vec<_>>>();
        let needs_schema = commands.iter().any(|command| !matches!(command.kind, CommandKind::Sql));
        let writes =
            commands.iter().any(|command| !matches!(command.kind, CommandKind::Retrieve(_)));
        parts.extend(if needs_schema { self.with_current_schema(writes, all)? } else { all()? });
        Ok((Kind::Commands { has_parameters: !parameters.is_empty() }, parts))
    }

    /// Runs `translate` on the tables as they are now. A transaction that has only read would not
    /// wait for the write lock, so one that is about to write takes that lock first.
    fn with_current_schema<T>(&self, writes: bool, translate: impl Fn() -> Result<T>) -> Result<T> {
        self.notice_rollback()?;
        if self.known.is_current() {
            return translate();
        } else if writes && !self.is_autocommit() && !self.sqlite.is_read_only()? {
            self.sqlite.lock_for_writing()?;
        }
        match self.reading(&translate) {
            // The user's tables stay readable.
            Err(error) if matches!(error.kind(), crate::ErrorKind::Catalog(_)) => {
                self.schema.forget_all();
                translate()
            }
            result => result,
        }
    }

    fn prepare_parts(
        &self,
        text: &str,
        parts: &[Part],
    ) -> Result<(Vec<rusqlite::Statement<'_>>, Effects)> {
        let prepare = |part: &Part| {
            self.sqlite
                .connection()
                .prepare(&part.sql)
                .map_err(|error| (error, part.at, Rc::clone(&part.sql)))
        };
        match self.hooks.effects_of(|| parts.iter().map(prepare).collect()) {
            (Ok(prepared), effects) => Ok((prepared, effects)),
            (Err((error, at, sql)), _) => Err(self.explained(error, text, at, &sql)),
        }
    }

    /// Adds a place and a suggestion to SQLite's complaint about `sql`, which is the command `at`.
    fn explained(
        &self,
        mut error: rusqlite::Error,
        text: &str,
        at: Option<Place>,
        sql: &str,
    ) -> Error {
        let start = at.map_or(0, |at| at.start);
        let (message, offset) = match &mut error {
            rusqlite::Error::SqlInputError { msg, offset, .. } => {
                (msg, usize::try_from(*offset).ok())
            }
            rusqlite::Error::SqliteFailure(_, Some(message)) => (message, None),
            _ => return error.into(),
        };
        let mut place = offset
            .filter(|_| text[start..].starts_with(sql))
            .map(|offset| token_at(text, start + offset));
        let missing = message.strip_prefix("no such ").and_then(|rest| rest.split_once(": "));
        let missing =
            missing.or_else(|| Some(("column", message.split_once(" has no column named ")?.1)));
        if let Some((what, name)) = missing {
            let last = name.rsplit('.').next().unwrap_or(name);
            place = place.or_else(|| {
                place_of_name(&text[start..], last).map(|found| token_at(text, start + found.start))
            });
            let hint = suggestion(name, self.names_of(what, sql).unwrap_or_default());
            message.push_str(&hint);
        }
        if let Some(word) =
            message.strip_prefix("near \"").and_then(|rest| rest.strip_suffix("\": syntax error"))
        {
            let hint = if word.contains('\u{a0}') {
                " (it has a no-break space)".to_owned()
            } else if offset == Some(0) {
                suggestion(word, crate::keywords())
            } else {
                String::new()
            };
            message.push_str(&hint);
        }
        place.or(at).into_iter().fold(error.into(), Error::at)
    }

    /// The tables, the functions, or the columns of the tables that `sql` names.
    fn names_of(&self, what: &str, sql: &str) -> Result<Vec<String>> {
        const LONGEST_STATEMENT_SEARCHED: usize = 1 << 16;
        Ok(match what {
            "table" => self.schema.table_names()?,
            "function" => self.sqlite.function_names(),
            "column" => {
                let named = names_in(&sql[..sql.floor_char_boundary(LONGEST_STATEMENT_SEARCHED)]);
                let mut columns = Vec::new();
                for table in self
                    .schema
                    .table_names()?
                    .iter()
                    .filter(|table| named.iter().any(|name| name.eq_ignore_ascii_case(table)))
                {
                    let list = "select name from pragma_table_xinfo(?1)";
                    columns.extend(self.sqlite.rows(
                        list,
                        &[crate::value::DatumRef::str(table)],
                        |row| Ok(row.column(0).to_text()),
                    )?);
                }
                columns
            }
            _ => Vec::new(),
        })
    }
}
