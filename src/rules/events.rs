//! Says which tables hold events.

use super::Rules;
use super::rebind::IfBroken;
use super::trails::RenamedCopy;
use crate::catalog::EventDefinition;
use crate::error::Result;

impl Rules {
    /// Makes a table's rows events, or with `None` ordinary rows again.
    pub fn set_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        let mut tables = self.drop_event_copies()?;
        self.store_event(table, event)?;
        tables.push(table.to_owned());
        tables.extend(self.copy_events()?);
        let is_renaming = tables.len() > 1;
        self.rebind(&tables, if is_renaming { IfBroken::Sleep } else { IfBroken::RefuseChange })
    }

    /// Has each renamed event table's rows stamped and checked under its new name, while its
    /// definition stays with the old one in case another table takes that. Gives the new names.
    pub(super) fn copy_events(&self) -> Result<Vec<String>> {
        let schema = &self.engine.schema;
        let mut copies = Vec::new();
        for RenamedCopy { name, original } in self.renamed_tables()? {
            if let (Some(event), None) =
                (schema.event(schema.id(&original)), schema.event(schema.id(&name)))
            {
                self.store_event(&name, Some(EventDefinition { table: name.clone(), ..event }))?;
                self.edit_migration(|migration| migration.event_copies.push(name.clone()));
                copies.push(name);
            }
        }
        Ok(copies)
    }

    /// Undoes [`Self::copy_events`], and gives the same names.
    pub(super) fn drop_event_copies(&self) -> Result<Vec<String>> {
        let copies =
            self.migration().map(|migration| migration.event_copies.clone()).unwrap_or_default();
        if !copies.is_empty() {
            copies.iter().try_for_each(|copy| self.store_event(copy, None))?;
            self.edit_migration(|migration| migration.event_copies.clear());
        }
        Ok(copies)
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
