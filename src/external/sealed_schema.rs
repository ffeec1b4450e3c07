//! Tells which tables kept their triggers throughout another program's changes to the schema.
//!
//! A broken seal says only that the schema's version has moved. A program that dropped our triggers,
//! wrote, and made them again would leave the same text. But that takes two statements at least, and
//! each statement moves the version by one. So the triggers were there all along if the changes that
//! can be seen account for every move but one, or if the one move is that of a vacuum.

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::is_our_trigger;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Row, Scalar};

/// The objects of a schema, by hashes of their names.
pub struct SchemaSummary {
    pub version: i64,
    /// Of the whole schema, as the seal has it.
    pub digest: u64,
    objects: HashMap<i64, Object>,
}

#[derive(Clone, Copy, PartialEq)]
struct Object {
    /// A hash of its table's name, which for a table or a view is its own.
    table: i64,
    text: i64,
    /// A hash of its rowid and its root page, which change if it is dropped and made again.
    place: i64,
    /// Whether its table's rows or our knowledge of them depend on it. An index does not count.
    is_vital: bool,
}

/// What has stayed as it was sealed.
#[derive(Default)]
pub struct Intact {
    tables: HashSet<i64>,
    /// Whether rowids that no column names may have changed.
    pub is_vacuumed: bool,
}

fn hash_of(name: &str) -> i64 {
    xxh3_64(name.to_ascii_lowercase().as_bytes()) as i64
}

impl Intact {
    pub fn has(&self, table: &str) -> bool {
        self.tables.contains(&hash_of(table))
    }
}

impl SchemaSummary {
    pub fn read(sqlite: &Sqlite, version: i64, digest: u64) -> Result<Self> {
        // Of SQLite's own tables, only the first `analyze` makes one with no other to show for it.
        let select = "select name, tbl_name, sql, rowid, rootpage, type from main.sqlite_schema \
            where sql is not null and (name not glob 'sqlite_*' or name = 'sqlite_stat1')";
        let objects = sqlite.rows(select, &[], |row| {
            let (name, kind) = (row.column(0).to_text(), row.column(5).to_text());
            let object = Object {
                table: hash_of(&row.column(1).to_text()),
                text: xxh3_64(row.column(2).to_text().as_bytes()) as i64,
                place: xxh3_64(Row::of([row.column(3), row.column(4)]).bytes()) as i64,
                is_vital: kind == "table" || kind == "view" || is_our_trigger(&name),
            };
            // A trigger may have the name of a table.
            Ok((hash_of(&name).wrapping_add((kind == "trigger").into()), object))
        })?;
        Ok(Self { version, digest, objects: objects.into_iter().collect() })
    }

    pub fn pack(&self) -> Row {
        let objects = self.objects.iter();
        let numbers =
            objects.flat_map(|(name, it)| [*name, it.table, it.text, it.place, it.is_vital.into()]);
        Row::of([self.version, self.digest as i64].into_iter().chain(numbers).map(Scalar::Integer))
    }

    pub fn unpack(packed: &Row) -> Option<Self> {
        let numbers: Vec<_> =
            packed.values().map(|it: DatumRef<'_>| it.as_integer()).collect::<Option<_>>()?;
        let (&[version, digest], objects) = numbers.split_first_chunk()?;
        let object = |&[name, table, text, place, is_vital]: &[i64; 5]| {
            (name, Object { table, text, place, is_vital: is_vital != 0 })
        };
        Some(Self {
            version,
            digest: digest as u64,
            objects: objects.as_chunks().0.iter().map(object).collect(),
        })
    }

    /// The objects that `other` has none of that name for.
    fn lacking_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (i64, &'a Object)> {
        self.objects
            .iter()
            .filter(|(name, _)| !other.objects.contains_key(*name))
            .map(|(name, it)| (*name, it))
    }

    /// The fewest statements that could have made this schema of `sealed`.
    fn statements_since(&self, sealed: &Self) -> i64 {
        let is_table = |(name, object): &(i64, &Object)| *name == object.table;
        let stayed = |schema: &Self, (_, object): &(i64, &Object)| {
            schema.objects.contains_key(&object.table)
        };
        // One statement drops a table with all that is on it, or renames it and rewrites any text.
        let dropped = sealed.lacking_in(self).filter(is_table).count();
        let created = self.lacking_in(sealed).filter(is_table).count();
        let removed = sealed.lacking_in(self).filter(|it| stayed(self, it)).count();
        let added = self.lacking_in(sealed).filter(|it| !is_table(it)).count();
        let is_altered = |(name, object): (&i64, &Object)| {
            sealed.objects.get(name).is_some_and(|it| it.text != object.text)
        };
        let altered = usize::from(dropped == 0 && self.objects.iter().any(is_altered));
        (dropped.max(created) + removed + added + altered) as i64
    }

    /// Compares this schema, which the file has now, with the one that was sealed.
    pub fn intact_since(&self, sealed: &Self) -> Intact {
        let (moves, statements) = (self.version - sealed.version, self.statements_since(sealed));
        if moves < statements.max(1) || moves > statements + 1 {
            return Intact::default();
        }
        let is_vacuumed = moves > statements;
        let mut tables: HashSet<_> = sealed.objects.values().map(|object| object.table).collect();
        for (name, was) in sealed.objects.iter().filter(|(_, object)| object.is_vital) {
            let is_same =
                |now: &Object| now.text == was.text && (now.place == was.place || is_vacuumed);
            if !self.objects.get(name).is_some_and(is_same) {
                tables.remove(&was.table);
            }
        }
        Intact { tables, is_vacuumed }
    }
}
