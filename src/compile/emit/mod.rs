//! Query modification: writes a command back as SQL in which the rule's variables read its matches.
//!
//! A command that reads only its match is *direct*: we compute its values and bind them. Any other
//! is a query over the P-node, which SQLite sees as a virtual table.
//!
//! ```text
//! append log (emp.name)                      insert into log values (?)
//! insert into log select emp.name from dept  insert into log select (select "emp.name" from MATCH) from dept
//! ```
//!
//! The SQL must mean what the command would as a trigger's, which `tests/actions` checks. So every
//! table and column is qualified, no name of ours is one that the rule uses, a result column is
//! ordered by its number ([`order`]), and collations keep their ranks ([`collation`]).

pub mod action;
mod collation;
mod column;
mod compare;
mod expr;
mod from;
mod modify;
mod order;
mod parameters;
pub mod rerun;
mod select;
mod transition_table;
