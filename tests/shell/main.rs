//! The `ariel` program, driven from outside as its users drive it.

mod commands;
mod crowd;
mod dump;
mod errors;
mod forms;
mod import;
mod manual;
mod modes;
mod options;
mod rules;
mod runner;
mod sandbox;
mod scripts;
mod stray_bytes;
#[cfg(unix)]
mod terminal;
mod triggers;
mod watch;
