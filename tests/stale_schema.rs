//! A driver's statement is judged by the file's schema, whichever connection changed that last.

use ariel::rusqlite::Connection;

#[test]
fn connections_of_a_pool_take_turns_at_a_migration() {
    ariel::drivers::enable();
    let folder = tempfile::tempdir().unwrap();
    let pool = [(); 2].map(|()| Connection::open(folder.path().join("app.db")).unwrap());
    let migration = [
        "create table t(v); define rule positive if t.v < 0 then abort",
        "alter table t add column extra",
        "alter table t drop column extra",
        "alter table t add column extra",
        "insert into t values (1, 2)",
    ];
    for (db, step) in pool.iter().cycle().zip(migration) {
        db.execute_batch(step).expect(step);
    }
    let refused = pool[1].execute_batch("alter table t drop column other").unwrap_err();
    assert!(refused.to_string().contains("other"), "{refused}");
}
