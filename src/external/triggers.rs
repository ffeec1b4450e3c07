//! The triggers by which other programs' writes are refused, marked or logged, and their renames
//! show.
//!
//! They are plain SQL that any SQLite from 3.31 on can run, but for the guard's one function. On our
//! own connections the authorizer leaves their inserts out, so they do nothing.

use hashbrown::HashMap;
use rusqlite::functions::FunctionFlags;

use super::change_log::Entry;
use super::{Layouts, MovedColumn};
use crate::catalog::{Column, Guard, Locator, Storage, Table};
use crate::error::Result;
use crate::sqlite::{ANCHOR_PREFIX, GUARD_FUNCTION, GUARD_PREFIX, LOG_PREFIX, MARK_PREFIX, Sqlite};
use crate::syntax::{index_terms, quote, quote_text, tokens};
use crate::value::DatumRef;

const OPERATIONS: [&str; 3] = ["insert", "update", "delete"];
const MAINTAINED: &str = "maintained";
/// How SQLite starts the text that it stores.
const CREATE: &str = "CREATE TRIGGER ";

#[derive(PartialEq, Eq, Hash)]
pub struct Trigger {
    pub name: String,
    pub table: String,
    /// From the name on.
    definition: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TriggerKind {
    Anchor,
    /// One that this setting calls for.
    Of(Guard),
}

pub fn register_guard_function(sqlite: &Sqlite) -> Result<()> {
    /// What the guards of formats 1 and 2 call, until the first write replaces them.
    const FORMER_NAME: &str = "this table is guarded by Ariel rules, so write to it through Ariel";
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    for name in [GUARD_FUNCTION, FORMER_NAME] {
        sqlite.connection().create_scalar_function(name, 0, flags, |_| Ok(false))?;
    }
    Ok(())
}

pub fn is_our_trigger(name: &str) -> bool {
    [ANCHOR_PREFIX, GUARD_PREFIX, MARK_PREFIX, LOG_PREFIX]
        .iter()
        .any(|prefix| name.starts_with(prefix))
}

/// See [`Trigger::former_table`]. A name is a prefix of two words, an operation, and the table.
pub fn former_table<'a>(trigger: &'a str, table: &str) -> Option<&'a str> {
    trigger.splitn(4, '_').nth(3).filter(|former| !former.eq_ignore_ascii_case(table))
}

impl Trigger {
    /// How many a watched table has under a setting, its anchor aside.
    pub fn count_under(guard: Guard) -> usize {
        match guard {
            Guard::Off => 0,
            Guard::On => OPERATIONS.len(),
            Guard::Follow => 5,
        }
    }

    fn new(kind: &str, table: &Table, event: &str, rest: &str) -> Self {
        let name = format!("{kind}_{}", table.name);
        let definition = format!("{} {event} on {} {rest}", quote(&name), quote(&table.name));
        Self { name, table: table.name.clone(), definition }
    }

    /// Those of ours that the file has.
    pub fn all(sqlite: &Sqlite) -> Result<Vec<Self>> {
        let select = "select name, tbl_name, sql from main.sqlite_schema where type = 'trigger' and name glob 'ariel_*'";
        let mut triggers = sqlite.rows(select, &[], |row| {
            let sql = row.column(2).to_text();
            let definition = sql.strip_prefix(CREATE).unwrap_or(&sql).to_owned();
            Ok(Self { name: row.column(0).to_text(), table: row.column(1).to_text(), definition })
        })?;
        triggers.retain(|trigger| is_our_trigger(&trigger.name));
        Ok(triggers)
    }

    /// The name that its table had when it was made, if the table has been renamed since.
    pub fn former_table(&self) -> Option<&str> {
        former_table(&self.name, &self.table)
    }

    pub fn kind(&self) -> TriggerKind {
        match &self.name {
            name if name.starts_with(ANCHOR_PREFIX) => TriggerKind::Anchor,
            name if name.starts_with(GUARD_PREFIX) => TriggerKind::Of(Guard::On),
            name if name.starts_with(LOG_PREFIX) => TriggerKind::Of(Guard::Follow),
            _ => TriggerKind::Of(Guard::Off),
        }
    }

    pub fn create(&self, sqlite: &Sqlite) -> Result<()> {
        sqlite.execute_batch(&format!("create trigger main.{}", self.definition))
    }

    pub fn remove(&self, sqlite: &Sqlite) -> Result<()> {
        sqlite.execute_batch(&format!("drop trigger main.{}", quote(&self.name)))
    }

    /// It does nothing, and lists the table's columns twice. SQLite's renames change the list after
    /// `update of`, and leave the texts alone. A column can be dropped though it is in that list.
    pub fn anchor(table: &Table, is_maintained: bool) -> Self {
        let list = |spell: fn(&str) -> String| {
            table.columns.iter().map(|column| spell(&column.name)).collect::<Vec<_>>().join(", ")
        };
        let event = format!("after update of {}", list(quote));
        let rest = format!("when 0 begin select {}; end", list(quote_text));
        let kind = if is_maintained { MAINTAINED } else { "of" };
        Self::new(&format!("{ANCHOR_PREFIX}{kind}"), table, &event, &rest)
    }

    /// The name of a table's anchor if a rule maintains it. A reader tells that from the schema alone.
    pub fn maintained_anchor(table: &str) -> String {
        [ANCHOR_PREFIX, MAINTAINED, "_", table].concat()
    }

    /// Whether it is the anchor that was made for a table of this name.
    pub fn anchors(&self, table: &str) -> bool {
        self.kind() == TriggerKind::Anchor
            && self.former_table().unwrap_or(&self.table).eq_ignore_ascii_case(table)
    }

    /// The columns that have been renamed since an anchor was made.
    pub(super) fn renamed_columns(&self) -> Vec<MovedColumn> {
        let all: Vec<_> = tokens(&self.definition).collect();
        let list_after = |word: &str| {
            let start = all.iter().position(|token| token.is(word)).map_or(all.len(), |at| at + 1);
            let mut goes_on = true;
            let items = all[start..].chunks(2).take_while(move |item| {
                std::mem::replace(&mut goes_on, item.get(1).is_some_and(|next| next.is(",")))
            });
            items.map(|item| item[0].unquoted())
        };
        let pairs = list_after("select").zip(list_after("of"));
        pairs
            .filter(|(from, to)| !from.eq_ignore_ascii_case(to))
            .map(|(from, to)| MovedColumn { from, to })
            .collect()
    }

    /// Each calls a function that other programs lack, so their writes fail to prepare.
    pub fn guards(table: &Table) -> Vec<Self> {
        let Some(key) = table.locators().pop() else { return Vec::new() };
        let guard = |operation: &str| {
            let row = if operation == "delete" { "old" } else { "new" };
            // Reading the key shows our authorizer which file the trigger is in.
            let rest = format!(
                "when {row}.{} and {}() begin select null; end",
                key.name,
                quote(GUARD_FUNCTION)
            );
            Self::new(
                &format!("{GUARD_PREFIX}{operation}"),
                table,
                &format!("after {operation}"),
                &rest,
            )
        };
        OPERATIONS.map(guard).into()
    }

    /// These name no column, so they stand in no migration's way. An upsert is the one way to set
    /// the mark that a statement's own `or ignore` cannot override.
    pub fn marks(table: &Table) -> Vec<Self> {
        let rest = format!(
            "begin insert into ariel_table values({},null) on conflict(name) do update set version=null; end",
            quote_text(&table.name)
        );
        let mark = |operation: &str| {
            Self::new(
                &format!("{MARK_PREFIX}{operation}"),
                table,
                &format!("after {operation}"),
                &rest,
            )
        };
        OPERATIONS.map(mark).into()
    }

    /// No trigger hears of a row that `replace` displaces, so two of these first log each row that
    /// is in the new one's way.
    pub fn logs(sqlite: &Sqlite, table: &Table) -> Result<Vec<Self>> {
        let columns: Vec<_> =
            (1..=table.columns.len()).map(|number| format!("c{number}")).collect();
        let insert =
            format!("insert into ariel_change(name, kind, row_id, {})", columns.join(", "));
        let image = |entry: Entry, row: &str| {
            let value = |name: &str| format!("{row}.{}", quote(name));
            let mut values = vec![quote_text(&table.name), (entry as u8).to_string()];
            values.push(
                table
                    .name_at(0)
                    .filter(|_| !table.without_rowid)
                    .map_or_else(|| "0".to_owned(), value),
            );
            values.extend(table.columns.iter().map(|column| {
                if column.is_captured() { value(&column.name) } else { "null".to_owned() }
            }));
            values.join(", ")
        };
        // A partial index may name its table, so the table goes by another name only if it must.
        let mut held = quote(&table.name);
        let mut from = held.clone();
        if ["new", "old"].iter().any(|row| table.name.eq_ignore_ascii_case(row)) {
            held = "held".to_owned();
            from += " as held";
        }
        let rivals = |test: &str| {
            format!("select {} from {from} where {test}", image(Entry::InTheWay, &held))
        };
        let clashes = clashes(sqlite, table, &held)?;
        let is_itself = |key: Locator| format!("{held}.{} = old.{}", key.compared(), key.name);
        let itself: Vec<_> = table.locators().into_iter().map(is_itself).collect();
        let each_clash = |also: &str| {
            clashes
                .iter()
                .map(|clash| format!("{insert} {};", rivals(&format!("{clash}{also}"))))
                .collect::<Vec<_>>()
                .join(" ")
        };
        let log = |name: &str, event: &str, body: String| {
            Self::new(&format!("{LOG_PREFIX}{name}"), table, event, &format!("begin {body} end"))
        };
        // Before an update, SQLite computes generated columns from only those that a trigger names.
        let mut naming = String::new();
        if table
            .columns
            .iter()
            .any(|column| matches!(column.storage, Storage::Generated | Storage::Computed))
        {
            let all: Vec<_> =
                table.columns.iter().map(|column| format!("new.{}", quote(&column.name))).collect();
            naming = format!(" select {};", all.join(", "));
        }
        Ok(vec![
            log("preinsert", "before insert", each_clash("")),
            log(
                "preupdate",
                "before update",
                each_clash(&format!(" and not ({})", itself.join(" and "))) + &naming,
            ),
            log(
                "insert",
                "after insert",
                format!("{insert} values ({});", image(Entry::Inserted, "new")),
            ),
            log(
                "update",
                "after update",
                format!(
                    "{insert} values ({}), ({});",
                    image(Entry::UpdatedFrom, "old"),
                    image(Entry::UpdatedTo, "new")
                ),
            ),
            log(
                "delete",
                "after delete",
                format!("{insert} values ({});", image(Entry::Deleted, "old")),
            ),
        ])
    }
}

/// For each unique key, the test that the table's row `held` has the same one as `new`. They come in
/// the order in which `replace` removes rows.
fn clashes(sqlite: &Sqlite, table: &Table, held: &str) -> Result<Vec<String>> {
    let rowid = table.name_at(0).filter(|_| !table.without_rowid).map(quote);
    let mut clashes: Vec<_> =
        rowid.iter().map(|rowid| format!("{held}.{rowid} = new.{rowid}")).collect();
    let mut new_values = HashMap::new();
    let mut new_row = Vec::new();
    for column in &table.columns {
        let value = new_value(sqlite, table, column)?;
        new_row.push(format!("{value} as {}", quote(&column.name)));
        new_values.insert(column.name.as_str(), value);
    }
    let indexes = "select list.name, sql from pragma_index_list(?1, 'main') list \
left join main.sqlite_schema using (name) where \"unique\" and type is not 'trigger' order by list.seq";
    clashes.extend(sqlite.rows(indexes, &[DatumRef::str(&table.name)], |index| {
        let sql = index.column(1).to_text();
        let terms = index_terms(&sql);
        let parts =
            "select seqno, name, coll from pragma_index_xinfo(?1, 'main') where key order by seqno";
        let mut tests = sqlite.rows(parts, &[index.column(0)], |part| {
            let collation = quote(&part.column(2).to_text());
            let place = part.column(0).as_integer().unwrap_or(0) as usize;
            Ok(match terms.keys.get(place) {
                Some(term) if part.column(1).is_null() => format!(
                    "({term}) collate {collation} = (select {term} from (select {}))",
                    new_row.join(", ")
                ),
                _ => {
                    let name = part.column(1).to_text();
                    let value = new_values.get(name.as_str()).map_or("null", String::as_str);
                    format!("{held}.{} collate {collation} = {value}", quote(&name))
                }
            })
        })?;
        tests.extend(terms.filter.map(|filter| format!("({filter})")));
        Ok(tests.join(" and "))
    })?);
    Ok(clashes)
}

/// What a column is about to hold. `replace` puts the default in place of a NULL that is not allowed.
fn new_value(sqlite: &Sqlite, table: &Table, column: &Column) -> Result<String> {
    let value = format!("new.{}", quote(&column.name));
    if column.nullable {
        return Ok(value);
    }
    let default = Layouts(sqlite).default_of(table, column)?;
    if default.is_null() {
        return Ok(value);
    }
    let literal = sqlite.value("select quote(?1)", &[default.view()])?;
    Ok(format!("ifnull({value}, {})", literal.view().to_text()))
}
