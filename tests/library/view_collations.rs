//! A materialized view's columns collate as those of a plain view of the same query do.

use crate::support::{database, rows};

#[test]
fn a_column_has_the_collation_of_a_plain_views() {
    for query in [
        "select n as v from t",
        "select r as v from t",
        "select b collate nocase as v from t",
        "select n collate binary as v from t",
        "select +n as v from t",
        "select cast(n as text) as v from t",
        "select n || '' as v from t",
        "select trim(b collate nocase) as v from t",
        "select '' || (b collate rtrim) as v from t",
        "select coalesce(n, b) as v from t",
        "select case when 1 then b collate nocase end as v from t",
        "select (select n from t) as v",
        "select max(n) as v from t",
        "select max(b collate nocase) as v from t",
        "select n as v from t group by n",
        "select distinct n as v from t",
        "select n as v from t order by b limit 1",
        "select * from (select n as v from t)",
        "select * from plain",
        "select v || '' as v from (select b collate nocase as v from t)",
        "with c(v) as (select n from t) select * from c",
        "with recursive c(v, i) as (select n, 1 from t union all select v, 2 from c where i < 2) select v from c",
        "select n as v from t union all select b from t",
        "select b as v from t union all select n from t",
        "select n as v from t union select r from t",
        "select 'a' as v union select n from t",
        "select n as v from t intersect select b from t",
        "select n as v, row_number() over () from t",
        "select first_value(n) over () as v from t",
        "select min(b collate nocase) over () as v from t",
        "select lag(b collate nocase, 0) over () as v from t",
        "select o.n as v from t left join t o on o.b = t.b",
        "select n as v from t join (select b as n from t) using (n)",
        "select n as v from (select b as n from t) right join t using (n)",
        "select n as v from t full join (select b as n from t) using (n)",
        "select n as v from (select b as n from t) full join t using (n) group by 1",
        "select n as v from (select b as n from t) right join t using (n) full join (select r as n from t) using (n)",
        "select trim(b collate nocase) as v from t order by 1 limit (select 1 from t)",
        "select * from plain order by 1 limit (select 1 from t)",
        "select +n as v from t order by 1 limit (select 1 from t)",
    ] {
        let db = database(&format!(
            "create table t(n text collate nocase, r text collate rtrim, b text);
             insert into t values ('a', 'a', 'a');
             create view plain as select n as v from t;
             create view expected as {query};
             create materialized view kept as {query}"
        ));
        let compared = |view| rows(&db, &format!("select v = 'A', v = 'a ' from {view}"));
        assert_eq!(compared("kept"), compared("expected"), "{query}");
    }
}

#[test]
fn a_column_may_have_the_applications_collation() {
    let db = database("");
    db.create_collation("by_length", |a, b| a.len().cmp(&b.len())).unwrap();
    db.execute_batch(
        "create table t(word text collate by_length);
         create materialized view kept as select word from t;
         insert into t values ('zz'), ('aaa'), ('yy'), ('b');
         delete from t where word = 'yy' collate binary",
    )
    .unwrap();
    assert_eq!(rows(&db, "select word from kept order by word"), ["b", "zz", "aaa"]);
}
