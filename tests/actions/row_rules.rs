//! The same text after `create trigger` and after `create rule`.
//!
//! The writes keep clear of what is meant to differ: each changes every row that it touches, and no
//! body reads or writes the table that it fires on.

use ariel::Database;
use ariel::rusqlite::Connection;

use crate::body::{Body, SCHEMA, Spelling};
use crate::{CONTENTS, seeds};

const WRITES: [&str; 6] = [
    "insert into t(id, a, b, s, j) values (3, 2, 0, 'B', '[1]'), (2, null, 1, 'b', null)",
    "update t set a = coalesce(a + 1, 1), b = b + 1, s = 'A', j = '{\"k\":[2]}'",
    "insert into t(a, b, r, n) values (1, 2, 1.5, 2)",
    "update t set id = 7, a = 0, s = 'b', r = 1 where id = 3",
    "delete from t where id = 2",
    "delete from t",
];

/// What the caller can see of its own write.
const LAST_WRITE: &str = "select format('changed %d, last %d', changes(), last_insert_rowid())";

/// One definition for each event, from its name on.
fn definitions(seed: u64) -> [String; 3] {
    let mut rng = fastrand::Rng::with_seed(seed);
    let update = if rng.bool() { "update" } else { "update of a, n" };
    let events = [
        ("insert", Spelling { new: "new.", old: "new." }),
        (update, Spelling { new: "new.", old: "old." }),
        ("delete", Spelling { new: "old.", old: "old." }),
    ];
    events.map(|(event, spelling)| {
        let body = Body::of_row_rule(&mut rng).spelled(&spelling);
        format!("on_{} after {event} on t {body}", &event[..6])
    })
}

/// For each write, what its caller sees and then the tables.
fn outcomes(
    run: impl Fn(&str) -> Result<(), String>,
    read: impl Fn(&str) -> String,
) -> Vec<String> {
    let outcome = |write| {
        let seen =
            run(write).map_or_else(|error| format!("failed: {error}"), |()| read(LAST_WRITE));
        // A failed insert leaves the last rowid to chance.
        run("delete from log where x = 'mark'; insert into log values ('mark', 0)").unwrap();
        format!("after {write}\n{seen}\n{}", read(CONTENTS))
    };
    WRITES.into_iter().map(outcome).collect()
}

/// `None` if SQLite refuses the trigger, as clashing aliases may make it.
fn as_trigger(definition: &str) -> Option<Vec<String>> {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(&format!("{SCHEMA} create trigger {definition}")).ok()?;
    if WRITES.iter().any(|write| db.prepare(write).is_err()) {
        return None;
    }
    Some(outcomes(
        |sql| db.execute_batch(sql).map_err(|error| error.to_string()),
        |sql| db.query_row(sql, [], |row| row.get(0)).unwrap(),
    ))
}

fn as_rule(definition: &str) -> ariel::Result<Vec<String>> {
    let db = Database::open_in_memory()?;
    db.execute_batch(&format!("{SCHEMA} create rule {definition}"))?;
    let cause = |error: ariel::Error| match error.kind() {
        ariel::ErrorKind::Abort(abort) => abort.message.clone().unwrap_or_default(),
        ariel::ErrorKind::Sqlite(error) => error.to_string(),
        _ => error.to_string(),
    };
    Ok(outcomes(
        |sql| db.execute_batch(sql).map_err(cause),
        |sql| db.query_row(sql, [], |row| row.get(0)).unwrap(),
    ))
}

/// How the rule parts from the trigger, if it does.
fn difference(expected: &[String], found: ariel::Result<Vec<String>>) -> Option<String> {
    let found = match found {
        Ok(found) => found,
        Err(error) => return Some(format!("the rule was refused: {error}")),
    };
    let (expected, found) = expected.iter().zip(&found).find(|(one, other)| one != other)?;
    let only = |one: &str, other: &str| -> Vec<String> {
        let mut lines: Vec<_> = one.lines().map(String::from).collect();
        for line in other.lines() {
            if let Some(index) = lines.iter().position(|own| own == line) {
                lines.remove(index);
            }
        }
        lines
    };
    let write = expected.lines().next()?;
    Some(format!(
        "{write}\ntrigger: {:?}\nrule: {:?}",
        only(expected, found),
        only(found, expected)
    ))
}

#[test]
fn a_row_rule_does_what_the_same_trigger_does() {
    let mut tried = 0;
    let mut refused = 0;
    let mut raised = 0;
    let mut disagreements = Vec::new();
    for seed in seeds::chosen(100) {
        for definition in definitions(seed) {
            tried += 1;
            let Some(expected) = as_trigger(&definition) else {
                refused += 1;
                continue;
            };
            raised += usize::from(expected.iter().any(|outcome| outcome.contains("failed: no ")));
            if let Some(difference) = difference(&expected, as_rule(&definition)) {
                disagreements.push(format!("ARIEL_SEED={seed}: {definition}\n{difference}"));
            }
        }
    }
    disagreements.sort_by_key(String::len);
    let shortest = disagreements[..disagreements.len().min(8)].join("\n\n");
    let count = disagreements.len();
    assert!(count == 0, "{count} of {tried} disagree. The shortest:\n{shortest}");
    if tried >= 300 {
        assert!(refused < tried / 4, "SQLite refused {refused} of {tried} triggers");
        assert!(raised > 0, "no trigger raised an error");
    }
}
