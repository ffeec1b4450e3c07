-- Format 3, whole, for a file that has no catalog. Run by the first statement that has something to store.
-- The numbered scripts bring an earlier catalog to the same shape, with the tables of events.sql too.
-- Comments stay outside the statements, as every connection parses what is inside.

-- One row.
--   revision       changes whenever ariel_rule or ariel_event does, so that other connections know to reload
--   clock          half microseconds since 1970. Every deadline before it has been met
--   epoch          counts the steps in which a fact changed. Orders ariel_arrival against ariel_history
--   seal           a hash of the schema, its version and the revision, from when Ariel last made sure of its
--                  triggers. It counts only in a row with rowid 2, which a restored dump does not have
--   names_checked  whether every active rule's names meant what they should, when the seal was set
--   retry_at       when a write should next try the work in ariel_waiting. NULL if there is none
--   has_cache      false only if no node has entries in ariel_cache
--   last_notice    the highest id that a stored notice has had. NULL until subscriptions.sql is run
create table ariel_state(format integer not null, revision integer not null default 0,
  guard integer not null default 0, manual_clock integer not null default 0, clock integer not null default 0,
  epoch integer not null default 0, seal integer, names_checked integer not null default 0, retry_at integer,
  has_cache integer not null default 0, last_notice integer);
insert into ariel_state(format, guard, seal) values (3, 1, 0);

-- The id is the rule's place in definition order. A rule that has been "ever_active" has maintained its
-- table before, so the table need not be empty.
create table ariel_rule(id integer primary key, name text not null collate nocase unique,
  active integer not null, ever_active integer not null, definition text not null);
create trigger ariel_rule_inserted after insert on ariel_rule
begin update ariel_state set revision = random(); end;
create trigger ariel_rule_updated after update on ariel_rule
begin update ariel_state set revision = random(); end;
create trigger ariel_rule_deleted after delete on ariel_rule
begin update ariel_state set revision = random(); end;

-- What the names in each rule's text meant when it was defined.
--   text     a hash of the text. A rule with another text is bound afresh
--   names    packed values, four for each name: its offset in the text, its kind, a table and a column
--   watched  packed values: the tables whose changes the rule hears, those behind views too, and its own
--   timed    whether the passing of time can fire it
create table ariel_binding(rule integer primary key, text integer not null, names blob not null,
  watched blob not null, timed integer not null);

-- The tables whose changes every connection must learn of. A connection that changes one changes its
-- version. A trigger sets the version to NULL when another program does.
create table ariel_table(name text primary key collate nocase, version integer) without rowid;

-- State that is costly to work out again. The first column names the network node whose state a row is, and
-- keeps the name that format 2 gave it. Number 0 lists the nodes, and number 2 describes the sealed schema.
create table ariel_cache(shelf integer, key blob, value blob not null, primary key (shelf, key)) without rowid;

-- The columns that the rules' tables had when Ariel last made sure of its triggers.
create table ariel_layout(name text collate nocase, place integer, field text not null,
  primary key (name, place)) without rowid;

-- Firings and changes that a rule could not take when they came.
--   key       what tells one match of a rule from another
--   work      packed values, by the kind
--   followed  whether it comes from another program's write, which no check can refuse
create table ariel_waiting(id integer primary key, rule text not null collate nocase, kind integer not null,
  key blob, work blob not null, followed integer not null, attempts integer not null default 0, error text);
create index ariel_waiting_by_rule on ariel_waiting(rule, key);
