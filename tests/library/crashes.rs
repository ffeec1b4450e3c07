//! Writers that are killed at any point leave every write with exactly its rules' effects.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use ariel::Database;

use crate::support::{File, rows};

const TEST: &str = "crashes::every_stored_write_has_its_effects_after_120_kills";
/// Set in the child processes, to the file that they write to.
const VICTIM: &str = "ARIEL_CRASH_FILE";

const SETUP: &str = "set clock manual at 0;
    create table sale(id integer primary key, shop int, amount int, at int); define event sale time at;
    create table audit(sale int); create table receipt(sale int); create table overdue(sale int);
    create table takings(shop int primary key, amount int);
    define rule audited on append sale then append audit (sale.id);
    define rule receipted deferred on append audit then append receipt (audit.sale);
    define rule aged when unmatched if sale in last 3 then append overdue (sale.id);
    define rule totals if new(g) from g in (select shop, sum(amount) amount from sale group by shop) then maintain takings (g.all)";

const FAULTS: &str = "select
    (select count(*) from sale) - (select count(*) from audit),
    (select total(id) from sale) - (select total(sale) from audit),
    (select total(id) from sale) - (select total(sale) from receipt),
    (select total(id) from sale where at + 3 < clock()) - (select total(sale) from overdue),
    (select total(amount * shop) from sale) - (select total(amount * shop) from takings)";

/// Stops by itself after far more writes than it is given time for.
fn write_until_killed(path: &str) {
    let db = Database::open(path).unwrap();
    db.busy_timeout(Duration::from_secs(60)).unwrap();
    db.execute_batch("pragma synchronous = off; pragma cache_size = 1").unwrap();
    let sale = "insert into sale(shop, amount) values (abs(random() % 5) + 1, abs(random() % 100))";
    let scripts =
        [sale.to_owned(), format!("begin; {sale}; {sale}; commit"), "advance clock 1".to_owned()];
    for script in scripts.iter().cycle().take(10_000) {
        db.execute_batch(script).unwrap();
        println!("wrote");
    }
}

#[test]
fn every_stored_write_has_its_effects_after_120_kills() {
    if let Ok(path) = std::env::var(VICTIM) {
        return write_until_killed(&path);
    }
    let mut random = fastrand::Rng::with_seed(7);
    for mode in ["wal", "delete"] {
        let file = File::new(&format!("pragma journal_mode = {mode}; {SETUP}"));
        for _ in 0..60 {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command
                .args([TEST, "--exact", "--nocapture"])
                .env(VICTIM, &file.path)
                .stdout(Stdio::piped());
            let mut writer = command.spawn().unwrap();
            let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
            for _ in 0..random.u32(1..6) {
                assert!(lines.any(|line| line.unwrap().ends_with("wrote")));
            }
            std::thread::sleep(Duration::from_micros(random.u64(..8_000)));
            writer.kill().unwrap();
            assert!(!writer.wait().unwrap().success());
            let db = file.open();
            assert_eq!(rows(&db, FAULTS), ["0 0 0 0 0"]);
            assert_eq!(rows(&db, "pragma integrity_check"), ["ok"]);
        }
        assert_eq!(rows(&file.open(), "select count(*) > 0 from overdue"), ["1"]);
    }
}
