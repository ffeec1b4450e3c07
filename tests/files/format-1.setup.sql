-- What made format-1.db. That file is never made again: later releases must open it as it is.
pragma page_size = 512;
set clock manual at 100;
create table door(id integer primary key, armed int, strength int);
create table opened(door int, at int);
create table motion(id integer primary key, door int, force int, at int);
create table level(strength int primary key, n int);
create table log(what text);
define event opened time at expire;
define event motion time at;
insert into door values (1, 1, 2), (2, 1, 2);
define rule armed if door.armed and door.strength = 2 then append log ('armed ' || door.id);
install rule spare in extras on append motion then abort;
define rule breach
if o.door = door.id and m.door = door.id and m.force > door.strength and m after[0, 5] o
from o in opened, m in motion then append log ('breach ' || door.id);
define rule quiet
if not exists (select 1 from motion m where m.door = opened.door and m after[0, 5] opened)
then append log ('quiet ' || opened.door || ' at ' || clock());
define rule levels if new(g) from g in (select strength, count(*) n from door group by strength)
then maintain level (g.all);
insert into opened(door) values (1), (2), (3);
update door set strength = iif(id = 1, 9, 4);
update door set strength = 3;
advance clock 2;
guard on;
