//! Transitions that fire no rule's action.

use crate::support::{database, refusal, rows};

#[test]
fn no_rule_hears_of_it_then_or_later() {
    for deferred in ["", "deferred"] {
        let db = database(&format!(
            "create table t(v); create table other(v); create table log(what);
             insert into t values (1), (2); insert into other values (1);
             create rule by_row {deferred} after delete on t begin insert into log values ('row'); end;
             create rule kept {deferred} after delete on t begin abort; end;
             define rule by_set {deferred} on delete t then append log ('set');
             define rule orphan {deferred} if other.v not in (select v from t) then append log (other.v)"
        ));
        db.execute_batch("begin").unwrap();
        db.execute_without_firing("delete from t where v = 1; delete from t").unwrap();
        db.execute_batch("commit; insert into t values (3); insert into other values (4)").unwrap();
        assert_eq!(rows(&db, "select * from log"), ["4"], "{deferred}");
        refusal(&db, "delete from t", &["kept"]);
    }
}

#[test]
fn maintained_tables_follow_and_checks_judge_the_whole() {
    for deferred in ["", "deferred"] {
        let db = database(&format!(
            "create table a(v); create table b(v); create table seen(v primary key);
             insert into a values (1); insert into b values (1);
             create materialized view size as select count(*) from a;
             define rule sees if a.v > 0 then maintain seen (v = a.v);
             define rule paired {deferred} if b.v not in (select v from a) then do call never() abort end"
        ));
        db.create_procedure("never", |_| Err("it was called".into()));
        let error = db.execute_without_firing("delete from a").unwrap_err();
        assert_eq!(error.abort().unwrap().rule, "paired");
        assert_eq!(rows(&db, "select * from a, size, seen"), ["1 1 1"]);
        db.execute_without_firing("delete from a; delete from b").unwrap();
        assert_eq!(rows(&db, "select *, (select count(*) from seen) from size"), ["0 0"]);
        let maintained = db.rules().unwrap().into_iter().filter_map(|rule| rule.maintains);
        assert_eq!(maintained.collect::<Vec<_>>(), ["size", "seen"]);
    }
}

#[test]
fn deferred_rules_keep_the_earlier_changes() {
    let db = database(
        "create table t(v); create table log(v);
         create rule late deferred after insert on t begin insert into log values (new.v); end;
         begin; insert into t values (1)",
    );
    assert!(db.execute_without_firing("insert into t values (2); drop table log").is_err());
    db.execute_without_firing("insert into t values (3)").unwrap();
    db.execute_batch("insert into t values (4); commit").unwrap();
    assert_eq!(rows(&db, "select * from log"), ["1", "4"]);
}
