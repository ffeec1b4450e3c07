//! The heap that Ariel itself uses. SQLite allocates apart, and is not counted.

use ariel::{Database, Result};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const TABLES: &str =
    "create table emp(id integer primary key, name text, age int, sal int, dno int, jno int);
     create table log(rule int, emp int)";

fn define(db: &Database, count: usize, event: &str) -> Result<()> {
    db.execute_batch("begin")?;
    for i in 0..count {
        let (low, high) = (1000 * i, 1000 * (i + 1));
        db.execute_batch(&format!(
            "define rule r{i} {event} if emp.sal > {low} and emp.sal <= {high} then append log ({i}, emp.id)"
        ))?;
    }
    db.execute_batch("commit")
}

/// The most that the heap grows during `work`, for each of `count` things.
fn peak_each(count: usize, work: impl FnOnce() -> Result<()>) -> Result<usize> {
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    work().map(|()| (HEAP.peak_usage() - before) / count)
}

fn bulk_update(rows: usize, event: &str, name: &str) -> Result<usize> {
    let db = Database::open_in_memory()?;
    db.execute_batch(TABLES)?;
    let insert = "insert into emp with recursive n(i) as (values (1) union all select i + 1 from n where i < ?1)
                  select i, ?2, 30, -1, i % 7, i % 5 from n";
    db.execute(insert, (rows as i64, name))?;
    define(&db, 200, event)?;
    let bytes =
        peak_each(rows, || db.execute_batch("update emp set sal = id * 7919 % 200 * 1000 + 500"))?;
    assert_eq!(
        db.query_row("select count(*) from log", [], |row| row.get::<_, i64>(0))?,
        rows as i64
    );
    Ok(bytes)
}

/// What each of many live queries holds.
fn live_queries(count: usize) -> Result<usize> {
    let db = Database::open_in_memory()?;
    db.execute_batch(TABLES)?;
    db.execute_batch("create index emp_dno on emp(dno, sal)")?;
    let insert = "insert into emp(dno, sal) select value, value from generate_series(0, ?)";
    db.execute(insert, [count as i64])?;
    // A full result has the most entries in the index, and its one row is a few bytes.
    let query = "select id, sal from emp where dno = ? order by sal desc limit 1";
    let mut all = Vec::new();
    peak_each(count, || {
        (0..count as i64).try_for_each(|dno| db.live(query, [dno], drop).map(|it| all.push(it)))?;
        db.execute_batch("update emp set sal = sal + 1 where id = 1")
    })
}

fn main() -> Result<()> {
    if std::env::args().skip(1).any(|word| !word.starts_with('-') && !"memory".contains(&word)) {
        return Ok(());
    }
    println!("| Workload | Peak heap |\n|---|--:|");
    let db = Database::open_in_memory()?;
    db.execute_batch(TABLES)?;
    let bytes = peak_each(100_000, || {
        define(&db, 100_000, "")?;
        db.execute_batch("insert into emp(sal) values (500)")
    })?;
    println!("| 100,000 interval rules | {bytes} bytes a rule |");
    drop(db);
    println!("| 10,000 live queries | {} bytes each |", live_queries(10_000)?);
    for (rows, event, name, workload) in [
        (1_000_000, "", "Someone", "1,000,000 rows under 200 pattern rules"),
        (5_000_000, "", "Someone", "5,000,000 rows under the same"),
        (1_000_000, "on replace emp", "Someone", "1,000,000 rows under 200 event rules"),
        (1_000_000, "", &"wide ".repeat(200), "1,000,000 rows with 1 KB that no rule reads"),
    ] {
        println!("| update of {workload} | {} bytes a row |", bulk_update(rows, event, name)?);
    }
    Ok(())
}
