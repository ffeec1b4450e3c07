//! Rules that differ only in their constants are compiled once when a file is opened.

use ariel::Database;

use crate::support::{File, database, refusal, rows};

const TABLES: &str =
    "create table t(id integer primary key, n int, x real, s text collate nocase, cost decimal);
    create table u(k int, v int);
    create table log(rule, value);
    insert into u values (0, 0), (1, 1), (2, 4), (3, 9)";

const WRITES: &str = "insert into t values (1, -2, -1.5, 'B', 0.1), (2, 0, 0.0, 'it''s', 0.2),
        (3, 1, 0.5, 'now', 0.3), (4, 2, 2.5, '2', 2), (5, 3, null, null, null);
    update t set n = n + 1";

const INTEGERS: [&str; 6] = ["0", "2", "1", "3", "002", "123456789012345678"];
const REALS: [&str; 6] = ["0.5", "1.5", "0.0", ".3", "2.", "0.30000000000000000001"];
const TEXTS: [&str; 6] = ["'a'", "'b'", "'it''s'", "'now'", "'2'", "''"];

/// In each, `#` stands for an integer, `~` for a real and `$` for a text.
const SHAPES: [&str; 14] = [
    "if t.n > # and t.n <= 3 then append log (#, t.id)",
    "if t.n = -# or t.x = -~ then append log (-#, - -~)",
    "if # and new(t) then append log (#, t.id)",
    "if t.n in (#, null, -#) or t.s in ($, 'z') then append log ($, t.id)",
    "if t.s like $ || '%' then append log ($, t.id) where t.id != #",
    "if t.cost * 3 = ~ then append log (~, t.cost + ~)",
    "if date($) is not null and new(t) then append log ($, t.id)",
    "priority # on replace t if previous t.n = # then append log (#, t.id)",
    "priority -# in family if t.id = 1 then append log (#, 'late')",
    "if t.n = u.k and u.v > # then append log (#, u.v)",
    "if exists (select 1 from u where u.k = t.n and u.v > #) then append log (#, t.id)",
    "if t.id = # then insert into log select #, v from u where k <= t.n",
    "on append t if t.id < 4 for each match order by abs(t.n - #) then append log (#, t.id)",
    "if t.id = # then replace t (s = $ || 'x') where t.s not like '%x'",
];

fn family(shape: &str, count: usize) -> String {
    let rule = |index: usize| {
        let text = shape.replace('#', INTEGERS[index % 6]).replace('~', REALS[index % 6]);
        format!("define rule r{index} {};", text.replace('$', TEXTS[index % 6]))
    };
    (0..count).map(rule).collect()
}

fn effects(db: &Database) -> Vec<String> {
    db.execute_batch(WRITES).unwrap();
    let mut effects = rows(db, "select quote(rule), quote(value) from log order by rowid");
    effects.extend(rows(db, "select quote(s) from t"));
    effects
}

#[test]
fn a_reopened_family_does_what_it_did_when_it_was_defined() {
    let untouched = effects(&database(TABLES));
    for shape in SHAPES {
        let setup = format!("{TABLES}; begin; {} commit", family(shape, 12));
        let expected = effects(&database(&setup));
        assert_ne!(expected, untouched, "{shape} never fires");
        assert_eq!(effects(&File::new(&setup).open()), expected, "{shape}");
    }
}

#[test]
fn a_family_is_compiled_a_few_times_however_large() {
    let rule =
        |i| format!("define rule r{i} if t.n = {i} or t.s = 's{i}' then append log ({i}, t.id);");
    let rules: String = (0..300).map(rule).collect();
    let file = File::new(&format!("{TABLES}; begin; {rules} commit"));
    let db = file.open();
    db.execute_batch("insert into t(id, n, s) values (1, 17, 'S299')").unwrap();
    assert_eq!(rows(&db, "select rule from log"), ["17", "299"]);
    assert_eq!(db.work().rules_compiled, 2);
}

#[test]
fn each_of_a_family_keeps_what_its_names_mean_and_follows_a_rename() {
    let shape =
        "if t.id = # and exists (select 1 from u where k = # and x > -~) then append log ($, t.n)";
    let rules = family(shape, 4).replace("rule r3", "rule a_longer_name");
    let db = database(&format!("{TABLES}; {rules} deactivate rule a_longer_name"));
    db.execute_batch("alter table t rename n to number").unwrap();
    let renamed = "select count(*) from ariel_rule where definition like '%, t.number)'";
    assert_eq!(rows(&db, renamed), ["4"]);
    db.execute_batch("drop rule r0; drop rule r1; drop rule r2; alter table u add x").unwrap();
    refusal(&db, "activate rule a_longer_name", &["x stood for t.x, and now stands for u.x"]);
}
