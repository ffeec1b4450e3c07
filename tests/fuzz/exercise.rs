//! What must hold for any text at all. The fuzzer and a quick seeded test both run this.

use ariel::{Database, SourceStatement, Splitter};

pub const SCHEMA: &str = "set limit depth 20; set limit rows 200; set clock manual at 0;
    create table t(id integer primary key, k text collate nocase, v decimal(8, 2), g as (v + 1));
    create table u(k text primary key, v int) without rowid;
    create table e(id integer primary key, k, at); define event e time at expire;
    create table log(what); create table m(k primary key, v);
    create view w as select k, count(*) as v from t group by k;
    insert into t values (1, 'a', 1.5), (2, 'A', null); insert into u values ('a', 1)";

const WRITES: [&str; 6] = [
    "insert into e(k) values ('a'), (1)",
    "insert into t(k, v) values ('b', 2)",
    "update t set v = v + 1, id = id + 10",
    "replace into u values ('a', 2), ('b', null)",
    "advance clock 9",
    "delete from t where k = 'a'",
];

/// With these, a statement may touch files, or rightly run for ever or fill the memory.
const NOT_RUN: [&str; 9] =
    ["attach", "vacuum", "pragma", "with", "blob", "printf", "format", "trigger", "set limit"];

fn split<'a>(pieces: impl Iterator<Item = &'a str>) -> Vec<SourceStatement> {
    let (mut splitter, mut statements) = (Splitter::new(), Vec::new());
    for piece in pieces {
        splitter.push(piece);
        statements.extend(std::iter::from_fn(|| splitter.next_statement()));
    }
    statements.extend(splitter.finish());
    statements
}

pub fn exercise(text: &str) {
    let statements = split([text].into_iter());
    assert_eq!(
        statements,
        split(text.split_inclusive(|_| true)),
        "how text arrives must not matter"
    );
    assert!(ariel::highlight(text).iter().all(|(range, _)| text.get(range.clone()).is_some()));

    let db = Database::open_in_memory().unwrap();
    db.execute_batch(SCHEMA).unwrap();
    for SourceStatement { text, .. } in statements.iter().take(4) {
        let lower = text.to_lowercase();
        let outcome = match NOT_RUN.iter().any(|word| lower.contains(word)) {
            true if lower.contains("pragma") => continue,
            true => db.prepare(text).map(drop),
            false => db.execute(text, []).map(drop),
        };
        let span = outcome.err().and_then(|error| error.span());
        assert!(span.is_none_or(|span| text.get(span.start..span.end).is_some() && span.line > 0));
    }
    for rule in db.rules().unwrap_or_default() {
        let name = rule.name.replace('"', "\"\"");
        // Any of these may be refused. None may panic.
        let inquiries = [
            format!("explain rule \"{name}\""),
            format!("why rule \"{name}\""),
            "check rules".to_owned(),
        ];
        inquiries
            .iter()
            .map(String::as_str)
            .chain(WRITES)
            .for_each(|sql| drop(db.execute(sql, [])));
    }
}
