-- Miss Manners: seat the guests in a row so that neighbours differ in sex and share a hobby.
-- The problem is from Brant, Grose, Lofaso and Miranker's benchmarks for production systems.
--
-- It is a depth-first search. A seating is one more guest added to an earlier seating, and the
-- newest seating that can grow is tried first.

create table guest(name text, sex text, hobby text);
create table search(state text, seatings int, seats int);
create table seating(id integer primary key, parent int, seat int, name text, ready int);
create table place(seating int, seat int, name text);
create table tried(seating int, name text, hobby text);

define rule seat_first
if search.state = 'start' and new(guest)
for each match
then do
  append seating (1, 0, 1, guest.name, 1)
  append place (1, 1, guest.name)
  replace search (state = 'choose', seatings = 1)
end;

define rule seat_next
if search.state = 'choose' and s.ready = 1
  and last.name = s.name and next.hobby = last.hobby and next.sex != last.sex
  and not exists (select 1 from place p where p.seating = s.id and p.name = next.name)
  and not exists (select 1 from tried t where t.seating = s.id and t.name = next.name and t.hobby = next.hobby)
from s in seating, last in guest, next in guest
for each match order by s.id desc
then do
  append seating (search.seatings + 1, s.id, s.seat + 1, next.name, 0)
  append place (search.seatings + 1, s.seat + 1, next.name)
  append tried (s.id, next.name, next.hobby)
  replace search (state = 'copy', seatings = search.seatings + 1)
end;

define rule copy_places priority 1
if search.state = 'copy' and s.ready = 0 and place.seating = s.parent
  and not exists (select 1 from place p where p.seating = s.id and p.name = place.name)
from s in seating
then append place (s.id, place.seat, place.name);

define rule copied
if search.state = 'copy' and s.ready = 0 from s in seating
then do
  replace s (ready = 1)
  replace search (state = iif(s.seat = search.seats, 'done', 'choose'))
end;

-- The guests.
insert into guest values
  ('Ada', 'f', 'chess'), ('Ada', 'f', 'golf'), ('Bea', 'f', 'golf'), ('Cleo', 'f', 'opera'),
  ('Cleo', 'f', 'chess'), ('Dan', 'm', 'chess'), ('Dan', 'm', 'opera'), ('Eli', 'm', 'golf'),
  ('Finn', 'm', 'opera'), ('Finn', 'm', 'golf');
insert into search select 'start', 0, count(distinct name) from guest;

select seat, name from place, search where seating = seatings and state = 'done' order by seat;
