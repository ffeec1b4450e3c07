create table account(id integer primary key, owner text, balance int);
create table entry(account int references account, amount int);

create assertion solvent check (not exists (select * from account where balance < 0));
create assertion balanced check ((select total(amount) from entry) = 0) initially deferred;

create rule post after insert on entry begin
  update account set balance = balance + new.amount where id = new.account;
end;

create materialized view wealth as select owner, sum(balance) as total from account group by owner;
