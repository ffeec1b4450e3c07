-- Part of format 3. Run by a file's first "define event", as every table adds to the cost of opening it.

-- expire_after is in microseconds, and NULL when rows never expire.
create table ariel_event(name text primary key collate nocase, time_column text not null,
  expire_after integer) without rowid;
create trigger ariel_event_inserted after insert on ariel_event
begin update ariel_state set revision = random(); end;
create trigger ariel_event_updated after update on ariel_event
begin update ariel_state set revision = random(); end;
create trigger ariel_event_deleted after delete on ariel_event
begin update ariel_state set revision = random(); end;

-- For rules that join events to facts: the epoch in which each event arrived. Equal rows of a table with no
-- primary key each have their own history: their identity ends in the eight bytes of row_id, unless that is 0.
create table ariel_arrival(rule text not null collate nocase, variable integer not null, identity blob not null,
  epoch integer not null, row_id integer not null default 0, primary key (rule, variable, identity)) without rowid;
create index ariel_arrival_by_epoch on ariel_arrival(rule, epoch);

-- For the same rules: what each fact was before each change, or NULL if it was not selected.
-- "is_present" is false once the row with this identity has changed or gone.
create table ariel_history(rule text not null collate nocase, variable integer not null, identity blob not null,
  epoch integer not null, earlier blob, row_id integer not null default 0,
  earlier_row_id integer not null default 0, is_present integer not null default 1,
  primary key (rule, variable, identity, epoch)) without rowid;
create index ariel_history_by_epoch on ariel_history(rule, epoch);
