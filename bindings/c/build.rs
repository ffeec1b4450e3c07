//! Has the shared library export SQLite's own functions too. Rust exports only those it defines.

use std::env::var;

fn main() {
    println!("cargo:rerun-if-changed=exports.map");
    let link = |argument: &str| println!("cargo:rustc-cdylib-link-arg={argument}");
    if var("CARGO_CFG_TARGET_VENDOR").as_deref() == Ok("apple") {
        link("-Wl,-exported_symbol,_sqlite3*");
    } else if var("CARGO_CFG_UNIX").is_ok() {
        // GNU ld refuses a second version script. Rust brings lld for this one target.
        if var("TARGET").as_deref() != Ok("x86_64-unknown-linux-gnu") {
            link("-fuse-ld=lld");
        }
        link(&format!("-Wl,--version-script={}/exports.map", env!("CARGO_MANIFEST_DIR")));
        // Another SQLite in the process must not answer our own calls.
        link("-Wl,-Bsymbolic-functions");
    }
}
