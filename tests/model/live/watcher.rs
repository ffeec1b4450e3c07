//! One live query, and what its owner has heard.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};

use ariel::{Database, Edit, Live, LiveChange, LiveRows, Row, params_from_iter};
use fastrand::Rng;

pub struct Watcher {
    sql: String,
    values: Vec<Option<i64>>,
    live: Live,
    changes: Receiver<LiveChange>,
    failure: Arc<Mutex<Option<String>>>,
    /// As the changes have left them.
    rows: Vec<String>,
}

fn spell(row: &Row<'_>) -> String {
    format!("{:?}", (0..).map_while(|index: usize| row.get_ref(index).ok()).collect::<Vec<_>>())
}

fn list(rows: &LiveRows) -> Vec<String> {
    rows.iter().map(|row| spell(&row)).collect()
}

fn bag(rows: &[String]) -> Vec<String> {
    let mut rows = rows.to_vec();
    rows.sort();
    rows
}

fn without(rows: &[String], others: &[String]) -> Vec<String> {
    let mut rows = bag(rows);
    for other in others {
        rows.iter().position(|row| row == other).into_iter().for_each(|at| drop(rows.remove(at)));
    }
    rows
}

impl Watcher {
    pub fn open(db: &Database, sql: &str, rng: &mut Rng) -> Self {
        let count = db.prepare(sql).unwrap().parameter_count();
        let may_be_null = !sql.contains("limit");
        let value = |_| Some(rng.i64(0..6)).filter(|value| *value < 5 || !may_be_null);
        let values: Vec<_> = (0..count).map(value).collect();
        let (sender, changes) = mpsc::channel();
        let failure = Arc::new(Mutex::new(None));
        let failed = Arc::clone(&failure);
        let hear = move |change: ariel::Result<LiveChange>| match change {
            Ok(change) => sender.send(change).unwrap(),
            Err(error) => *failed.lock().unwrap() = Some(error.to_string()),
        };
        let live = db.live(sql, params_from_iter(&values), hear).unwrap();
        Self { sql: sql.to_owned(), rows: list(&live.rows()), values, live, changes, failure }
    }

    pub fn explain(&self) -> String {
        self.live.explain()
    }

    pub fn has_heard_nothing(&self) -> bool {
        list(&self.live.rows()) == self.rows
    }

    fn is_ordered(&self) -> bool {
        let outermost = self.sql.split(" limit (").next().unwrap().rsplit(')').next().unwrap();
        outermost.contains("order by") || outermost.contains("ranked")
    }

    /// Each change that has come must lead from the last result to its own.
    pub fn check_change(&mut self, script: &str) {
        let context = || format!("{} with {:?}, after\n{script}", self.sql, self.values);
        assert_eq!(*self.failure.lock().unwrap(), None, "{}", context());
        for change in self.changes.try_iter() {
            let (before, after) = (self.rows.clone(), list(&change.rows()));
            assert_ne!(before, after, "{}", context());
            assert_eq!(bag(&list(&change.added())), without(&after, &before), "{}", context());
            assert_eq!(bag(&list(&change.removed())), without(&before, &after), "{}", context());
            // An open order stays put.
            assert!(
                self.is_ordered() || self.sql.contains("order by") || bag(&before) != bag(&after),
                "{}",
                context()
            );
            for edit in change.edits() {
                match edit {
                    Edit::Remove { index, row } => assert_eq!(self.rows.remove(index), spell(&row)),
                    Edit::Insert { index, row } => self.rows.insert(index, spell(&row)),
                }
            }
            assert_eq!(self.rows, after, "{}", context());
        }
        assert_eq!(self.rows, list(&self.live.rows()), "{}", context());
    }

    pub fn check_rows(&self, db: &Database, script: &str) {
        let mut statement = db.prepare_cached(&self.sql).unwrap();
        let fresh =
            statement.query_map(params_from_iter(&self.values), |row| Ok(spell(row))).unwrap();
        let fresh: Vec<_> = fresh.map(Result::unwrap).collect();
        let [rows, fresh] = [&self.rows, &fresh]
            .map(|rows| if self.is_ordered() { rows.clone() } else { bag(rows) });
        assert_eq!(
            rows,
            fresh,
            "{} with {:?}: {}, after\n{script}",
            self.sql,
            self.values,
            self.explain()
        );
    }
}
