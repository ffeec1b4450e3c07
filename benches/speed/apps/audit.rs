//! One rule, which logs each change of a salary. A step is a transaction of 200 updates.

use super::Application;
use crate::harness::numbers;

const PRODUCTION: &str = "define rule audit on replace staff (pay)
    then append trail (staff.id, previous staff.pay, staff.pay)";
const ROW_RULE: &str = "create rule audit after update of pay on staff
    begin insert into trail values (new.id, old.pay, new.pay); end";
const TRIGGER: &str =
    "create trigger audit after update of pay on staff when new.pay is not old.pay
    begin insert into trail values (new.id, old.pay, new.pay); end";

pub fn application() -> Application {
    Application {
        name: "audit, 200 updates".to_owned(),
        tables: format!(
            "create table staff(id integer primary key, pay int);
             create table trail(id, before, after);
             insert into staff {} select i, 0 from n",
            numbers(5_000)
        ),
        productions: PRODUCTION,
        sql_forms: ROW_RULE.to_owned(),
        triggers: TRIGGER,
        digest: "select count(*) || ' ' || total(after - before) from trail",
        step: |side, number| {
            let raises = (1..=200).map(|n| [25 * n, number + 1]);
            side.in_transaction(|| side.each("update staff set pay = ?2 where id = ?1", raises))
        },
        steps: 10,
    }
}
