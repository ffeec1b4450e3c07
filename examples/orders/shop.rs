//! A shop's orders. The rules in `schema.sql` do the checking and the book-keeping.

use ariel::{Database, Money, Result};

/// Loads the schema and the rules, as at every start, and registers what the rules call.
pub fn prepare(db: &Database) -> Result<()> {
    db.create_procedure("authorise", |call| {
        let (customer, Money(amount)) = (call.get::<String>(0)?, call.get(1)?);
        match amount <= 500.into() {
            true => Ok(()),
            false => {
                Err(format!("{customer}'s card was declined for {}", amount.normalize()).into())
            }
        }
    });
    db.load_rules(include_str!("schema.sql"))
}

pub struct Line<'a> {
    pub sku: &'a str,
    pub quantity: i64,
}

/// Stores a purchase with its lines, and gives its id.
pub fn place(db: &mut Database, customer: &str, lines: &[Line<'_>]) -> Result<i64> {
    let transaction = db.transaction()?;
    transaction.execute("insert into purchase(customer) values (?1)", [customer])?;
    let id = transaction.last_insert_rowid();
    for line in lines {
        let insert = "insert into line values (?1, ?2, ?3)";
        transaction.prepare_cached(insert)?.execute((id, line.sku, line.quantity))?;
    }
    transaction.commit().map(|()| id)
}

pub const SET_STATUS: &str = "update purchase set status = ?2 where id = ?1";
