//! Reads and writes the `ariel_*` tables that hold rules, events and the clock.

use rusqlite::{Connection, ErrorCode};

use super::Outline;
use crate::error::{Error, ErrorKind, Result};
use crate::limits::MAX_MICROS;
use crate::sqlite::{Execution, Sqlite, on_our_own_behalf};
use crate::syntax::ast::{Guard, Micros};
use crate::time::Instant;
use crate::value::{DatumRef, Scalar};

/// Entry `n` takes a catalog from format `n` to format `n + 1`.
const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/0001_catalog.sql"),
    include_str!("../../migrations/0002_sharing.sql"),
    include_str!("../../migrations/0003_defaults.sql"),
];
/// The format that we write.
pub const FORMAT: usize = MIGRATIONS.len();
/// The tables that each format adds.
const TABLES: [&[&str]; FORMAT] = [
    &["ariel_state", "ariel_rule"],
    &["ariel_table", "ariel_cache", "ariel_layout"],
    &["ariel_binding", "ariel_waiting"],
];

/// Those that the first event brings. A catalog that has one must have all.
pub(super) const EVENT_TABLES: [&str; 3] = ["ariel_event", "ariel_arrival", "ariel_history"];

/// The others that are made when they are first needed.
const OPTIONAL_TABLES: [&str; 4] =
    ["ariel_change", "ariel_violation", "ariel_subscription", "ariel_notice"];

/// Those that a catalog of this format must have.
pub(super) fn required_tables(format: usize) -> impl Iterator<Item = &'static str> {
    TABLES[..format].iter().copied().flatten().copied()
}

pub fn is_catalog_table(name: &str) -> bool {
    let mut tables = required_tables(FORMAT).chain(EVENT_TABLES).chain(OPTIONAL_TABLES);
    tables.any(|table| table.eq_ignore_ascii_case(name))
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct State {
    pub format: usize,
    pub revision: i64,
    /// What [`Store::set_seal`] was last given, unless the file has been restored from a dump since.
    pub seal: Option<i64>,
    /// Whether every active rule's names meant what they should when it was sealed.
    pub names_checked: bool,
    /// False only if no node has a map in `ariel_cache`.
    pub has_cache: bool,
    /// Whether the file has ever had a subscription.
    pub has_subscriptions: bool,
    /// When a write should next try the work that waits.
    pub retry_at: Option<Instant>,
    pub guard: Guard,
    pub manual_clock: bool,
    pub clock: Instant,
}

/// A rule's place in definition order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RuleId(i64);

impl RuleId {
    pub(super) fn value(self) -> DatumRef<'static> {
        Scalar::Integer(self.0)
    }
}

#[derive(Clone, Debug)]
pub struct StoredRule {
    pub id: RuleId,
    pub name: String,
    pub active: bool,
    pub ever_active: bool,
    pub definition: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct EventDefinition {
    pub table: String,
    pub column: String,
    pub expire_after: Option<Micros>,
}

#[derive(Clone, Copy)]
pub struct Store<'a>(pub &'a Sqlite);

pub fn damaged(what: impl std::fmt::Display) -> Error {
    ErrorKind::Catalog(format!("the rule catalog is damaged: {what}")).into()
}

/// A missing table or column is damage. A busy or failing file is not.
fn blame_catalog(error: Error) -> Error {
    if error.sqlite_error_code() == Some(ErrorCode::Unknown) { damaged(error) } else { error }
}

fn integer(row: &Execution<'_>, column: usize) -> Result<i64> {
    let value = row.column(column);
    value.as_integer().ok_or_else(|| damaged(format_args!("{value} is not an integer")))
}

fn text(row: &Execution<'_>, column: usize) -> Result<String> {
    match row.column(column) {
        value @ Scalar::Text(_) => Ok(value.to_text()),
        value => Err(damaged(format_args!("{value} is not text"))),
    }
}

fn flag(flag: bool) -> DatumRef<'static> {
    Scalar::Integer(flag.into())
}

impl Store<'_> {
    /// The format of a catalog that exists. Fails if it is newer than ours.
    pub fn format(self) -> Result<usize> {
        let formats =
            self.0.rows("select format from main.ariel_state", &[], |row| integer(row, 0));
        match *formats.map_err(blame_catalog)?.as_slice() {
            [format] if format > FORMAT as i64 => Err(ErrorKind::Catalog(format!(
                "the rule catalog has format version {format}, which is newer than this release's \
                 {}: upgrade Ariel to write to this file",
                FORMAT
            ))
            .into()),
            [format] if format > 0 => Ok(format as usize),
            _ => Err(damaged("ariel_state must have one row, with a format version")),
        }
    }

    /// Creates the catalog, or brings it up to date.
    pub fn migrate(self) -> Result<()> {
        if !Outline::read(self.0)?.has_catalog {
            return self.0.execute_batch(include_str!("../../migrations/new_catalog.sql"));
        }
        MIGRATIONS[self.format()?..].iter().try_for_each(|script| self.0.execute_batch(script))
    }

    /// Creates again, empty, those of the catalog's tables that are gone.
    pub fn restore_tables(self, outline: &Outline) -> Result<()> {
        let format = if outline.has_table("ariel_state") { self.format()? } else { FORMAT };
        let model = on_our_own_behalf(|| {
            let model = Connection::open_in_memory()?;
            MIGRATIONS[..format].iter().try_for_each(|script| model.execute_batch(script))?;
            let select =
                "select tbl_name, sql from sqlite_schema where sql is not null order by rowid";
            let mut objects = model.prepare(select)?;
            let objects =
                objects.query_map([], |row| Ok([row.get::<_, String>(0)?, row.get(1)?]))?;
            objects.collect::<rusqlite::Result<Vec<_>>>()
        })?;
        for [_, sql] in model.iter().filter(|[table, _]| !outline.has_table(table)) {
            self.0.execute_batch(sql)?;
        }
        let insert = "insert into main.ariel_state(format) select ?1 where not exists (select 1 from main.ariel_state)";
        self.0.execute(insert, &[Scalar::Integer(format as i64)])?;
        if format > 1 { self.set_seal(None) } else { Ok(()) }
    }

    /// The state, if the catalog is of our own format and sound. It spares asking for the format.
    pub fn current_state(self) -> Option<State> {
        self.state(FORMAT).ok().filter(|state| state.format == FORMAT)
    }

    /// The state, as a catalog of this format keeps it.
    pub fn state(self, format: usize) -> Result<State> {
        let select = match format {
            1 => {
                "select revision, guard, manual_clock, clock, format, null, 0, 0, null, 1, 0 from main.ariel_state"
            }
            2 => {
                "select revision, guard, manual_clock, clock, format, seal, rowid, 0, null, 1, 0 from main.ariel_state"
            }
            _ => {
                "select revision, guard, manual_clock, clock, format, seal, rowid, names_checked, retry_at, has_cache, last_notice is not null from main.ariel_state"
            }
        };
        let states = self.0.rows(select, &[], |row| {
            // A dump does not keep the rowid that sealing gives.
            let is_restored = integer(row, 6)? != 2;
            Ok(State {
                format: usize::try_from(integer(row, 4)?).unwrap_or(0),
                revision: integer(row, 0)?,
                seal: row.column(5).as_integer().map(|seal| if is_restored { !seal } else { seal }),
                names_checked: integer(row, 7)? != 0,
                retry_at: row.column(8).as_integer().map(Instant),
                has_cache: integer(row, 9)? != 0,
                has_subscriptions: integer(row, 10)? != 0,
                guard: match integer(row, 1)? {
                    0 => Guard::Off,
                    2 => Guard::Follow,
                    _ => Guard::On,
                },
                manual_clock: integer(row, 2)? != 0,
                clock: Instant(integer(row, 3)?),
            })
        });
        match *states.map_err(blame_catalog)? {
            [state] if state.clock.micros().abs() <= MAX_MICROS => Ok(state),
            _ => Err(damaged("ariel_state must have one row, with a clock in range")),
        }
    }

    /// Tells other connections to read the rules and the events again. The catalog's triggers do this
    /// for other programs, and the bundled build leaves them out.
    pub fn revise(self) -> Result<()> {
        self.0.execute("update main.ariel_state set revision = random()", &[])
    }

    /// Before the caller writes to these tables. The catalog may be half there.
    pub fn revise_for(self, tables: &[String]) -> Result<()> {
        let is_revised = |name: &String| {
            ["ariel_rule", "ariel_event"].iter().any(|it| it.eq_ignore_ascii_case(name))
        };
        // A dump that is being restored makes the triggers last.
        if !tables.iter().any(is_revised) || !self.0.has_trigger("ariel_rule_inserted")? {
            return Ok(());
        }
        self.revise().or_else(|error| if error.is_transient() { Err(error) } else { Ok(()) })
    }

    pub fn set_clock(self, clock: Instant, manual: bool) -> Result<()> {
        let update = "update main.ariel_state set clock = ?1, manual_clock = ?2";
        self.0.execute(update, &[Scalar::Integer(clock.0), flag(manual)])
    }

    pub fn set_guard(self, guard: Guard) -> Result<()> {
        self.0.execute("update main.ariel_state set guard = ?1", &[Scalar::Integer(guard as i64)])
    }

    pub fn set_names_checked(self, checked: bool) -> Result<()> {
        self.0.execute(
            "update main.ariel_state set names_checked = ?1 where names_checked != ?1",
            &[flag(checked)],
        )
    }

    pub fn set_retry_at(self, at: Option<Instant>) -> Result<()> {
        let at = at.map_or(Scalar::Null, |at| Scalar::Integer(at.0));
        self.0.execute("update main.ariel_state set retry_at = ?1", &[at])
    }

    pub fn set_seal(self, seal: Option<i64>) -> Result<()> {
        self.0.execute(
            "update main.ariel_state set rowid = 2, seal = ?1",
            &[seal.map_or(Scalar::Null, Scalar::Integer)],
        )
    }

    /// The tracked tables. A version of `None` says that another program has changed the table.
    pub fn visit_versions(self, mut each: impl FnMut(&str, Option<i64>)) -> Result<()> {
        let select = "select name, version from main.ariel_table where name != ''";
        let visited = self.0.rows(select, &[], |row| {
            text(row, 0).map(|name| each(&name, row.column(1).as_integer()))
        });
        visited.map(drop).map_err(blame_catalog)
    }

    pub fn set_version(self, table: &str, version: Option<i64>) -> Result<()> {
        let row = [DatumRef::str(table), version.map_or(Scalar::Null, Scalar::Integer)];
        self.0.execute("replace into main.ariel_table values (?1, ?2)", &row)
    }

    /// Gives a table a version that it has never had.
    pub fn track(self, table: &str) -> Result<()> {
        self.0.execute(
            "replace into main.ariel_table values (?1, random() | 1)",
            &[DatumRef::str(table)],
        )
    }

    pub fn untrack(self, table: &str) -> Result<()> {
        self.0.execute("delete from main.ariel_table where name = ?1", &[DatumRef::str(table)])
    }

    /// Gives new versions to the marked tables, or to `all`.
    pub fn renew_versions(self, all: bool) -> Result<()> {
        self.0.execute(
            "update main.ariel_table set version = random() | 1 where version is null or ?1",
            &[flag(all)],
        )
    }

    /// Gives a table a new version, if it is tracked.
    pub fn renew_version(self, table: &str) -> Result<()> {
        let update = "update main.ariel_table set version = random() | 1 where name = ?1";
        self.0.execute(update, &[DatumRef::str(table)])
    }

    /// Makes sure that other connections will see this transaction's commit as a change to the file.
    pub fn leave_trace(self) -> Result<()> {
        self.track("")
    }

    pub fn rules(self) -> Result<Vec<StoredRule>> {
        let select =
            "select id, name, active, ever_active, definition from main.ariel_rule order by id";
        let rules = self.0.sql(select).rows(&[], |row| {
            Ok(StoredRule {
                id: RuleId(integer(row, 0)?),
                name: text(row, 1)?,
                active: integer(row, 2)? != 0,
                ever_active: integer(row, 3)? != 0,
                definition: text(row, 4)?,
            })
        });
        rules.map_err(blame_catalog)
    }

    pub fn has_rule(self, name: &str) -> Result<bool> {
        let select = "select 1 from main.ariel_rule where name = ?1";
        Ok(!self.0.value(select, &[DatumRef::str(name)])?.is_null())
    }

    pub fn has_view(self, name: &str) -> Result<bool> {
        let select = "select 1 from main.ariel_rule \
                      where name = ?1 and definition like 'create materialized view %'";
        Ok(!self.0.value(select, &[DatumRef::str(name)])?.is_null())
    }

    pub fn next_rule_id(self) -> Result<RuleId> {
        let highest = self.0.value("select max(id) from main.ariel_rule", &[])?.as_integer();
        highest
            .unwrap_or(0)
            .checked_add(1)
            .map(RuleId)
            .ok_or_else(|| damaged("a rule's id is too large"))
    }

    pub fn save_rule(self, rule: &StoredRule) -> Result<()> {
        let (id, name) = (Scalar::Integer(rule.id.0), DatumRef::str(&rule.name));
        let (active, ever_active) = (flag(rule.active), flag(rule.ever_active));
        let row = [id, name, active, ever_active, DatumRef::str(&rule.definition)];
        let save = "replace into main.ariel_rule(id, name, active, ever_active, definition) \
                    values (?1, ?2, ?3, ?4, ?5)";
        self.0.execute(save, &row)?;
        self.revise()
    }

    /// Numbers all the rules anew, in this order.
    pub fn reorder_rules(self, ids: &[RuleId]) -> Result<()> {
        // By way of negative numbers, as no two may have one meanwhile.
        for (id, place) in ids.iter().zip(1..) {
            let change = [id.value(), Scalar::Integer(-place)];
            self.0.execute("update main.ariel_rule set id = ?2 where id = ?1", &change)?;
            self.0.execute("update main.ariel_binding set rule = ?2 where rule = ?1", &change)?;
        }
        self.0.execute_batch(
            "update main.ariel_rule set id = -id; delete from main.ariel_binding where rule >= 0;
             update main.ariel_binding set rule = -rule",
        )?;
        self.revise()
    }

    pub fn delete_rule(self, id: RuleId) -> Result<()> {
        super::Bindings(self.0).delete(id)?;
        self.0.execute("delete from main.ariel_rule where id = ?1", &[id.value()])?;
        self.revise()
    }

    pub fn events(self) -> Result<Vec<EventDefinition>> {
        if !self.0.has_table("ariel_event")? {
            return Ok(Vec::new());
        }
        let select = "select name, time_column, expire_after from main.ariel_event";
        let events = self.0.sql(select).rows(&[], |row| {
            let expire_after = (!row.column(2).is_null()).then(|| integer(row, 2)).transpose()?;
            if expire_after.is_some_and(|after| !(0..=MAX_MICROS).contains(&after)) {
                return Err(damaged("an event's expire_after is out of range"));
            }
            Ok(EventDefinition { table: text(row, 0)?, column: text(row, 1)?, expire_after })
        });
        events.map_err(blame_catalog)
    }

    pub fn save_event(self, event: &EventDefinition) -> Result<()> {
        if !self.0.has_table("ariel_event")? {
            self.0.execute_batch(include_str!("../../migrations/events.sql"))?;
        }
        let after = event.expire_after.map_or(Scalar::Null, Scalar::Integer);
        let row = [DatumRef::str(&event.table), DatumRef::str(&event.column), after];
        let save =
            "replace into main.ariel_event(name, time_column, expire_after) values (?1, ?2, ?3)";
        self.0.execute(save, &row)?;
        self.revise()
    }

    pub fn delete_event(self, table: &str) -> Result<()> {
        self.0.execute("delete from main.ariel_event where name = ?1", &[DatumRef::str(table)])?;
        self.revise()
    }
}
