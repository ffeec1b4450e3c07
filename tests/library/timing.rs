//! `create rule` warns of a text whose result depends on running between a statement's rows. Each text
//! runs as a trigger and as a rule, and must be warned of just when their results differ.

use ariel::Warning;

use crate::support::{database, rows};

const TABLES: &str = "
    create table t(id integer primary key autoincrement, up int, grp int, n int, made int);
    insert into t(id, up, grp, n) values (1, null, 1, 1), (2, 1, 1, 2), (3, 2, 1, 3), (4, 3, 2, 4), (5, 1, 2, 5);
    create table g(id integer primary key, n int default 0);
    insert into g values (1, 3), (2, 2), (3, 0);
    create table log(x);
    create view everything as select * from t;";

/// Statements of several rows each.
const WRITES: [&str; 6] = [
    "insert into t(up, grp, n) values (1, 3, 7), (6, 3, -9), (1, 3, 8)",
    "insert into t(up, grp, n) values (1, 3, -1), (1, 3, 20)",
    "update t set n = n + 10 where id in (1, 2, 4)",
    "update t set grp = 3 - grp where id in (3, 4, 5)",
    "delete from t where id in (2, 3)",
    "delete from t where id in (4, 5)",
];

const ALIKE: [&str; 26] = [
    "insert on t begin update t set made = new.n + coalesce((select made from t where id < new.id order by id desc limit 1), 0) where id = new.id; end",
    "insert on t begin update t set made = 1 + coalesce((select made from t where id = new.up), 0) where id = new.id; end",
    "insert on t begin insert into log values (last_insert_rowid()); end",
    "update on t begin insert into log values (old.n || '>' || new.n); end",
    "insert on t begin insert into log select n from t where id = new.id; end",
    "insert on t begin insert into log select e.n from everything e where new.id = e.id; end",
    "insert on t begin insert into log values (new.n); update g set n = last_insert_rowid(); end",
    "insert on t begin update g set n = n + 1 where id = new.grp; end",
    "delete on t begin insert into g values (old.grp, -1) on conflict do update set n = n - 1; end",
    "update of n on t begin update t set made = old.n + 1 where rowid = new.rowid and made is null; end",
    "update of n on t begin update t set made = 7 where grp = new.grp; end",
    "insert on t begin update t set made = new.n where grp = new.grp; end",
    "insert on t begin update t set n = n + 1 where id = new.up; end",
    "delete on t begin update t set made = 1 where up = old.id; end",
    "insert on t begin update t set made = (select coalesce(max(made), 0) + 1 from t where grp = new.grp) where id = new.id; end",
    "insert on t begin update g set n = (select count(*) from t where grp = new.grp) where id = new.grp; end",
    "update on t begin update g set n = (select total(t.n) from t where t.grp = g.id) where id in (old.grp, new.grp); end",
    "delete on t begin update g set n = (select max(n) from t); end",
    "insert on t begin insert or replace into g select grp, sum(n) from t where grp = new.grp; end",
    "insert on t begin delete from g where id = new.grp; insert into g select grp, sum(n) from t where grp = new.grp; end",
    "delete on t begin delete from g where id = old.grp and not exists (select * from t where grp = old.grp); end",
    "delete on t when (select count(*) from t where grp = old.grp) = 0 begin delete from g where id = old.grp; end",
    "insert on t when (select count(*) from t where grp = new.grp) > 2 begin select raise(abort, 'full'); end",
    "insert on t begin select raise(abort, 'twice') from t where abs(n) = abs(new.n) and id != new.id; end",
    "insert on t begin select case when exists (select 1 from t where up < new.n and n > new.up and id <> new.id) then raise(abort, 'overlap') end; end",
    "delete on t begin insert into log select seq from sqlite_sequence; end",
];

const UNLIKE: [&str; 23] = [
    "insert on t begin update g set n = (select count(*) from t) where n = 0; end",
    "insert on t begin update t set made = new.n + coalesce((select made from t where id != new.id order by id desc limit 1), 0) where id = new.id; end",
    "insert on t begin update t set made = 1 where id = new.id + 1; end",
    "delete on t begin update t set n = n - 1 where n > old.n; end",
    "delete on t begin update t set up = old.up where up = old.id; end",
    "delete on t begin update t set n = n + old.n where id = old.up; insert into log values (old.n); update t set n = 0 where up = old.id; end",
    "insert on t begin update t set made = 0 where grp = new.grp and id != new.id; end",
    "insert on t begin update t set n = n + 1 where grp = new.grp; end",
    "insert on t begin delete from t where grp = new.grp and id != new.id; end",
    "insert on t when new.grp = 3 begin insert into t(grp) values (0); end",
    "insert on t when new.id <= (select seq from sqlite_sequence) begin select raise(abort, 'used'); end",
    "insert on t begin insert into log values (changes()); end",
    "insert on t when exists (select * from t where id = new.id + 1) begin update g set n = 9; end",
    "insert on t begin insert into log select count(*) from t; end",
    "insert on t begin insert into log select count(*) from (select * from everything); end",
    "insert on t begin update t set made = (select count(*) from t where grp = new.grp) where id = new.id; end",
    "insert on t begin insert or replace into g values (new.id, (select sum(n) from t)); end",
    "insert on t begin update g set n = n + (select count(*) from t); end",
    "insert on t begin update g set n = (select count(*) from t); insert into log select n from g; end",
    "insert on t when (select count(*) from t where grp = new.grp) = 1 begin update g set n = 9 where id = new.grp; end",
    "insert on t when new.n < (select max(n) from t where grp = new.grp) begin select raise(abort, 'late'); end",
    "insert on t when (select sum(n) from t where grp = new.grp) < 0 begin select raise(abort, 'short'); end",
    "delete on t begin insert into log select n from t where up = old.id; end",
];

/// Whether the text is warned of, and what each write leaves.
fn outcome(form: &str, text: &str) -> (bool, Vec<String>) {
    let db = database(&format!("{TABLES} create {form} x after {text}"));
    let is_warned = db.take_warnings().iter().any(Warning::is_about_timing);
    let mut results = Vec::new();
    for write in WRITES {
        db.execute_batch("begin").unwrap();
        results.push(db.execute_batch(write).is_ok().to_string());
        for table in ["t", "g", "log"] {
            results.extend(rows(&db, &format!("select * from {table}")));
        }
        db.execute_batch("rollback").unwrap();
    }
    (is_warned, results)
}

#[test]
fn a_text_is_warned_of_just_when_it_differs_from_the_trigger() {
    let mut faults = Vec::new();
    for (texts, should_differ) in [(ALIKE.as_slice(), false), (&UNLIKE, true)] {
        for text in texts {
            let (is_warned, results) = outcome("rule", text);
            let differs = results != outcome("trigger", text).1;
            if [differs, is_warned] != [should_differ; 2] {
                faults.push(format!("differs: {differs}, warned: {is_warned}: {text}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_text_that_no_trigger_could_have_may_read_its_table() {
    for text in [
        "after insert on t when (select sum(n) from t) < 0 begin abort 'short'; end",
        "after insert or delete on t begin insert into log select count(*) from t; end",
        "deferred after insert on t begin insert into log select count(*) from t; end",
        "after update on t when new.n != old.n or (new.n is null) != (old.n is null) begin select 1; end",
    ] {
        let db = database(&format!("{TABLES} create rule x {text}"));
        assert_eq!(db.take_warnings(), [], "{text}");
    }
}
