//! Part of `build.rs`, not of the library: makes room for rules in SQLite's source.
//!
//! For each function that `sqlite::ffi` lists, such as `sqlite3_step`:
//!
//! | Symbol | Is |
//! |---|---|
//! | `ariel_raw_sqlite3_step` | SQLite's own, which SQLite and Ariel call |
//! | `ariel_sqlite3_step` | ours, in `exports` |
//! | `sqlite3_step` | a jump to ours |
//!
//! The jump keeps all of SQLite's names in one object file. A linker that has taken it has then no
//! reason to take the copy of SQLite in `libsqlite3-sys` as well.

/// The files in which SQLite acts for the application, and so must call the public names:
/// extensions' table of functions, `sqlite3_get_table`, and changesets.
const FOR_THE_APPLICATION: [&str; 3] = ["loadext.c", "table.c", "sqlite3session.c"];

/// These are defined in C.
const NOT_IN_RUST: [&str; 3] = ["sqlite3_exec", "sqlite3_db_config", "sqlite3_sourceid"];

pub fn with_room_for_rules(source: &str) -> String {
    let find = |text: &str| source.find(text).unwrap_or_else(|| panic!("SQLite has no {text:?}"));
    let start = |file: &str| find(&format!("/************** Begin file {file} "));
    let end = |file: &str| find(&format!("/************** End of {file} "));
    let header = without_comments(&source[start("sqlite3.h")..end("sqlite3.h")]);

    let mut prototypes = String::new();
    let mut rename = String::new();
    let mut restore = String::new();
    let mut jumps = String::new();
    for line in include_str!("../sqlite/raw/ffi.rs").lines() {
        let Some((name, _)) = line.strip_prefix("    fn ").and_then(|rest| rest.split_once('('))
        else {
            continue;
        };
        let Prototype { result, parameters } = prototype(&header, name);
        prototypes += &format!("{result} ariel_raw_{name}({parameters});\n");
        rename += &format!("#define {name} ariel_raw_{name}\n");
        restore += &format!("#undef {name}\n");
        if !NOT_IN_RUST.contains(&name) {
            jumps += &jump(name, result, parameters);
        }
    }

    let connection = "\nstruct sqlite3 {\n";
    let mut insertions = vec![
        (end("sqlite3.h"), prototypes + &rename),
        (
            find(connection) + connection.len(),
            "  void *pAriel;\n  unsigned nArielDiverted;\n".to_owned(),
        ),
    ];
    for file in FOR_THE_APPLICATION {
        insertions.push((start(file), restore.clone()));
        insertions.push((end(file), rename.clone()));
    }
    insertions.sort();

    let mut patched = String::new();
    let mut copied = 0;
    for (at, text) in insertions {
        patched += &source[copied..at];
        patched += &text;
        copied = at;
    }
    patched += &source[copied..];
    patched += &restore;
    patched += &jumps;
    // This file is `sqlite3_exec`, which is thus compiled a second time, for the application.
    patched += "#define sqlite3VdbeFinalize(p) sqlite3_finalize((sqlite3_stmt*)(p))\n";
    // It holds our side of the connection too, so that no callback can close that under it.
    patched += "void ariel_internal_enter(sqlite3*), ariel_internal_leave(sqlite3*);
        #define sqlite3_mutex_enter(mutex) ariel_internal_enter(db)
        #define sqlite3_mutex_leave(mutex) ariel_internal_leave(db)\n";
    patched += &source[start("legacy.c")..end("legacy.c")];
    patched += "#undef sqlite3_mutex_enter\n#undef sqlite3_mutex_leave\n";
    patched + include_str!("internals.c")
}

fn without_comments(source: &str) -> String {
    source.split("*/").map(|piece| piece.split("/*").next().unwrap_or_default()).collect()
}

struct Prototype<'a> {
    result: &'a str,
    parameters: &'a str,
}

fn prototype<'a>(header: &'a str, name: &str) -> Prototype<'a> {
    let found = header.split("\nSQLITE_API ").find_map(|declaration| {
        let (head, rest) = declaration.split_once('(')?;
        let result = head.strip_suffix(name).filter(|result| result.ends_with([' ', '*']))?;
        Some(Prototype { result, parameters: rest.split_once(");")?.0 })
    });
    found.unwrap_or_else(|| panic!("SQLite does not declare {name}"))
}

/// The definition of `name` as a call of ours.
fn jump(name: &str, result: &str, parameters: &str) -> String {
    let mut depth = 0;
    let is_separator = |character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        character == ',' && depth == 0
    };
    let mut declared = Vec::new();
    let mut passed = Vec::new();
    for (index, parameter) in parameters.split(is_separator).enumerate() {
        let argument = format!("a{index}");
        declared.push(named(parameter.trim(), &argument));
        passed.push(argument);
    }
    let give = if result.trim_end().ends_with("void") { "" } else { "return" };
    let declared = declared.join(", ");
    let passed = passed.join(", ");
    // Most calls about a statement need nothing of us, and are too cheap to ask Rust about.
    let is_sqlites = match name {
        // Only a statement that needs no rules is ever left in the middle of its rows.
        "sqlite3_step" => "!a0 || (ariel_raw_sqlite3_stmt_busy(a0) && ((Vdbe*)a0)->pResultRow)",
        "sqlite3_finalize" => "!a0",
        _ if parameters.starts_with("sqlite3_stmt") => {
            "!a0 || !AtomicLoad(&((Vdbe*)a0)->db->nArielDiverted)"
        }
        _ => "0",
    };
    format!(
        "{result} ariel_{name}({parameters});
         {result} {name}({declared}) {{
           {give} {is_sqlites} ? ariel_raw_{name}({passed}) : ariel_{name}({passed});
         }}\n"
    )
}

/// A parameter's declaration, with this name in place of any that it has.
fn named(parameter: &str, name: &str) -> String {
    if let Some((result, rest)) = parameter.split_once("(*") {
        return format!("{result}(*{name}{}", &rest[rest.find(')').unwrap_or(0)..]);
    }
    let front = parameter.trim_end_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
    let has_name = !front.is_empty() && &parameter[front.len()..] != "int";
    format!("{} {name}", if has_name { front } else { parameter })
}
