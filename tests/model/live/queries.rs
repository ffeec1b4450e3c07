//! Queries with parameters. Each has one right answer, and ends in its `order by` if it has one.

use fastrand::Rng;

use super::random_sql::Generator;

const WRITTEN: [&str; 34] = [
    "select * from a where k = ?1",
    "select id, v from many where k = ?1 % 2 order by v desc, id limit 5",
    "select v, id from many where v > ?1 * 20 order by v, id limit ?2",
    "select id, v from many where id < ?1 * 25 order by id desc limit 3 offset ?2",
    "select v, id from a where id > ?1 order by v, id limit 2",
    "select v, id from a order by v desc nulls first, id limit ?1",
    "select a.v, a.id, b.id from a join b using (k) order by 1, 2, 3 limit ?1",
    "select label, k from name where k >= ?1 order by label, label collate binary, k limit 2",
    "select count(*), sum(v), min(v), avg(v) from many where v between ?1 * 10 and ?2 * 30",
    "select count(*) from edge",
    "select a.id, label from a join name using (k) where a.v = ?1",
    "select a.id, label from a left join name on name.k = a.k where a.v = ?1",
    "select a.id, label from a left join name on name.k = a.k and name.k > ?2 where a.v = ?1",
    "select a.id from a left join b on b.k = a.k where b.id is null and a.v = ?1",
    "select a.id, b.id from a full join b on a.k = b.k where coalesce(a.v, b.v) = ?1",
    "select a.id, e.c, b.twice from a, edge e, b where a.k = e.p and e.c = b.id and b.v = ?1",
    "select a.id, b.id from a, b where a.k = ?1 and b.k = ?2",
    "select id from a where k in (select c from edge where p = ?1)",
    "select id from a where k not in (select c from edge where p = ?1)",
    "select id from a where exists (select 1 from b where b.k = a.k and b.v = ?1) and v < ?2",
    "select id from a where v > (select avg(v) from b where b.k < a.k + ?1)",
    "select id, (select count(*) from edge where p = a.k) from a where v = ?1",
    "select id from b where ?1 is null or k = ?1",
    "select id from b where k in (?1, ?2) or twice = ?2",
    "select * from totals where k = ?1",
    "select label, total from totals join name using (k) where n > ?1",
    "select k, v from a_and_b where k = ?1",
    "select k, sum(v) from a where v <> ?1 group by k having count(*) > ?2 % 2 order by 2, 1",
    "select distinct k from many where v < ?1 * 9",
    "select k from a where v = ?1 union select k from b where v = ?2 order by 1",
    "select a.id, j.value from a, json_each(a.tags) j where a.k = ?1",
    "with recursive r(n) as (select ?1 union select c from edge join r on p = n) select n from r",
    "select * from ranked where v < ?1 * 10",
    "select id, k from a where k = ?1 and (select count(*) from pragma_page_size where 0) = 0",
];

/// The network has no plan for this.
const UNPLANNED: &str =
    "select k from a group by k having count(*) > ?1 order by 1 limit (select count(*) from b)";

pub fn written(rng: &mut Rng, has_rules: bool) -> String {
    match rng.usize(..WRITTEN.len() + 3) {
        index if index < WRITTEN.len() => WRITTEN[index],
        _ if has_rules && rng.bool() => "select * from spread where width >= ?1",
        _ => UNPLANNED,
    }
    .to_owned()
}

pub fn nested(generator: &mut Generator) -> String {
    let depth = generator.rng.u32(1..=2);
    // SQLite 3.55 can lose a window's `filter` rows when the window is in a subquery.
    let inner = generator
        .query(depth)
        .replace("(y) filter (where x > 1) over", "(iif(x > 1, y, null)) over");
    match generator.rng.u8(..4) {
        0 => format!("select x, y from ({inner}) order by x, y"),
        1 => format!("select y, count(*) from ({inner}) group by y"),
        2 => format!("select x, y from ({inner}) where x = ?1"),
        _ => format!("select y, x from ({inner}) where y >= ?1 order by y desc, x limit ?2"),
    }
}
