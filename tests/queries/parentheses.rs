//! Joins in parentheses give the columns and rows that SQLite does.

use ariel::{Database, Value};

const TABLES: &str = "create table a(p, k); create table b(q, k, j); create table c(r, j, k);
     create table d(k, s)";
const WRITES: [&str; 4] = [
    "insert into a values ('p1', 1), ('p2', 2), ('p5', 5)",
    "insert into b values ('q1', 1, 10), ('q3', 3, 30), ('q2', 2, 20)",
    "do insert into c values ('r1', 10, 1), ('r4', 30, 4); insert into d values (1, 's1'), (4, 's4'); end",
    "update b set k = 4 where k = 1",
];

fn rows(db: &Database, query: &str) -> Vec<String> {
    let mut statement = db.prepare(query).unwrap();
    let columns = statement.column_count();
    let values = |row: &ariel::Row<'_>| (0..columns).map(|index| row.get(index)).collect();
    let rows = statement.query_map([], values).unwrap();
    let mut rows: Vec<_> =
        rows.map(|row: ariel::Result<Vec<Value>>| format!("{:?}", row.unwrap())).collect();
    rows.sort();
    rows
}

#[test]
fn every_way_of_joining_one_is_kept_equal() {
    let joins = ["join", "left join", "right join", "full join"];
    for (outer, inner) in joins.into_iter().flat_map(|outer| joins.map(|inner| (outer, inner))) {
        for query in [
            format!("select * from a {outer} (b {inner} c using (k)) using (k)"),
            format!("select * from a natural {outer} (b natural {inner} c)"),
            format!("select * from a {outer} (b {inner} c using (j)) on a.k = b.k"),
            format!("select * from a {outer} (b {inner} c using (k) join d using (k)) on q > p"),
            format!(
                "select p, g.q, c.r, g.j from a {outer} (b {inner} c using (j)) g on a.k = b.k"
            ),
            format!("select p, q, k from (a {inner} b using (k)) g {outer} d using (k)"),
            format!(
                "select p, g.s, c.r from a {outer} ((b {inner} c using (k)) h join d using (k)) g on a.k = g.k"
            ),
            format!("select p, z.q from a {outer} (b) z using (k)"),
        ] {
            let db = Database::open_in_memory().unwrap();
            let define = format!("{TABLES}; create materialized view m as {query}");
            db.execute_batch(&define).unwrap_or_else(|error| panic!("{query}: {error}"));
            for write in WRITES {
                db.execute_batch(write).unwrap();
                assert_eq!(rows(&db, "select * from m"), rows(&db, &query), "{query}");
            }
        }
    }
}
