//! Past a stated limit comes a clear refusal, and below it things work, on a small stack too.

use ariel::ErrorKind;

use crate::support::{database, refusal, rows};

fn on_small_stack(test: fn()) {
    std::thread::Builder::new().stack_size(1 << 20).spawn(test).unwrap().join().unwrap();
}

fn joined(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

/// Conditions that are true for `t.v = 1`, and grow with `n`.
fn shapes(n: usize) -> [String; 7] {
    [
        format!("{}t.v{}", "(".repeat(n), ")".repeat(n)),
        format!("t.v{}", " + t.v".repeat(n)),
        format!("{}t.v", "not not ".repeat(n / 2)),
        format!("{}t.v{}", "case when 1 then ".repeat(n), " end".repeat(n)),
        format!("{}t.v{}", "abs(".repeat(n), ")".repeat(n)),
        format!("t.v{}", " is not null".repeat(n / 2)),
        joined(10 * n, " or ", |i| format!("t.v + {i} = 1")),
    ]
}

#[test]
fn deep_expressions_work_up_to_the_limit() {
    on_small_stack(|| {
        for condition in shapes(190) {
            let db = database("create table t(v); create table log(v)");
            db.execute_batch(&format!(
                "define rule r if {condition} then append log ({condition})"
            ))
            .unwrap();
            db.execute_batch("explain rule r; insert into t values (1); why rule r").unwrap();
            assert_eq!(rows(&db, "select count(*) from log"), ["1"]);
        }
    });
}

#[test]
fn past_a_limit_comes_a_refusal_and_never_an_overflow() {
    on_small_stack(|| {
        let db = database("create table t(v); create view v0 as select v from t");
        let views = joined(40, ";", |i| format!("create view v{} as select v from v{i}", i + 1));
        db.execute_batch(&views).unwrap();
        let others = [
            format!("t.v in ({})", joined(600_000, ",", |_| "1".to_owned())),
            format!("1 from {}", joined(61, ", ", |i| format!("t t{i}"))),
            format!("1 from t {}", joined(7, " ", |i| format!("left join t t{i} on 1"))),
            format!("{}1{}", "(select ".repeat(150), ")".repeat(150)),
            format!("{}t.v{}", "(".repeat(40), " between 0 and 1)".repeat(40)),
            format!("t.v in ({})", joined(5_000, " union ", |_| "select 1".to_owned())),
            format!("t.v{}", " between 0 and 1".repeat(1_900)),
            "v40.v".to_owned(),
        ];
        for condition in shapes(201 * 2).into_iter().chain(shapes(20_000)).chain(others) {
            let error =
                refusal(&db, &format!("define rule r if {condition} then abort"), &["limit"]);
            assert!(
                matches!(error.kind(), ErrorKind::Limit(_)) && error.span().is_some(),
                "{error}"
            );
        }
    });
}

#[test]
fn wide_rules_work_up_to_the_limit() {
    on_small_stack(|| {
        let db = database("create table t(id integer primary key); create table log(v)");
        let (chain, from) = (
            joined(49, " and ", |i| format!("t{}.id = t{i}.id + 1", i + 1)),
            joined(50, ", ", |i| format!("t t{i}")),
        );
        let nested = joined(30, " ", |i| {
            format!("exists (select 1 from t s{} where s{0}.id - 1 = s{i}.id and", i + 1)
        });
        db.execute_batch(&format!(
            "define rule long if {chain} from {from} then append log (t49.id);
             define rule deep if s0.id = 1 and {nested} s30.id > 0{} from t s0 then append log (0);
             define rule listed if t.id in ({}) then append log (-t.id)",
            ")".repeat(30),
            joined(50_000, ",", |i| (50 + i).to_string())
        ))
        .unwrap();
        db.execute_batch(&format!(
            "insert into t values {}",
            joined(50, ",", |i| format!("({})", i + 1))
        ))
        .unwrap();
        assert_eq!(rows(&db, "select * from log"), ["50", "0", "-50"]);
    });
}

#[test]
fn a_runaway_that_doubles_its_rows_is_stopped() {
    let db = database(
        "set limit rows 20000; create table t(v); define rule double on append t then do append t (t.v) append t (t.v) end",
    );
    refusal(&db, "insert into t values (1)", &["limit of 20100 rows", "loop of double"]);
    assert_eq!(rows(&db, "select count(*) from t"), ["0"]);
}
