//! The SQL in the manual gives the output that its `-->` lines show.

use std::path::Path;

use crate::support::{database, output};

/// These have dot commands, and the shell's tests run them.
const SHELL_PAGES: [&str; 3] = ["deploying.md", "shell.md", "tutorial.md"];

/// Runs the examples of some text on one new database, and counts them.
fn run_examples(text: &str, page: &Path) -> usize {
    let db = database("");
    let mut examples = 0;
    for block in text.split("```sql\n").skip(1).map(|rest| rest.split_once("```").unwrap().0) {
        let shown: Vec<_> = block.lines().filter_map(|line| line.strip_prefix("--> ")).collect();
        assert_eq!(output(&db, block), shown, "in {}:\n{block}", page.display());
        examples += 1;
    }
    examples
}

#[test]
fn the_sql_examples_give_what_they_show() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut examples = 0;
    for page in pages.filter(|page| !SHELL_PAGES.iter().any(|name| page.ends_with(name))) {
        let text = std::fs::read_to_string(&page).unwrap();
        if page.ends_with("cookbook.md") {
            // Each recipe stands alone.
            for recipe in text.split("\n## ") {
                examples += run_examples(recipe, &page);
            }
        } else {
            examples += run_examples(&text, &page);
        }
    }
    assert!(examples >= 20);
}
