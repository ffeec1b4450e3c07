//! Counts of work, which must follow the rows affected and not the number of rules or rows.

use ariel::{AlphaPolicy, Database};

use crate::support::{Cost, cost, cost_of, database, numbers, refusal, rows};

fn define(db: &Database, rules: std::ops::Range<usize>, condition: impl Fn(usize) -> String) {
    let rule = |i| format!("define rule r{i} if {} then append log ({i});", condition(i));
    db.execute_batch(&format!("begin; {} commit", rules.map(rule).collect::<String>())).unwrap();
}

#[test]
fn a_write_among_ten_thousand_rules_touches_only_those_it_matches() {
    let db = database("create table emp(sal int); create table log(rule int)");
    // Each interval overlaps the next.
    let interval = |i: usize| format!("emp.sal > {} and emp.sal <= {}", 10 * i, 10 * i + 20);
    define(&db, 0..10, interval);
    let early = cost(&db, || define(&db, 10..11, interval));
    define(&db, 11..9_999, interval);
    assert_eq!(cost(&db, || define(&db, 9_999..10_000, interval)), early);
    assert_eq!(cost_of(&db, "create table unrelated(v)").compiled, 0);

    let nodes = db.work().index_nodes_visited;
    let write = cost_of(&db, "insert into emp values (54321)");
    // Each rule is given its token, and taken from the agenda.
    assert_eq!(
        write,
        Cost { tokens: 2, selections: 2, rules: 4, reads: 0, firings: 2, compiled: 0 }
    );
    assert!(db.work().index_nodes_visited - nodes <= 40);
    assert_eq!(rows(&db, "select * from log"), ["5431", "5432"]);
    assert_eq!(cost_of(&db, "insert into emp values (-1)").rules, 0);
}

#[test]
fn a_joined_table_reaches_only_the_event_rules_that_have_had_an_event() {
    let db = database(
        "create table emp(sal int, dno int); create table dept(dno integer primary key, open int);
         create table log(rule int); insert into dept values (1, 0);
         define rule opens priority 1 on append emp then replace dept (open = 1)",
    );
    let rule = |i| {
        format!(
            "define rule r{i} on append emp if emp.sal = {i} and emp.dno = dept.dno and dept.open
             and not exists (select 1 from log where log.rule = emp.sal) then append log ({i});"
        )
    };
    db.execute_batch(&format!("begin; {} commit", (0..500).map(rule).collect::<String>())).unwrap();

    // The match is made by the other rule's write, after the event.
    assert!(cost_of(&db, "insert into emp values (7, 1)").rules <= 10);
    assert_eq!(rows(&db, "select * from log"), ["7"]);
    assert_eq!(cost_of(&db, "update dept set open = 2").rules, 0);
    assert_eq!(cost_of(&db, "delete from log").rules, 0);
}

#[test]
fn a_query_that_only_names_its_groups_adds_no_stage() {
    let tokens = |columns: &str| {
        let db = database(&format!(
            "create table t(k int, v int); insert into t values (1, 1);
             create materialized view sums as select {columns} from t group by k"
        ));
        let tokens = cost_of(&db, "insert into t values (1, 2)").tokens;
        assert_eq!(rows(&db, "select total from sums where k = 1"), ["3"]);
        tokens
    };
    // The new row, and then the group's old row and its new one.
    assert_eq!([tokens("k, sum(v) as total"), tokens("sum(v) as total, k")], [3, 3]);
}

#[test]
fn points_lists_text_and_combinations_are_indexed_too() {
    let shapes: [fn(usize) -> String; 5] = [
        |i| format!("t.n = {i}"),
        |i| format!("t.n in ({i}, -{i} - 1)"),
        |i| format!("(t.n = {i} or t.n = {i} + 5000)"),
        |i| format!("t.kind = 'same' and t.n between {i} and {i}.5"),
        |i| {
            format!(
                "upper(t.name) >= 'A LONG PREFIX {i:03}' and upper(t.name) < 'A LONG PREFIX {i:03}Z'"
            )
        },
    ];
    for shape in shapes {
        let db =
            database("create table t(n int, kind text, name text); create table log(rule int)");
        define(&db, 0..300, shape);
        let write = cost_of(&db, "insert into t values (123, 'same', 'a long prefix 123a')");
        assert_eq!(
            (write.selections, rows(&db, "select * from log")),
            (1, vec!["123".to_owned()]),
            "{}",
            shape(0)
        );
    }
}

#[test]
fn rules_with_one_selection_share_its_memory() {
    let db = database(&format!(
        "create table a(k); create table b(k, v); create table log(rule); insert into b {} select i, 1 from n",
        numbers(100)
    ));
    define(&db, 0..20, |i| format!("a.k = {i} and a.k = b.k and b.v = 1"));
    db.execute_batch("insert into a values (1)").unwrap();
    let stored = db.work().stored_bytes;
    db.execute_batch("insert into a values (2), (3), (4)").unwrap();
    assert!(stored > 0 && db.work().stored_bytes == stored);
    assert_eq!(cost_of(&db, "insert into b values (0, 1)").tokens, 1);
}

const SET_RULES: [&str; 7] = [
    "if not exists (select 1 from line l where l.head = head.id)",
    "if head.id not in (select head from line)",
    "if (select sum(l.n) from line l where l.head = head.id) > head.most",
    "if (select sum(n) from line) > 1e9",
    "if (select max(n) from line) > head.most",
    "if g.total > 1e6 from g in (select head, sum(n) as total, min(n) from line group by head)",
    "if l.n is null from head h left join line l on l.head = h.id",
];

/// One-row changes, a refused one and one rolled back among them.
fn cost_beside(lines: usize, heads: usize, indexed: bool, condition: &str) -> Cost {
    let index = if indexed {
        "create index by_head on line(head); create index by_most on head(most);"
    } else {
        ""
    };
    let db = database(&format!(
        "create table head(id integer primary key, most int); create table line(id integer primary key, head int, n int); {index}
         insert into head {} select i, 1e10 from n; insert into line {} select i, i % {heads} + 1, 1 from n;
         define rule r {condition} then abort",
        numbers(heads),
        numbers(lines)
    ));
    let changes = || {
        db.execute_batch(
            "insert into line values (0, 1, 2); update line set n = 3, head = 2 where id = 0",
        )
        .unwrap();
        db.execute_batch("begin; delete from line where id = 0; rollback").unwrap();
        refusal(
            &db,
            "do insert into head values (0, 0), (-1, 0); update line set n = 2e9, head = -1 where id = 0; end",
            &["rule r"],
        );
        db.execute_batch(
            "update head set most = most + 1 where id = 1; delete from line where id = 0",
        )
        .unwrap();
    };
    // The first use may fill a memory.
    changes();
    cost(&db, changes)
}

#[test]
fn a_one_row_change_costs_the_same_beside_a_thousand_rows_and_a_hundred_thousand() {
    // The left join is left out: a change to a head affects a match for each of its lines.
    for condition in &SET_RULES[..6] {
        for indexed in [false, true] {
            let small = cost_beside(1_000, 10, indexed, condition);
            assert_eq!(
                cost_beside(100_000, 10, indexed, condition),
                small,
                "{condition}, indexed: {indexed}"
            );
            assert!(small.reads < 100, "{condition}: {small:?}");
        }
    }
}

#[test]
fn a_one_row_change_costs_the_same_however_many_groups() {
    for condition in SET_RULES {
        for indexed in [false, true] {
            let (small, large) = (
                cost_beside(1_000, 250, indexed, condition),
                cost_beside(10_000, 2_500, indexed, condition),
            );
            assert!(
                large.reads <= small.reads && small.reads < 200,
                "{condition}, indexed: {indexed}: {small:?} {large:?}"
            );
        }
    }
}

#[test]
fn one_match_at_a_time_costs_in_proportion_to_the_matches() {
    let reads = |count| {
        let db = database(
            "create table job(id integer primary key, queue int, done int); create table queue(id integer primary key); insert into queue values (1);
             define rule work if not job.done and job.queue = queue.id for each match order by job.id desc then replace job (done = 1)",
        );
        let cost =
            cost_of(&db, &format!("insert into job {} select i, 1, 0 from n", numbers(count)));
        cost.reads + cost.tokens + cost.rules
    };
    assert!(reads(4_000) <= 4 * reads(1_000) + 100);
}

#[test]
fn past_its_budget_a_memory_is_virtual_whatever_the_policy() {
    let db = database(&format!(
        "create table a(k); create table b(k); create table log(k); insert into b {} select i from n;
         define rule r on append a if a.k = b.k then append log (b.k)",
        numbers(1_000)
    ));
    db.set_memory_budget(10_000);
    db.execute_batch("insert into a values (7)").unwrap();
    assert_eq!((rows(&db, "select * from log"), db.work().stored_bytes), (vec!["7".to_owned()], 0));
    db.set_alpha_policy(AlphaPolicy::Stored);
    db.execute_batch("insert into a values (8)").unwrap();
    assert_eq!(rows(&db, "select * from log"), ["7", "8"]);
    assert!(db.work().stored_bytes <= 10_000);
}

#[test]
fn events_leave_memory_even_if_their_rows_stay() {
    let db = database(
        "set clock manual at 0; create table ask(id integer primary key, at int); create table reply(ask int, at int); create table late(id);
         define event ask time at; define event reply time at;
         define rule late if not exists (select 1 from reply r where r.ask = ask.id and r after[0, 2] ask) then append late (ask.id)",
    );
    let second = format!(
        "insert into ask(at) {} select null from n; insert into reply(ask) select id from ask order by id desc limit 99; advance clock 1;",
        numbers(100)
    );
    let peak = |seconds| {
        (0..seconds)
            .map(|_| db.execute_batch(&second).map(|()| db.work().stored_bytes).unwrap())
            .max()
            .unwrap()
    };
    let early = peak(20);
    assert!(peak(80) <= early + early / 4);
    assert_eq!(rows(&db, "select count(*) from late"), ["98"]);
}

#[test]
fn looking_at_rules_drops_no_stored_memory() {
    let db = database(&format!(
        "create table dept(dno int, name text, floor int); create table emp(dno int); create table log(v);
         insert into dept {} select i, 'd' || i, i from n;
         define rule r on append emp if emp.dno = dept.dno then append log (dept.dno);
         install rule idle if dept.floor < 0 then abort;
         insert into emp values (1)",
        numbers(2_000)
    ));
    let write = cost_of(&db, "insert into emp values (2)");
    assert!(write.reads < 10, "{write:?}");

    let answer = rows(&db, "why rule idle where dept.name = 'd7'");
    assert_eq!(answer.len(), 1);
    assert!(answer[0].contains("dept.floor is 7"), "{answer:?}");
    db.execute_batch("explain rule idle").unwrap();
    assert_eq!(cost_of(&db, "insert into emp values (3)"), write);
}

#[test]
fn deferred_rules_defined_between_inserts_cost_in_proportion_to_their_number() {
    let tokens_and_tests = [100, 400].map(|rules| {
        let db = database("create table t(v int); create table log(v); begin");
        for n in 0..rules {
            let rule = format!("r{n} deferred on append t if t.v = {n} then append log (t.v)");
            db.execute_batch(&format!("define rule {rule}; insert into t values ({n})")).unwrap();
        }
        let cost = cost_of(&db, "commit");
        assert_eq!(rows(&db, "select count(*) from log"), [rules.to_string()]);
        cost.tokens + cost.selections + cost.rules
    });
    assert!(tokens_and_tests[1] <= 5 * tokens_and_tests[0], "{tokens_and_tests:?}");
}

#[test]
fn an_exists_that_is_asked_often_is_counted_once_and_stays_right() {
    let db = database(&format!(
        "create table banned(name int); create index by_name on banned(name);
         create table visit(name int); create table log(name);
         insert into banned {} select 2 * i from n;
         define rule admit on append visit
         if not exists (select 1 from banned where banned.name = visit.name)
         then append log (visit.name)",
        numbers(500)
    ));
    let visits =
        |count| format!("delete from log; insert into visit {} select i from n", numbers(count));
    let few = cost_of(&db, &visits(10));
    assert!((10..100).contains(&few.reads), "{few:?}");
    db.execute_batch(&visits(1000)).unwrap();
    db.execute_batch("delete from banned where name = 2; begin; delete from banned; rollback")
        .unwrap();
    assert_eq!(cost_of(&db, &visits(1000)).reads, 0);
    assert_eq!(rows(&db, "select count(*), min(name), sum(name = 2) from log"), ["501 1 1"]);
}

#[test]
fn a_row_that_cannot_be_tested_fails_no_write_that_does_not_ask_for_it() {
    const TEST: &str = "child.parent = parent.id and json_extract(child.data, '$.a') = 1";
    for condition in [TEST.to_owned(), format!("exists (select 1 from child where {TEST})")] {
        let db = database(&format!(
            "create table parent(id integer primary key); create table log(id);
             create table child(parent int, data text); create index by_parent on child(parent);
             insert into child values (999, '{{bad'), (1, '{{\"a\": 1}}');
             define rule flagged on append parent if {condition} then append log (parent.id);
             insert into parent {} select i from n",
            numbers(200)
        ));
        assert_eq!(rows(&db, "select id from log"), ["1"]);
        refusal(&db, "insert into parent values (999)", &["malformed JSON"]);
    }
}

#[test]
fn an_update_of_a_column_that_no_rule_watches_reaches_no_rule() {
    // Past its sixty-third, a table's columns are not told apart until the rule is reached.
    let spare: String = (0..70).map(|n| format!(", c{n} int")).collect();
    let db = database(&format!(
        "create table t(stage int, note text{spare}); create table log(what);
         insert into t(stage, c68) values (1, 1);
         define rule staged on replace t (stage) then append log ('staged');
         define rule fell if t.stage < previous t.stage then append log ('fell');
         define rule last on replace t (c68) then append log ('last');
         create rule heard after update of stage on t begin insert into log values ('heard'); end"
    ));
    let idle = Cost { tokens: 0, selections: 0, rules: 0, reads: 0, firings: 0, compiled: 0 };
    assert_eq!(cost_of(&db, "update t set note = 'a', c3 = 1"), idle);
    db.execute_batch("update t set c69 = 1; update t set c68 = 2; update t set stage = 0").unwrap();
    assert_eq!(rows(&db, "select * from log"), ["last", "heard", "staged", "fell"]);
}

#[test]
fn hundreds_of_pending_rules_fire_by_priority_among_those_that_come_later() {
    let db = database("create table go(v); create table log(priority int)");
    // Each even rule makes the next odd one pending, which then goes ahead of the rest.
    let rules = (0..200).map(|n| 2 * (n * 37 % 200)).map(|even| {
        let odd = even - 1;
        format!(
            "define rule r{even} priority {even} on append go then append log ({even});
             define rule after{even} priority {odd} on append log if log.priority = {even} then append log ({odd});"
        )
    });
    db.execute_batch(&rules.collect::<String>()).unwrap();
    db.execute_batch("insert into go values (1)").unwrap();
    let descending: Vec<_> = (-1..399).rev().map(|priority| priority.to_string()).collect();
    assert_eq!(rows(&db, "select * from log"), descending);
}

#[test]
fn tracing_fails_no_write_and_saves_none() {
    for is_traced in [false, true] {
        let db = database(
            "create table t(a int, j text); create table u(id integer primary key); create table log(v);
             insert into t values (1, '{}');
             define rule changed on replace t (a) if t.j ->> 'x' = 1 then append log (1)",
        );
        if is_traced {
            db.set_trace(|_| ());
        }
        // The row has no event.
        db.execute_batch("update t set j = 'not JSON'").unwrap();
        db.set_alpha_policy(AlphaPolicy::Stored);
        // The second row has nothing to be joined to.
        db.execute_batch(
            "define rule joined on append t if u.id = t.j ->> 'id' then append log (2);
             insert into t values (2, '{\"id\": 1}'); insert into t values (3, 'not JSON')",
        )
        .unwrap();
        assert_eq!(rows(&db, "select a from t where j = 'not JSON'"), ["1", "3"]);
    }
}

#[test]
fn a_whole_join_scans_a_large_table_and_does_not_seek_its_rows() {
    for from in ["item join kind", "kind join item"] {
        let db = database(&format!(
            "create table kind(id integer primary key, name); create table item(kind int, note);
             create index item_kind on item(kind);
             insert into kind {} select i, i from n; insert into item {} select 1 + i % 100, i from n;
             create materialized view m as select note, name from {from} on kind.id = item.kind",
            numbers(100),
            numbers(60_000),
        ));
        assert_eq!(rows(&db, "select note from m order by rowid limit 3"), ["1", "2", "3"]);
    }
}
