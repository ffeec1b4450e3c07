//! Work that is larger than the byte limit: what can be refused is, and the rest is done in parts.

use ariel::{AlphaPolicy, Database, ErrorKind};

use crate::support::{File, Watched, database, numbers, refusal, rows};

fn limited(file: &File) -> Database {
    let db = file.open();
    db.execute_batch("set limit bytes 2000000").unwrap();
    db
}

/// So many rows of `t(id, k, due, body)`, each with a body of 1,000 bytes.
fn wide_rows(count: usize) -> String {
    format!(
        "create table t(id integer primary key, k int, due int, body text);
        {} insert into t select i, i % 10, 100, printf('%.1000c', 'x') from n;",
        numbers(count)
    )
}

#[test]
fn a_long_log_of_another_program_is_heard_once_as_net_changes() {
    let file = File::new(&format!(
        "{} create table log(was, now, size);
        create materialized view m as select k, sum(length(body)) as size from t group by k;
        create rule audit after update or delete on t begin
          insert into log values (old.id + old.k, new.id + new.k, length(old.body)); end;
        guard follow",
        wide_rows(10_000)
    ));
    let writes = "update t set k = k + 1; update t set k = k + 1; delete from t where id > 9000";
    file.plain().execute_batch(writes).unwrap();
    let db = limited(&file);
    assert_eq!(rows(&db, "select min(k), count(*), sum(size) from m"), ["2 10 9000000"]);
    let heard = "select now - was, count(*), min(size) from log group by 1";
    assert_eq!(rows(&db, heard), ["NULL 1000 1000", "2 9000 1000"]);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn a_view_is_mended_in_more_rows_than_the_view_over_it_can_hear_of() {
    let file = File::new(&format!(
        "{} create materialized view m as select id, k, body from t;
        create materialized view w as select k, sum(length(body)) as size from m group by k; guard off",
        wide_rows(15_000)
    ));
    file.plain().execute_batch("update t set k = k + 1; delete from t where id = 1").unwrap();
    let db = limited(&file);
    assert_eq!(rows(&db, "select min(k), max(k), sum(size) from w"), ["1 10 14999000"]);
    db.execute_batch("delete from t where id = 2").unwrap();
    assert_eq!(rows(&db, "select sum(size) from w"), ["14998000"]);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn more_rows_may_fall_due_at_once_than_a_transition_holds() {
    let file = File::new(&format!(
        "{} create table archive(id, body); set clock manual at 0; insert into t values (0, 0, -5, '');
        define rule old if t.due <= clock() then do insert into archive values (t.id, t.body); delete t where t.id; end",
        wide_rows(3000)
    ));
    let db = limited(&file);
    db.execute_batch("advance clock 200").unwrap();
    assert_eq!(rows(&db, "select count(*), count(distinct id) from archive"), ["3001 3001"]);
    assert_eq!(rows(&db, "select id from t"), ["0"]);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}

#[test]
fn a_rule_that_deletes_each_row_at_its_own_deadline_is_no_runaway() {
    let db = database(&format!(
        "set clock manual at 0; create table t(due); {} insert into t select i from n;
        define rule forget if t.due <= clock() then delete t; set limit depth 50; set limit rows 100",
        numbers(400)
    ));
    db.execute_batch("advance clock 1000").unwrap();
    assert_eq!(db.rules().unwrap()[0].firings, 400);
}

#[test]
fn notices_count_until_their_transaction_ends() {
    let db = database(
        "create table t(v); create rule r after insert on t begin notify n(v = new.v); end; set limit bytes 700000",
    );
    let insert = format!("{} insert into t select i from n", numbers(700));
    db.execute_batch(&format!("begin; {insert}; savepoint s; {insert}")).unwrap();
    refusal(&db, &insert, &["set limit bytes"]);
    db.execute_batch(&format!("rollback to s; {insert}; commit; {insert}")).unwrap();
    assert_eq!(rows(&db, "select count(*) from t"), ["2100"]);
}

#[test]
fn so_do_the_rows_that_follow_in_many_partitions() {
    let view = "create materialized view m as select body, sum(id) over (partition by id % 100 order by id) from t";
    let file = File::new(&(wide_rows(3000) + view));
    let db = limited(&file);
    refusal(&db, "delete from t where id <= 100", &["set limit bytes"]);
    // Each partition is one probe, and the refusal comes before the last are read.
    assert!(db.work().probes < 80, "{:?}", db.work());
}

#[test]
fn the_large_values_of_changed_groups_count() {
    let view = "create materialized view m as select id % 30, length(group_concat(body)) from t group by 1";
    let file = File::new(&(wide_rows(3000) + view));
    let db = limited(&file);
    refusal(&db, "delete from t where id <= 30", &["set limit bytes"]);
    db.execute_batch("delete from t where id <= 3").unwrap();
}

#[test]
fn a_live_query_whose_result_grows_too_large_ends_and_refuses_no_write() {
    for policy in [AlphaPolicy::Virtual, AlphaPolicy::Stored] {
        let db = database(&format!("{} set limit bytes 2000000", wide_rows(300)));
        db.set_alpha_policy(policy);
        let watched = Watched::new(&db, "select id, body from t order by id", []);
        let add = "insert into t(body) select body from t limit 1";
        for _ in 0..300 {
            db.execute_batch(&format!("{add}; delete from t where id = (select min(id) from t)"))
                .unwrap();
        }
        assert_eq!(watched.rows().len(), 300);
        (0..200).for_each(|_| db.execute_batch(add).unwrap());
        let last = watched.heard().pop().unwrap();
        assert!(
            last.contains("past the limit of 500000 bytes") && !watched.live.is_open(),
            "{last}"
        );
        let error = db.live("select body from t", [], drop).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Limit(_)), "{error}");
    }
}
