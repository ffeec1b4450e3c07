//! How other connections' commits reach live queries, and what writers keep for them.

use std::time::Duration;

use ariel::{Database, OpenFlags};

use crate::support::{File, Watched, numbers, rows};

const QUERY: &str = "select v from t where k = ?";

fn file(mode: &str) -> File {
    File::new(&format!("pragma journal_mode = {mode}; create table t(k, v); create table other(v)"))
}

#[test]
fn others_commits_come_by_tick_by_wait_and_by_the_next_write() {
    for mode in ["wal", "delete"] {
        let file = file(mode);
        let (db, other) = (file.open(), file.open());
        let watched = Watched::new(&db, QUERY, [1]);
        other
            .execute_batch("insert into t values (1, 'a'); insert into t values (1, 'b')")
            .unwrap();
        assert!(rows(&db, "select * from t").len() == 2 && watched.heard().is_empty());
        db.tick().unwrap();
        other.execute_batch("delete from t where v = 'a'").unwrap();
        assert!(db.wait(Duration::from_secs(30)).unwrap());
        file.plain().execute_batch("update t set v = 'c'").unwrap();
        db.execute_batch("insert into other values (1)").unwrap();
        assert_eq!(watched.heard(), ["+a,b -", "+ -a", "+c -b"]);
        watched.explains("gap");
    }
}

#[test]
fn wait_passes_over_commits_that_change_no_result() {
    let file = file("wal");
    let (db, other) = (file.open(), file.open());
    let watched = Watched::new(&db, QUERY, [1]);
    assert!(!db.wait(Duration::from_millis(10)).unwrap());
    other.execute_batch("insert into t values (2, 'elsewhere')").unwrap();
    assert!(!db.wait(Duration::from_millis(10)).unwrap());
    let writer = std::thread::spawn(move || other.execute_batch("insert into t values (1, 'a')"));
    assert!(db.wait(Duration::from_secs(30)).unwrap());
    assert_eq!(watched.heard(), ["+a -"]);
    writer.join().unwrap().unwrap();
}

#[test]
fn a_read_only_connection_has_them_and_the_schema_stays() {
    let file = file("wal");
    let writer = file.open();
    let schema = rows(&writer, "select * from sqlite_schema");
    let db = Database::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    let watched = Watched::new(&db, QUERY, [1]);
    writer.execute_batch("insert into t values (1, 'a')").unwrap();
    db.tick().unwrap();
    assert_eq!(
        (watched.heard(), rows(&writer, "select * from sqlite_schema")),
        (vec!["+a -".into()], schema)
    );
}

#[test]
fn an_attached_file_is_followed() {
    let (own, attached) = (file("wal"), file("wal"));
    let db = own.open();
    db.execute("attach ? as aux", [attached.path.to_str()]).unwrap();
    let watched = Watched::new(&db, "select count(*) from aux.t", []);
    attached.open().execute_batch("insert into t values (1, 1)").unwrap();
    assert!(db.wait(Duration::from_secs(30)).unwrap());
    assert_eq!(watched.heard(), ["+1 -0"]);
}

#[test]
fn a_commit_too_large_to_record_has_its_queries_read_whole() {
    let file = file("wal");
    let db = file.open();
    let [count, bystander] =
        ["select count(v) from t", "select v from other"].map(|it| Watched::new(&db, it, []));
    db.execute_batch(&format!("insert into t {} select i, zeroblob(1000) from n", numbers(3000)))
        .unwrap();
    db.execute_batch("update t set v = null").unwrap();
    assert_eq!(count.heard(), ["+3000 -0", "+0 -3000"]);
    count.explains("not recorded");
    bystander.explains("when it was opened");
}

#[cfg(all(unix, feature = "bundled"))]
mod log {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;
    use std::path::PathBuf;

    use super::*;

    fn log_of(file: &File) -> PathBuf {
        file.path.with_extension("db-ariel-live")
    }

    #[test]
    fn others_commits_run_only_the_queries_that_they_concern() {
        for mode in ["wal", "delete"] {
            let file = file(mode);
            let (db, other) = (file.open(), file.open());
            let all: Vec<_> = (0..20).map(|k| Watched::new(&db, QUERY, [k])).collect();
            let script = "insert into t values (3, 'a'); pragma wal_checkpoint(truncate); insert into other values (1);
                          begin; insert into t values (4, 'b'); rollback; begin immediate; commit";
            other.execute_batch(script).unwrap();
            db.tick().unwrap();
            assert_eq!((all[3].heard(), db.work().live_runs), (vec!["+a -".to_owned()], 21));
        }
    }

    #[test]
    fn it_is_bounded_and_a_reader_that_falls_behind_is_still_right() {
        let file = file("wal");
        let (db, other) = (file.open(), file.open());
        other.execute_batch("insert into t values (1, '')").unwrap();
        let watched = Watched::new(&db, "select length(v) from t", []);
        for length in 1_000_000..1_000_030 {
            other.execute("update t set v = zeroblob(?)", [length]).unwrap();
            // The ring wraps around under a reader that keeps up, and then passes it.
            if length < 1_000_015 {
                db.tick().unwrap();
                watched.explains("after a change that concerned it");
            }
        }
        db.tick().unwrap();
        assert_eq!(watched.rows(), ["1000029"]);
        watched.explains("gap");
        assert!(fs::metadata(log_of(&file)).unwrap().len() < 9 << 20);
    }

    #[test]
    fn it_lasts_only_while_a_query_is_open() {
        let file = file("wal");
        let (db, other) = (file.open(), file.open());
        let (first, second) = (Watched::new(&db, QUERY, [1]), Watched::new(&other, QUERY, [1]));
        let left_by_a_killed_reader = fs::read(log_of(&file)).unwrap();
        drop(first);
        assert!(log_of(&file).exists());
        drop(other);
        assert!(!log_of(&file).exists() && !second.live.is_open());
        fs::write(log_of(&file), left_by_a_killed_reader).unwrap();
        file.open().execute_batch("insert into t values (1, 1)").unwrap();
        assert!(!log_of(&file).exists());
    }

    #[test]
    fn it_is_made_again_if_it_is_deleted_and_its_damage_is_only_a_gap() {
        let damage: [fn(&PathBuf); 2] = [
            |path| fs::remove_file(path).unwrap(),
            |path| fs::write(path, [&b"Ariel live log 1"[..], &[0xa5; 3000]].concat()).unwrap(),
        ];
        for damage in damage {
            let file = file("wal");
            let db = file.open();
            let watched = Watched::new(&db, QUERY, [1]);
            damage(&log_of(&file));
            for value in ["a", "b", "c"] {
                file.open().execute("insert into t values (1, ?)", [value]).unwrap();
                db.tick().unwrap();
            }
            assert_eq!(watched.heard(), ["+a -", "+b -", "+c -"]);
            watched.explains("after a change that concerned it");
        }
    }

    #[test]
    fn it_is_as_private_as_the_database_and_holds_only_what_is_read() {
        let file = file("wal");
        fs::set_permissions(&file.path, Permissions::from_mode(0o600)).unwrap();
        let db = file.open();
        let _watched = Watched::new(&db, "select k from t", []);
        let script = "insert into t values ('shown', 'secret'); delete from t";
        file.open().execute_batch(script).unwrap();
        let holds =
            |word: &str| String::from_utf8_lossy(&fs::read(log_of(&file)).unwrap()).contains(word);
        assert!(holds("shown") && !holds("secret"));
        assert_eq!(fs::metadata(log_of(&file)).unwrap().permissions().mode() & 0o777, 0o600);
        fs::set_permissions(log_of(&file), Permissions::from_mode(0o644)).unwrap();
        file.open().execute_batch(&script.replace("shown", "withheld")).unwrap();
        assert!(!holds("withheld"));
    }

    #[test]
    fn a_file_that_only_has_its_name_is_left_alone() {
        let file = file("wal");
        fs::write(log_of(&file), "the user's own notes").unwrap();
        let db = file.open();
        let watched = Watched::new(&db, QUERY, [1]);
        file.open().execute_batch("insert into t values (1, 'a')").unwrap();
        db.tick().unwrap();
        assert_eq!(watched.heard(), ["+a -"]);
        drop(watched);
        assert_eq!(fs::read_to_string(log_of(&file)).unwrap(), "the user's own notes");
    }
}

#[test]
fn a_write_by_plain_sqlite_leaves_ties_in_their_places() {
    let file = file("wal");
    let db = file.open();
    db.execute_batch(
        "create index by_k on t(k); insert into t values (1, 'a'), (2, 'b'), (3, 'c')",
    )
    .unwrap();
    let all = ["order by length(v)", "order by length(v) limit 2", "limit 2"]
        .map(|end| Watched::new(&db, &format!("select v from t where k > 0 {end}"), []));
    db.execute_batch("update t set k = 0.5 where v = 'c'").unwrap();
    file.plain().execute_batch("insert into other values (1)").unwrap();
    db.tick().unwrap();
    assert_eq!(all.each_ref().map(|it| it.rows().concat()), ["abc", "ab", "ab"]);
    assert!(all.iter().all(|it| it.heard().is_empty()));
}

#[test]
fn a_lock_only_keeps_the_news_back() {
    let file = file("delete");
    let (db, other) = (file.open(), file.plain());
    db.busy_timeout(Duration::from_secs(3600)).unwrap();
    let watched = Watched::new(&db, QUERY, [1]);
    other.execute_batch("insert into t values (1, 'a'); begin exclusive").unwrap();
    assert!(!db.wait(Duration::from_millis(20)).unwrap());
    other.execute_batch("rollback").unwrap();
    assert!(db.wait(Duration::ZERO).unwrap());
    assert_eq!(watched.heard(), ["+a -"]);
    assert_eq!(rows(&db, "pragma busy_timeout"), ["3600000"]);
}
