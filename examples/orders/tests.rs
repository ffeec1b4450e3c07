//! Guards the status workflow with dry runs, each of which leaves the database as it was.

use ariel::{Database, DryRun};

use crate::shop::{self, Line, SET_STATUS};

/// A shop with three kettles, and one purchase of some that has made these moves.
fn shop_after(quantity: i64, statuses: &[&str]) -> Database {
    let mut db = Database::open_in_memory().unwrap();
    shop::prepare(&db).unwrap();
    db.execute_batch("insert into product values ('kettle', 19.99, 3)").unwrap();
    shop::place(&mut db, "Ada", &[Line { sku: "kettle", quantity }]).unwrap();
    for status in statuses {
        db.execute(SET_STATUS, (1, status)).unwrap();
    }
    db
}

fn try_move(db: &Database, status: &str) -> DryRun {
    db.dry_run(SET_STATUS, (1, status)).unwrap()
}

#[test]
fn an_open_purchase_can_be_paid_or_cancelled_but_not_shipped() {
    let db = shop_after(1, &[]);
    try_move(&db, "paid").assert_accepted().assert_fired(&["charge", "announce"]);
    try_move(&db, "cancelled").assert_accepted().assert_fired(&["bills", "announce"]);
    try_move(&db, "shipped").assert_refused_by("workflow");
}

#[test]
fn a_shipped_purchase_is_final() {
    let db = shop_after(1, &["paid", "shipped"]);
    for status in ["open", "paid", "cancelled"] {
        try_move(&db, status).assert_refused_by("workflow");
    }
}

#[test]
fn nothing_ships_that_is_not_in_stock() {
    try_move(&shop_after(4, &["paid"]), "shipped").assert_refused_by("in_stock");
}

#[test]
fn a_purchase_keeps_at_least_one_line() {
    shop_after(1, &[]).dry_run("delete from line", []).unwrap().assert_refused_by("has_lines");
}

#[test]
fn the_day_goes_as_described() {
    assert_eq!(
        crate::day_at_the_shop().unwrap(),
        [
            "purchase 1 stays as it is: rule workflow: aborted: cannot go from open to shipped",
            "mail: purchase 1 is paid",
            "mail: purchase 1 is shipped",
            "purchase 2 stays as it is: rule charge: procedure failed: Bo's card was declined for 899",
        ]
    );
}
