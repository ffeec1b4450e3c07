-- Labels the lines of a drawing by Waltz's filtering, over the junctions of Huffman and Clowes.
-- A line is convex (+), concave (-), or the edge of a surface that lies to its left or its right.

create table point(id integer primary key, x int, y int);
create table line(a int, b int);
-- Corners that are known to lie on the outline of a body.
create table corner(junction integer primary key);
create table catalog(kind text, labelling int, slot int, label text, opposite text);

create table edge(a int, b int, dx int, dy int);
-- A junction's edges, numbered anticlockwise.
create table port(junction int, kind text, slot int, neighbour int);
create table choice(junction int, labelling int, neighbour int, label text, opposite text);

define rule both_ways priority 4
on append line if p.id = line.a and q.id = line.b from p in point, q in point
then do
  append edge (p.id, q.id, q.x - p.x, q.y - p.y)
  append edge (q.id, p.id, p.x - q.x, p.y - q.y)
end;

define rule two_edges priority 3
if e.a = f.a and e.dx * f.dy > e.dy * f.dx
  and not exists (select 1 from edge g where g.a = e.a and g.b != e.b and g.b != f.b)
from e in edge, f in edge
then do
  append port (e.a, 'ell', 1, e.b)
  append port (e.a, 'ell', 2, f.b)
end;

define rule arrow priority 3
if e.a = f.a and f.a = g.a
  and e.dx * f.dy > e.dy * f.dx and f.dx * g.dy > f.dy * g.dx and e.dx * g.dy > e.dy * g.dx
from e in edge, f in edge, g in edge
then do
  append port (e.a, 'arrow', 1, e.b)
  append port (e.a, 'arrow', 2, f.b)
  append port (e.a, 'arrow', 3, g.b)
end;

define rule fork priority 3
if e.a = f.a and f.a = g.a and e.b < f.b and e.b < g.b
  and e.dx * f.dy > e.dy * f.dx and f.dx * g.dy > f.dy * g.dx and g.dx * e.dy > g.dy * e.dx
from e in edge, f in edge, g in edge
then do
  append port (e.a, 'fork', 1, e.b)
  append port (e.a, 'fork', 2, f.b)
  append port (e.a, 'fork', 3, g.b)
end;

define rule offer priority 2
on append port if catalog.kind = port.kind and catalog.slot = port.slot
then append choice (port.junction, catalog.labelling, port.neighbour, catalog.label, catalog.opposite);

define rule outline priority 1
if choice.junction = corner.junction and choice.labelling != 1
then delete choice;

define rule unsupported
if part.junction = c.junction and part.labelling = c.labelling
  and not exists (select 1 from choice other
                  where other.junction = c.neighbour and other.neighbour = c.junction and other.label = c.opposite)
from c in choice, part in choice
then delete part;
