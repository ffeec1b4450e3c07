-- A first look: a join rule, a transition rule and a refused write.

create table dept(dno integer primary key, name text);
create table emp(name text primary key, sal int, dno int references dept);
create table note(what text);

insert into dept values (1, 'Toy'), (2, 'Shoe');

-- A join: it wakes when either table changes.
define rule well_paid
if emp.sal >= 5000 and emp.dno = dept.dno and dept.name = "Toy"
then append note (emp.name || ' is well paid for the toy department');

-- A transition: it compares a row with what it was.
define rule cut
if emp.sal < previous emp.sal
then append note (emp.name || ' went from ' || previous emp.sal || ' to ' || emp.sal);

-- A check: it undoes the write.
define rule big_rise
if emp.sal > 1.1 * previous emp.sal and emp.dno = dept.dno and dept.name = "Toy"
then abort 'too much for ' || emp.name;

insert into emp values ('Ann', 5200, 1), ('Bob', 3000, 1), ('Cy', 6000, 2);
update emp set sal = 5500 where name = 'Cy';
select what from note;

update emp set sal = 4000 where name = 'Bob';
select name, sal from emp where name = 'Bob';
