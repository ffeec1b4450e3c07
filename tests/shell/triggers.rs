//! `.triggers`.

use crate::sandbox::{Sandbox, script};

const TABLES: &str = "create table t(id integer primary key, a, up, price decimal(8, 2));
create table kid(id integer primary key, t references t);
create table log(x);
create view v as select * from t;
";

/// What `.triggers` says of the last of these triggers, without its heading and what its event implies.
#[track_caller]
fn further_differences(triggers: &str) -> Vec<String> {
    let printed = script(format!("{TABLES}{triggers};\n.triggers x")).ok();
    assert!(printed.lines().next().unwrap().ends_with("can be a rule"), "{printed}");
    let is_of_event =
        |line: &&str| line.contains("\"replace\" deletes") || line.contains("changes nothing");
    printed
        .lines()
        .skip(1)
        .filter(|line| !is_of_event(line))
        .map(|line| line.trim().to_owned())
        .collect()
}

#[test]
fn each_trigger_that_must_stay_has_its_reason() {
    let run = script(format!(
        "{TABLES}attach ':memory:' as other; create table other.o(a);
create trigger early before delete on t begin select 1; end;
create trigger bare update on t begin select 1; end;
create trigger instead instead of insert on v begin select 1; end;
create trigger taken after insert on t begin select 1; end;
create trigger lacking after insert on kid begin select slug(new.id); end;
create temp trigger passing after insert on t begin select 1; end;
create trigger other.away after insert on o begin select 1; end;
create assertion TAKEN check (true);
guard on;
.triggers --convert
select count(*) from ariel_rule;"
    ));
    assert_eq!(
        run.ok(),
        "early (before delete on t) stays a trigger
  a rule runs only after a change
bare (before update on t) stays a trigger
  with no \"after\" it runs before the change, which no rule does
instead (instead of insert on v) stays a trigger
  a rule cannot stand in for a write to a view
taken (after insert on t) stays a trigger
  a rule has this name already
lacking (after insert on kid) stays a trigger
  no such function: slug
temp.passing (after insert on t) stays a trigger
  it is temporary, and a rule is kept in the file
other.away (after insert on o) stays a trigger
  rules watch only the main database
1
"
    );
}

#[test]
fn the_differences_are_those_of_the_trigger() {
    let whole = "it finds t as the whole statement left it";
    let cases: [(&str, &[&str]); 10] = [
        ("insert on t begin insert into log values (new.price); select new.a / 2; end", &[]),
        (
            "insert on t begin insert into log values (new.price / 2); end",
            &["arithmetic on price is exact decimal, so 5 / 2 is 2.5"],
        ),
        ("update on t begin update t set a = 1 where rowid = new.rowid; end", &[]),
        ("insert on t begin insert into log values ('from t'); end", &[]),
        (
            "insert on t begin update log set x = (select count(*) from kid, main.\"T\"); end",
            &[whole],
        ),
        (
            "delete on t begin delete from t where up = old.id; end",
            &[whole, "it fires again for the other rows of t that it changes"],
        ),
        (
            "delete on t begin delete from kid where t = old.id; end",
            &["the foreign key between t and kid is checked before it runs, unless deferred"],
        ),
        (
            "insert on kid begin insert or ignore into t(id) values (new.t); end",
            &["the foreign key between kid and t is checked before it runs, unless deferred"],
        ),
        (
            "insert on t when raise(ignore) begin select raise(abort, 'a'), raise(fail, 'b'); end",
            &[
                "raise(ignore) stops no other rule",
                "raise(fail) undoes just the statement, as abort does",
            ],
        ),
        (
            "insert on t begin select 1; end; create trigger y after insert on t begin select 1; end",
            &["it runs after the trigger y"],
        ),
    ];
    for (trigger, expected) in cases {
        assert_eq!(further_differences(&format!("create trigger x after {trigger}")), expected);
    }
}

#[test]
fn a_trigger_that_depends_on_running_between_rows_stays() {
    let printed = script(
        "create table track(title text, slot int);
insert into track values ('intro', 1), ('verse', 2), ('solo', 3), ('coda', 4);
create trigger renumber after delete on track
begin update track set slot = slot - 1 where slot > old.slot; end;
.triggers --convert
delete from track where title in ('intro', 'solo');
select * from track;",
    );
    assert_eq!(
        printed.ok(),
        "renumber (after delete on track) stays a trigger
  it writes to other rows of track, so it matters that a trigger runs between a statement's rows, \
and a rule after the last
verse|1\ncoda|2\n"
    );
}

#[test]
fn listing_writes_nothing() {
    let sandbox = Sandbox::new();
    let setup = "create table t(a); create virtual table words using fts5(a);
        create trigger x after insert on t begin insert into words values (new.a); end";
    sandbox.run(&["a.db", setup]).ok();
    let printed = sandbox.run(&["-readonly", "a.db", ".triggers"]).ok();
    assert!(printed.starts_with("x (after insert on t) can be a rule\n"), "{printed}");
}

#[test]
fn a_conversion_is_part_of_the_open_transaction() {
    let run = script(format!(
        "{TABLES}create trigger 'a b' after insert on t begin select 1; end;
begin;\n.triggers --convert\nrollback;\n.rules\nselect name from sqlite_schema where type = 'trigger';"
    ));
    assert!(run.warned("guard on").ends_with("is now a rule\na b\n"));
}

/// Stamps of the last change, as many schemas have for every table, and an audit in a known order.
const SHOP: &str = "
create table clock(now); insert into clock values (1);
create table log(x);
create table film(id int not null primary key, title text, changed int);
create table role(film int, actor int, changed int, primary key (film, actor));
CREATE TRIGGER film_inserted AFTER INSERT ON film
 BEGIN UPDATE film SET changed = (select now from clock) WHERE rowid = new.rowid; END
;
CREATE TRIGGER film_updated AFTER UPDATE ON film
 BEGIN UPDATE film SET changed = (select now from clock) WHERE rowid = new.rowid; END
;
CREATE TRIGGER role_inserted AFTER INSERT ON role
 BEGIN UPDATE role SET changed = (select now from clock) WHERE rowid = new.rowid; END
;
CREATE TRIGGER role_updated AFTER UPDATE ON role
 BEGIN UPDATE role SET changed = (select now from clock) WHERE rowid = new.rowid; END
;
create trigger older after delete on film begin insert into log values ('older ' || old.id); end;
create trigger newer after delete on film begin insert into log values ('newer ' || old.id); end;
";

#[test]
fn converted_triggers_leave_the_same_rows() {
    let work = "insert into film(id, title) values (7, 'a'), (8, 'b'), (9, 'c'), (6, 'd');
        insert into role(film, actor) values (7, 1), (7, 2);
        update clock set now = 2;
        update film set title = 'z' where id = 8;
        update role set actor = 3 where actor = 2;
        delete from film where title > 'b' and id != 8;
        select * from film; select * from role; select * from log;";
    let sandbox = Sandbox::new();
    sandbox.feed(&["triggers.db"], SHOP).ok();
    sandbox.feed(&["rules.db"], SHOP).ok();
    let printed = sandbox.run(&["rules.db", ".triggers --convert"]).warned("guard on");
    assert_eq!(printed.matches("is now a rule").count(), 6);
    assert_eq!(sandbox.run(&["rules.db", ".triggers"]).ok(), "");
    let expected = "7|a|1\n8|z|2\n7|1|1\n7|3|2\nnewer 9\nolder 9\nnewer 6\nolder 6\n";
    assert_eq!(sandbox.feed(&["triggers.db"], work).ok(), expected);
    assert_eq!(sandbox.feed(&["rules.db"], work).ok(), expected);
}
