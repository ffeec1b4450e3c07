//! How cost grows when the tables are ten times as large.

use crate::harness::{Nanos, Outcome, Side, Storage, median, numbers, race, report, timed};

const SIZES: [i64; 2] = [100_000, 10_000];

/// A construct, and the rule or view that has it.
const CONSTRUCTS: [(&str, &str); 8] = [
    ("a deadline", "define rule r if t.k and t.due <= clock() then update t set k = 0"),
    (
        "a join through a CTE",
        "create materialized view m as with z as (select id from t where v >= 0) select id from z join u on z.id = u.x",
    ),
    (
        "a join on an expression",
        "create materialized view m as select id from t join u on t.v + 1 = u.x",
    ),
    (
        "a running sum",
        "create materialized view m as select id, sum(v) over (order by id) as balance from t",
    ),
    (
        "a recursion",
        "create materialized view m as with recursive b(top, id) as (select parent, id from t where parent > 0
         union select top, t.id from b join t on t.parent = b.id) select * from b",
    ),
    (
        "a distinct count",
        "create materialized view m as select k, count(distinct v) as n from t group by k",
    ),
    ("a join on `or`", "create materialized view m as select id from t join u on t.v = u.x or t.id = u.x"),
    (
        "each group's latest row",
        "create materialized view m as select id from t a
         where not exists (select 1 from t b where b.k = a.k and (b.due, b.id) > (a.due, a.id))",
    ),
];

fn tables(rows: i64) -> String {
    format!(
        "create table t(id integer primary key, k int, v int, parent int, due int); create table u(x int);
         insert into t {} select i, i % 3, i / 2, i / 40, unixepoch() + 9999 + i from n",
        numbers(rows)
    )
}

/// One-row writes on two connections in turn, and then on a new one.
pub fn in_a_pool() -> Outcome {
    const WRITES: &str = "insert into t values (null, 1, 7, 5, unixepoch() + 999999);
        insert into u values (5); delete from u";
    for (construct, rule) in CONSTRUCTS {
        let open = |rows| Side::ariel(Storage::Wal, &format!("{}; {rule}", tables(rows)));
        let (large, small) = (open(SIZES[0])?, open(SIZES[1])?);
        let pools = [[large.connect()?, large.connect()?], [small.connect()?, small.connect()?]];
        let digest = "select '' || count(*) from t where due > unixepoch() + 900000";
        let [large_time, small_time] = race([&large, &small], [3, 3], digest, |side, _| {
            let pool = &pools[usize::from(std::ptr::eq(side, &small))];
            pool.iter().chain([&side.connect()?]).try_for_each(|side| side.batch(WRITES))
        })?;
        let workload = format!("three writes in a pool under {construct}, 100,000 rows");
        report(&workload, large_time, "10,000 rows", small_time);
    }
    Ok(())
}

/// Defining a view of 1,000,000 rows, beside `create table … as`.
pub fn defining() -> Outcome {
    let side = Side::ariel(Storage::Wal, &tables(1_000_000))?;
    side.batch(&format!(
        "create table w(id integer primary key, x); insert into w {} select i, i from n",
        numbers(1000)
    ))?;
    for query in [
        "select id, v from t",
        "select v * 7919 % 1000003 as scattered, id from t",
        "select t.id, w.x from t join w on w.id = t.k",
        "select k, sum(v) from t group by k",
        "select parent, min(v), max(v) from t group by parent",
        "select v, count(*) from t group by v",
        "select id, sum(v) over (order by id) from t",
        "select id, v from t order by v desc limit 10",
    ] {
        let time = |kind: &str| -> Outcome<Nanos> {
            let time = timed(|| side.batch(&format!("create {kind} m as {query}")))?;
            side.batch(&format!("drop {kind} m"))?;
            Ok(Nanos::each(time, 1))
        };
        let round = |_| Ok([time("materialized view")?, time("table")?]);
        let [ours, theirs] = median(&mut (0..3).map(round).collect::<Outcome<Vec<_>>>()?);
        report(&format!("define `{query}`"), ours, "create table … as", theirs);
    }
    Ok(())
}
