//! Compiles SQLite with the pre-update hook, and finds out which rusqlite is in use.
//!
//! rusqlite's own `preupdate_hook` feature needs libclang. Instead we compile the source that
//! `libsqlite3-sys` ships once more, with the changes in `src/sqlite/seam`, and link it whole so
//! that ours is the copy in use.

use std::env::var;
use std::fs;
use std::path::Path;

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    println!("cargo:rustc-check-cfg=cfg(rusqlite_0_43)");
    if is_rusqlite_0_43() {
        println!("cargo:rustc-cfg=rusqlite_0_43");
    }
    #[cfg(feature = "bundled")]
    compile_sqlite();
}

/// `ToSql` has another signature before rusqlite 0.44. Cargo does not tell a dependency's version,
/// but each rusqlite has a `libsqlite3-sys` of its own, and that names its source folder.
fn is_rusqlite_0_43() -> bool {
    match bundled_sys_version() {
        Some(version) => version.starts_with("0.40."),
        None => cfg!(feature = "rusqlite-0-43"),
    }
}

/// The version of `libsqlite3-sys`, if it builds SQLite from the source that it ships.
fn bundled_sys_version() -> Option<String> {
    let include = var("DEP_SQLITE3_INCLUDE").ok()?;
    let manifest = fs::read_to_string(Path::new(&include).parent()?.join("Cargo.toml")).ok()?;
    let package = manifest.split_once("[package]")?.1;
    let field = |key: &str| {
        let value = package.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "))?;
        Some(value.trim_matches('"').to_owned())
    };
    if field("name")? == "libsqlite3-sys" { field("version") } else { None }
}

#[cfg(feature = "bundled")]
const SEAM: &str = "src/sqlite/seam";

/// The amalgamation in the folder `include`, with our patch applied.
#[cfg(feature = "bundled")]
fn patched_sqlite(include: &str) -> String {
    /// The versions of SQLite that the patch is tested on, each with its `libsqlite3-sys`.
    const TESTED: [(&str, &str); 2] = [("3.54.1", "0.40.0"), ("3.55.0", "0.41.0")];

    let source =
        fs::read_to_string(format!("{include}/sqlite3.c")).expect("libsqlite3-sys ships SQLite");
    let version = source.lines().find_map(|line| line.strip_prefix("#define SQLITE_VERSION "));
    let version = version.expect("SQLite states its version").trim().trim_matches('"');
    if !TESTED.iter().any(|(tested, _)| *tested == version) {
        let tested = TESTED.map(|(sqlite, sys)| format!("{sqlite} (libsqlite3-sys {sys})"));
        panic!(
            "Ariel patches SQLite and reads its private structures, so an untested version could \
             corrupt a database. This is SQLite {version}, and the tested ones are {}. Choose one \
             with `cargo update libsqlite3-sys --precise VERSION`, or use Ariel's `system` feature \
             in place of `bundled`.",
            tested.join(" and ")
        );
    }
    // Git may have checked the patch out with Windows line endings.
    let patch = include_str!("src/sqlite/seam/sqlite3.patch").replace("\r\n", "\n");
    let patch = diffy::Patch::from_str(&patch).expect("sqlite3.patch is a unified diff");
    diffy::apply(&source, &patch)
        .unwrap_or_else(|error| panic!("sqlite3.patch does not fit SQLite {version}: {error}"))
}

#[cfg(feature = "bundled")]
fn compile_sqlite() {
    /// The options of the stock bundled build, so that other users of rusqlite lose nothing.
    const STOCK: &[&str] = &[
        "SQLITE_CORE",
        "SQLITE_DEFAULT_FOREIGN_KEYS=1",
        "SQLITE_ENABLE_API_ARMOR",
        "SQLITE_ENABLE_COLUMN_METADATA",
        "SQLITE_ENABLE_DBSTAT_VTAB",
        "SQLITE_ENABLE_FTS3",
        "SQLITE_ENABLE_FTS3_PARENTHESIS",
        "SQLITE_ENABLE_FTS5",
        "SQLITE_ENABLE_JSON1",
        "SQLITE_ENABLE_LOAD_EXTENSION=1",
        "SQLITE_ENABLE_RTREE",
        "SQLITE_ENABLE_STAT4",
        "SQLITE_SOUNDEX",
        "SQLITE_THREADSAFE=1",
        "SQLITE_USE_URI",
        "HAVE_USLEEP=1",
        "HAVE_ISNAN",
        "_POSIX_THREAD_SAFE_FUNCTIONS",
    ];
    /// Ours. The last two define symbols that optional features of rusqlite link to: were one
    /// missing here, the linker would pull in the stock copy as well.
    const ADDED: &[&str] = &[
        "SQLITE_ENABLE_PREUPDATE_HOOK",
        "SQLITE_ENABLE_MATH_FUNCTIONS",
        "SQLITE_DEFAULT_MEMSTATUS=0",
        "SQLITE_ENABLE_SESSION",
        "SQLITE_ENABLE_UNLOCK_NOTIFY",
    ];
    /// What programs that were built against a system's SQLite may count on.
    const STAND_IN: &[&str] = &[
        "ARIEL_STAND_IN",
        "SQLITE_ENABLE_CARRAY",
        "SQLITE_ENABLE_GEOPOLY",
        "SQLITE_ENABLE_NORMALIZE",
        "SQLITE_ENABLE_PERCENTILE",
        "SQLITE_ENABLE_SNAPSHOT",
        "SQLITE_MAX_VARIABLE_NUMBER=250000",
    ];

    let include = var("DEP_SQLITE3_INCLUDE").expect("libsqlite3-sys names its source folder");
    // For the test that compiles an extension.
    println!("cargo:rustc-env=ARIEL_SQLITE_INCLUDE={include}");
    let mut build = cc::Build::new();
    // In position-independent code, GCC would not inline SQLite's public functions into each other.
    build.warnings(false).flag_if_supported("-fno-semantic-interposition");
    let out = var("OUT_DIR").expect("Cargo names a folder");
    fs::write(format!("{out}/patched_sqlite3.c"), patched_sqlite(&include))
        .expect("that folder is writable");
    println!("cargo:rerun-if-changed={SEAM}");
    build.include(out).include(SEAM).file(format!("{SEAM}/ariel.c"));
    // A library that stands in for SQLite may share its process with another copy.
    if cfg!(feature = "stand-in") && var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        build.flag("-DARIEL_OFD_LOCKS");
        build.flag("-DSQLITE_EXTRA_INIT_MUTEXED=ariel_internal_replace_locks");
    }
    if cfg!(feature = "drivers") {
        build.flag("-DARIEL_DRIVERS").flag("-DSQLITE_EXTRA_AUTOEXT=ariel_internal_opened");
    }
    // Unoptimised, SQLite makes tests several times slower.
    if var("OPT_LEVEL").as_deref() == Ok("0") {
        build.opt_level(1);
    }
    for option in STOCK.iter().chain(ADDED) {
        build.flag(format!("-D{option}"));
    }
    if cfg!(feature = "stand-in") {
        for option in STAND_IN {
            build.flag(format!("-D{option}"));
        }
    }
    match var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("windows") => &mut build,
        Ok("android") => build.flag("-DHAVE_LOCALTIME_R").flag("-DSQLITE_TEMP_STORE=3"),
        _ => build.flag("-DHAVE_LOCALTIME_R"),
    };
    for limit in ["SQLITE_MAX_VARIABLE_NUMBER", "SQLITE_MAX_EXPR_DEPTH", "SQLITE_MAX_COLUMN"] {
        println!("cargo:rerun-if-env-changed={limit}");
        if let Ok(value) = var(limit) {
            build.flag(format!("-D{limit}={value}"));
        }
    }
    println!("cargo:rerun-if-env-changed=LIBSQLITE3_FLAGS");
    for flag in var("LIBSQLITE3_FLAGS").unwrap_or_default().split_whitespace() {
        build.flag(if flag.starts_with('-') { flag.to_owned() } else { format!("-D{flag}") });
    }
    build.link_lib_modifier("+whole-archive").compile("ariel_sqlite3");
}
