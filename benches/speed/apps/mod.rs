//! Ordinary applications, with a few rules and many updates, beside the same job done by triggers.

mod audit;
mod balance;
mod floor;
mod shop;

use std::cell::{Cell, RefCell};

use self::floor::{Floor, Steps};
use crate::harness::{Engine, Outcome, Side, Storage, race, report};

/// One job, spelled three ways.
struct Application {
    name: String,
    tables: String,
    productions: &'static str,
    /// As row rules, assertions and materialized views.
    sql_forms: String,
    triggers: &'static str,
    /// A query whose answer shows that the job was done.
    digest: &'static str,
    /// Does the work that has this number.
    step: fn(&Side, i64) -> Outcome,
    /// The same steps for [`floor`], and the tables that it needs besides.
    by_hand: fn() -> Steps,
    floor_tables: &'static str,
    /// How many steps are timed at a go.
    steps: i64,
}

/// Who takes each step.
#[derive(Clone, Copy)]
enum Connections {
    One,
    /// Four take turns.
    Pool,
    /// Each step opens its own.
    Fresh,
}

impl Connections {
    const ALL: [Self; 3] = [Self::One, Self::Pool, Self::Fresh];

    fn open(self, first: &Side) -> Outcome<Vec<Side>> {
        let count = match self {
            Self::One => 1,
            Self::Pool => 4,
            Self::Fresh => 0,
        };
        (0..count).map(|_| first.connect()).collect()
    }

    fn label(self) -> &'static str {
        match self {
            Self::One => "one connection",
            Self::Pool => "a pool of four",
            Self::Fresh => "a new connection each",
        }
    }
}

impl Application {
    fn run(&self, ways: &[Connections]) -> Outcome {
        for (spelling, rules) in [("define rule", self.productions), ("SQL forms", &self.sql_forms)]
        {
            let ours = Side::ariel(Storage::Wal, &format!("{}; {rules}", self.tables))?;
            let theirs =
                Side::sqlite(Storage::Wal, &format!("{}; {}", self.tables, self.triggers))?;
            let taken = [Cell::new(0), Cell::new(0)];
            for way in ways {
                let pools = [way.open(&ours)?, way.open(&theirs)?];
                let steps = if pools[0].is_empty() { self.steps / 10 } else { self.steps };
                let [our_time, their_time] =
                    race([&ours, &theirs], [steps; 2], self.digest, |side, count| {
                        let index = usize::from(std::ptr::eq(side, &theirs));
                        let pool = &pools[index];
                        for _ in 0..count {
                            let number = taken[index].replace(taken[index].get() + 1);
                            match pool.len() {
                                0 => (self.step)(&side.connect()?, number)?,
                                size => (self.step)(&pool[number as usize % size], number)?,
                            }
                        }
                        Ok(())
                    })?;
                assert_eq!(ours.text(self.digest)?, theirs.text(self.digest)?);
                report(
                    &format!("{}, {spelling}, {}", self.name, way.label()),
                    our_time,
                    "triggers",
                    their_time,
                );
            }
        }
        Ok(())
    }

    fn run_floor(&self) -> Outcome {
        let with = |more| Side::sqlite(Storage::Wal, &format!("{}; {more}", self.tables));
        let ours = with(self.floor_tables)?.connect()?;
        let theirs = with(self.triggers)?.connect()?;
        let Engine::Sqlite(db) = &ours.engine else { unreachable!("it was opened so") };
        let floor = Floor::new(db);
        let by_hand = RefCell::new((self.by_hand)());
        let taken = [Cell::new(0), Cell::new(0)];
        let [our_time, their_time] =
            race([&ours, &theirs], [self.steps; 2], self.digest, |side, count| {
                let is_theirs = std::ptr::eq(side, &theirs);
                let taken = &taken[usize::from(is_theirs)];
                let mut numbers = taken.replace(taken.get() + count)..taken.get();
                match is_theirs {
                    true => numbers.try_for_each(|number| (self.step)(side, number)),
                    false => by_hand.borrow_mut()(&floor, numbers),
                }
            })?;
        assert_eq!(ours.text(self.digest)?, theirs.text(self.digest)?);
        report(&format!("no Ariel: {}, by hand", self.name), our_time, "triggers", their_time);
        Ok(())
    }
}

pub fn floors() -> Outcome {
    let all = [
        audit::application(),
        shop::application(5_000),
        shop::in_bulk(),
        balance::application(200_000),
    ];
    all.iter().try_for_each(Application::run_floor)
}

pub fn audit() -> Outcome {
    audit::application().run(&[Connections::One])?;
    audit::of_another_column().run(&[Connections::One])
}

pub fn shop() -> Outcome {
    shop::application(5_000).run(&Connections::ALL)?;
    shop::application(50_000).run(&[Connections::Fresh])?;
    shop::in_bulk().run(&[Connections::One])
}

pub fn balance() -> Outcome {
    balance::application(200_000).run(&Connections::ALL)?;
    balance::application(2_000_000).run(&[Connections::Pool, Connections::Fresh])
}
