PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE posting(id integer primary key, code text unique, account int, amount int);
INSERT INTO posting VALUES(2,NULL,0,10);
INSERT INTO posting VALUES(3,NULL,1,3);
INSERT INTO posting VALUES(4,NULL,0,4);
INSERT INTO posting VALUES(5,NULL,1,5);
INSERT INTO posting VALUES(6,NULL,0,6);
INSERT INTO posting VALUES(7,NULL,1,7);
INSERT INTO posting VALUES(8,NULL,0,8);
INSERT INTO posting VALUES(9,NULL,1,9);
INSERT INTO posting VALUES(10,NULL,0,10);
INSERT INTO posting VALUES(11,NULL,1,11);
INSERT INTO posting VALUES(12,NULL,0,12);
INSERT INTO posting VALUES(13,NULL,1,13);
INSERT INTO posting VALUES(14,NULL,0,14);
INSERT INTO posting VALUES(15,NULL,1,15);
INSERT INTO posting VALUES(16,NULL,0,16);
INSERT INTO posting VALUES(17,NULL,1,17);
INSERT INTO posting VALUES(18,NULL,0,18);
INSERT INTO posting VALUES(19,NULL,1,19);
INSERT INTO posting VALUES(20,NULL,0,20);
INSERT INTO posting VALUES(21,NULL,1,21);
INSERT INTO posting VALUES(22,NULL,0,22);
INSERT INTO posting VALUES(23,NULL,1,23);
INSERT INTO posting VALUES(24,NULL,0,24);
INSERT INTO posting VALUES(25,NULL,1,25);
INSERT INTO posting VALUES(26,NULL,0,26);
INSERT INTO posting VALUES(27,NULL,1,27);
INSERT INTO posting VALUES(28,NULL,0,28);
INSERT INTO posting VALUES(29,NULL,1,29);
INSERT INTO posting VALUES(30,NULL,0,30);
INSERT INTO posting VALUES(31,NULL,1,31);
INSERT INTO posting VALUES(32,NULL,0,32);
INSERT INTO posting VALUES(33,NULL,1,33);
INSERT INTO posting VALUES(34,NULL,0,34);
INSERT INTO posting VALUES(35,NULL,1,35);
INSERT INTO posting VALUES(36,NULL,0,36);
INSERT INTO posting VALUES(37,NULL,1,37);
INSERT INTO posting VALUES(38,NULL,0,38);
INSERT INTO posting VALUES(39,NULL,1,39);
INSERT INTO posting VALUES(40,NULL,0,40);
INSERT INTO posting VALUES(41,NULL,1,41);
INSERT INTO posting VALUES(42,NULL,0,42);
INSERT INTO posting VALUES(43,NULL,1,43);
INSERT INTO posting VALUES(44,NULL,0,44);
INSERT INTO posting VALUES(45,NULL,1,45);
INSERT INTO posting VALUES(46,NULL,0,46);
INSERT INTO posting VALUES(47,NULL,1,47);
INSERT INTO posting VALUES(48,NULL,0,48);
INSERT INTO posting VALUES(49,NULL,1,49);
INSERT INTO posting VALUES(50,NULL,0,50);
INSERT INTO posting VALUES(51,NULL,1,51);
INSERT INTO posting VALUES(52,NULL,0,52);
INSERT INTO posting VALUES(53,NULL,1,53);
INSERT INTO posting VALUES(54,NULL,0,54);
INSERT INTO posting VALUES(55,NULL,1,55);
INSERT INTO posting VALUES(56,NULL,0,56);
INSERT INTO posting VALUES(57,NULL,1,57);
INSERT INTO posting VALUES(58,NULL,0,58);
INSERT INTO posting VALUES(59,NULL,1,59);
INSERT INTO posting VALUES(60,NULL,0,60);
INSERT INTO posting VALUES(61,NULL,1,61);
INSERT INTO posting VALUES(62,NULL,0,62);
INSERT INTO posting VALUES(63,NULL,1,63);
INSERT INTO posting VALUES(64,NULL,0,64);
INSERT INTO posting VALUES(65,NULL,1,65);
INSERT INTO posting VALUES(66,NULL,0,66);
INSERT INTO posting VALUES(67,NULL,1,67);
INSERT INTO posting VALUES(68,NULL,0,68);
INSERT INTO posting VALUES(69,NULL,1,69);
INSERT INTO posting VALUES(70,NULL,0,70);
INSERT INTO posting VALUES(71,NULL,1,71);
INSERT INTO posting VALUES(72,NULL,0,72);
INSERT INTO posting VALUES(73,NULL,1,73);
INSERT INTO posting VALUES(74,NULL,0,74);
INSERT INTO posting VALUES(75,NULL,1,75);
INSERT INTO posting VALUES(76,NULL,0,76);
INSERT INTO posting VALUES(77,NULL,1,77);
INSERT INTO posting VALUES(78,NULL,0,78);
INSERT INTO posting VALUES(79,NULL,1,79);
INSERT INTO posting VALUES(80,NULL,0,80);
INSERT INTO posting VALUES(81,NULL,1,81);
INSERT INTO posting VALUES(82,NULL,0,82);
INSERT INTO posting VALUES(83,NULL,1,83);
INSERT INTO posting VALUES(84,NULL,0,84);
INSERT INTO posting VALUES(85,NULL,1,85);
INSERT INTO posting VALUES(86,NULL,0,86);
INSERT INTO posting VALUES(87,NULL,1,87);
INSERT INTO posting VALUES(88,NULL,0,88);
INSERT INTO posting VALUES(89,NULL,1,89);
INSERT INTO posting VALUES(90,NULL,0,90);
INSERT INTO posting VALUES(91,NULL,1,91);
INSERT INTO posting VALUES(92,NULL,0,92);
INSERT INTO posting VALUES(93,NULL,1,93);
INSERT INTO posting VALUES(94,NULL,0,94);
INSERT INTO posting VALUES(95,NULL,1,95);
INSERT INTO posting VALUES(96,NULL,0,96);
INSERT INTO posting VALUES(97,NULL,1,97);
INSERT INTO posting VALUES(98,NULL,0,98);
INSERT INTO posting VALUES(99,NULL,1,99);
INSERT INTO posting VALUES(100,NULL,0,100);
INSERT INTO posting VALUES(101,NULL,1,101);
INSERT INTO posting VALUES(102,NULL,0,102);
INSERT INTO posting VALUES(103,NULL,1,103);
INSERT INTO posting VALUES(104,NULL,0,104);
INSERT INTO posting VALUES(105,NULL,1,105);
INSERT INTO posting VALUES(106,NULL,0,106);
INSERT INTO posting VALUES(107,NULL,1,107);
INSERT INTO posting VALUES(108,NULL,0,108);
INSERT INTO posting VALUES(109,NULL,1,109);
INSERT INTO posting VALUES(110,NULL,0,110);
INSERT INTO posting VALUES(111,NULL,1,111);
INSERT INTO posting VALUES(112,NULL,0,112);
INSERT INTO posting VALUES(113,NULL,1,113);
INSERT INTO posting VALUES(114,NULL,0,114);
INSERT INTO posting VALUES(115,NULL,1,115);
INSERT INTO posting VALUES(116,NULL,0,116);
INSERT INTO posting VALUES(117,NULL,1,117);
INSERT INTO posting VALUES(118,NULL,0,118);
INSERT INTO posting VALUES(119,NULL,1,119);
INSERT INTO posting VALUES(120,NULL,0,120);
INSERT INTO posting VALUES(121,NULL,1,121);
INSERT INTO posting VALUES(122,NULL,0,122);
INSERT INTO posting VALUES(123,NULL,1,123);
INSERT INTO posting VALUES(124,NULL,0,124);
INSERT INTO posting VALUES(125,NULL,1,125);
INSERT INTO posting VALUES(126,NULL,0,126);
INSERT INTO posting VALUES(127,NULL,1,127);
INSERT INTO posting VALUES(128,NULL,0,128);
INSERT INTO posting VALUES(129,NULL,1,129);
INSERT INTO posting VALUES(130,NULL,0,130);
INSERT INTO posting VALUES(131,NULL,1,131);
INSERT INTO posting VALUES(132,NULL,0,132);
INSERT INTO posting VALUES(133,NULL,1,133);
INSERT INTO posting VALUES(134,NULL,0,134);
INSERT INTO posting VALUES(135,NULL,1,135);
INSERT INTO posting VALUES(136,NULL,0,136);
INSERT INTO posting VALUES(137,NULL,1,137);
INSERT INTO posting VALUES(138,NULL,0,138);
INSERT INTO posting VALUES(139,NULL,1,139);
INSERT INTO posting VALUES(140,NULL,0,140);
INSERT INTO posting VALUES(141,NULL,1,141);
INSERT INTO posting VALUES(142,NULL,0,142);
INSERT INTO posting VALUES(143,NULL,1,143);
INSERT INTO posting VALUES(144,NULL,0,144);
INSERT INTO posting VALUES(145,NULL,1,145);
INSERT INTO posting VALUES(146,NULL,0,146);
INSERT INTO posting VALUES(147,NULL,1,147);
INSERT INTO posting VALUES(148,NULL,0,148);
INSERT INTO posting VALUES(149,NULL,1,149);
INSERT INTO posting VALUES(150,NULL,0,150);
INSERT INTO posting VALUES(151,NULL,1,151);
INSERT INTO posting VALUES(152,NULL,0,152);
INSERT INTO posting VALUES(153,NULL,1,153);
INSERT INTO posting VALUES(154,NULL,0,154);
INSERT INTO posting VALUES(155,NULL,1,155);
INSERT INTO posting VALUES(156,NULL,0,156);
INSERT INTO posting VALUES(157,NULL,1,157);
INSERT INTO posting VALUES(158,NULL,0,158);
INSERT INTO posting VALUES(159,NULL,1,159);
INSERT INTO posting VALUES(160,NULL,0,160);
INSERT INTO posting VALUES(161,NULL,1,161);
INSERT INTO posting VALUES(162,NULL,0,162);
INSERT INTO posting VALUES(163,NULL,1,163);
INSERT INTO posting VALUES(164,NULL,0,164);
INSERT INTO posting VALUES(165,NULL,1,165);
INSERT INTO posting VALUES(166,NULL,0,166);
INSERT INTO posting VALUES(167,NULL,1,167);
INSERT INTO posting VALUES(168,NULL,0,168);
INSERT INTO posting VALUES(169,NULL,1,169);
INSERT INTO posting VALUES(170,NULL,0,170);
INSERT INTO posting VALUES(171,NULL,1,171);
INSERT INTO posting VALUES(172,NULL,0,172);
INSERT INTO posting VALUES(173,NULL,1,173);
INSERT INTO posting VALUES(174,NULL,0,174);
INSERT INTO posting VALUES(175,NULL,1,175);
INSERT INTO posting VALUES(176,NULL,0,176);
INSERT INTO posting VALUES(177,NULL,1,177);
INSERT INTO posting VALUES(178,NULL,0,178);
INSERT INTO posting VALUES(179,NULL,1,179);
INSERT INTO posting VALUES(180,NULL,0,180);
INSERT INTO posting VALUES(181,NULL,1,181);
INSERT INTO posting VALUES(182,NULL,0,182);
INSERT INTO posting VALUES(183,NULL,1,183);
INSERT INTO posting VALUES(184,NULL,0,184);
INSERT INTO posting VALUES(185,NULL,1,185);
INSERT INTO posting VALUES(186,NULL,0,186);
INSERT INTO posting VALUES(187,NULL,1,187);
INSERT INTO posting VALUES(188,NULL,0,188);
INSERT INTO posting VALUES(189,NULL,1,189);
INSERT INTO posting VALUES(190,NULL,0,190);
INSERT INTO posting VALUES(191,NULL,1,191);
INSERT INTO posting VALUES(192,NULL,0,192);
INSERT INTO posting VALUES(193,NULL,1,193);
INSERT INTO posting VALUES(194,NULL,0,194);
INSERT INTO posting VALUES(195,NULL,1,195);
INSERT INTO posting VALUES(196,NULL,0,196);
INSERT INTO posting VALUES(197,NULL,1,197);
INSERT INTO posting VALUES(198,NULL,0,198);
INSERT INTO posting VALUES(199,NULL,1,199);
INSERT INTO posting VALUES(200,NULL,0,200);
INSERT INTO posting VALUES(201,NULL,1,201);
INSERT INTO posting VALUES(202,NULL,0,202);
INSERT INTO posting VALUES(203,NULL,1,203);
INSERT INTO posting VALUES(204,NULL,0,204);
INSERT INTO posting VALUES(205,NULL,1,205);
INSERT INTO posting VALUES(206,NULL,0,206);
INSERT INTO posting VALUES(207,NULL,1,207);
INSERT INTO posting VALUES(208,NULL,0,208);
INSERT INTO posting VALUES(209,NULL,1,209);
INSERT INTO posting VALUES(210,NULL,0,210);
INSERT INTO posting VALUES(211,NULL,1,211);
INSERT INTO posting VALUES(212,NULL,0,212);
INSERT INTO posting VALUES(213,NULL,1,213);
INSERT INTO posting VALUES(214,NULL,0,214);
INSERT INTO posting VALUES(215,NULL,1,215);
INSERT INTO posting VALUES(216,NULL,0,216);
INSERT INTO posting VALUES(217,NULL,1,217);
INSERT INTO posting VALUES(218,NULL,0,218);
INSERT INTO posting VALUES(219,NULL,1,219);
INSERT INTO posting VALUES(220,NULL,0,220);
INSERT INTO posting VALUES(221,NULL,1,221);
INSERT INTO posting VALUES(222,NULL,0,222);
INSERT INTO posting VALUES(223,NULL,1,223);
INSERT INTO posting VALUES(224,NULL,0,224);
INSERT INTO posting VALUES(225,NULL,1,225);
INSERT INTO posting VALUES(226,NULL,0,226);
INSERT INTO posting VALUES(227,NULL,1,227);
INSERT INTO posting VALUES(228,NULL,0,228);
INSERT INTO posting VALUES(229,NULL,1,229);
INSERT INTO posting VALUES(230,NULL,0,230);
INSERT INTO posting VALUES(231,NULL,1,231);
INSERT INTO posting VALUES(232,NULL,0,232);
INSERT INTO posting VALUES(233,NULL,1,233);
INSERT INTO posting VALUES(234,NULL,0,234);
INSERT INTO posting VALUES(235,NULL,1,235);
INSERT INTO posting VALUES(236,NULL,0,236);
INSERT INTO posting VALUES(237,NULL,1,237);
INSERT INTO posting VALUES(238,NULL,0,238);
INSERT INTO posting VALUES(239,NULL,1,239);
INSERT INTO posting VALUES(240,NULL,0,240);
INSERT INTO posting VALUES(241,NULL,1,241);
INSERT INTO posting VALUES(242,NULL,0,242);
INSERT INTO posting VALUES(243,NULL,1,243);
INSERT INTO posting VALUES(244,NULL,0,244);
INSERT INTO posting VALUES(245,NULL,1,245);
INSERT INTO posting VALUES(246,NULL,0,246);
INSERT INTO posting VALUES(247,NULL,1,247);
INSERT INTO posting VALUES(248,NULL,0,248);
INSERT INTO posting VALUES(249,NULL,1,249);
INSERT INTO posting VALUES(250,NULL,0,250);
INSERT INTO posting VALUES(251,NULL,1,251);
INSERT INTO posting VALUES(252,NULL,0,252);
INSERT INTO posting VALUES(253,NULL,1,253);
INSERT INTO posting VALUES(254,NULL,0,254);
INSERT INTO posting VALUES(255,NULL,1,255);
INSERT INTO posting VALUES(256,NULL,0,256);
INSERT INTO posting VALUES(257,NULL,1,257);
INSERT INTO posting VALUES(258,NULL,0,258);
INSERT INTO posting VALUES(259,NULL,1,259);
INSERT INTO posting VALUES(260,NULL,0,260);
INSERT INTO posting VALUES(261,NULL,1,261);
INSERT INTO posting VALUES(262,NULL,0,262);
INSERT INTO posting VALUES(263,NULL,1,263);
INSERT INTO posting VALUES(264,NULL,0,264);
INSERT INTO posting VALUES(265,NULL,1,265);
INSERT INTO posting VALUES(266,NULL,0,266);
INSERT INTO posting VALUES(267,NULL,1,267);
INSERT INTO posting VALUES(268,NULL,0,268);
INSERT INTO posting VALUES(269,NULL,1,269);
INSERT INTO posting VALUES(270,NULL,0,270);
INSERT INTO posting VALUES(271,NULL,1,271);
INSERT INTO posting VALUES(272,NULL,0,272);
INSERT INTO posting VALUES(273,NULL,1,273);
INSERT INTO posting VALUES(274,NULL,0,274);
INSERT INTO posting VALUES(275,NULL,1,275);
INSERT INTO posting VALUES(276,NULL,0,276);
INSERT INTO posting VALUES(277,NULL,1,277);
INSERT INTO posting VALUES(278,NULL,0,278);
INSERT INTO posting VALUES(279,NULL,1,279);
INSERT INTO posting VALUES(280,NULL,0,280);
INSERT INTO posting VALUES(281,NULL,1,281);
INSERT INTO posting VALUES(282,NULL,0,282);
INSERT INTO posting VALUES(283,NULL,1,283);
INSERT INTO posting VALUES(284,NULL,0,284);
INSERT INTO posting VALUES(285,NULL,1,285);
INSERT INTO posting VALUES(286,NULL,0,286);
INSERT INTO posting VALUES(287,NULL,1,287);
INSERT INTO posting VALUES(288,NULL,0,288);
INSERT INTO posting VALUES(289,NULL,1,289);
INSERT INTO posting VALUES(290,NULL,0,290);
INSERT INTO posting VALUES(291,NULL,1,291);
INSERT INTO posting VALUES(292,NULL,0,292);
INSERT INTO posting VALUES(293,NULL,1,293);
INSERT INTO posting VALUES(294,NULL,0,294);
INSERT INTO posting VALUES(295,NULL,1,295);
INSERT INTO posting VALUES(296,NULL,0,296);
INSERT INTO posting VALUES(297,NULL,1,297);
INSERT INTO posting VALUES(298,NULL,0,298);
INSERT INTO posting VALUES(299,NULL,1,5);
INSERT INTO posting VALUES(300,NULL,0,300);
INSERT INTO posting VALUES(301,'first',0,1000);
CREATE TABLE log(what text);
INSERT INTO log VALUES('2:2>2:10');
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
, seal integer);
INSERT INTO ariel_state VALUES(2,119947747455942179,2,0,0,0,119947747455942229);
CREATE TABLE ariel_rule(
  id integer primary key,
  name text not null collate nocase unique,
  active integer not null,
  -- Whether this rule has maintained its table before, so that the table need not be empty.
  ever_active integer not null,
  definition text not null
);
INSERT INTO ariel_rule VALUES(1,'balance',1,1,replace('create materialized view balance as\nselect account, count(*) n, sum(amount) total, avg(amount) mean, max(amount) top from posting group by account','\n',char(10)));
INSERT INTO ariel_rule VALUES(2,'bounded',1,1,'create assertion bounded check ((select sum(amount) from posting) < 50000) initially deferred');
INSERT INTO ariel_rule VALUES(3,'audit',1,1,replace('create rule audit after insert or update or delete on posting\nbegin insert into log values (concat(old.id, '':'', old.amount, ''>'', new.id, '':'', new.amount)); end','\n',char(10)));
CREATE TABLE ariel_event(
  name text primary key collate nocase,
  time_column text not null,
  expire_after integer
) without rowid;
CREATE TABLE ariel_arrival(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  primary key (rule, variable, identity)
) without rowid;
CREATE TABLE ariel_history(
  rule text not null collate nocase,
  variable integer not null,
  identity blob not null,
  epoch integer not null,
  earlier blob,
  primary key (rule, variable, identity, epoch)
) without rowid;
CREATE TABLE ariel_table(name text primary key collate nocase, version integer) without rowid;
INSERT INTO ariel_table VALUES('balance',-2351841618033783166);
INSERT INTO ariel_table VALUES('posting',7836362492547135591);
CREATE TABLE ariel_cache(
  shelf integer,
  key blob,
  value blob not null,
  primary key (shelf, key)
) without rowid;
INSERT INTO ariel_cache VALUES(-7757047116078124797,X'',X'022c01022c0101000100010001000366b0000100010001000100');
INSERT INTO ariel_cache VALUES(0,-7757047116078124797,X'010047706f7374696e67');
INSERT INTO ariel_cache VALUES(0,7703066137388835903,X'010147706f7374696e67');
INSERT INTO ariel_cache VALUES(7703066137388835903,X'02800000000000000000',X'029600010002960001000100010001000282580100010001000100029600010001000100010002825801000100010001000286000110baab0002c072c00000000000000100022c01022c01022c01022c01baab0002c072a00000000000000100022a01022a01022a01022a01baab0002c072800000000000000100022801022801022801022801baab0002c072600000000000000100022601022601022601022601baab0002c072400000000000000100022401022401022401022401baab0002c072200000000000000100022201022201022201022201baab0002c072000000000000000100022001022001022001022001baab0002c071e00000000000000100021e01021e01021e01021e01baab0002c071c00000000000000100021c01021c01021c01021c01baab0002c071a00000000000000100021a01021a01021a01021a01baab0002c071800000000000000100021801021801021801021801baab0002c071600000000000000100021601021601021601021601baab0002c071400000000000000100021401021401021401021401baab0002c071200000000000000100021201021201021201021201baab0002c071000000000000000100021001021001021001021001baab0002c070e00000000000000100020e01020e01020e01020e01');
INSERT INTO ariel_cache VALUES(7703066137388835903,X'02bff000000000000000',X'0296000101029600010001000100010002e4570100010001000100029600010001000100010002e45701000100010001000286000110baab0002c072b00000000000000101022b01022b01022b01022b01baab0002c072900000000000000101022901022901022901022901baab0002c072700000000000000101022701022701022701022701baab0002c072500000000000000101022501022501022501022501baab0002c072300000000000000101022301022301022301022301baab0002c072100000000000000101022101022101022101022101baab0002c071f00000000000000101021f01021f01021f01021f01baab0002c071d00000000000000101021d01021d01021d01021d01baab0002c071b00000000000000101021b01021b01021b01021b01baab0002c071900000000000000101021901021901021901021901baab0002c071700000000000000101021701021701021701021701baab0002c071500000000000000101021501021501021501021501baab0002c071300000000000000101021301021301021301021301baab0002c071100000000000000101021101021101021101021101baab0002c070f00000000000000101020f01020f01020f01020f01baab0002c070d00000000000000101020d01020d01020d01020d01');
CREATE TABLE ariel_layout(
  name text collate nocase,
  place integer,
  field text not null,
  primary key (name, place)
) without rowid;
INSERT INTO ariel_layout VALUES('balance',1,'account');
INSERT INTO ariel_layout VALUES('balance',2,'n');
INSERT INTO ariel_layout VALUES('balance',3,'total');
INSERT INTO ariel_layout VALUES('balance',4,'mean');
INSERT INTO ariel_layout VALUES('balance',5,'top');
INSERT INTO ariel_layout VALUES('posting',1,'id');
INSERT INTO ariel_layout VALUES('posting',2,'code');
INSERT INTO ariel_layout VALUES('posting',3,'account');
INSERT INTO ariel_layout VALUES('posting',4,'amount');
CREATE TABLE balance(
  account INT,
  n,
  total,
  mean,
  top
);
INSERT INTO balance VALUES(1,150,22500,150.0,299);
INSERT INTO balance VALUES(0,150,22658,151.05333333333334167,300);
CREATE TABLE ariel_change(id integer primary key, name text, kind integer, row_id integer, c1, c2, c3, c4, c5);
INSERT INTO ariel_change VALUES(1,'posting',0,1,NULL,'first',1,1,NULL);
INSERT INTO ariel_change VALUES(2,'posting',1,301,NULL,'first',0,1000,NULL);
INSERT INTO ariel_change VALUES(3,'posting',3,299,NULL,NULL,1,299,NULL);
INSERT INTO ariel_change VALUES(4,'posting',4,299,NULL,NULL,1,5,NULL);
CREATE TABLE ariel_violation(rule text collate nocase, message text, matches integer);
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
CREATE INDEX "ariel_view_balance" on "balance"("account");
CREATE TRIGGER "ariel_log_preinsert_posting" before insert on "posting" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) select 'posting', 0, "posting"."id", null, "posting"."code", "posting"."account", "posting"."amount" from "posting" where "posting"."id" = new."id"; insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) select 'posting', 0, "posting"."id", null, "posting"."code", "posting"."account", "posting"."amount" from "posting" where "posting"."code" collate "BINARY" = new."code"; end;
CREATE TRIGGER "ariel_log_preupdate_posting" before update on "posting" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) select 'posting', 0, "posting"."id", null, "posting"."code", "posting"."account", "posting"."amount" from "posting" where "posting"."id" = new."id" and not ("posting"."id" = old."id"); insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) select 'posting', 0, "posting"."id", null, "posting"."code", "posting"."account", "posting"."amount" from "posting" where "posting"."code" collate "BINARY" = new."code" and not ("posting"."id" = old."id"); end;
CREATE TRIGGER "ariel_log_insert_posting" after insert on "posting" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) values ('posting', 1, new."id", null, new."code", new."account", new."amount"); end;
CREATE TRIGGER "ariel_log_update_posting" after update on "posting" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) values ('posting', 3, old."id", null, old."code", old."account", old."amount"), ('posting', 4, new."id", null, new."code", new."account", new."amount"); end;
CREATE TRIGGER "ariel_log_delete_posting" after delete on "posting" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4) values ('posting', 2, old."id", null, old."code", old."account", old."amount"); end;
CREATE TRIGGER "ariel_log_preinsert_balance" before insert on "balance" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4, c5) select 'balance', 0, "balance"."rowid", "balance"."account", "balance"."n", "balance"."total", "balance"."mean", "balance"."top" from "balance" where "balance"."rowid" = new."rowid"; end;
CREATE TRIGGER "ariel_log_preupdate_balance" before update on "balance" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4, c5) select 'balance', 0, "balance"."rowid", "balance"."account", "balance"."n", "balance"."total", "balance"."mean", "balance"."top" from "balance" where "balance"."rowid" = new."rowid" and not ("balance"."rowid" = old."rowid"); end;
CREATE TRIGGER "ariel_log_insert_balance" after insert on "balance" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4, c5) values ('balance', 1, new."rowid", new."account", new."n", new."total", new."mean", new."top"); end;
CREATE TRIGGER "ariel_log_update_balance" after update on "balance" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4, c5) values ('balance', 3, old."rowid", old."account", old."n", old."total", old."mean", old."top"), ('balance', 4, new."rowid", new."account", new."n", new."total", new."mean", new."top"); end;
CREATE TRIGGER "ariel_log_delete_balance" after delete on "balance" begin insert into ariel_change(name, kind, row_id, c1, c2, c3, c4, c5) values ('balance', 2, old."rowid", old."account", old."n", old."total", old."mean", old."top"); end;
COMMIT;
