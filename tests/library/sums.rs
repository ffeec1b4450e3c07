//! A maintained sum whose state is its own row: the pages that it writes, and that it stays right.

use ariel::Database;

use crate::support::{File, cost_of, numbers, rows};

const MAINTAINED: &str = "create table balance(account integer primary key, total int);
    define rule r if new(b) from b in (select account, sum(amount) total from posting group by account)
    then maintain balance (account = b.account, total = b.total)";
const INDEX: &str = "create index by_account on posting(account)";
const POST: &str = "insert into posting(account, amount) values (1, 2)";

/// Three accounts of 300 postings each, which add up to zero.
fn bank(rest: &str) -> File {
    File::new(&format!(
        "pragma journal_mode = wal; create table posting(id integer primary key, account int, amount int);
         insert into posting {} select i, i % 3, i % 2 * 2 - 1 from n; {rest}",
        numbers(900)
    ))
}

fn view(query: &str) -> String {
    format!("create materialized view balance as {query}")
}

/// How many pages a commit adds to the log.
#[cfg(feature = "bundled")]
fn pages(file: &File, db: &Database, write: &str) -> u64 {
    let size = || std::fs::metadata(file.path.with_extension("db-wal")).unwrap().len();
    let before = size();
    db.execute_batch(write).unwrap();
    (size() - before) / (4096 + 24)
}

#[test]
#[cfg(feature = "bundled")]
fn it_writes_the_pages_that_a_trigger_would_alone_or_in_a_pool() {
    const TRIGGERS: &str = "create table balance(total int); insert into balance values (0);
        create trigger i after insert on posting begin update balance set total = total + new.amount; end;
        create trigger d after delete on posting begin update balance set total = total - old.amount; end;
        create trigger u after update on posting begin
          update balance set total = total + new.amount - old.amount; end";
    let writes = [
        POST,
        "update posting set amount = amount + 1 where id = 1",
        "delete from posting where id = (select max(id) from posting)",
    ];
    let written = |file: &File, size: usize| -> Vec<u64> {
        let pool: Vec<_> = (0..size).map(|_| file.open()).collect();
        pool.iter().cycle().take(15).for_each(|db| db.execute_batch(POST).unwrap());
        pool.iter().cycle().zip(writes).map(|(db, write)| pages(file, db, write)).collect()
    };
    let cases = [
        (INDEX, MAINTAINED.to_owned()),
        (INDEX, view("select account, sum(amount) from posting group by 1")),
        ("", view("select account, count(*), sum(amount) from posting group by 1")),
        ("", view("select sum(amount) from posting")),
    ];
    for (index, setup) in cases {
        for size in [1, 3] {
            let [file, peer] = [&*setup, TRIGGERS].map(|it| bank(&format!("{index}; {it}")));
            let expected = written(&peer, size);
            assert!(expected.iter().all(|pages| *pages >= 2));
            assert_eq!(written(&file, size), expected, "{setup}, {size} connections");
            assert!(cost_of(&file.open(), POST).reads < 10, "{setup}");
            assert_eq!(rows(&file.open(), "check rules"), [""; 0]);
        }
    }
}

#[test]
fn a_sum_that_falls_to_zero_is_not_read_whole_and_one_that_empties_goes() {
    let file = bank(&format!("{INDEX}; {MAINTAINED}; {POST}"));
    let total = || rows(&file.open(), "select total from balance where account = 1");
    assert!(cost_of(&file.open(), "delete from posting where id > 900").reads < 10);
    assert_eq!(total(), ["0"]);
    file.open().execute_batch("update posting set amount = null where account = 1").unwrap();
    assert_eq!(total(), ["NULL"]);
    file.open().execute_batch(POST).unwrap();
    assert_eq!(total(), ["2"]);
    file.open().execute_batch("delete from posting where account = 1").unwrap();
    assert_eq!(total(), [""; 0]);
}

#[test]
fn what_else_changes_the_row_does_not_change_the_sum() {
    let file = bank(&format!("{INDEX}; {MAINTAINED}; guard off; {POST}"));
    let post_and_read = || {
        file.open().execute_batch(POST).unwrap();
        rows(&file.open(), "select total from balance where account = 1")
    };
    file.plain().execute_batch("update balance set total = 99").unwrap();
    assert_eq!(post_and_read(), ["4"]);
    file.open()
        .execute_batch("deactivate rule r; update balance set total = 99; activate rule r")
        .unwrap();
    assert_eq!(post_and_read(), ["6"]);
    let meddling = "create temp trigger meddle after update on balance when new.total = 8
        begin update balance set total = 99 where account = 1; end";
    file.open().execute_batch(&format!("{meddling}; {POST}")).unwrap();
    assert_eq!(post_and_read(), ["10"]);
}

fn random_write(rng: &mut fastrand::Rng) -> String {
    let amount = rng.choice(["1", "1", "-1", "-1", "2", "0", "null", "0.5"]).unwrap();
    let (account, other) = (rng.u8(..4), rng.u8(..4));
    let one = format!("id = (select max(id) from posting where account = {account})");
    match rng.u8(..16) {
        0..6 => format!("insert into posting(account, amount) values ({account}, {amount})"),
        6..10 => format!("delete from posting where {one}"),
        10 | 11 => format!("update posting set amount = {amount} where {one}"),
        12 => format!("update posting set account = {other} where {one}"),
        13 => format!("insert into relay values ({account}, {amount})"),
        14 => "delete from posting where typeof(amount) = 'real'".to_owned(),
        _ => format!("delete from posting where account = {account} and amount is not {amount}"),
    }
}

#[test]
fn it_equals_its_query_through_random_writes_and_rollbacks_on_any_connection() {
    // Its writes reach a group again after the view has been repaired, or before.
    let relay = "create table relay(account, amount);
        create rule relayed after insert on relay begin
          insert into posting(account, amount) values (new.account, new.amount); end;
        define rule again on append posting if posting.amount = 2
        then append posting (account = posting.account, amount = -2)";
    let sums = "select account, sum(amount) from posting group by 1";
    let cases = [
        (MAINTAINED.to_owned(), sums),
        (view(sums), sums),
        (String::new(), "select account, sum(amount), count(*), sum(id) from posting group by 1"),
        (String::new(), "select sum(amount), sum(id) from posting"),
    ];
    for seed in 0..24 {
        let (setup, query) = &cases[seed as usize % cases.len()];
        let setup = if setup.is_empty() { view(query) } else { setup.clone() };
        let file = bank(&format!("delete from posting where id > 6; {INDEX}; {setup}; {relay}"));
        let open = || -> Database {
            let db = file.open();
            // Every group is then kept in the file.
            db.set_alpha_policy(ariel::AlphaPolicy::Stored);
            db
        };
        let mut pool = [open(), open()];
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..80 {
            let [a, b, c] = [(); 3].map(|()| random_write(&mut rng));
            let script = match rng.u8(..8) {
                0 => format!("begin; {a}; {b}; rollback"),
                1 => format!("begin; {a}; savepoint s; {b}; {c}; rollback to s; {c}; commit"),
                2 => format!("begin; {a}; {b}; {c}; commit"),
                3 => format!("do {a}; {b}; end"),
                _ => a,
            };
            match rng.u8(..6) {
                0 => pool[0] = open(),
                1 | 2 => pool.swap(0, 1),
                _ => {}
            }
            pool[0].execute_batch(&script).unwrap();
            let [kept, wanted] = ["select * from balance", query]
                .map(|query| rows(&pool[0], &format!("{query} order by 1")));
            assert_eq!(kept, wanted, "seed {seed}: {script}");
        }
    }
}
