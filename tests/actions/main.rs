//! Runs random SQL on changed rows, as a rule's action and as a trigger. They must agree.
//!
//! `ARIEL_PROGRAMS` and `ARIEL_SEED` choose the seeds.

mod body;
mod row_rules;
#[path = "../support/seeds.rs"]
mod seeds;

use ariel::Database;
use ariel::rusqlite::Connection;
use body::{Body, SCHEMA, Spelling};

const WRITES: [&str; 3] = [
    "update t set a = 2, b = 1, s = 'B', j = '{\"k\":[2]}'",
    "update t set a = null, s = 'A'",
    "update t set a = 0, b = 3, s = 'b', j = null",
];

/// Every row of the tables that a body may write.
const CONTENTS: &str = "select group_concat(line, char(10) order by line) from (
    select format('log %s %s', quote(x), quote(y)) as line from log
    union all select format('u %d %s %s %s', id, quote(a), quote(c), quote(s)) from u
    union all select format('w %d %s %s %s', id, quote(b), quote(c), quote(s)) from w
    union all select format('words %d %s', rowid, quote(s)) from words)";

/// The tables after each write, or the first error.
type Outcome = Result<Vec<String>, String>;

fn as_trigger(body: &Body) -> Outcome {
    let body = body.spelled(&Spelling { new: "new.", old: "old." });
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(SCHEMA).unwrap();
    let run = || -> ariel::rusqlite::Result<_> {
        db.execute_batch(&format!("create trigger r after update on t begin {body} end"))?;
        let after = |write| {
            db.execute_batch(write).and_then(|()| db.query_row(CONTENTS, [], |row| row.get(0)))
        };
        WRITES.into_iter().map(after).collect()
    };
    run().map_err(|error| error.to_string())
}

fn rule(body: &Body) -> String {
    let body = body.spelled(&Spelling { new: "cur.", old: "previous cur." });
    format!("define rule r on replace t as cur then do {body} end")
}

fn as_rule(definition: &str) -> Outcome {
    let db = Database::open_in_memory().unwrap();
    db.execute_batch(SCHEMA).unwrap();
    let run = || -> ariel::Result<_> {
        db.execute_batch(definition)?;
        let after = |write| {
            db.execute_batch(write).and_then(|()| db.query_row(CONTENTS, [], |row| row.get(0)))
        };
        WRITES.into_iter().map(after).collect()
    };
    run().map_err(|error| error.to_string())
}

/// The lines that only one side has, after the first write that they disagree on.
fn difference(expected: &[String], found: &Outcome) -> String {
    let found = match found {
        Ok(found) => found,
        Err(error) => return format!("the rule failed: {error}"),
    };
    let write = (0..WRITES.len()).find(|write| expected[*write] != found[*write]).unwrap();
    let only = |a: &str, b: &str| -> Vec<String> {
        a.lines().filter(|line| !b.lines().any(|other| other == *line)).map(String::from).collect()
    };
    format!(
        "after {}\ntrigger: {:?}\nrule: {:?}",
        WRITES[write],
        only(&expected[write], &found[write]),
        only(&found[write], &expected[write])
    )
}

#[test]
fn an_action_does_what_the_same_trigger_does() {
    let seeds = seeds::chosen(400);
    let count = seeds.end - seeds.start;
    let mut refused = 0;
    let mut disagreements = Vec::new();
    for seed in seeds {
        let body = Body::random(&mut fastrand::Rng::with_seed(seed));
        // Clashing aliases make some bodies invalid. A rule, with more names in scope, may take them.
        let Ok(expected) = as_trigger(&body) else {
            refused += 1;
            continue;
        };
        let definition = rule(&body);
        let found = as_rule(&definition);
        if found.as_ref() != Ok(&expected) {
            disagreements.push(format!(
                "ARIEL_SEED={seed}: {definition}\n{}",
                difference(&expected, &found)
            ));
        }
    }
    disagreements.sort_by_key(String::len);
    let shortest = disagreements[..disagreements.len().min(8)].join("\n\n");
    assert!(
        disagreements.is_empty(),
        "{} disagree. The shortest:\n{shortest}",
        disagreements.len()
    );
    assert!(count < 100 || refused < count / 5, "SQLite refused {refused} of {count} bodies");
}
