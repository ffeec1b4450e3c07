-- Stock allocation: requests are filled one at a time, the urgent and then the oldest first, and
-- each is tested again against what the others have left.

create table stock(sku text primary key, on_hand int not null);
create table request(
  id integer primary key,
  sku text not null references stock,
  quantity int not null,
  urgent int not null default 0,
  filled int not null default 0
);
create table shortage(sku text primary key, missing int);

define rule fill
if not request.filled and request.sku = stock.sku and stock.on_hand >= request.quantity
for each match order by request.urgent desc
then do
  replace stock (on_hand = stock.on_hand - request.quantity)
  replace request (filled = 1)
end;

define rule put_back
on delete request if request.filled and request.sku = stock.sku
then replace stock (on_hand = stock.on_hand + request.quantity);

define rule shortages
if open.sku = stock.sku and open.quantity > stock.on_hand
from open in (select sku, sum(quantity) as quantity from request where not filled group by sku)
then maintain shortage (sku = stock.sku, missing = open.quantity - stock.on_hand);

insert into stock values ('bolt', 0), ('nut', 5);
insert into request(sku, quantity, urgent) values ('bolt', 6, 0), ('bolt', 7, 1), ('bolt', 3, 0), ('nut', 5, 0);

-- A delivery fills the urgent request, then the small one that still fits.
update stock set on_hand = on_hand + 10 where sku = 'bolt';
select 'filled', group_concat(id) from request where filled;
select 'short', * from shortage;

-- A cancellation frees enough for the last.
delete from request where id = 2;
select 'filled', group_concat(id) from request where filled;
select 'left', * from stock;
