//! What a rule compiles to: the compiler writes plans, and the network runs them.
//!
//! ```text
//! if dept.budget < (select sum(sal) from emp where emp.dno = dept.dno) then abort
//!
//! Rule ─ Query ─ Branch ─ Block ┬ Variable dept, in slot 0
//!                               ├ the conjunct dept.budget < (slot 3)
//!                               └ Subquery, in slot 3: the row with the key dept.dno of a
//!                                 Derived, whose Operator groups a Query over emp
//! ```
//!
//! - A plan is immutable. It holds no rows and nothing of a connection's, so threads share it.
//! - It is a tree. Equal parts of different rules share a node in the network, so `Eq` and `Hash`
//!   must cover all that affects a result.
//! - An expression finds a row by its slot, and a value by its position in that row. Position 0 is
//!   the row's identity. [`RowLayout`] gives the others for a derived row.
//! - A [`Derived`] reads nothing from the blocks around it.

mod aggregate;
mod bounds;
mod constants;
mod derived;
mod describe;
mod distinct;
mod guide;
mod live;
mod partition;
mod query;
mod relevance;
mod rerun;
mod retention;
mod rule;
mod temporal;
mod uniqueness;

pub use aggregate::{Aggregate, Function, SqlAggregate};
pub use bounds::Bounds;
pub use derived::{Derived, GroupKey, Grouping, Operator, Recursion, RowLayout, TableFunction};
pub use describe::Describer;
pub use guide::{Guidance, Guide, GuidedArm, guidance};
pub use live::{Extent, Filter, Horizon, List, ListTerm, LiveCut, LiveResult};
pub use partition::{FrameEnd, Partitioning, Ranking, Top, Window, WindowFunction};
pub use query::{
    Block, Branch, ChangeSpec, Presence, Query, Source, Subquery, SubqueryForm, Variable,
};
pub use relevance::watched_fields;
pub use rerun::{Rerun, RerunInput, RerunResult};
pub use retention::{Need, needs, subquery_needs};
pub use rule::{
    Action, ColumnRead, Command, ComputedKey, Effect, Form, KeyValue, Maintain, Modified,
    Notification, RowSpec, Rule, RuleKind, Selected,
};
pub use temporal::{HeldSince, Timer, Tracked, time_of};
