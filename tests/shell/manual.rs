//! Runs the examples of the README, and those of the tutorial and `docs/shell.md`, each page in
//! order and in one folder.
//!
//! A block with `file=NAME` after its language is saved under that name. An `sql` block is a
//! script, and an `sh` block a command; the `text` block after either is what it prints.

use regex_lite::Regex;

use crate::sandbox::{Sandbox, script, without_times};

const MANUAL: &str = include_str!("../../docs/shell.md");

/// Runs a page's blocks, each `sql` one through `run_sql`.
fn assert_prints_what_it_says(page: &str, run_sql: impl Fn(&Sandbox, &str) -> String) {
    let sandbox = Sandbox::new();
    let mut printed = String::new();
    let mut examples = 0;
    for block in page.split("```").skip(1).step_by(2) {
        let (label, body) = block.split_once('\n').unwrap();
        if label != "text" {
            assert_eq!(printed, "", "the page does not show this output");
        }
        match (label, label.split_once(" file=")) {
            (_, Some((_, name))) => sandbox.write(name, body),
            ("sql", _) => printed = run_sql(&sandbox, body),
            ("sh", _) => {
                let arguments: Vec<_> = body.split_whitespace().skip(1).collect();
                printed = sandbox.run(&arguments).ok();
            }
            ("text", _) => {
                let lines: Vec<_> = printed.lines().map(str::trim_end).collect();
                assert_eq!(without_times(&lines.join("\n")), without_times(body.trim_end()));
                printed.clear();
                examples += 1;
            }
            ("json", _) => crate::watch::assert_prints(body),
            _ => assert_eq!(label, "", "this kind of block is not run"),
        }
    }
    assert!(examples > 0 && printed.is_empty());
}

#[test]
fn the_page_on_deploying_prints_what_it_says() {
    assert_prints_what_it_says(include_str!("../../docs/deploying.md"), Sandbox::transcript);
}

#[test]
fn the_examples_print_what_the_manual_says() {
    assert_prints_what_it_says(MANUAL, Sandbox::transcript);
}

#[test]
fn the_tutorial_prints_what_it_says() {
    // The page leaves out the lines that show where a failed statement is.
    let place = Regex::new(r"(?m)^  (--> |\d+ \| ).*\n").unwrap();
    assert_prints_what_it_says(include_str!("../../docs/tutorial.md"), |sandbox, script| {
        place.replace_all(&sandbox.transcript_with(&["shop.db"], script), "").into_owned()
    });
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
            // Doctests and each package's tests run these.
            (label, _) => assert!(["rust", "python", "js"].contains(&label), "{label} is not run"),
        }
    }
    assert!(examples > 0 && script.is_none());
}
