//! Seven rules, with joins. A step places an order of five lines, pays and ships it, and commits.

use super::Application;
use super::floor::{Floor, Statement, Steps};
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

const SELL: &str = "insert into sale(id, customer) values (?1, ?2)";
const ADD_LINE: &str = "insert into line(sale, product, quantity) values (?1, ?2, ?3)";
const ADVANCE: &str = "update sale set stage = ?2 where id = ?1";
const ADVANCE_ALL: &str = "update sale set stage = ?2 where id > ?1";

fn customer_of(sale: i64) -> i64 {
    sale * 37 % 5_000 + 1
}

fn lines_of(sale: i64) -> impl Iterator<Item = [i64; 3]> {
    (1..=5).map(move |n| [sale, (sale * 11 + n * 991) % 5_000 + 1, n])
}

fn order(side: &Side, number: i64) -> Outcome {
    side.each("begin immediate", [[]])?;
    side.each(SELL, [[number, customer_of(number)]])?;
    side.each(ADD_LINE, lines_of(number))?;
    side.each(ADVANCE, [[number, 1], [number, 2]])?;
    side.each("commit", [[]])
}

/// The statements that insert [`BULK`] sales after the one given, and then their lines.
fn bulk_inserts() -> [String; 2] {
    let sales = format!(
        "insert into sale(id, customer) {} select ?1 + i, (?1 + i) * 37 % 5000 + 1 from n",
        numbers(BULK)
    );
    let lines = format!(
        "insert into line(sale, product, quantity) {}
         select id, (id * 11 + i * 991) % 5000 + 1, i from sale, n where id > ?1",
        numbers(5)
    );
    [sales, lines]
}

fn orders(side: &Side, number: i64) -> Outcome {
    let first = number * BULK;
    side.in_transaction(|| {
        bulk_inserts().iter().try_for_each(|insert| side.each(insert, [[first]]))?;
        side.each(ADVANCE_ALL, [[first, 1], [first, 2]])
    })
}

/// The rules' writes, by hand.
struct Actions<'a> {
    set_stock: Statement<'a>,
    want: Statement<'a>,
    set_total: Statement<'a>,
    log: Statement<'a>,
    set_version: Statement<'a>,
    charge: Statement<'a>,
}

fn price_of_line([_, product, quantity]: [i64; 3]) -> i64 {
    quantity * (10 + product % 90)
}

impl<'a> Actions<'a> {
    fn new(floor: &Floor<'a>) -> Outcome<Self> {
        Ok(Self {
            set_stock: floor.prepare("update product set stock = ?2 where id = ?1")?,
            want: floor.prepare("insert into wanted values (?1)")?,
            set_total: floor.prepare("update sale set total = ?2 where id = ?1")?,
            log: floor.prepare("insert into trail values (?1, ?2 - 1, ?2)")?,
            set_version: floor.prepare("update sale set version = ?2 where id = ?1")?,
            charge: floor.prepare("update customer set spent = spent + ?2 where id = ?1")?,
        })
    }

    fn take(&mut self, stocks: &mut [i64], [_, product, quantity]: [i64; 3]) -> Outcome {
        let stock = &mut stocks[product as usize];
        let had_enough = *stock >= 50;
        *stock -= quantity;
        self.set_stock.run([product, *stock])?;
        if had_enough && *stock < 50 { self.want.run([product]) } else { Ok(()) }
    }

    fn track(&mut self, sale: i64, stage: i64) -> Outcome {
        self.log.run([sale, stage])?;
        self.set_version.run([sale, stage])?;
        let total = lines_of(sale).map(price_of_line).sum();
        if stage == 1 { self.charge.run([customer_of(sale), total]) } else { Ok(()) }
    }
}

fn order_by_hand() -> Steps {
    let mut stocks = vec![60; 5_001];
    Box::new(move |floor, mut sales| {
        let (mut transaction, mut savepoint) = (floor.transaction()?, floor.savepoint()?);
        let mut sell = floor.prepare(SELL)?;
        let mut add_line = floor.prepare(ADD_LINE)?;
        let mut advance = floor.prepare(ADVANCE)?;
        let mut actions = Actions::new(floor)?;
        let mut order = |sale| {
            savepoint.around(|| sell.run([sale, customer_of(sale)]))?;
            let mut total = 0;
            for line in lines_of(sale) {
                total += price_of_line(line);
                savepoint.around(|| {
                    add_line.run(line)?;
                    actions.take(&mut stocks, line)?;
                    actions.set_total.run([sale, total])
                })?;
            }
            [1, 2].into_iter().try_for_each(|stage| {
                savepoint.around(|| advance.run([sale, stage]).and(actions.track(sale, stage)))
            })
        };
        sales.try_for_each(|sale| transaction.around(|| order(sale)))
    })
}

/// It writes each sale's total once, where the triggers do five times.
fn orders_by_hand() -> Steps {
    let mut stocks = vec![60; 5_001];
    Box::new(move |floor, mut numbers| {
        let (mut transaction, mut savepoint) = (floor.transaction()?, floor.savepoint()?);
        let [sales, lines] = bulk_inserts();
        let (mut sell, mut add_lines) = (floor.prepare(&sales)?, floor.prepare(&lines)?);
        let mut advance = floor.prepare(ADVANCE_ALL)?;
        let mut actions = Actions::new(floor)?;
        let mut orders = |first| {
            let sales = || first + 1..=first + BULK;
            savepoint.around(|| sell.run([first]))?;
            savepoint.around(|| {
                add_lines.run([first])?;
                sales().try_for_each(|sale| {
                    lines_of(sale).try_for_each(|line| actions.take(&mut stocks, line))?;
                    actions.set_total.run([sale, lines_of(sale).map(price_of_line).sum()])
                })
            })?;
            [1, 2].into_iter().try_for_each(|stage| {
                savepoint.around(|| {
                    advance.run([first, stage])?;
                    sales().try_for_each(|sale| actions.track(sale, stage))
                })
            })
        };
        numbers.try_for_each(|number| transaction.around(|| orders(number * BULK)))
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
        by_hand: order_by_hand,
        floor_tables: "select 1",
        steps: 100,
    }
}

pub fn in_bulk() -> Application {
    Application {
        name: format!("shop, {BULK} orders in four statements"),
        step: orders,
        by_hand: orders_by_hand,
        steps: 1,
        ..application(5_000)
    }
}
