//! Random keys and constraints.

use super::{Generator, Profile};
use crate::program::schema::{Key, Reference, Schema, Table, TableShape};

impl Generator {
    pub(super) fn schema(&mut self) -> Schema {
        let mut tables = Vec::from(Table::FACTS.map(|table| self.fact_table(table)));
        if self.profile.has_time() {
            tables.extend(Table::EVENTS.map(|table| TableShape {
                expire_after: (self.profile == Profile::Expiry).then(|| self.pick(&[0, 0, 2])),
                ..TableShape::plain(table, Key::Autoincrement)
            }));
        }
        if self.maintained_tables {
            tables.push(TableShape::plain(Table::Lower, Key::WithoutRowid));
            tables.push(TableShape::plain(Table::Upper, Key::WithoutRowid));
            tables.push(TableShape::plain(Table::Loose, Key::None));
        }
        if self.materialized_views {
            tables.extend(Table::VIEWS.map(|table| TableShape::plain(table, Key::None)));
        }
        for shape in &mut tables {
            shape.money = self.money;
            // A strict table cannot declare a decimal.
            shape.strict &= !self.money;
        }
        let virtual_log = self.profile == Profile::Migration && self.chance(30);
        Schema { tables, native_trigger: self.chance(10), virtual_log, indexes: Vec::new() }
    }

    fn fact_table(&mut self, table: Table) -> TableShape {
        let keys = [Key::Rowid, Key::Rowid, Key::Separate, Key::WithoutRowid, Key::None];
        // `a` may be the parent of a foreign key, and so needs a key.
        let key = self.pick(if table == Table::A { &keys[..4] } else { &keys });
        let refers = table == Table::B && self.chance(15);
        let mut shape = TableShape {
            unique_k: self.chance(12),
            checked: self.chance(12),
            reference: refers.then(|| self.pick(&[Reference::Cascade, Reference::SetNull])),
            strict: self.chance(15),
            generated: self.chance(15),
            ..TableShape::plain(table, key)
        };
        if self.profile == Profile::Migration {
            shape.padded = self.chance(60);
            shape.unique_k |= self.chance(15);
            if table != Table::A && self.chance(35) {
                shape.key = self.pick(&[
                    Key::Collated,
                    Key::Collated,
                    Key::CollatedBesideRowid,
                    Key::CaseBlind,
                ]);
            }
        }
        shape
    }
}
