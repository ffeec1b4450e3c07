-- SQLite's way to add a constraint, here under rules that watch the table.
create table rebuilt(id integer primary key, owner text not null, balance int not null);
insert into rebuilt select * from account;
drop table account;
alter table rebuilt rename to account;
