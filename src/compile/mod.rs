//! A rule's syntax tree and the schema go in, and a [`crate::plan::Rule`] comes out.
//!
//! ```text
//! on append emp if emp.dno = dept.dno and emp.sal > 100 then append log (dept.name)
//! └──────────────────────── bind ──────────────────────┘    └─────── emit ───────┘
//! emp: appends where sal > 100;  dept;  emp.dno = dept.dno   insert into log values (?)
//! ```
//!
//! [`bind`] turns the condition into a plan for the network, and [`emit`] turns each command into
//! SQL for SQLite. [`production`] drives both for a `define rule`, and [`forms`] for the other three
//! forms. [`maintain`] compiles the one action that is a plan too. [`traps`] and [`timing`] warn of
//! likely mistakes.
//!
//! A plan belongs to no connection. All that compiling asks of one goes through its [`environment`],
//! so [`shared`] can hand the plan to any other that answers alike. Rules that differ only in
//! constants are filled in from one [`template`].
//!
//! Compiling changes nothing that rules or caches depend on. What a plan needs, such as the columns
//! that it reads, is part of the plan, and takes effect when a network takes the plan in.

mod bind;
mod emit;
mod environment;
mod findings;
mod forms;
mod live;
mod maintain;
mod production;
mod references;
mod rule;
mod shared;
mod table_writes;
mod template;
mod timing;
mod traps;

pub use bind::projection::check_column_count;
pub use emit::action::{Tendency, Write, standalone_sql};
pub use forms::NEW;
pub use forms::{column_stem, view_sources};
pub use live::{Reach, compile_live, filters};
pub use production::Probe;
pub use references::{Reference, Referent};
pub use rule::{
    Compiled, Heading, Purpose, QueryColumn, compile, compile_probes, references, view_key_columns,
    view_query_columns,
};
pub use shared::{Loaded, Loader};
