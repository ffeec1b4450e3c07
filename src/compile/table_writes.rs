//! The statements that keep a maintained table.

use std::sync::Arc;

use crate::catalog::{Table, key_collation};
use crate::plan::{KeyValue, Maintain};
use crate::sqlite::RuleSql;
use crate::syntax::{all_of, quote};
use crate::value::{Affinity, Collation};

/// What a table is to hold.
pub enum Contents {
    /// Distinct rows. They are found by the primary key, if that is among their columns.
    Set,
    /// A materialized view's rows, whose index is on the values at these places.
    Bag { indexed: Vec<usize> },
}

fn list(places: &[usize], item: impl Fn(usize) -> String) -> String {
    places.iter().copied().map(item).collect::<Vec<_>>().join(", ")
}

/// The plan for keeping some columns of a table.
pub fn table_writes(table: Arc<Table>, columns: Vec<usize>, contents: Contents) -> Maintain {
    let all: Vec<_> = (0..columns.len()).collect();
    let column = |place: usize| &table.columns[columns[place]];
    let primary = |place: usize| table.primary_key.iter().find(|key| key.column == columns[place]);
    let is_bag = matches!(contents, Contents::Bag { .. });
    let keyed = !is_bag
        && !table.primary_key.is_empty()
        && table.primary_key.iter().all(|key| columns.contains(&key.column));
    let key_places = match contents {
        Contents::Bag { indexed } => indexed,
        Contents::Set => {
            all.iter().copied().filter(|place| !keyed || primary(*place).is_some()).collect()
        }
    };
    // The collation under which an index finds the value.
    let indexed_as = |place: usize| match primary(place).filter(|_| keyed) {
        Some(key) => key.collation_name.clone(),
        None if is_bag => key_collation(&column(place).collation).name().to_owned(),
        None => Collation::EXACT.name().to_owned(),
    };
    let found_by = if keyed { key_places.clone() } else { all.clone() };
    let target = table.qualified();
    let locate = |first: usize| {
        let mut tests = Vec::new();
        for (&place, number) in found_by.iter().zip(first..) {
            let (name, collation) = (quote(&column(place).name), indexed_as(place));
            let test = format!("{name} collate {} is ?{number}", quote(&collation));
            // Otherwise SQLite would prefer an index of the user's that has more of the columns.
            let is_telling = is_bag && key_places.len() < all.len() && key_places.contains(&place);
            tests.push(if is_telling { format!("likelihood({test}, 0.0)") } else { test });
            if is_bag && collation != Collation::EXACT.name() {
                tests.push(format!("{name} collate binary is ?{number}"));
            }
            if is_bag && column(place).affinity == Affinity::Blob {
                tests.push(format!("typeof({name}) = typeof(?{number})"));
            }
        }
        if keyed {
            return all_of(&tests);
        }
        let locators: Vec<_> = table.locators().iter().map(|locator| locator.compared()).collect();
        format!("({0}) = (select {0} from {target} where {1})", locators.join(", "), all_of(&tests))
    };
    let names = |places: &[usize]| list(places, |place| quote(&column(place).name));
    let values = |places: &[usize]| list(places, |place| format!("?{}", place + 1));
    let update = |places: &[usize]| {
        let (names, values, row) = (names(places), values(places), locate(all.len() + 1));
        RuleSql::new(&format!("update or abort {target} set ({names}) = ({values}) where {row}"))
    };
    let rest: Vec<_> = all.iter().copied().filter(|place| !key_places.contains(place)).collect();
    let key_value =
        |&place: &usize| KeyValue { place, collation: key_collation(&indexed_as(place)) };
    Maintain {
        select: RuleSql::new(&format!("select {} from {target}", names(&all))),
        insert: RuleSql::new(&format!(
            "insert or abort into {target} ({}) values ({})",
            names(&all),
            values(&all)
        )),
        update: update(&all),
        update_past_key: update(if rest.is_empty() { &all } else { &rest }),
        delete: RuleSql::new(&format!("delete from {target} where {}", locate(1))),
        key: key_places.iter().map(key_value).collect(),
        is_bag,
        keyed,
        found_by,
        table,
        columns,
    }
}
