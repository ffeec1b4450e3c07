-- Part of format 3. Run by a file's first subscription, as every table adds to the cost of opening it.

-- "notices" has the quoted names of those that it wants, with commas between, or NULL for all.
-- A temporary one goes at "lapses_at", in microseconds of the system's time.
create table if not exists ariel_subscription(
  name text primary key collate nocase,
  notices text,
  attempts integer not null,
  lapses_at integer
) without rowid;

-- A copy of a notice for each subscription that has yet to acknowledge it.
-- "attempt" counts its deliveries, and "spent" says that it has had its last.
-- Its lease or delay, if it has one, ends at "due", in microseconds of the clock.
create table if not exists ariel_notice(
  subscription text not null collate nocase,
  id integer not null,
  name text not null,
  rule text,
  payload text not null,
  attempt integer not null default 0,
  spent integer not null default 0,
  due integer,
  primary key (subscription, id)
) without rowid;
create index if not exists ariel_notice_by_due on ariel_notice(subscription, spent, due);

update ariel_state set last_notice = coalesce(last_notice, (select max(id) from ariel_notice), 0);
