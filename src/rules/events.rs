//! Says which tables hold events.

use super::Rules;
use super::rebind::IfBroken;
use crate::catalog::EventDefinition;
use crate::error::Result;

impl Rules {
    /// Makes a table's rows events, or with `None` ordinary rows again.
    pub fn set_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        self.store_event(table, event)?;
        self.rebind(&[table.to_owned()], IfBroken::RefuseChange)
    }

    /// Has a renamed event table's rows stamped and checked, while it is unknown which name they keep.
    pub(super) fn copy_event(&self, original: &str, copy: &str) -> Result<()> {
        let schema = &self.engine.schema;
        let (Some(event), None) =
            (schema.event(schema.id(original)), schema.event(schema.id(copy)))
        else {
            return Ok(());
        };
        self.edit_migration(|migration| migration.event_copies.push(copy.to_owned()));
        self.store_event(copy, Some(EventDefinition { table: copy.to_owned(), ..event }))
    }

    pub(super) fn store_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        let engine = &self.engine;
        engine.change_catalog();
        match &event {
            Some(event) => engine.store().save_event(event)?,
            None => engine.store().delete_event(table)?,
        }
        engine.schema.set_event(engine.schema.id(table), event);
        Ok(())
    }
}
