//! Seven rules, with joins. A step places an order of five lines, pays and ships it, and commits.

use super::Application;
use crate::harness::{Outcome, Side, numbers};

const TABLES: &str = "
    create table customer(id integer primary key, spent int default 0, credit int);
    create table product(id integer primary key, price int, stock int);
    create table sale(id integer primary key, customer int references customer,
        stage int default 0, total int default 0, version int default 0);
    create table line(id integer primary key, sale int references sale,
        product int references product, quantity int);
    create index by_sale on line(sale); create index by_customer on sale(customer);
    create table trail(sale int, before int, after int);
    create table wanted(product integer primary key)";

const DIGEST: &str = "
    select concat_ws(' ', (select total(spent) from customer), (select total(stock) from product),
        (select count(*) from trail), (select count(*) from wanted), (select total(version) from sale))";

const PRODUCTIONS: &str = "
    define rule take on append line if line.product = product.id and line.sale = sale.id
    then do
        replace product (stock = product.stock - line.quantity)
        replace sale (total = sale.total + line.quantity * product.price)
    end;
    define rule in_stock if product.stock < -100000 then abort;
    define rule restock if product.stock < 50 and not exists (select 1 from wanted where wanted.product = product.id)
    then append wanted (product.id);
    define rule onwards if sale.stage < previous sale.stage then abort;
    define rule track on replace sale (stage)
    then do
        append trail (sale.id, previous sale.stage, sale.stage)
        replace sale (version = sale.version + 1)
    end;
    define rule charge on replace sale (stage) if sale.stage = 1 and sale.customer = customer.id
    then replace customer (spent = customer.spent + sale.total);
    define rule in_credit if customer.spent > customer.credit then abort";

const TRIGGERS: &str = "
    create trigger take after insert on line begin
        update product set stock = stock - new.quantity where id = new.product;
        update sale set total = total + new.quantity * (select price from product where id = new.product) where id = new.sale;
    end;
    create trigger in_stock after update of stock on product when new.stock < -100000 begin select raise(abort, 'no'); end;
    create trigger restock after update of stock on product when new.stock < 50 begin
        insert or ignore into wanted values (new.id);
    end;
    create trigger onwards after update of stage on sale when new.stage < old.stage begin select raise(abort, 'no'); end;
    create trigger track after update of stage on sale when new.stage is not old.stage begin
        insert into trail values (new.id, old.stage, new.stage);
        update sale set version = version + 1 where id = new.id;
    end;
    create trigger charge after update of stage on sale when new.stage = 1 and old.stage is not 1 begin
        update customer set spent = spent + new.total where id = new.customer;
    end;
    create trigger in_credit after update of spent, credit on customer when new.spent > new.credit begin
        select raise(abort, 'no');
    end";

/// How many orders a step of [`in_bulk`] places.
const BULK: i64 = 500;

fn order(side: &Side, number: i64) -> Outcome {
    side.each("begin immediate", [[]])?;
    side.each(
        "insert into sale(id, customer) values (?1, ?2)",
        [[number, number * 37 % 5_000 + 1]],
    )?;
    let lines = (1..=5).map(|n| [number, (number * 11 + n * 991) % 5_000 + 1, n]);
    side.each("insert into line(sale, product, quantity) values (?1, ?2, ?3)", lines)?;
    side.each("update sale set stage = ?2 where id = ?1", [[number, 1], [number, 2]])?;
    side.each("commit", [[]])
}

fn orders(side: &Side, number: i64) -> Outcome {
    let first = number * BULK;
    let sales = format!(
        "insert into sale(id, customer) {} select ?1 + i, (?1 + i) * 37 % 5000 + 1 from n",
        numbers(BULK)
    );
    let lines = format!(
        "insert into line(sale, product, quantity) {}
         select id, (id * 11 + i * 991) % 5000 + 1, i from sale, n where id > ?1",
        numbers(5)
    );
    side.in_transaction(|| {
        side.each(&sales, [[first]])?;
        side.each(&lines, [[first]])?;
        side.each("update sale set stage = ?2 where id > ?1", [[first, 1], [first, 2]])
    })
}

pub fn application(products: i64) -> Application {
    Application {
        name: format!("shop with {products} products, an order"),
        tables: format!(
            "{TABLES}; insert into customer {} select i, 0, 1e12 from n;
             insert into product select id, 10 + id % 90, 60 from customer",
            numbers(products)
        ),
        productions: PRODUCTIONS,
        sql_forms: TRIGGERS.replace("create trigger", "create rule"),
        triggers: TRIGGERS,
        digest: DIGEST,
        step: order,
        steps: 100,
    }
}

pub fn in_bulk() -> Application {
    Application {
        name: format!("shop, {BULK} orders in four statements"),
        step: orders,
        steps: 1,
        ..application(5_000)
    }
}
