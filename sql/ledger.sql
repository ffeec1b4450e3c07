-- A double-entry ledger: entries balance at commit, postings are never rewritten, balances keep
-- themselves, and cash never goes below zero. All of it in exact decimals.

create table account(name text primary key, may_overdraw int not null default 1);
create table entry(id integer primary key, memo text);
create table posting(
  id integer primary key,
  entry int not null references entry,
  account text not null references account,
  amount decimal(12, 2) not null
);
create table balance(account text primary key, amount decimal(12, 2));

define rule balanced deferred
if (select sum(p.amount) from posting p where p.entry = entry.id) != 0
then abort entry.memo || ' is out of balance';

define rule has_postings deferred
if not exists (select 1 from posting p where p.entry = entry.id)
then abort entry.memo || ' has no postings';

define rule no_rewriting on replace posting then abort 'post a correction instead';

define rule balances
if new(sums) from sums in (select account, sum(amount) as amount from posting group by account)
then maintain balance (account = sums.account, amount = sums.amount);

define rule covered deferred
if balance.amount < 0 and balance.account = account.name and not account.may_overdraw
then abort account.name || ' would be at ' || balance.amount;

insert into account values ('cash', 0), ('capital', 1), ('stamps', 1);

begin;
insert into entry values (1, 'opening');
insert into posting(entry, account, amount) values (1, 'cash', 100.00), (1, 'capital', -100.00);
commit;

-- In floats, 0.10 + 0.20 - 0.30 is not zero.
begin;
insert into entry values (2, 'postage');
insert into posting(entry, account, amount) values (2, 'stamps', 0.10), (2, 'stamps', 0.20);
insert into posting(entry, account, amount) values (2, 'cash', -0.30);
commit;

-- This commit is refused, and the transaction stays open to be mended.
begin;
insert into entry values (3, 'more postage');
insert into posting(entry, account, amount) values (3, 'stamps', 5.00), (3, 'cash', -4.99);
commit;
insert into posting(entry, account, amount) values (3, 'cash', -0.01);
commit;

select * from balance order by account;
