//! The SQL in the manual gives the output that its `-->` lines show.

use std::path::Path;

use crate::support::{database, output};

#[test]
fn the_sql_examples_give_what_they_show() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut examples = 0;
    // The shell's page has dot commands, and a test of its own.
    for page in pages.filter(|page| !page.ends_with("shell.md")) {
        let (text, db) = (std::fs::read_to_string(&page).unwrap(), database(""));
        for block in text.split("```sql\n").skip(1).map(|rest| rest.split_once("```").unwrap().0) {
            let shown: Vec<_> =
                block.lines().filter_map(|line| line.strip_prefix("--> ")).collect();
            assert_eq!(output(&db, block), shown, "in {}", page.display());
            examples += 1;
        }
    }
    assert!(examples >= 7);
}
