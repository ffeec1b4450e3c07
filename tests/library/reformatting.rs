//! Loading a rules file again, laid out anew, fires nothing.

use ariel::Database;

use crate::support::{database, rows};

const TABLES: &str = "create table invoice(id integer primary key, state text, \"true\" int);
    create table outbox(invoice, note);
    insert into invoice values (1, 'open', 1), (2, 'open', 1);";
const RULE: &str = "define rule remind if invoice.state != 'paid' and invoice.id in (select id from invoice where true)
    then insert into outbox values (invoice.id, \"Dear\");";

fn stored(db: &Database) -> String {
    rows(db, "select definition from ariel_rule").concat()
}

/// Whether loading `RULE` with one piece replaced fires it again.
fn fires_again(old: &str, new: &str) -> bool {
    let db = database(TABLES);
    db.load_rules(RULE).unwrap();
    assert!(RULE.contains(old));
    db.load_rules(&RULE.replace(old, new)).unwrap();
    assert!(stored(&db).contains(new), "{new}");
    rows(&db, "select count(*) from outbox") != ["2"]
}

#[test]
fn layout_changes_no_rule() {
    for (old, new) in [
        (" and ", "\n\t-- why\n AND/* so */ "),
        ("invoice.state", "INVOICE . State"),
        ("invoice.state", "\"invoice\".[state]"),
        ("outbox", "\"Outbox\""),
        ("select id", "SELECT `id`"),
        ("!=", "<>"),
        ("\"Dear\"", "'Dear'"),
    ] {
        assert!(!fires_again(old, new), "{new}");
    }
}

#[test]
fn anything_else_does() {
    for (old, new) in [
        ("'paid'", "'Paid'"),
        ("'paid'", "'paid '"),
        ("\"Dear\"", "\"dear\""),
        ("(invoice.id,", "(invoice.id + 0,"),
        ("where true", "where `true`"),
    ] {
        assert!(fires_again(old, new), "{new}");
    }
}

#[test]
fn double_quotes_that_name_no_column_hold_text() {
    let db = database(TABLES);
    let view = |word| {
        format!(
            "create materialized view v as select \"{word}\" as w from invoice where \"id\" = 1"
        )
    };
    for word in ["Dear", "dear"] {
        db.load_rules(&view(word)).unwrap();
        assert_eq!(rows(&db, "select w from v"), [word]);
    }
}

#[test]
fn the_bounds_of_a_delay_may_be_laid_out_anew() {
    let db = database(
        "create table e(at); define event e time at; create table log(x); insert into e values (clock())",
    );
    for bounds in ["[0, 5 seconds]", "[ 0,5 SECONDS ]"] {
        let rule = format!("define rule r if b after{bounds} a from e a, e b then append log (1)");
        db.load_rules(&rule).unwrap();
        assert_eq!(rows(&db, "select count(*) from log"), ["1"]);
    }
}

#[test]
fn a_view_keeps_its_table_and_the_names_of_its_columns() {
    let db = database(TABLES);
    let view = "create materialized view v as select state, count(*) from invoice group by state";
    db.load_rules(view).unwrap();
    db.execute_batch("create trigger kept after insert on v begin select 1; end").unwrap();
    db.load_rules(&view.replace("count(*)", "COUNT( * )")).unwrap();
    assert_eq!(stored(&db), view);
    assert_eq!(rows(&db, "select name from pragma_table_info('v')"), ["state", "count(*)"]);
    assert_eq!(rows(&db, "select type from sqlite_schema where name = 'kept'"), ["trigger"]);
}

#[test]
fn a_failed_load_keeps_the_former_text() {
    let db = database(TABLES);
    db.load_rules(RULE).unwrap();
    let former = stored(&db);
    let reformatted = RULE.replace(" and ", " AND ");
    db.load_rules(&format!("{reformatted} nonsense")).unwrap_err();
    assert_eq!(stored(&db), former);
    db.load_rules(&reformatted).unwrap();
    assert!(stored(&db).contains(" AND "));
    assert_eq!(rows(&db, "select count(*) from outbox"), ["2"]);
}
