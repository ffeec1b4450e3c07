//! How one trigger would behave otherwise as a rule.

use std::collections::BTreeSet;

use ariel::Database;

use super::outline::{Event, Outline, Write};
use crate::connection::collect;
use crate::error::Result;

/// One phrase for each difference. `staying` are the other triggers of its table and event that
/// run after a change, and go on doing so.
pub fn of(database: &Database, trigger: &Outline, staying: &[&str]) -> Result<Vec<String>> {
    let table = &trigger.table;
    let mut differences = Vec::from_iter(match trigger.event {
        Event::Insert => None,
        Event::Delete => Some("it also fires for each row that \"replace\" deletes".to_owned()),
        Event::Update if trigger.columns.is_empty() => {
            Some("an update that changes nothing does not fire it".to_owned())
        }
        Event::Update => {
            Some(format!("it fires just when {} changes", trigger.columns.join(" or ")))
        }
    });
    let keys = row_keys(database, table)?;
    let reaches_other_rows = |write: &&Write| {
        write.table == *table && !write.same_row_by.as_ref().is_some_and(|by| keys.contains(by))
    };
    let own_writes: Vec<_> = trigger.writes.iter().filter(reaches_other_rows).collect();
    if trigger.reads.contains(table) || !own_writes.is_empty() {
        differences.push(format!("it finds {table} as the whole statement left it"));
    }
    if own_writes.iter().any(|write| write.event == trigger.event) {
        differences.push(format!("it fires again for the other rows of {table} that it changes"));
    }
    for write in &trigger.writes {
        let difference = format!(
            "the foreign key between {table} and {} is checked before it runs, unless deferred",
            write.table
        );
        if may_mend_key(database, trigger, write)? && !differences.contains(&difference) {
            differences.push(difference);
        }
    }
    let money = money_operands(database, trigger)?;
    if !money.is_empty() {
        let columns = Vec::from_iter(money).join(" and ");
        differences.push(format!("arithmetic on {columns} is exact decimal, so 5 / 2 is 2.5"));
    }
    for raise in &trigger.raises {
        let difference = match raise.as_str() {
            "ignore" => "raise(ignore) stops no other rule".to_owned(),
            "fail" | "rollback" => {
                format!("raise({raise}) undoes just the statement, as abort does")
            }
            _ => continue,
        };
        if !differences.contains(&difference) {
            differences.push(difference);
        }
    }
    if !staying.is_empty() {
        differences.push(format!("it runs after the trigger {}", staying.join(", and after ")));
    }
    Ok(differences)
}

/// The columns of the trigger's tables that are money, and that it may calculate with.
fn money_operands(database: &Database, trigger: &Outline) -> Result<BTreeSet<String>> {
    let select = "select lower(name) from pragma_table_xinfo(?1, 'main')
                  where type like '%decimal%' or type like '%money%' or type like '%numeric%(%'";
    let written = trigger.writes.iter().map(|write| &write.table);
    let mut money = BTreeSet::new();
    for table in written.chain(&trigger.reads).chain([&trigger.table]) {
        money.extend(collect(database, select, [table], |row| row.get::<_, String>(0))?);
    }
    money.retain(|column| trigger.operands.contains(column));
    Ok(money)
}

/// The columns that each name one row of a table.
fn row_keys(database: &Database, table: &str) -> Result<Vec<String>> {
    let select = "select lower(name) from pragma_table_info(?1, 'main') where pk > 0";
    let mut keys: Vec<String> = collect(database, select, [table], |row| row.get(0))?;
    if keys.len() > 1 {
        keys.clear();
    }
    keys.extend(["rowid", "oid", "_rowid_"].map(String::from));
    Ok(keys)
}

/// Whether a write may be what keeps a foreign key whole: it adds a parent that the changed row
/// lacks, or moves the children of one that has gone.
fn may_mend_key(database: &Database, trigger: &Outline, write: &Write) -> Result<bool> {
    let refers = |child: &str, parent: &str, action: &str| -> Result<bool> {
        let select = format!(
            "select exists (select 1 from pragma_foreign_key_list(?1, 'main')
                            where \"table\" = ?2 collate nocase and {action})"
        );
        Ok(database.query_row(&select, [child, parent], |row| row.get(0))?)
    };
    match (trigger.event, write.event) {
        (Event::Insert | Event::Update, Event::Insert) => refers(&trigger.table, &write.table, "1"),
        (Event::Delete, Event::Update | Event::Delete) => {
            refers(&write.table, &trigger.table, "on_delete = 'NO ACTION'")
        }
        (Event::Update, Event::Update) if write.table != trigger.table => {
            refers(&write.table, &trigger.table, "on_update = 'NO ACTION'")
        }
        _ => Ok(false),
    }
}
