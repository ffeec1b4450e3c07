//! One sum for each of ten accounts. A step inserts one posting, and commits.

use super::Application;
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
        step: |side, number| {
            side.each("insert into posting(account, amount) values (?1, 2)", [[number % 10]])
        },
        steps: 200,
    }
}
