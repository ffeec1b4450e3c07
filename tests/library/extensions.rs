//! Aggregate and window functions, pragmas and loadable extensions, as rusqlite has them.

use ariel::rusqlite;
use ariel::rusqlite::functions::{Aggregate, Context, FunctionFlags, WindowAggregate};

use crate::support::{database, output};

struct SumOfSquares;

impl Aggregate<i64, i64> for SumOfSquares {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<i64> {
        Ok(0)
    }

    fn step(&self, call: &mut Context<'_>, sum: &mut i64) -> rusqlite::Result<()> {
        *sum += call.get::<i64>(0)?.pow(2);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, sum: Option<i64>) -> rusqlite::Result<i64> {
        Ok(sum.unwrap_or(0))
    }
}

impl WindowAggregate<i64, i64> for SumOfSquares {
    fn value(&self, sum: Option<&mut i64>) -> rusqlite::Result<i64> {
        Ok(sum.map_or(0, |sum| *sum))
    }

    fn inverse(&self, call: &mut Context<'_>, sum: &mut i64) -> rusqlite::Result<()> {
        *sum -= call.get::<i64>(0)?.pow(2);
        Ok(())
    }
}

#[test]
fn aggregates_and_window_functions_serve_statements_and_actions() {
    let db = database("create table t(v); create table log(v)");
    let flags = FunctionFlags::SQLITE_UTF8;
    db.create_aggregate_function("squares", 1, flags, SumOfSquares).unwrap();
    db.create_window_function("moving", 1, flags, SumOfSquares).unwrap();
    let script = "define rule r on append t then insert into log select squares(v) from t;
                  insert into t values (1), (2), (3);
                  select * from log;
                  select moving(v) over (order by v rows 1 preceding) from t";
    assert_eq!(output(&db, script), ["14", "1", "5", "13"]);

    db.remove_function("squares", 1).unwrap();
    let error = db.execute("insert into t values (4)", []).unwrap_err();
    assert!(error.to_string().contains("no such function: squares"), "{error}");
}

#[test]
fn a_pragma_takes_its_names_and_value_as_text() {
    let db = database("create table t(v); attach ':memory:' as \"o ther\"");
    db.pragma_update(Some("o ther"), "user_version", -3).unwrap();
    db.pragma_update(None, "foreign_keys", false).unwrap();
    db.pragma_update(None, "user_version", "1'; drop table t; --").unwrap();
    let read = "pragma \"o ther\".user_version; pragma foreign_keys; select count(*) from t";
    assert_eq!(output(&db, read), ["-3", "0", "0"]);
    let mode = db.pragma_update_and_check(None, "journal_mode", "off", |row| row.get(0));
    assert_eq!(mode.ok(), Some("off".to_owned()));
    assert!(db.pragma_update(None, "user_version", None::<i64>).is_err());
}

#[test]
#[cfg(all(unix, feature = "bundled"))]
#[expect(unsafe_code, reason = "loading a library is")]
fn an_extension_serves_rules_and_cannot_write_past_them() {
    const SOURCE: &str = r#"
        #include <sqlite3ext.h>
        SQLITE_EXTENSION_INIT1
        static void run(sqlite3_context *call, int count, sqlite3_value **values) {
          const char *sql = (const char *)sqlite3_value_text(values[0]);
          sqlite3_result_int(call, sqlite3_exec(sqlite3_context_db_handle(call), sql, 0, 0, 0));
        }
        int start(sqlite3 *db, char **error, const sqlite3_api_routines *api) {
          SQLITE_EXTENSION_INIT2(api);
          return sqlite3_create_function(db, "run", 1, SQLITE_UTF8, 0, run, 0, 0);
        }"#;
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("run.c"), SOURCE).unwrap();
    let compiled = std::process::Command::new("cc")
        .args(["-shared", "-fPIC", "-I", env!("ARIEL_SQLITE_INCLUDE"), "run.c", "-o", "run.so"])
        .current_dir(&folder)
        .status();
    assert!(compiled.unwrap().success());

    let open = || ariel::Database::open(folder.path().join("t.db")).unwrap();
    open().execute_batch("create table t(v); define rule positive if t.v < 0 then abort").unwrap();
    let db = open();
    // SAFETY: it is the library above.
    let load = |name| unsafe { db.load_extension(folder.path().join(name), Some("start")) };
    assert!(load("missing.so").unwrap_err().to_string().contains("missing.so"));
    load("run.so").unwrap();

    let script = "select run('insert into t values (-1)'); select count(*) from t";
    assert_eq!(
        output(&db, script),
        [&rusqlite::ffi::SQLITE_CONSTRAINT_COMMITHOOK.to_string(), "0"]
    );
    assert!(db.execute("insert into t values (1)", []).is_err(), "the attempt is reported");
    db.execute("define rule valid if run(t.v) != 0 then abort", []).unwrap();
    assert!(db.execute("insert into t values ('select 1')", []).is_ok());
    assert!(db.execute("insert into t values ('nonsense')", []).is_err());
    assert!(db.execute("select load_extension('run.so')", []).is_err());
}
