create table if not exists product(
  sku text primary key,
  price decimal(10, 2) not null,
  on_hand int not null
);
create table if not exists purchase(
  id integer primary key,
  customer text not null,
  status text not null default 'open'
);
create table if not exists line(
  purchase int not null references purchase,
  sku text not null references product,
  quantity int not null
);
create table if not exists bill(purchase integer primary key, amount decimal(10, 2));

-- The workflow: the moves that a purchase's status may make.
create table if not exists move(was text, now text, primary key (was, now));
insert or ignore into move values
  ('open', 'paid'), ('open', 'cancelled'), ('paid', 'shipped'), ('paid', 'cancelled');

define rule workflow priority 10
on replace purchase (status)
if not exists (select 1 from move m where m.was = previous purchase.status and m.now = purchase.status)
then abort 'cannot go from ' || previous purchase.status || ' to ' || purchase.status;

define rule has_lines deferred
if not exists (select 1 from line l where l.purchase = purchase.id)
then abort 'purchase ' || purchase.id || ' has no lines';

define rule bills
if total.purchase = purchase.id and purchase.status != 'cancelled'
from total in (
  select l.purchase, sum(l.quantity * p.price) as amount from line l join product p using (sku) group by l.purchase
)
then maintain bill (purchase = purchase.id, amount = total.amount);

define rule take_stock
on replace purchase (status)
if purchase.status = 'shipped' and line.purchase = purchase.id and line.sku = product.sku
then replace product (on_hand = product.on_hand - line.quantity);

define rule in_stock if product.on_hand < 0 then abort 'not enough ' || product.sku;

define rule charge
on replace purchase (status)
if purchase.status = 'paid' and bill.purchase = purchase.id
then call authorise (purchase.customer, bill.amount);

define rule announce
on replace purchase (status)
then notify status_changed (purchase.id, was = previous purchase.status, now = purchase.status);
