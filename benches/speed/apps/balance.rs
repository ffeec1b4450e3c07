//! One sum for each of ten accounts. A step inserts one posting, and commits.

use super::Application;
use super::floor::Steps;
use crate::harness::numbers;

const PRODUCTION: &str = "create table balance(account integer primary key, total int);
    define rule balances if new(sums)
    from sums in (select account, sum(amount) as total from posting group by account)
    then maintain balance (sums.account, sums.total)";
const VIEW: &str = "create materialized view balance as
    select account, sum(amount) as total from posting group by account";
const TRIGGER: &str = "create table balance(account integer primary key, total int);
    insert into balance select account, sum(amount) from posting group by account;
    create trigger post after insert on posting
    begin update balance set total = total + new.amount where account = new.account; end";

const POST: &str = "insert into posting(account, amount) values (?1, 2)";

/// A sum alone cannot say when its group is empty, so each group's count is kept as well.
const FLOOR_TABLES: &str = "create table balance(account integer primary key, total int);
    insert into balance select account, sum(amount) from posting group by account;
    create table state(account integer primary key, postings int);
    insert into state select account, count(*) from posting group by account";

fn by_hand() -> Steps {
    Box::new(|floor, numbers| {
        let mut transaction = floor.transaction()?;
        let mut post = floor.prepare(POST)?;
        let mut add = floor.prepare("update balance set total = total + 2 where account = ?1")?;
        let mut count =
            floor.prepare("update state set postings = postings + 1 where account = ?1")?;
        numbers.map(|number| [number % 10]).try_for_each(|account| {
            transaction.around(|| post.run(account).and(add.run(account)).and(count.run(account)))
        })
    })
}

pub fn application(postings: i64) -> Application {
    Application {
        name: format!("balance over {postings} postings"),
        tables: format!(
            "create table posting(id integer primary key, account int, amount int);
             insert into posting {} select i, i % 10, 1 from n;
             create index by_account on posting(account)",
            numbers(postings)
        ),
        productions: PRODUCTION,
        sql_forms: VIEW.to_owned(),
        triggers: TRIGGER,
        digest: "select '' || total(account * total) from balance",
        step: |side, number| side.each(POST, [[number % 10]]),
        by_hand,
        floor_tables: FLOOR_TABLES,
        steps: 200,
    }
}
