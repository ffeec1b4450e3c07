//! One rule, which logs each change of a salary. A step is a transaction of 200 updates.

use super::Application;
use super::floor::Steps;
use crate::harness::numbers;

const PRODUCTION: &str = "define rule audit on replace staff (pay)
    then append trail (staff.id, previous staff.pay, staff.pay)";
const ROW_RULE: &str = "create rule audit after update of pay on staff
    begin insert into trail values (new.id, old.pay, new.pay); end";
const TRIGGER: &str =
    "create trigger audit after update of pay on staff when new.pay is not old.pay
    begin insert into trail values (new.id, old.pay, new.pay); end";

const RAISE: &str = "update staff set pay = ?2 where id = ?1";

fn raises(number: i64) -> impl Iterator<Item = [i64; 2]> {
    (1..=200).map(move |n| [25 * n, number + 1])
}

fn by_hand() -> Steps {
    Box::new(|floor, mut numbers| {
        let (mut transaction, mut savepoint) = (floor.transaction()?, floor.savepoint()?);
        let mut raise = floor.prepare(RAISE)?;
        let mut log = floor.prepare("insert into trail values (?1, ?2, ?3)")?;
        numbers.try_for_each(|number| {
            transaction.around(|| {
                raises(number).try_for_each(|[id, pay]| {
                    savepoint.around(|| raise.run([id, pay]).and(log.run([id, pay - 1, pay])))
                })
            })
        })
    })
}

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
        step: |side, number| side.in_transaction(|| side.each(RAISE, raises(number))),
        by_hand,
        floor_tables: "select 1",
        steps: 10,
    }
}

/// The same rule, under updates of a column that it does not watch.
pub fn of_another_column() -> Application {
    let audit = application();
    Application {
        name: "audit, 200 updates of another column".to_owned(),
        tables: format!(
            "{}; alter table staff add column seen int; update staff set seen = 0",
            audit.tables
        ),
        digest: "select (select count(*) from trail) || ' ' || total(seen) from staff",
        step: |side, number| {
            let note = "update staff set seen = ?2 where id = ?1";
            side.in_transaction(|| side.each(note, raises(number)))
        },
        ..audit
    }
}
