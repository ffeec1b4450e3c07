//! Runs the examples of the README, and those of `docs/shell.md` in order and in one folder.
//!
//! A block with `file=NAME` after its language is saved under that name. An `sql` block is a
//! script, and an `sh` block a command; the `text` block after either is what it prints.

use crate::sandbox::{Sandbox, script};

const MANUAL: &str = include_str!("../../docs/shell.md");

#[test]
fn the_examples_print_what_the_manual_says() {
    let sandbox = Sandbox::new();
    let mut printed = None;
    let mut examples = 0;
    for block in MANUAL.split("```").skip(1).step_by(2) {
        let (label, body) = block.split_once('\n').unwrap();
        match (label, label.split_once(" file=")) {
            (_, Some((_, name))) => sandbox.write(name, body),
            ("sql", _) => printed = Some(sandbox.transcript(body)),
            ("sh", _) => {
                let arguments: Vec<_> = body.split_whitespace().skip(1).collect();
                printed = Some(sandbox.run(&arguments).ok());
            }
            ("text", _) => {
                let printed = printed.take().expect("an example comes before its output");
                let lines: Vec<_> = printed.lines().map(str::trim_end).collect();
                assert_eq!(lines.join("\n"), body.trim_end());
                examples += 1;
            }
            _ => assert_eq!(label, "", "this kind of block is not run"),
        }
    }
    assert!(examples > 0 && printed.is_none());
}

#[test]
fn the_manual_has_every_command_and_option() {
    let help = script(".help").ok() + &Sandbox::new().run(&["-help"]).ok();
    let starts =
        help.lines().filter_map(|line| line.split([' ', ',']).find(|word| !word.is_empty()));
    for name in starts.filter(|word| word.starts_with(['.', '-'])) {
        assert!(MANUAL.contains(&format!("`{name}")), "{name} is not in the manual");
    }
}

#[test]
fn the_readme_shows_what_its_scripts_print() {
    let mut script = None;
    let mut examples = 0;
    for block in include_str!("../../README.md").split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", command) => {
                assert_eq!(command, "cargo run -q -- < sql/payroll.sql\n");
                script = Some(include_str!("../../sql/payroll.sql"));
            }
            ("sql", body) => script = Some(body),
            ("text", body) => {
                assert_eq!(Sandbox::new().transcript(script.take().unwrap()), body);
                examples += 1;
            }
            (label, _) => assert_eq!(label, "rust", "only Rust blocks are run as doctests"),
        }
    }
    assert!(examples > 0 && script.is_none());
}
