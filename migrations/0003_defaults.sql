-- Format 3: rules keep what their names mean, work that fails waits, the guard is on, and notices are stored.
-- Run by the first write.

-- Whether every active rule's names were found to mean what they did, when the seal was last set.
-- The seal is now a hash of the schema, its version and the revision.
alter table ariel_state add column names_checked integer not null default 0;

-- When a write should next try the work in ariel_waiting, as the clock is stored. NULL if there is none.
alter table ariel_state add column retry_at integer;

-- What the names in each rule's text meant when it was defined.
create table ariel_binding(
  rule integer primary key,
  -- A hash of the text. A rule with another text is bound afresh.
  text integer not null,
  -- Packed values, four for each name: its offset in the text, its kind, a table and a column.
  names blob not null,
  -- Packed values: the tables whose changes the rule hears, those behind views too, and its own.
  watched blob not null,
  -- Whether the passing of time can fire it.
  timed integer not null
);

-- Firings and changes that a rule could not take when they came.
create table ariel_waiting(
  id integer primary key,
  rule text not null collate nocase,
  kind integer not null,
  -- What tells one match of a rule from another.
  key blob,
  -- Packed values, by the kind.
  work blob not null,
  -- Whether it comes from another program's write, which no check can refuse.
  followed integer not null,
  attempts integer not null default 0,
  error text
);
create index ariel_waiting_by_rule on ariel_waiting(rule, key);

-- Equal rows of a table with no primary key each have their own history: their identity ends in the
-- eight bytes of row_id, unless that is 0. After a vacuum or this migration, each history is given
-- to one of the equal rows.
alter table ariel_arrival add column row_id integer not null default 0;
alter table ariel_history add column row_id integer not null default 0;
alter table ariel_history add column earlier_row_id integer not null default 0;
-- False once the row with this identity has changed or gone.
alter table ariel_history add column is_present integer not null default 1;

-- The column "shelf" of ariel_cache names the network node whose state a row is. What earlier formats
-- kept is packed otherwise. The table stays, as SQLite drops none while a query is open, and renames
-- no column while any view is broken.
delete from ariel_cache;
-- Number 2 there describes the schema as it was sealed. While this is false, no other has entries.
alter table ariel_state add column has_cache integer not null default 0;

-- The highest id that a stored notice has had. NULL until the first subscription, which creates the
-- tables in subscriptions.sql.
alter table ariel_state add column last_notice integer;

update ariel_state set format = 3, guard = max(guard, 1), seal = 0;
