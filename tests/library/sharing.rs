//! A write costs what it affects, whoever wrote last and however new the connection.

use crate::support::{File, cost_of, database, numbers, refusal, rows};

const POST: &str = "insert into posting(account, amount) values (3, 2)";
const DIFFERENCE: &str = "check rules";

fn bank(postings: usize, rule: &str) -> File {
    File::new(&format!(
        "pragma journal_mode = wal;
create table posting(id integer primary key, account int, amount int);
create table balance(account integer primary key, total int);
create table other(v);
insert into posting {} select i, i % 10, i from n;
guard off;
{rule}",
        numbers(postings)
    ))
}

const RULES: [&str; 5] = [
    "define rule r if new(b) from b in (select account, sum(amount) total from posting group by account) then maintain balance (account = b.account, total = b.total)",
    "create materialized view v as select account, count(*), avg(amount), min(amount), max(amount) from posting group by account",
    "create materialized view v as select sum(amount * 0.1) from posting",
    "create assertion a check (not exists (select 1 from posting group by account having sum(amount) < 0))",
    "define rule r deferred if (select sum(amount) from posting) < 0 then abort",
];

#[test]
fn groups_cost_the_same_in_a_pool_and_after_opening_however_large() {
    for rule in RULES {
        let reads = [3_000, 20_000].map(|postings| {
            let file = bank(postings, rule);
            let pool = [file.open(), file.open()];
            let reads: Vec<_> = (0..4).map(|turn| cost_of(&pool[turn % 2], POST).reads).collect();
            assert_eq!(rows(&file.open(), DIFFERENCE), [""; 0], "{rule}");
            reads
        });
        assert_eq!(reads[0], reads[1], "{rule}");
        assert!(reads[0].iter().all(|reads| *reads < 50), "{rule}: {reads:?}");
    }
}

#[test]
fn a_subquery_over_many_groups_is_not_read_whole_after_opening() {
    let file = bank(
        3_000,
        "create materialized view v as select count(*) from posting where id in (select id from posting group by id having sum(amount) > 1)",
    );
    assert!(cost_of(&file.open(), POST).reads < 50);
    assert_eq!(rows(&file.open(), "select * from v"), ["3000"]);
}

#[test]
fn groups_that_grow_large_are_kept_in_the_file_too() {
    let file = bank(1, RULES[1]);
    file.open()
        .execute_batch(&format!(
            "insert into posting(account, amount) {} select i % 10, i from n",
            numbers(5_000)
        ))
        .unwrap();
    assert!(cost_of(&file.open(), POST).reads < 50);
}

#[test]
fn a_kept_maximum_survives_the_loss_of_every_row_that_was_kept_with_it() {
    let file = bank(3_000, "create materialized view v(top) as select max(amount) from posting");
    for top in (2_960..3_000).rev() {
        let db = file.open();
        db.execute_batch("begin; delete from posting where amount > 2000; rollback").unwrap();
        db.execute("delete from posting where amount > ?", [top]).unwrap();
        assert_eq!(rows(&db, "select top from v"), [top.to_string()]);
    }
}

#[test]
fn the_caches_of_tables_that_nobody_changed_stay() {
    let file =
        bank(3_000, "create materialized view v as select count(distinct amount) from posting");
    let pool = [file.open(), file.open()];
    assert!(cost_of(&pool[0], POST).reads < 50);
    pool[1].execute_batch("insert into other values (1)").unwrap();
    file.plain().execute_batch("insert into other values (2)").unwrap();
    assert!(cost_of(&pool[0], POST).reads < 50);
    // What one connection has seen of another's work must not outlast that other's next write.
    for turn in [1, 1, 0, 1, 0, 0, 1] {
        pool[1 - turn].execute_batch(&format!("begin; {POST}; rollback")).unwrap();
        pool[turn]
            .execute_batch("delete from posting where id = (select max(id) - 5 from posting)")
            .unwrap();
        assert_eq!(rows(&pool[turn], DIFFERENCE), [""; 0]);
    }
}

#[test]
fn a_join_with_no_index_is_given_one_when_the_rule_is_defined() {
    let file = bank(
        5_000,
        "create table log(id); define rule r on append other if other.v = posting.amount then append log (posting.id)",
    );
    assert!(cost_of(&file.open(), "insert into other values (7)").reads < 10);
    file.plain().execute_batch("insert into posting values (0, 0, 8)").unwrap();
    let db = file.open();
    assert!(cost_of(&db, "insert into other values (8)").reads < 10);
    assert_eq!(rows(&db, "select id from log"), ["7", "0", "8"]);
    db.execute_batch("drop rule r").unwrap();
    assert_eq!(rows(&db, "select name from sqlite_schema where tbl_name = 'posting'"), ["posting"]);
}

#[test]
fn whatever_another_program_does_the_next_write_or_tick_mends_a_maintained_table() {
    let writes = [
        POST,
        "update or ignore posting set amount = amount + 1 where id < 9",
        "delete from posting",
        "replace into posting values (1, 9, 9)",
        "delete from balance where account = 5",
        "begin; create table p as select * from posting where id > 9; drop table posting; alter table p rename to posting; commit",
        "drop trigger ariel_mark_insert_posting; insert into posting values (0, 0, 5)",
    ];
    for (write, next) in
        writes.into_iter().zip(["tick", "insert into other values (1)", POST].into_iter().cycle())
    {
        let file = bank(1_000, RULES[0]);
        let db = file.open();
        db.execute_batch(POST).unwrap();
        for round in ["first", "second"] {
            file.plain().execute_batch(if round == "first" { write } else { POST }).unwrap();
            assert_eq!(rows(&db, DIFFERENCE).len(), 1, "{write}");
            db.execute_batch(&format!("begin; {next}; rollback; {next}")).unwrap();
            assert_eq!(rows(&db, DIFFERENCE), [""; 0], "{write}");
        }
    }
}

#[test]
fn a_write_through_an_attached_file_is_another_programs() {
    let file = bank(1_000, RULES[0]);
    let other = ariel::Database::open_in_memory().unwrap();
    other.execute("attach ? as bank", [file.path.to_str()]).unwrap();
    other.execute_batch(POST).unwrap();
    let db = file.open();
    db.execute_batch("tick").unwrap();
    assert_eq!(rows(&db, DIFFERENCE), [""; 0]);
}

#[test]
fn kept_groups_are_not_trusted_after_their_rule_was_out_of_work() {
    let file = bank(1_000, RULES[0]);
    let db = file.open();
    db.execute_batch(&format!("deactivate rule r; {POST}; activate rule r; {POST}")).unwrap();
    assert_eq!(rows(&db, DIFFERENCE), [""; 0]);
    file.plain().execute_batch("update ariel_rule set active = 0").unwrap();
    db.execute_batch(POST).unwrap();
    file.plain().execute_batch("update ariel_rule set active = 1").unwrap();
    db.execute_batch(POST).unwrap();
    assert_eq!(rows(&db, DIFFERENCE), [""; 0]);
}

#[test]
fn a_damaged_cache_is_named_with_its_remedy() {
    let file = bank(1_000, RULES[0]);
    file.plain().execute_batch("update ariel_cache set value = x'01' where shelf != 0").unwrap();
    let db = file.open();
    refusal(&db, POST, &["damaged", "delete from ariel_cache"]);
    db.execute_batch(&format!("delete from ariel_cache; {POST}")).unwrap();
    assert_eq!(rows(&db, DIFFERENCE), [""; 0]);
}

#[test]
fn a_table_that_cannot_be_mended_blocks_no_write_and_is_mended_once_it_can_be() {
    let file = File::new(
        "guard off; create table t(k, v); create table m(k primary key, v); define rule r if new(t) then maintain m (t.k, t.v)",
    );
    file.plain().execute_batch("insert into t values (1, 1), (1, 2), (2, 2)").unwrap();
    let db = file.open();
    let notices = db.subscribe();
    db.execute_batch("delete from t where v = 1; tick").unwrap();
    assert!(
        matches!(notices.try_recv(), Ok(ariel::Notice::CatchUpFailure(error)) if error.rule() == Some("r"))
    );
    assert_eq!(rows(&db, "select * from m order by k"), ["1 2", "2 2"]);
}

#[test]
fn a_write_compiles_only_the_rules_that_it_can_wake() {
    let rule = |n| {
        format!(
            "create table t{n}_(v); define rule r{n} if t{n}_.v > {n} then append log (t{n}_.v);"
        )
    };
    let file = File::new(&format!(
        "create table log(v); create table big(v); create view shown as select v from big; {}
create rule relay after insert on log when new.v > 100 begin insert into big values (new.v); end;
create assertion small check (not exists (select 1 from shown where v > 200))",
        (0..40).map(rule).collect::<String>()
    ));
    let db = file.open();
    assert_eq!(cost_of(&db, "insert into t7_ values (150)").compiled, 3);
    refusal(&file.open(), "insert into t8_ values (250)", &["small"]);
    assert_eq!(db.rules().unwrap().len(), 42);
}

#[test]
fn a_rule_is_woken_through_a_trigger_or_a_foreign_key_that_an_action_sets_off() {
    let spreads = [
        "create trigger spread after delete on parent begin delete from child; end",
        "create temp trigger spread after delete on parent begin delete from child; end",
        "pragma foreign_keys = on",
    ];
    for spread in spreads {
        let action =
            if spread.starts_with("pragma") { "references parent on delete cascade" } else { "" };
        let file = File::new(&format!(
"create table t(v); create table parent(id integer primary key); create table child(p {action});
insert into parent values (1); insert into child values (1);
create rule clear after insert on t begin delete from parent; end;
define rule keep on delete child then abort 'kept'"
));
        let db = file.open();
        db.execute_batch(spread).unwrap();
        let db = if spread.starts_with("create trigger") { file.open() } else { db };
        refusal(&db, "insert into t values (1)", &["kept"]);
    }
}

#[test]
fn other_connections_learn_of_a_commit_that_found_more_to_mend_at_its_end() {
    let file = bank(
        1_000,
        "create materialized view v(n) as select count(distinct amount) from posting;
        create table t(k, v); create table m(k primary key, v); define rule r if new(t) then maintain m (t.k, t.v)",
    );
    file.plain().execute_batch("insert into t values (1, 1), (1, 2)").unwrap();
    let pool = [file.open(), file.open()];
    pool[0].execute_batch(POST).unwrap();
    pool[1]
        .execute_batch(
            "begin; insert into posting(amount) values (-1);
            savepoint s; create table spare(v); rollback to s; commit",
        )
        .unwrap();
    pool[0].execute_batch("insert into posting(amount) values (-2)").unwrap();
    assert_eq!(rows(&pool[0], "select n from v"), ["1002"]);
}

#[test]
fn catching_up_with_one_table_keeps_the_caches_of_the_others() {
    for guard in ["off", "follow"] {
        let file = bank(
            3_000,
            &format!(
                "create materialized view v as select count(distinct amount) from posting;
                create materialized view w(n) as select count(*) from other; guard {guard}"
            ),
        );
        let db = file.open();
        assert!(cost_of(&db, POST).reads < 50, "{guard}");
        file.plain().execute_batch("insert into other values (1)").unwrap();
        assert!(cost_of(&db, POST).reads < 50, "{guard}");
        assert_eq!(rows(&db, "select n from w"), ["1"]);
    }
}

#[test]
fn files_that_differ_in_one_detail_share_nothing_that_follows_from_it() {
    let file = |column: &str, limit: i32| {
        File::new(&format!(
            "create table twin(v {column}); create table twin_log(v);
             define rule r on append twin if twin.v = 'a' or twin.rowid > {limit}
             then append twin_log (twin.rowid)"
        ))
    };
    let files = [file("text", 5), file("text collate nocase", 5), file("text", 1)];
    for _ in 0..2 {
        for file in &files {
            file.open().execute_batch("insert into twin values ('A')").unwrap();
        }
    }
    let logs = files.each_ref().map(|file| rows(&file.open(), "select v from twin_log").join(" "));
    assert_eq!(logs, ["", "1 2", "2"]);
}

#[test]
fn a_connection_that_edits_the_schemas_text_misleads_no_other() {
    let file = File::new(
        "create table edited(v text); create table edited_log(v);
         define rule r on append edited if edited.v = 'a' then append edited_log (edited.rowid)",
    );
    let editor = file.open();
    editor
        .execute_batch(
            "pragma writable_schema = on;
             update sqlite_schema set sql = 'create table edited(v text collate nocase)'
             where name = 'edited';
             pragma writable_schema = off;
             insert into edited values ('A')",
        )
        .unwrap();
    file.open().execute_batch("insert into edited values ('A')").unwrap();
    assert_eq!(rows(&file.open(), "select v from edited_log"), ["2"]);
}

#[test]
fn a_group_that_a_transaction_keeps_changing_is_in_the_file_at_its_end() {
    let posts = format!("{POST}; {POST}; {POST}");
    let endings = [
        "commit".to_owned(),
        format!("savepoint s; {posts}; rollback to s; commit"),
        format!("rollback to first; {POST}; commit"),
        format!("rollback; {POST}"),
    ];
    for (rule, ending) in RULES.iter().flat_map(|rule| endings.iter().map(move |end| (rule, end))) {
        let file = bank(3_000, rule);
        let script = format!("begin; {POST}; savepoint first; {posts}; {ending}");
        file.open().execute_batch(&script).unwrap();
        assert!(cost_of(&file.open(), POST).reads < 50, "{rule}: {ending}");
        assert_eq!(rows(&file.open(), DIFFERENCE), [""; 0], "{rule}: {ending}");
    }
}

#[test]
fn a_group_that_left_memory_before_the_commit_is_worked_out_again() {
    let file = bank(3_000, RULES[1]);
    let db = file.open();
    db.execute_batch(&format!("begin; {POST}; {POST}; {POST}")).unwrap();
    db.set_alpha_policy(ariel::AlphaPolicy::Virtual);
    db.execute_batch("commit").unwrap();
    assert!(cost_of(&file.open(), POST).reads > 300);
    assert!(cost_of(&file.open(), POST).reads < 50);
    assert_eq!(rows(&file.open(), DIFFERENCE), [""; 0]);
}

#[test]
fn a_top_three_that_no_index_gives_is_kept_in_the_file() {
    let queries = [
        "select id from posting order by amount desc limit 3",
        "select id from (select id, row_number() over (order by amount desc) n from posting) where n <= 3",
    ];
    for query in queries {
        let file = bank(5_000, &format!("create materialized view v as {query}"));
        let pool = [file.open(), file.open()];
        let writes = [
            POST,
            "insert into posting values (9000, 1, 9000)",
            "begin; delete from posting where id = 9000; rollback",
            "delete from posting where id = 5000",
        ];
        for (db, write) in pool.iter().cycle().zip(writes) {
            assert!(cost_of(db, write).reads < 50, "{query}: {write}");
        }
        assert_eq!(rows(&file.open(), "select * from v order by 1"), ["4998", "4999", "9000"]);
        // More leave than were kept.
        file.open().execute_batch("delete from posting where amount > 4000").unwrap();
        assert!(cost_of(&file.open(), "delete from posting where id = 3999").reads < 50);
        assert_eq!(rows(&file.open(), "select * from v order by 1"), ["3997", "3998", "4000"]);
    }
}

#[test]
fn a_table_that_another_program_has_renamed_stays_guarded_and_refuses_writes() {
    let file = File::new(
        "create table t(v int); create table other(v);
         create assertion a check (not exists (select * from t where v < 0)); guard on",
    );
    file.plain().execute_batch("alter table t rename to t2").unwrap();
    // The first catches up with the schema, and the second finds nothing to catch up with.
    for db in [file.open(), file.open()] {
        db.execute_batch("insert into other values (1)").unwrap();
        refusal(
            &db,
            "insert into t2 values (-1)",
            &["rule a", "t2 cannot be written", "no such table: t"],
        );
        assert!(file.plain().execute_batch("insert into t2 values (-1)").is_err());
    }
    let db = file.open();
    db.execute_batch(
        "create or replace assertion a check (not exists (select * from t2 where v < 0));
         insert into t2 values (1)",
    )
    .unwrap();
    refusal(&db, "insert into t2 values (-1)", &["assertion failed"]);
    assert!(file.plain().execute_batch("insert into t2 values (2)").is_err());
}

#[test]
fn a_view_of_rowids_is_mended_after_a_vacuum() {
    const SETUP: &str = "create table t(v); insert into t values ('a'), ('b');
        create materialized view ids as select rowid as id, v from t; delete from t where v = 'a'";
    let file = File::new(SETUP);
    for db in [file.open(), database(SETUP)] {
        db.execute_batch("vacuum; tick").unwrap();
        assert_eq!(rows(&db, "select * from ids"), ["1 b"]);
    }
}

#[test]
fn a_view_that_another_program_has_dropped_can_be_made_again_under_its_rules() {
    let file = File::new(
        "create table t(v); create table log(v); insert into t values (1);
         create materialized view m as select v from t;
         create assertion sane check (not exists (select 1 from m where v < 0));
         create rule heard after insert on m begin insert into log values (new.v); end",
    );
    file.plain().execute_batch("drop table m").unwrap();
    let db = file.open();
    refusal(&db, "refresh materialized view m", &["it is broken", "no such table: m"]);
    db.execute_batch(
        "create or replace materialized view m as select v from t; insert into t values (2)",
    )
    .unwrap();
    assert_eq!(rows(&db, "select v from m order by v"), ["1", "2"]);
    assert_eq!(rows(&db, "select v from log"), ["2"]);
    refusal(&db, "insert into t values (-1)", &["rule sane"]);
}

#[test]
fn a_commit_that_wrote_a_table_in_two_shapes_hides_no_later_one() {
    const ADD: &str = "insert into seat(flight) values ('b');";
    for change in [
        "create index by_name on seat(name)",
        "alter table seat add column meal",
        "alter table seat rename column name to passenger",
        "savepoint s; create index by_name on seat(name); delete from seat; rollback to s",
    ] {
        let file = File::new(
            "create table seat(flight, name);
create materialized view taken as select flight, count(*) n from seat group by flight;
create assertion two check (not exists (select 1 from seat group by flight having count(*) > 2))",
        );
        let (ours, theirs) = (file.open(), file.open());
        let backfill = "insert into seat(flight) values ('a')";
        ours.execute_batch(&format!("begin; {backfill}; {change}; {backfill}; commit")).unwrap();
        ours.execute_batch(ADD).unwrap();
        theirs.execute_batch(ADD).unwrap();
        refusal(&ours, ADD, &["rule two"]);
        assert_eq!(rows(&ours, "select n from taken where flight = 'b'"), ["2"], "{change}");
    }
}

#[test]
fn a_small_index_that_one_connection_keeps_rewriting_is_left_for_the_next_to_build() {
    let file = File::new(&format!(
        "create table t(id integer primary key, v int); create table u(x int); create table log(id);
         insert into t {} select i, i from n;
         define rule r on append u if t.v + 1 = u.x then append log (t.id); insert into u values (2)",
        numbers(500)
    ));
    let entries = |db| rows(db, "select count(*) from ariel_cache where shelf & 1");
    let db = file.open();
    db.execute_batch(&"update t set v = v + 1;".repeat(2)).unwrap();
    assert_eq!(entries(&db), ["500"]);
    db.execute_batch(&"update t set v = v + 1;".repeat(8)).unwrap();
    db.execute_batch("insert into u values (13)").unwrap();
    assert_eq!(entries(&db), ["0"]);
    file.open().execute_batch("insert into u values (14)").unwrap();
    db.execute_batch("update t set v = 0 where id = 4").unwrap();
    assert!(cost_of(&file.open(), "insert into u values (1)").reads < 10);
    assert_eq!(rows(&db, "select id from log"), ["1", "2", "3", "4"]);
}

#[test]
fn every_connection_learns_of_a_rule_that_is_edited_in_the_catalog_through_ariel() {
    let file = File::new("create table t(v); define rule r if t.v < 0 then abort");
    let (editor, db) = (file.open(), file.open());
    refusal(&db, "insert into t values (-1)", &["rule r"]);
    editor.execute_batch("update ariel_rule set active = 0").unwrap();
    db.execute_batch("insert into t values (-1)").unwrap();
}
