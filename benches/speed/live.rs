//! Live queries beside running them all again: top-20 lists, one for each project.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use ariel::Live;
use ariel::rusqlite::types::Value;

use crate::harness::{
    Nanos, Outcome, Side, Storage, median, numbers, report, report_alone, scatter, timed,
};

const LIST: &str = "select id, title, modified from issue where project = ? and open = 1
                    order by modified desc limit 20";
const TOUCH: &str = "update issue set modified = ? where id = ?";
const ISSUES_EACH: i64 = 100;
const ROUNDS: usize = 11;

struct Tracker {
    projects: i64,
    /// Has the live queries.
    reader: Side,
    /// Another connection.
    writer: Side,
    lives: Vec<Live>,
    writes: AtomicI64,
    heard: Arc<AtomicI64>,
}

impl Tracker {
    fn new(projects: i64) -> Outcome<Self> {
        let setup = format!(
            "create table issue(id integer primary key, project, open, modified, title);
             create index issue_project on issue(project, open, modified);
             insert into issue {} select i - 1, (i - 1) % {projects}, 1, -i, 'issue ' || i from n",
            numbers(projects * ISSUES_EACH)
        );
        let writer = Side::ariel(Storage::Wal, &setup)?.connect()?;
        let (reader, writes, heard) = (writer.connect()?, AtomicI64::new(0), Arc::default());
        Ok(Self { projects, reader, writer, lives: Vec::new(), writes, heard })
    }

    fn open(&mut self, query: &str, count: i64) -> Outcome<Nanos> {
        let time = timed(|| {
            (0..count).try_for_each(|project| {
                let heard = Arc::clone(&self.heard);
                let hear = move |_| _ = heard.fetch_add(1, Ordering::Relaxed);
                self.lives.push(self.reader.database().live(query, [project], hear)?);
                Ok(())
            })
        })?;
        Ok(Nanos::each(time, count))
    }

    /// Moves an issue to the top of its list, among those of the first projects.
    fn touch(&self, side: &Side, projects: i64) -> Outcome {
        let number = self.writes.fetch_add(1, Ordering::Relaxed);
        let id = scatter(number, projects) + self.projects * (number / projects % ISSUES_EACH);
        side.each(TOUCH, [[number, id]])
    }

    fn run_again(&self, query: &str, count: i64) -> Outcome<Nanos> {
        let mut statement = self.reader.database().prepare_cached(query)?;
        let columns = statement.column_count();
        let time = timed(|| {
            for project in 0..count {
                let rows = statement.query_map([project], |row| {
                    (0..columns).map(|index| row.get(index)).collect::<ariel::Result<Vec<Value>>>()
                })?;
                std::hint::black_box(rows.collect::<ariel::Result<Vec<_>>>()?);
            }
            Ok(())
        })?;
        Ok(Nanos::each(time, 1))
    }

    /// The time of `step`, each of which must change one result.
    fn each(&self, count: i64, step: impl Fn() -> Outcome<Duration>) -> Outcome<Nanos> {
        let before = self.heard.load(Ordering::Relaxed);
        let time = (0..count).map(|_| step()).sum::<Outcome<Duration>>()?;
        assert_eq!(self.heard.load(Ordering::Relaxed) - before, count);
        Ok(Nanos::each(time, count))
    }

    fn own_write(&self, projects: i64) -> Outcome<Nanos> {
        self.each(500, || timed(|| self.touch(&self.reader, projects)))
    }

    fn tick(&self) -> Outcome<Duration> {
        timed(|| Ok(self.reader.database().tick()?))
    }
}

fn compare(
    workload: &str,
    peer: &str,
    ours: impl Fn() -> Outcome<Nanos>,
    theirs: impl Fn() -> Outcome<Nanos>,
) -> Outcome {
    let rounds = (0..ROUNDS).map(|_| Ok([ours()?, theirs()?]));
    let [ours, theirs] = median(&mut rounds.collect::<Outcome<Vec<_>>>()?);
    report(workload, ours, peer, theirs);
    Ok(())
}

pub fn beside_running_again() -> Outcome {
    const COUNT: i64 = 1000;
    const AGAIN: &str = "running them all again";
    let mut tracker = Tracker::new(COUNT)?;
    tracker.run_again(LIST, COUNT)?;
    let once = Nanos(tracker.run_again(LIST, COUNT)?.0 / COUNT as f64);
    report("opening one of 1,000 lists", tracker.open(LIST, COUNT)?, "running it", once);
    let again = || tracker.run_again(LIST, COUNT);
    compare("a write under 1,000 lists", AGAIN, || tracker.own_write(COUNT), again)?;
    let others = || {
        tracker.each(200, || tracker.touch(&tracker.writer, COUNT).and_then(|()| tracker.tick()))
    };
    compare("taking in another connection's", AGAIN, others, again)?;
    let delete_and_insert = || {
        let number = tracker.writes.fetch_add(1, Ordering::Relaxed);
        let delete = "delete from issue where id = (select id from issue
                      where project = ? and open = 1 order by modified desc limit 1)";
        timed(|| {
            tracker.reader.in_transaction(|| {
                tracker.reader.each(delete, [[number % COUNT]])?;
                let insert = "insert into issue values (null, ?, 1, ?, 'new')";
                tracker.reader.each(insert, [[number % COUNT, number]])
            })
        })
    };
    compare("a delete and an insert", AGAIN, || tracker.each(200, delete_and_insert), again)?;

    let mut tracker = Tracker::new(COUNT)?;
    let total = "select count(*), sum(modified) from issue where project >= ?";
    let once = tracker.run_again(total, 1)?;
    report("opening a sum of 100,000 rows", tracker.open(total, 1)?, "running it", once);
    let again = || tracker.run_again(total, 1);
    compare("a write under it", "running it again", || tracker.own_write(COUNT), again)
}

pub fn growth() -> Outcome {
    let [mut few, mut many] = [Tracker::new(10_000)?, Tracker::new(10_000)?];
    few.open(LIST, 100)?;
    many.open(LIST, 10_000)?;
    let workload = "a write that changes one of 10,000 lists";
    compare(workload, "one of 100", || many.own_write(100), || few.own_write(100))?;
    let workload = "the same, with the writes spread over all";
    compare(workload, "one of 100", || many.own_write(10_000), || few.own_write(100))?;

    let unheard = Tracker::new(10_000)?;
    let write = |tracker: &Tracker| {
        let time = timed(|| (0..500).try_for_each(|_| tracker.touch(&tracker.writer, 100)))?;
        Ok(Nanos::each(time, 500))
    };
    let workload = "a write beside another connection's live queries";
    compare(workload, "with none", || write(&many), || write(&unheard))
}

pub fn waiting() -> Outcome {
    const COMMITS: usize = 200;
    let mut tracker = Tracker::new(1000)?;
    tracker.open(LIST, 1000)?;
    let path = tracker.writer.path();
    let (sender, commits) = std::sync::mpsc::channel();
    let writer = std::thread::spawn(move || -> ariel::Result<()> {
        let db = ariel::Database::open(path)?;
        db.execute_batch("pragma synchronous = off")?;
        for number in 0..COMMITS as i64 {
            std::thread::sleep(Duration::from_micros(20_000 + scatter(number, 5000) as u64));
            sender.send(Instant::now()).expect("the reader waits");
            db.execute(TOUCH, [number, number])?;
        }
        Ok(())
    });
    let mut delays = Vec::new();
    while tracker.reader.database().wait(Duration::from_secs(1))? {
        delays.extend(commits.try_iter().map(|start| start.elapsed()));
    }
    writer.join().expect("it does not panic")?;
    delays.sort();
    let [middle, late] = [50, 99].map(|share| Nanos::each(delays[COMMITS * share / 100], 1));
    report_alone("`wait` hears a commit: the median, and 99%", format!("{middle}, {late}"));
    Ok(())
}
