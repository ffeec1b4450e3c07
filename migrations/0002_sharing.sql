-- Format 2: what lets several connections, and other programs, share a file. Run by the first write.

-- The sum of the schema version and the revision, as they were when Ariel last made sure of its
-- triggers. It counts only in a row with rowid 2, which a restored dump does not have.
-- If it does not fit, any table may have changed unseen.
alter table ariel_state add column seal integer;

-- The tables whose changes every connection must learn of. A connection that changes one changes its
-- version. A trigger sets the version to NULL when another program does.
create table ariel_table(name text primary key collate nocase, version integer) without rowid;

-- Groups that are costly to work out again. Number 0 lists the others, and the tables that they follow from.
create table ariel_cache(
  shelf integer,
  key blob,
  value blob not null,
  primary key (shelf, key)
) without rowid;

-- Under "guard follow": the column that each place among a table's logged values is of.
create table ariel_layout(
  name text collate nocase,
  place integer,
  field text not null,
  primary key (name, place)
) without rowid;

update ariel_state set format = 2;
