//! Takes two orders through the shop. Run it with `cargo run --example orders`.

mod shop;
#[cfg(test)]
mod tests;

use ariel::{Database, Notice, Result};

use shop::{Line, SET_STATUS};

fn main() -> Result<()> {
    day_at_the_shop()?.iter().for_each(|line| println!("{line}"));
    Ok(())
}

fn day_at_the_shop() -> Result<Vec<String>> {
    let mut db = Database::open_in_memory()?;
    shop::prepare(&db)?;
    let notices = db.subscribe();
    db.execute_batch("insert into product values ('kettle', 19.99, 3), ('range', 899.00, 1)")?;
    let small = shop::place(&mut db, "Ada", &[Line { sku: "kettle", quantity: 2 }])?;
    let large = shop::place(&mut db, "Bo", &[Line { sku: "range", quantity: 1 }])?;

    let mut report = Vec::new();
    for (id, status) in [(small, "shipped"), (small, "paid"), (small, "shipped"), (large, "paid")] {
        if let Err(error) = db.execute(SET_STATUS, (id, status)) {
            report.push(format!("purchase {id} stays as it is: {error}"));
        }
        for notice in notices.try_iter() {
            if let Notice::Notification(notification) = notice {
                let (id, now) = (
                    notification.record.get::<i64>("id")?,
                    notification.record.get::<String>("now")?,
                );
                report.push(format!("mail: purchase {id} is {now}"));
            }
        }
    }
    Ok(report)
}
