//! The selection index: a changed row goes in, and the α-memories that it may enter come out.
//!
//! Of 10,000 rules like `emp.dno = 7 and emp.sal between 100 and 200`, a row meets only those with
//! its `dno`, by a hash, and with its `sal`, by an interval index.
//!
//! The index may offer too many memories, and never too few. It offers each at most once.

mod index;
mod intervals;

pub use index::{Offer, SelectionIndex, listed};
