//! The application's aggregates, window functions and collations in conditions.

use ariel::rusqlite::functions::{Aggregate, Context, FunctionFlags, WindowAggregate};
use ariel::{Database, rusqlite};

use crate::support::{File, output, refusal, rows};

/// The digits of its arguments, in the order in which they came.
struct Digits;

impl Aggregate<String, String> for Digits {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<String> {
        Ok(String::new())
    }

    fn step(&self, call: &mut Context<'_>, digits: &mut String) -> rusqlite::Result<()> {
        *digits += &call.get::<u8>(0)?.to_string();
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, digits: Option<String>) -> rusqlite::Result<String> {
        Ok(digits.unwrap_or_default())
    }
}

impl WindowAggregate<String, String> for Digits {
    fn value(&self, digits: Option<&mut String>) -> rusqlite::Result<String> {
        Ok(digits.cloned().unwrap_or_default())
    }

    fn inverse(&self, _: &mut Context<'_>, digits: &mut String) -> rusqlite::Result<()> {
        digits.remove(0);
        Ok(())
    }
}

fn with_digits(file: &File, flags: FunctionFlags) -> Database {
    let db = file.open();
    db.create_window_function("digits", 1, FunctionFlags::SQLITE_UTF8 | flags, Digits).unwrap();
    db
}

#[test]
fn an_applications_aggregate_is_kept_up_to_date() {
    let file = File::new("create table t(id integer primary key, k int, v int)");
    let db = with_digits(&file, FunctionFlags::empty());
    db.execute_batch(
        "create materialized view grouped as
         select k, digits(distinct v order by v desc) filter (where v < 9) d from t group by k;
         create materialized view sliding as select id, digits(v) over (order by id rows 1 preceding) d from t;
         insert into t(k, v) values (1, 2), (1, 9), (1, 5), (1, 2), (2, 7)",
    )
    .unwrap();
    assert!(db.take_warnings().iter().all(|warning| !warning.to_string().contains("again")));

    refusal(&file.open(), "delete from t where id = 3", &["no such function: digits"]);
    with_digits(&file, FunctionFlags::empty())
        .execute_batch("update t set v = 1 where id = 3")
        .unwrap();
    assert_eq!(rows(&db, "select * from grouped order by k"), ["1 21", "2 7"]);
    assert_eq!(rows(&db, "select d from sliding order by id"), ["2", "29", "91", "12", "27"]);
}

#[test]
fn no_construct_may_call_what_a_trigger_may_not() {
    let file = File::new("create table t(v int); create view hidden as select digits(v) v from t");
    let queries = [
        "select digits(v) from t",
        "select digits(v) over (order by v) from t",
        "select digits(v) from t limit (select 1)",
        "select v from t limit (select count(*) from hidden)",
    ];
    for (flags, setting) in
        [(FunctionFlags::SQLITE_DIRECTONLY, "on"), (FunctionFlags::empty(), "off")]
    {
        let db = with_digits(&file, flags);
        db.execute_batch(&format!("pragma trusted_schema = {setting}")).unwrap();
        for query in queries {
            refusal(
                &db,
                &format!("define rule r if new(q) from q in ({query}) then halt"),
                &["unsafe use of digits()"],
            );
        }
    }
}

#[test]
fn grouping_under_an_applications_collation_is_left_to_sqlite() {
    let db = Database::open_in_memory().unwrap();
    db.create_collation("by_length", |a, b| a.len().cmp(&b.len())).unwrap();
    let said = output(
        &db,
        "create table t(word text collate by_length);
         create materialized view m as select count(*) n from t group by word;
         insert into t values ('a'), ('b'), ('cc'), ('d');
         delete from t where word = 'xx';
         select * from m",
    );
    assert!(
        said[0].contains("grouping under the application's collation has no incremental form"),
        "{said:?}"
    );
    assert_eq!(said[1..], ["3"]);
}
