-- Format 1.

-- One row.
create table ariel_state(
  format integer not null,
  -- Changes whenever ariel_rule or ariel_event does, so that other connections know to reload.
  revision integer not null default 0,
  guard integer not null default 0,
  manual_clock integer not null default 0,
  -- Half microseconds since 1970. Every deadline before it has been met.
  clock integer not null default 0,
  -- Counts the steps in which a fact changed. Orders ariel_arrival against ariel_history.
  epoch integer not null default 0
);
insert into ariel_state(format) values (1);

-- The id is the rule's place in definition order.
create table ariel_rule(
  id integer primary key,
  name text not null collate nocase unique,
  active integer not null,
  -- Whether this rule has maintained its table before, so that the table need not be empty.
  ever_active integer not null,
  definition text not null
);

-- expire_after is in microseconds, and NULL when rows never expire.
create table ariel_event(
  name text primary key collate nocase,
  time_column text not null,
  expire_after integer
) without rowid;

-- For rules that join events to facts: the epoch in which each event arrived.
create table ariel_arrival(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  primary key (rule, variable, identity)
) without rowid;
create index ariel_arrival_by_epoch on ariel_arrival(rule, epoch);

-- For the same rules: what each fact was before each change, or NULL if it was not selected.
create table ariel_history(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  earlier blob,
  primary key (rule, variable, identity, epoch)
) without rowid;
create index ariel_history_by_epoch on ariel_history(rule, epoch);

create trigger ariel_rule_inserted after insert on ariel_rule
begin update ariel_state set revision = random(); end;
create trigger ariel_rule_updated after update on ariel_rule
begin update ariel_state set revision = random(); end;
create trigger ariel_rule_deleted after delete on ariel_rule
begin update ariel_state set revision = random(); end;
create trigger ariel_event_inserted after insert on ariel_event
begin update ariel_state set revision = random(); end;
create trigger ariel_event_updated after update on ariel_event
begin update ariel_state set revision = random(); end;
create trigger ariel_event_deleted after delete on ariel_event
begin update ariel_state set revision = random(); end;
