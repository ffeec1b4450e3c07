-- What made format-2.db, but for its last statements, which plain SQLite ran. That file is never
-- made again: later releases must open it as it is.
pragma page_size = 512;
create table posting(id integer primary key, code text unique, account int, amount int);
create table log(what text);
insert into posting(account, amount)
with recursive n(i) as (values (1) union all select i + 1 from n where i < 300) select i % 2, i from n;
update posting set code = 'first' where id = 1;
create materialized view balance as
select account, count(*) n, sum(amount) total, avg(amount) mean, max(amount) top from posting group by account;
create assertion bounded check ((select sum(amount) from posting) < 50000) initially deferred;
create rule audit after insert or update or delete on posting
begin insert into log values (concat(old.id, ':', old.amount, '>', new.id, ':', new.amount)); end;
guard follow;
update posting set amount = 10 where id = 2;
-- In plain SQLite:
-- replace into posting values (301, 'first', 0, 1000);
-- update posting set amount = 5 where id = 299;
