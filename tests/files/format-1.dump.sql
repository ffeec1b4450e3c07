PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE ariel_state(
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
INSERT INTO ariel_state VALUES(1,7990190308879669860,1,1,204000000,2);
CREATE TABLE ariel_rule(
  id integer primary key,
  name text not null collate nocase unique,
  active integer not null,
  -- Whether this rule has maintained its table before, so that the table need not be empty.
  ever_active integer not null,
  definition text not null
);
INSERT INTO ariel_rule VALUES(1,'armed',1,1,'define rule armed if door.armed and door.strength = 2 then append log (''armed '' || door.id)');
INSERT INTO ariel_rule VALUES(2,'spare',0,0,'define rule spare in extras on append motion then abort');
INSERT INTO ariel_rule VALUES(3,'breach',1,1,replace('define rule breach\nif o.door = door.id and m.door = door.id and m.force > door.strength and m after[0, 5] o\nfrom o in opened, m in motion then append log (''breach '' || door.id)','\n',char(10)));
INSERT INTO ariel_rule VALUES(4,'quiet',1,1,replace('define rule quiet\nif not exists (select 1 from motion m where m.door = opened.door and m after[0, 5] opened)\nthen append log (''quiet '' || opened.door || '' at '' || clock())','\n',char(10)));
INSERT INTO ariel_rule VALUES(5,'levels',1,1,replace('define rule levels if new(g) from g in (select strength, count(*) n from door group by strength)\nthen maintain level (g.all)','\n',char(10)));
CREATE TABLE ariel_event(
  name text primary key collate nocase,
  time_column text not null,
  expire_after integer
) without rowid;
INSERT INTO ariel_event VALUES('motion','at',NULL);
INSERT INTO ariel_event VALUES('opened','at',0);
CREATE TABLE ariel_arrival(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  primary key (rule, variable, identity)
) without rowid;
INSERT INTO ariel_arrival VALUES('breach',0,X'02bff00000000000000002c05900000000000000',0);
INSERT INTO ariel_arrival VALUES('breach',0,X'02c0000000000000000002c05900000000000000',0);
INSERT INTO ariel_arrival VALUES('breach',0,X'02c0080000000000000002c05900000000000000',0);
CREATE TABLE ariel_history(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  earlier blob,
  primary key (rule, variable, identity, epoch)
) without rowid;
INSERT INTO ariel_history VALUES('breach',1,X'02bff000000000000000',1,X'aa02bff00000000000000001010102');
INSERT INTO ariel_history VALUES('breach',1,X'02bff000000000000000',2,X'aa02bff00000000000000001010109');
INSERT INTO ariel_history VALUES('breach',1,X'02c00000000000000000',1,X'aa02c0000000000000000001020102');
INSERT INTO ariel_history VALUES('breach',1,X'02c00000000000000000',2,X'aa02c0000000000000000001020104');
CREATE TABLE door(id integer primary key, armed int, strength int);
INSERT INTO door VALUES(1,1,3);
INSERT INTO door VALUES(2,1,3);
CREATE TABLE opened(door int, at int);
INSERT INTO opened VALUES(1,100);
INSERT INTO opened VALUES(2,100);
INSERT INTO opened VALUES(3,100);
CREATE TABLE motion(id integer primary key, door int, force int, at int);
CREATE TABLE level(strength int primary key, n int);
INSERT INTO level VALUES(3,2);
CREATE TABLE log(what text);
INSERT INTO log VALUES('armed 1');
INSERT INTO log VALUES('armed 2');
CREATE INDEX ariel_arrival_by_epoch on ariel_arrival(rule, epoch);
CREATE INDEX ariel_history_by_epoch on ariel_history(rule, epoch);
CREATE TRIGGER ariel_rule_inserted after insert on ariel_rule
begin update ariel_state set revision = random(); end;
CREATE TRIGGER ariel_rule_updated after update on ariel_rule
begin update ariel_state set revision = random(); end;
CREATE TRIGGER ariel_rule_deleted after delete on ariel_rule
begin update ariel_state set revision = random(); end;
CREATE TRIGGER ariel_event_inserted after insert on ariel_event
begin update ariel_state set revision = random(); end;
CREATE TRIGGER ariel_event_updated after update on ariel_event
begin update ariel_state set revision = random(); end;
CREATE TRIGGER ariel_event_deleted after delete on ariel_event
begin update ariel_state set revision = random(); end;
CREATE TRIGGER "ariel_guard_insert_motion" after insert on "motion" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_update_motion" after update on "motion" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_delete_motion" after delete on "motion" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_insert_opened" after insert on "opened" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_update_opened" after update on "opened" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_delete_opened" after delete on "opened" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_insert_door" after insert on "door" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_update_door" after update on "door" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_delete_door" after delete on "door" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_insert_level" after insert on "level" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_update_level" after update on "level" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
CREATE TRIGGER "ariel_guard_delete_level" after delete on "level" when "this table is guarded by Ariel rules, so write to it through Ariel"() begin select null; end;
COMMIT;
