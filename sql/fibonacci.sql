-- Fibonacci numbers by rules: asking for one asks for those below it, and the answers flow back up.

create table fib(n integer primary key, value int);

define rule ask
if fib.value is null and fib.n > 1 and not exists (select 1 from fib f where f.n = fib.n - 1)
then append fib (n = fib.n - 1);

define rule first_two
if fib.value is null and fib.n <= 2
then replace fib (value = 1);

define rule answer
if sum.value is null and a.n = sum.n - 1 and b.n = sum.n - 2 and a.value + b.value is not null
from sum in fib, a in fib, b in fib
then replace sum (value = a.value + b.value);

insert into fib(n) values (90);
select * from fib where n in (10, 50, 90);
