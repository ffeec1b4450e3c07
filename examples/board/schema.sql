create table if not exists card(
  id integer primary key,
  title text not null check (trim(title) != ''),
  lane text not null default 'todo' check (lane in ('todo', 'doing', 'done')),
  moved real not null default (unixepoch('subsec'))
);
create index if not exists card_lane on card(lane, moved);

create assertion focus check ((select count(*) from card where lane = 'doing') <= 3)
  message 'Finish something first: three cards are in progress.';
