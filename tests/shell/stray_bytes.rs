//! Schemas that are not UTF-8, as sqlite3 makes them from a Latin-1 script.

use ariel::rusqlite::Connection;

use crate::sandbox::Sandbox;

/// Each `ö` stands for its one byte in Latin-1.
const SCHEMA: &str = r#"
    create table "tö"(id integer primary key autoincrement, "grösse" unique, twice as (id * 2));
    create table u(v default 'ö' /* grösse */, "öl" check ("öl" != 'x'));
    create table w(v);
    create index "iö" on w(v) where v = 'ö';
    create view "vö" as select "grösse" from "tö";
    create view plain(n, total) as select count(*), sum("grösse") from "vö";
    create trigger note after insert on w begin insert into "tö"("grösse") values (100); end;"#;

/// A sandbox with `old.db`, which has [`SCHEMA`] and a few rows.
fn latin1_database() -> Sandbox {
    let sandbox = Sandbox::new();
    let connection = Connection::open(sandbox.path("old.db")).unwrap();
    connection.execute_batch(SCHEMA).unwrap();
    let mend = |column: &str| format!("{column} = replace({column}, 'ö', cast(x'f6' as text))");
    let script = format!(
        r#"insert into "tö"("grösse") values (5), (6); insert into u values (1, 2);
        update sqlite_sequence set {name};
        pragma writable_schema = on; update sqlite_schema set {name}, {}, {};
        pragma writable_schema = reset;
        insert into w values (cast(x'f6' as text));"#,
        mend("tbl_name"),
        mend("sql"),
        name = mend("name"),
    );
    connection.execute_batch(&script).unwrap();
    sandbox
}

/// What a command prints, read as Latin-1.
fn printed(sandbox: &Sandbox, command: &str) -> String {
    let output = sandbox.command(&["old.db", command]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout.into_iter().map(char::from).collect()
}

#[test]
fn listings_print_the_bytes_as_they_are() {
    let sandbox = latin1_database();
    let tables = printed(&sandbox, ".tables");
    assert_eq!(tables.split_whitespace().collect::<Vec<_>>(), ["plain", "tö", "u", "vö", "w"]);
    assert_eq!(printed(&sandbox, ".indexes w"), "iö\n");
    assert_eq!(
        printed(&sandbox, ".schema u"),
        "CREATE TABLE u(v default 'ö' /* grösse */, \"öl\" check (\"öl\" != 'x'));\n"
    );
}

#[test]
fn a_dump_restores_every_byte_and_row() {
    let sandbox = latin1_database();
    let dump = sandbox.run(&["-readonly", "old.db", ".dump"]).ok();
    assert_eq!(sandbox.feed(&["new.db"], &dump).ok(), "");
    let schema = "select type, hex(name), hex(tbl_name), hex(sql) from sqlite_schema order by 2";
    assert_eq!(sandbox.run(&["new.db", schema]).ok(), sandbox.run(&["old.db", schema]).ok());
    let rows = "select * from plain; select count(*) from u; select seq from sqlite_sequence;
        pragma integrity_check";
    assert_eq!(sandbox.run(&["new.db", rows]).ok(), "3|111\n1\n3\nok\n");
    let in_utf16 = sandbox.feed(&[], format!("pragma encoding = 'utf-16le';\n{dump}{rows}"));
    assert_eq!(in_utf16.ok(), "3|111\n1\n3\nok\n");
}

#[test]
fn a_dump_leaves_nothing_behind() {
    let input =
        ".once dump.sql\n.dump\nselect count(*) from temp.sqlite_schema; pragma writable_schema";
    assert_eq!(latin1_database().feed(&["old.db"], input).ok(), "0\n0\n");
}

#[test]
fn an_import_fills_a_column_that_it_cannot_name() {
    let sandbox = latin1_database();
    sandbox.write("all.csv", "öl,v\na,b\n");
    let rows = "with r(a, b) as (select * from u) select * from r";
    assert_eq!(sandbox.run(&["old.db", ".import all.csv u", rows]).ok(), "1|2\nb|a\n");
    sandbox.write("one.csv", "öl\na\n");
    sandbox.run(&["old.db", ".import one.csv u"]).failed("öl is not UTF-8");
}
