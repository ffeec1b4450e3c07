//! Has the rules that watch a replaced view hear how its rows differ.
//!
//! The view's table is made anew and filled while they sleep. It is then put back to its former rows,
//! as far as the columns that it has kept can tell. Once they are awake the view is brought up to
//! date as after any write. So a column that is added or dropped is no change to any row.

use super::Rules;
use super::define::parse_stored;
use super::rulebook::Suspended;
use super::sleep::FormerPlan;
use super::views::SAVED_ROWS;
use crate::compile::{Purpose, view_query_columns};
use crate::error::Result;
use crate::syntax::ast::Definition;
use crate::syntax::quote;
use crate::transition::Writer;

/// A view's former rows wait in [`SAVED_ROWS`], with these columns.
pub struct SavedRows {
    columns: Vec<String>,
}

impl Rules {
    /// Copies a view's rows, if some rule must hear of each change to them.
    pub fn save_heard_rows(&self, view: &str) -> Result<Option<SavedRows>> {
        let Some(table) = self.engine.schema.watchable_table(view)? else { return Ok(None) };
        let book = self.book.borrow();
        let is_heard = book
            .mentioning(table.id)
            .any(|id| FormerPlan::of(book.entries[&id].nodes()).hears(view))
            || self.migration().is_some_and(|it| it.former_plans().any(|plan| plan.hears(view)));
        if !is_heard {
            return Ok(None);
        }
        let columns: Vec<_> = table.columns.iter().map(|column| column.name.clone()).collect();
        let items: Vec<_> = columns
            .iter()
            .enumerate()
            .map(|(index, name)| format!("{} as c{index}", quote(name)))
            .collect();
        self.engine.change_catalog();
        self.engine.sqlite.execute_batch(&format!(
            "create table {SAVED_ROWS} as select {} from {}",
            items.join(", "),
            table.qualified()
        ))?;
        Ok(Some(SavedRows { columns }))
    }

    /// Takes out of a view's new table the rows that it did not have, and puts back those that it
    /// has lost, with NULL in any new column. No rule hears of it.
    pub fn rewind_view(&self, view: &str, saved: &SavedRows) -> Result<()> {
        let Some(table) = self.engine.schema.watchable_table(view)? else { return Ok(()) };
        let (name, rowid) = (table.qualified(), &table.locators()[0].name);
        let (mut columns, mut values) = (Vec::new(), Vec::new());
        let [mut olds, mut news, mut keys] = [const { String::new() }; 3];
        for column in &table.columns {
            let former = saved.columns.iter().position(|it| it.eq_ignore_ascii_case(&column.name));
            columns.push(quote(&column.name));
            values.push(former.map_or("null".to_owned(), |index| format!("c{index}")));
            if let Some(index) = former {
                // The sign takes away the affinity, so that values compare as they are stored.
                olds += &format!(", +c{index} as c{index}");
                news += &format!(", +{}", quote(&column.name));
                keys += &format!(", c{index} collate binary");
            }
        }
        let (columns, values) = (columns.join(", "), values.join(", "));
        // Among equal rows, those past the number that the other side has are the difference.
        let script = format!(
            "create table main.ariel_difference as
             select is_new, id from (
               select is_new, id, row_number() over (partition by 0{keys}, is_new) as place,
                 sum(is_new) over alike as news, sum(not is_new) over alike as olds
               from (select 0 as is_new, rowid as id{olds} from {SAVED_ROWS}
                     union all select 1, {rowid}{news} from {name})
               window alike as (partition by 0{keys}))
             where place > iif(is_new, olds, news);
             delete from {name} where {rowid} in (select id from main.ariel_difference where is_new);
             insert into {name}({columns}) select {values} from {SAVED_ROWS}
             where rowid in (select id from main.ariel_difference where not is_new);
             drop table main.ariel_difference; drop table {SAVED_ROWS}"
        );
        let capture = self.engine.capture();
        let _unheard = capture.write_as(Writer::Drop(table.name.clone()));
        self.engine.sqlite.execute_batch(&script)?;
        capture.end_statement()
    }

    /// The text of a view that reads this one, and sleeps only because its own table no longer fits.
    pub fn unfit_reader(&self, view: &str) -> Result<Option<String>> {
        let book = self.book.borrow();
        for entry in book.suspended.iter().map(|id| &book.entries[id]) {
            let sleeps_on_it = entry.suspension().is_some_and(|suspension| {
                suspension.kind == Suspended::Asleep
                    && suspension.tables.iter().any(|table| table.eq_ignore_ascii_case(view))
            });
            let (true, Ok(Definition::View(reader))) = (sleeps_on_it, parse_stored(&entry.stored))
            else {
                continue;
            };
            let is_sound = view_query_columns(&self.engine.schema, &reader)
                .and_then(|_| self.check_names(&entry.stored));
            match (is_sound, self.compile_stored(&entry.stored, Purpose::Recheck)) {
                (Err(error), _) | (_, Err(error)) if error.is_transient() => return Err(error),
                (Ok(()), Err(_)) => return Ok(Some(entry.stored.definition.clone())),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Has views that were [rewound](Self::rewind_view) brought up to date. The rules that still
    /// sleep cannot hear that, and must be replaced or tested anew anyway, so they let it pass until
    /// the next [`Self::wake`].
    pub fn catch_up_views(&self, views: &[String]) {
        let book = self.book.borrow();
        let migration = self.migration().unwrap_or_default();
        for id in book.suspended.iter().filter(|id| self.is_asleep(**id)) {
            let entry = &book.entries[id];
            let is_retested = migration.former_plan(*id).is_some_and(|plan| plan.is_retested());
            for table in entry.suspension().iter().flat_map(|suspension| &suspension.tables) {
                if is_retested || views.iter().any(|view| view.eq_ignore_ascii_case(table)) {
                    self.engine.capture().lower(table, &entry.stored.name);
                }
            }
        }
        for view in views {
            self.test_all_rows(&self.active(view));
        }
    }
}
