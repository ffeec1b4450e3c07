//! Breaks the routing on purpose: nothing that rules have not judged may commit.

use rusqlite::Connection;

use super::{Session, Sharing};
use crate::error::Result;
use crate::sqlite::{Opener, Prepared};

const RULES: [&str; 6] = [
    "create table t(v)",
    "create table late(v)",
    "create table other(v)",
    "define rule positive if t.v < 0 then abort",
    "define rule eventually deferred if late.v < 0 then abort",
    "create temp table aside(v)",
];

struct Misrouted(Session);

impl Misrouted {
    fn new() -> Self {
        let session = Self(
            Session::new(Connection::open_in_memory().unwrap(), Opener::Ariel, Sharing::Private)
                .unwrap(),
        );
        for sql in RULES {
            session.run(sql).unwrap();
        }
        session
    }

    fn run(&self, sql: &str) -> Result<u64> {
        self.run_as(sql, sql)
    }

    /// Routes a statement as `claimed`, and runs `actual` in its place, prepared only then.
    fn run_as(&self, claimed: &str, actual: &str) -> Result<u64> {
        let (analysis, mut parts) = self.0.analyse(claimed, |_| Ok(Late(&self.0, actual)))?;
        self.0.reanalyse(&analysis)?;
        self.0.run(&analysis, &mut parts, None)
    }

    fn count(&self, table: &str) -> i64 {
        let select = format!("select count(*) from {table}");
        self.0.sqlite().connection().query_row(&select, [], |row| row.get(0)).unwrap()
    }
}

struct Late<'a>(&'a Session, &'a str);

impl super::Step for Late<'_> {
    fn is_read_only(&self) -> bool {
        false
    }

    fn run(&mut self, rows: Option<&mut Vec<crate::value::Row>>) -> Result<()> {
        Prepared::new(self.0.sqlite().connection(), self.1)?.run(rows)
    }
}

#[test]
fn a_watched_write_that_is_routed_as_another_is_rolled_back() {
    for claimed in [
        "insert into other values (1)",
        "delete from other where v",
        "pragma user_version = 1",
        "insert into aside values (1)",
    ] {
        for in_transaction in [false, true] {
            let session = Misrouted::new();
            if in_transaction {
                session.run("begin").unwrap();
            }
            let outcome = session
                .run_as(claimed, "insert into t values (-1)")
                .and_then(|_| session.run("commit"));
            let error = outcome.unwrap_err().to_string();
            assert_eq!(
                error, "a write to t went past its rules, so the transaction is rolled back",
                "{claimed}"
            );
            assert_eq!(session.count("t"), 0);
            session.run("insert into t values (1)").unwrap();
            assert_eq!(session.count("t"), 1);
        }
    }
}

#[test]
fn a_write_that_never_meets_the_session_cannot_commit() {
    for script in ["insert into t values (1)", "begin; insert into t values (1); commit"] {
        let session = Misrouted::new();
        assert!(session.0.sqlite().connection().execute_batch(script).is_err());
        assert_eq!(session.count("t"), 0);
    }
}

#[test]
fn a_commit_that_is_routed_as_something_else_is_refused_while_rules_have_work() {
    for pending in ["insert into late values (-1)", "drop table t"] {
        let session = Misrouted::new();
        session.run("begin").unwrap();
        session.run("insert into other values (1)").unwrap();
        session.run(pending).unwrap();
        assert!(session.run_as("pragma user_version = 1", "commit").is_err());
        assert_eq!([session.count("other"), session.count("late"), session.count("t")], [0; 3]);
        assert_eq!(session.run("insert into t values (-1)").unwrap_err().rule(), Some("positive"));
    }
}

#[test]
fn views_of_an_earlier_format_are_declared_again() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("old.db");
    let script = "create table sale(shop text collate nocase, amount decimal(10, 2));
        create table log(what);
        create materialized view best as select 1 as shop, 2 as total;
        create materialized view takings as select shop, sum(amount) as total from sale group by shop;
        create or replace materialized view best as select * from takings;
        create materialized view shops as select shop from sale;
        insert into sale values ('gone', 1), ('North', 500), ('north', 1), ('south', 5);
        delete from sale where shop = 'gone';
        create rule heard after insert or update or delete on takings begin insert into log values ('rule'); end;
        create trigger felt after insert on takings begin insert into log values ('trigger'); end;";
    crate::Database::open(&path).unwrap().execute_batch(script).unwrap();
    let plain = Connection::open(&path).unwrap();
    let age = "pragma writable_schema = on;
        update sqlite_schema set sql = replace(replace(sql, ' COLLATE \"nocase\"', ''), 'DECIMAL', 'DECIMAL BLOB')
        where name in ('best', 'takings', 'shops');
        pragma writable_schema = reset; reindex;
        create unique index one_spelling on shops(shop desc);
        create unique index one_shop on takings(shop);
        create table note(shop references takings(shop) on delete cascade);
        insert into note values ('south');";
    plain.execute_batch(age).unwrap();
    let text = |select: &str| -> String { plain.query_row(select, [], |row| row.get(0)).unwrap() };
    let rows = "select group_concat(rowid || shop || total) from takings";
    let rich = "select count(*) || '' from best where total > '100.00' and shop = 'NORTH'";
    let before = text(rows);
    assert_eq!(text(rich), "0");

    let connection = Connection::open(&path).unwrap();
    connection.execute_batch("pragma foreign_keys = on").unwrap();
    let session = Session::new(connection, Opener::Ariel, Sharing::Private).unwrap();
    let txn = session.begin(super::txn::Intent::Write).unwrap();
    session.install_all().unwrap();
    session.rules.redeclare_view_tables().unwrap();
    txn.commit().unwrap();

    assert_eq!(text(rows), before);
    assert_eq!(text(rich), "1");
    assert_eq!(text("pragma integrity_check"), "ok");
    assert_eq!(text("select (select count(*) from log) || count(*) from note"), "01");
    let indexes = "select group_concat(coll) from sqlite_schema s, pragma_index_xinfo(s.name) where s.name like 'one%' and key";
    assert_eq!(text(indexes), "nocase,binary");
    let write = "insert into sale values ('west', 2)";
    crate::Database::open(&path).unwrap().execute_batch(write).unwrap();
    assert_eq!(text("select group_concat(what) from log"), "trigger,rule");
    assert_eq!(text("select shop from best where total = '2'"), "west");
}
