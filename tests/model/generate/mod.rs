//! Makes a program from a seed.
//!
//! Values come from a handful of small integers, so that rows meet, collide and change back often.

mod change;
mod condition;
mod form;
mod lifecycle;
mod rule;
mod schema;
mod sharing;
mod step;
mod time;
mod write;

use fastrand::Rng;

use crate::program::expr::Var;
use crate::program::schema::Table;
use crate::program::{Clock, Program};

/// Which part of the language a program leans on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Patterns, events, transitions and the cycle.
    Core,
    /// Those, with subqueries, derived relations, maintained tables and deferred rules.
    Sets,
    /// Those, with faults, schema changes and other connections.
    Trust,
    /// Event tables, with events that come late, change and go.
    Time,
    /// Event tables that expire. Events are never late, so expiry must not show in any firing.
    Expiry,
    /// Like `Sets`, while the schema, the pragmas and the connection change, in transactions too.
    /// Tables may have collated keys and money, and the log may be a virtual table.
    Migration,
    /// Like `Sets`, with row rules, assertions and materialized views among the rules, and with
    /// faults, schema changes and other connections.
    Forms,
    /// Rules of every form, over three connections that close and reopen, with a plain SQLite
    /// writer among them, under each guard.
    Sharing,
    /// Event rules on single columns, whose actions update the rows that they and others match.
    Lifecycle,
}

impl Profile {
    fn links_through_subqueries(self) -> bool {
        matches!(self, Profile::Sets | Profile::Forms | Profile::Sharing)
    }

    fn has_time(self) -> bool {
        matches!(self, Profile::Time | Profile::Expiry)
    }
}

const FACTS_IN_USE: [&[Table]; 5] = [
    &[Table::C],
    &[Table::A, Table::B],
    &[Table::A, Table::B],
    &[Table::A, Table::C],
    &Table::FACTS,
];

struct Generator {
    rng: Rng,
    profile: Profile,
    names_made: u32,
    /// The tables of facts in use. The fewer they are, the more the rules meet.
    facts: &'static [Table],
    /// Whether rules may read views. SQLite cannot rebuild a table under a view.
    views: bool,
    maintained_tables: bool,
    materialized_views: bool,
    faults: bool,
    /// Whether tables have the column `dime`.
    money: bool,
    /// Whether a rule is being made. Plain SQL has no exact arithmetic.
    is_in_rule: bool,
    is_in_row_rule: bool,
    /// The variables that range over derived relations, which have no `dime`.
    derived_variables: Vec<Var>,
}

pub fn program(profile: Profile, seed: u64) -> Program {
    let mut rng = Rng::with_seed(seed ^ ((profile as u64) << 56));
    let mut generator = Generator {
        facts: FACTS_IN_USE[rng.usize(..FACTS_IN_USE.len())],
        views: rng.bool() && (profile != Profile::Migration || rng.u8(..3) == 0),
        maintained_tables: !matches!(profile, Profile::Core | Profile::Forms | Profile::Lifecycle)
            && rng.u8(..3) == 0,
        materialized_views: profile == Profile::Forms && rng.bool(),
        faults: profile == Profile::Trust
            || ((profile.has_time() || profile == Profile::Forms) && rng.u8(..4) == 0),
        money: profile == Profile::Migration && rng.u8(..3) == 0,
        is_in_rule: false,
        is_in_row_rule: false,
        derived_variables: Vec::new(),
        rng,
        profile,
        names_made: 0,
    };
    if profile == Profile::Sharing {
        generator.maintained_tables = generator.chance(50);
        generator.materialized_views = !generator.maintained_tables && generator.chance(80);
    }
    let schema = generator.schema();
    let clock = if profile.has_time() {
        generator.pick(&[Clock::Manual, Clock::Manual, Clock::System])
    } else {
        Clock::Unused
    };
    Program {
        steps: generator.steps(&schema),
        schema,
        clock,
        pool_size: if profile == Profile::Sharing { 3 } else { 2 },
        traced: generator.chance(50),
        memory_budget: generator.chance(20).then(|| generator.rng.usize(..2000)),
    }
}

impl Generator {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn fresh_number(&mut self) -> u32 {
        self.names_made += 1;
        self.names_made
    }

    fn alias(&mut self) -> Var {
        Var::Alias(self.fresh_number())
    }
}
