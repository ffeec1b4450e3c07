//! What other programs can do to a file under the default guard, and what Ariel makes of it.

use crate::support::{File, numbers, refusal, rows};

const STOCK: &str = "create table stock(item text, qty int, spare int); create table free(v);
    insert into stock values ('bolt', 5, -1);
    create assertion in_stock check (not exists (select * from stock where qty < 0))";

#[test]
fn they_are_refused_by_default_and_told_what_to_do() {
    let file = File::new(&format!("{STOCK}; create table ping(at); define event ping time at"));
    let plain = file.plain();
    for write in ["update stock set qty = -1", "delete from stock", "insert into ping values (1)"] {
        let error = plain.execute_batch(write).unwrap_err().to_string();
        assert!(error.contains("guarded by Ariel") && error.contains("guard follow"), "{error}");
    }
    let allowed = "select * from stock; insert into free values (1); vacuum;
        alter table stock drop column spare; create index by_item on stock(item)";
    plain.execute_batch(allowed).unwrap();
    refusal(&file.open(), "update stock set qty = -1", &["in_stock", "aborted"]);
}

#[test]
fn a_file_that_has_lost_our_tables_takes_no_write_until_it_is_told_to() {
    for (guard, lost, rules_left) in
        [("on", "%", 0), ("off", "%", 0), ("on", "waiting", 1), ("on", "state", 1)]
    {
        let file = File::new(&format!("{STOCK}; guard {guard}"));
        let open_before = file.open();
        open_before.execute_batch("update stock set qty = 4").unwrap();
        let tables = format!(
            "select name from sqlite_schema where type = 'table' and name like 'ariel!_{lost}' escape '!'"
        );
        for table in rows(&open_before, &tables) {
            file.plain().execute_batch(&format!("drop table {table}")).unwrap();
        }
        for db in [&open_before, &file.open()] {
            refusal(db, "update stock set qty = -1", &["has lost ariel_", "schema tool"]);
            refusal(db, "create assertion other check (1)", &["has lost ariel_"]);
            assert_eq!(rows(db, "select qty from stock"), ["4"]);
        }
        let db = file.open();
        db.execute_batch("guard on; update stock set qty = 3").unwrap();
        assert_eq!(db.rules().unwrap().len(), rules_left);
        assert_eq!(file.plain().execute_batch("delete from stock").is_err(), rules_left > 0);
    }
}

#[test]
fn no_change_of_theirs_to_the_schema_lets_a_write_of_ours_go_unjudged() {
    let rebuild = "create table n(item text, count int, spare int, qty int); insert into n select *, null from stock;
        drop table stock; alter table n rename to stock";
    let swap = "alter table stock rename qty to x; alter table stock rename spare to qty; alter table stock rename x to spare";
    let changes = [
        ("alter table stock rename to store", "update store set qty = -1"),
        (
            "alter table stock rename to store; create table stock(qty int)",
            "update store set qty = -1",
        ),
        (
            "alter table stock rename qty to count; alter table stock add qty int",
            "update stock set count = -1",
        ),
        (swap, "update stock set spare = -1"),
        (rebuild, "update stock set count = -1"),
        ("drop view short", "update stock set qty = -1"),
        ("alter table hold add column qty int", "insert into hold(item) values ('bolt')"),
    ];
    for guard in ["on", "off", "follow"] {
        for (change, write) in changes {
            let rule = match change {
                "drop view short" => "select * from short",
                _ if change.contains("hold") => {
                    "select * from stock where exists (select 1 from hold where qty = 5)"
                }
                _ => "select * from stock where qty < 0",
            };
            let file = File::new(&format!(
                "create table stock(item text, qty int, spare int); create table hold(item); create table free(v);
                insert into stock values ('bolt', 5, 1); guard {guard};
                create view short as select * from stock where qty < 0;
                create assertion sane check (not exists ({rule}))"
            ));
            let open_before = file.open();
            open_before.execute_batch("insert into free values (1)").unwrap();
            file.plain()
                .execute_batch(&format!("pragma legacy_alter_table = on; {change}"))
                .unwrap();
            for db in [open_before, file.open(), file.open()] {
                refusal(&db, write, &["rule sane"]);
                db.execute_batch(
                    "insert into free values (2); vacuum; create table if not exists more(v)",
                )
                .unwrap();
            }
            file.open().execute_batch(&format!("drop assertion sane; {write}")).unwrap();
        }
    }
}

#[test]
fn a_rule_that_they_have_broken_by_a_rename_is_mended_by_renaming_back() {
    let file = File::new(STOCK);
    file.plain().execute_batch("alter table stock rename qty to count").unwrap();
    let db = file.open();
    db.execute_batch("insert into free values (1)").unwrap();
    refusal(&db, "update stock set count = 1", &["in_stock", "no such column: qty"]);
    file.plain().execute_batch("alter table stock rename count to qty").unwrap();
    db.execute_batch("update stock set qty = 1").unwrap();
    refusal(&db, "update stock set qty = -1", &["in_stock", "aborted"]);
}

#[test]
fn an_equal_schema_version_does_not_pass_for_the_same_schema() {
    let file = File::new(
        "create table t(v); create table free(v); create materialized view total as select sum(v) n from t",
    );
    let version = &rows(&file.open(), "pragma schema_version")[0];
    let rebuild = format!(
        "drop table t; create table t(v); insert into t values (7); pragma schema_version = {version}"
    );
    file.plain().execute_batch(&rebuild).unwrap();
    let db = file.open();
    db.execute_batch("insert into free values (1)").unwrap();
    assert_eq!(file.plain().query_row("select n from total", [], |row| row.get(0)), Ok(7));
    assert!(file.plain().execute_batch("delete from t").is_err());
}

#[test]
fn our_index_goes_with_the_rule_that_wanted_it() {
    let file = File::new(&format!(
        "create table shop(id integer primary key); create table sale(shop int, amount int);
        insert into sale {} select i, 1 from n;
        create assertion positive check (not exists (select * from sale where amount < 0));
        define rule late on append shop if sale.shop = shop.id then abort;
        insert into shop values (0)",
        numbers(5_000)
    ));
    let ours = "select count(*) from sqlite_schema where name glob 'ariel_index_*'";
    let db = file.open();
    assert_eq!(rows(&db, ours), ["1"]);
    db.execute_batch("drop rule late").unwrap();
    assert_eq!(rows(&db, ours), ["0"]);
    file.plain().execute_batch("alter table sale drop column shop").unwrap();
}
