//! Reads and writes `ariel_binding`: what the names in each rule's text meant when it was defined.

use std::fmt;

use xxhash_rust::xxh3::xxh3_64;

use super::store::damaged;
use super::{RuleId, StoredRule};
use crate::error::Result;
use crate::sqlite::Execution;
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Row};

/// What a name stands for. Tables, columns and variables are in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Meaning {
    Table(String),
    Column {
        table: String,
        column: String,
    },
    /// A column of the view or query that has this name in the rule.
    Derived(String),
    /// The right side of a natural join on these columns, which are separated by commas.
    Joined(String),
    /// A table of another database.
    Elsewhere,
    /// An alias, the rowid, or a word in double quotes that is text.
    NoColumn,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BoundName {
    /// Where it starts in the rule's text.
    pub offset: usize,
    pub meaning: Meaning,
}

/// What a rule's text alone does not say.
#[derive(Debug, Default, PartialEq)]
pub struct Binding {
    /// In order. A word may have several meanings, as in a query that is used twice.
    pub names: Vec<BoundName>,
    /// The tables whose changes the rule hears, those behind views too, and any that it maintains.
    pub watched: Vec<String>,
    /// Whether the passing of time can fire it.
    pub is_timed: bool,
}

#[derive(Clone, Copy)]
pub struct Bindings<'a>(pub &'a Sqlite);

impl fmt::Display for Meaning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(table) => f.write_str(table),
            Self::Column { table, column } => write!(f, "{table}.{column}"),
            Self::Derived(variable) => write!(f, "a column of {variable}"),
            Self::Joined(columns) => write!(f, "a natural join on ({columns})"),
            Self::Elsewhere => f.write_str("a table of another database"),
            Self::NoColumn => f.write_str("no column"),
        }
    }
}

impl BoundName {
    fn pack(&self) -> [DatumRef<'_>; 4] {
        let (kind, table, column) = match &self.meaning {
            Meaning::Table(table) => (0, table.as_str(), ""),
            Meaning::Column { table, column } => (1, table.as_str(), column.as_str()),
            Meaning::Derived(variable) => (2, variable.as_str(), ""),
            Meaning::Joined(columns) => (3, "", columns.as_str()),
            Meaning::Elsewhere => (4, "", ""),
            Meaning::NoColumn => (5, "", ""),
        };
        let offset = DatumRef::Integer(self.offset as i64);
        [offset, DatumRef::Integer(kind), DatumRef::str(table), DatumRef::str(column)]
    }

    fn unpack(values: &[DatumRef<'_>]) -> Option<Self> {
        let [offset, kind, table, column] = values else { return None };
        let meaning = match kind.as_integer()? {
            0 => Meaning::Table(table.to_text()),
            1 => Meaning::Column { table: table.to_text(), column: column.to_text() },
            2 => Meaning::Derived(table.to_text()),
            3 => Meaning::Joined(column.to_text()),
            4 => Meaning::Elsewhere,
            5 => Meaning::NoColumn,
            _ => return None,
        };
        Some(Self { offset: offset.as_integer()?.try_into().ok()?, meaning })
    }
}

fn text_hash(rule: &StoredRule) -> DatumRef<'static> {
    DatumRef::Integer(xxh3_64(rule.definition.as_bytes()) as i64)
}

impl Binding {
    /// Gives `read` the values of its row in the table.
    fn with_row<T>(&self, rule: &StoredRule, read: impl FnOnce(&[DatumRef<'_>]) -> T) -> T {
        let names = Row::of(self.names.iter().flat_map(BoundName::pack));
        let watched = Row::of(self.watched.iter().map(|table| DatumRef::str(table)));
        read(&[
            rule.id.value(),
            text_hash(rule),
            DatumRef::Blob(names.bytes()),
            DatumRef::Blob(watched.bytes()),
            DatumRef::Integer(self.is_timed.into()),
        ])
    }
}

impl Bindings<'_> {
    /// `None` if the rule has not been bound with the text that it has now.
    pub fn of(self, rule: &StoredRule) -> Result<Option<Binding>> {
        let select =
            "select names, watched, timed from main.ariel_binding where rule = ?1 and text = ?2";
        let found = self.0.rows(select, &[rule.id.value(), text_hash(rule)], |row| {
            let unpack = || {
                let names = Row::from_blob(row.column(0))?;
                let names: Vec<_> = names.values().collect();
                Some(Binding {
                    names: names.chunks(4).map(BoundName::unpack).collect::<Option<_>>()?,
                    watched: Row::from_blob(row.column(1))?.values().map(|v| v.to_text()).collect(),
                    is_timed: row.column(2).as_integer()? != 0,
                })
            };
            unpack().ok_or_else(|| damaged("ariel_binding has an unreadable row"))
        });
        Ok(found?.pop())
    }

    /// Visits the tables of each of these rules, which are in the order of their ids. Says false if
    /// some active rule has no binding, or waits for the clock.
    pub fn visit_tables(
        self,
        rules: &[StoredRule],
        mut each: impl FnMut(RuleId, &str),
    ) -> Result<bool> {
        let select =
            self.0.sql("select rule, text, timed, watched from main.ariel_binding order by rule");
        let mut query = select.start()?;
        for rule in rules.iter().filter(|rule| rule.active) {
            let holds = |query: &Execution<'_>, column, value: DatumRef<'_>| {
                query.column(column).as_integer() == value.as_integer()
            };
            while query.step()? && !holds(&query, 0, rule.id.value()) {}
            let is_plain =
                holds(&query, 1, text_hash(rule)) && holds(&query, 2, DatumRef::Integer(0));
            let Some(tables) = Row::from_blob(query.column(3)).filter(|_| is_plain) else {
                return Ok(false);
            };
            tables.values().for_each(|table| each(rule.id, &table.to_text()));
        }
        Ok(true)
    }

    /// Whether a rule with this text has this very binding.
    pub fn has(self, rule: &StoredRule, binding: &Binding) -> Result<bool> {
        let select = "select 1 from main.ariel_binding \
            where rule = ?1 and text = ?2 and names = ?3 and watched = ?4 and timed = ?5";
        binding.with_row(rule, |row| Ok(!self.0.value(select, row)?.is_null()))
    }

    pub fn save(self, rule: &StoredRule, binding: &Binding) -> Result<()> {
        let save = "replace into main.ariel_binding values (?1, ?2, ?3, ?4, ?5)";
        binding.with_row(rule, |row| self.0.execute(save, row))
    }

    pub fn delete(self, rule: RuleId) -> Result<()> {
        self.0.execute("delete from main.ariel_binding where rule = ?1", &[rule.value()])
    }
}
