//! A stored rule may do no more than a trigger.

use ariel::Database;
use ariel::rusqlite::functions::FunctionFlags;

use crate::support::{File, database, refusal, rows};

const TABLES: &str = "create table t(v); create table log(v);";

/// Rules that call `f`, in each place that compiles differently.
const CALLERS: [&str; 6] = [
    "define rule r if f(t.v) then append log (1)",
    "define rule r on append t then append log (f(t.v))",
    "define rule r on append t then insert into log select f(x.v) from t x",
    "define rule r on append t then insert into log select sum(1) over (order by f(x.v)) from t x",
    "define rule r if t.v > 0 then maintain log (f(t.v))",
    "create view seen as select f(v) as v from t; define rule r if seen.v then append log (1)",
];

fn register(db: &Database, flags: FunctionFlags) {
    let flags = flags | FunctionFlags::SQLITE_DETERMINISTIC;
    db.create_scalar_function("f", 1, flags, |_| Ok(1)).unwrap();
}

/// A file with a rule that was defined where `f` was harmless.
fn file_with(rule: &str) -> File {
    let file = File::new(TABLES);
    let db = file.open();
    register(&db, FunctionFlags::SQLITE_INNOCUOUS);
    db.execute_batch(rule).unwrap();
    file
}

#[test]
fn no_rule_calls_a_direct_only_function() {
    for rule in CALLERS {
        let db = database(TABLES);
        register(&db, FunctionFlags::SQLITE_DIRECTONLY);
        refusal(&db, rule, &["unsafe use of f()"]);
        assert_eq!(rows(&db, "retrieve (f(1))"), ["1"]);

        // The rule comes with the file, and the function is registered after it has been loaded.
        let file = file_with(rule);
        let db = file.open();
        db.execute_batch("create table other(v)").unwrap();
        register(&db, FunctionFlags::SQLITE_DIRECTONLY);
        refusal(&db, "insert into t values (1)", &["unsafe use of f()"]);
        assert_eq!(rows(&db, "select count(*) from t"), ["0"]);
    }
}

#[test]
fn an_untrusted_rule_calls_only_innocuous_functions() {
    for rule in CALLERS {
        let file = file_with(rule);
        let db = file.open();
        db.execute_batch("pragma trusted_schema = off").unwrap();
        register(&db, FunctionFlags::empty());
        refusal(&db, "insert into t values (1)", &["unsafe use of f()"]);
        register(&db, FunctionFlags::SQLITE_INNOCUOUS);
        db.execute_batch("insert into t values (1)").unwrap();
        assert_eq!(rows(&db, "select v from log"), ["1"], "{rule}");
    }
}

#[test]
fn a_rule_reads_the_virtual_tables_that_a_trigger_may() {
    let reading = |table| {
        format!("define rule r on append t then insert into log select t.v from {table} limit 1")
    };
    refusal(&database(TABLES), &reading("dbstat"), &["unsafe use of virtual table"]);

    let file = file_with(&reading("pragma_database_list"));
    file.open().execute_batch("insert into t values (1)").unwrap();
    let untrusted = "pragma trusted_schema = off; insert into t values (2)";
    refusal(&file.open(), untrusted, &["unsafe use of virtual table"]);

    let file = file_with(&reading("json_each('[1]')"));
    file.open().execute_batch(untrusted).unwrap();
    assert_eq!(rows(&file.open(), "select v from log"), ["2"]);
}

#[test]
fn an_untrusted_rule_keeps_to_its_own_file() {
    let others = [
        "set attached on; attach ':memory:' as mine; create table mine.secret(v);",
        "create temp table secret(v);",
    ];
    for other in others {
        for action in ["delete from secret", "insert into log select v from secret"] {
            let file = file_with(&format!("{other} define rule r on append t then {action}"));
            let db = file.open();
            db.execute_batch(&format!(
                "pragma trusted_schema = off; {other} insert into secret values (7)"
            ))
            .unwrap();
            refusal(&db, "insert into t values (1)", &["secret", "trusted_schema is off"]);
            assert_eq!(rows(&db, "select v from secret union all select v from log"), ["7"]);
        }
    }
}
