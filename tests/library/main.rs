//! Tests that need Rust: the API, counts of work, faults, and other connections.

mod aggregates;
mod api;
mod callbacks;
mod catalog;
mod connections;
mod copies;
mod crashes;
mod docs;
mod dry_run;
#[path = "../fuzz/exercise.rs"]
mod exercise;
mod extensions;
mod faults;
mod follow;
mod fresh_views;
mod growth;
mod limits;
mod mutations;
mod other_programs;
mod programs;
mod quiet;
mod reentrancy;
mod reformatting;
mod reports;
mod routing;
mod scaling;
mod seam;
mod sharing;
mod support;
mod templates;
mod time;
mod timing;
mod trust;
mod view_collations;
mod waiting;
mod work;
