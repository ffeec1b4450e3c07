//! Syntax tree and schema to plans: variables, selections, joins and modified queries.

mod action;
mod aggregate;
mod bind;
mod call;
mod derived;
mod describe;
mod from;
mod maintain;
mod modify;
pub mod plan;
mod print;
mod print_collation;
mod print_compare;
mod print_order;
mod print_select;
mod rule;
mod scope;
mod subquery;
mod subtype;
mod template;
mod temporal;
mod trust;
mod types;

pub use action::{Write, standalone_sql};
pub use describe::Describer;
pub use rule::{Compiled, Probe, Purpose, compile, compile_probe};
pub use template::Template;
