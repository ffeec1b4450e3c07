//! Runs every script under `tests/slt` and `examples` through `ariel -test`, with each kind of α-memory.

use std::path::{Path, PathBuf};
use std::process::Command;

fn scripts_under(folder: &Path) -> Vec<PathBuf> {
    let mut scripts = Vec::new();
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            scripts.extend(scripts_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "slt") {
            scripts.push(path);
        }
    }
    scripts.sort();
    scripts
}

fn assert_scripts_pass(alpha: &str) {
    let scripts = ["tests/slt", "examples"].map(Path::new).map(scripts_under).concat();
    let output = Command::new(env!("CARGO_BIN_EXE_ariel"))
        .args(["-test", "-alpha", alpha])
        .args(&scripts)
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(report.lines().last(), Some(&*format!("{} passed, 0 failed", scripts.len())));
}

#[test]
fn scripts_pass_with_the_planners_memories() {
    assert_scripts_pass("auto");
}

#[test]
fn scripts_pass_with_stored_memories() {
    assert_scripts_pass("stored");
}

#[test]
fn scripts_pass_with_virtual_memories() {
    assert_scripts_pass("virtual");
}
