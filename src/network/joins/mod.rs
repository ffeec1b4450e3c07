//! TREAT joins: a step's tokens go in, and the tuples that they touch come out.
//!
//! For `emp.dno = dept.dno`, a token of `emp` probes `dept` by `dno`, and a token of `dept` probes
//! `emp`. Each such start is a [`join::DeltaInput`] with a [`plan::JoinPlan`], which an
//! [`executor::JoinExecutor`] follows. A [`query::QueryNode`] is the union of some joins.
//!
//! - A join keeps nothing from one step to the next.
//! - A touched tuple is given once, however many of its rows changed.
//! - Whether it is matched, changed or unmatched follows from testing it before and after the step.

mod candidate;
pub mod disjunction;
mod estimate;
pub mod executor;
pub mod first_row;
mod guide;
pub mod join;
pub mod ordered;
pub mod plan;
pub mod query;
pub(super) mod shared_probe;
mod sorted;
mod threshold;
pub mod touched;
