//! Names and values spelled so that SQL, CSV and JSON read them back unchanged.

use std::cell::RefCell;

use crate::json_string::json_string;
use ariel::{ValueRef, rusqlite};

use crate::raw_text;

/// A name in double quotes.
pub fn name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A name, in quotes only if it needs them.
pub fn name_if_needed(text: &str) -> String {
    let is_word = text.starts_with(|first: char| !first.is_ascii_digit())
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    let is_keyword = || ariel::keywords().any(|keyword| keyword.eq_ignore_ascii_case(text));
    if is_word && !is_keyword() { text.to_owned() } else { name(text) }
}

/// A string literal.
pub fn text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// An SQL expression, on one line, for exactly this value.
pub fn literal(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(number) => real_literal(number),
        ValueRef::Blob(bytes) => blob(bytes),
        ValueRef::Text(bytes) => match str::from_utf8(bytes) {
            Ok(content) => one_line_text(content),
            Err(_) => format!("CAST({} AS TEXT)", blob(bytes)),
        },
    }
}

/// Like [`literal`], for a database of any encoding. One in UTF-16 cannot hold bytes that are not
/// UTF-8, and would take a cast of them for other letters, so it gets them spelled out.
pub fn portable_literal(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Text(bytes) if str::from_utf8(bytes).is_err() => format!(
            "CASE CAST('a' AS BLOB) WHEN X'61' THEN {} ELSE {} END",
            literal(value),
            one_line_text(&raw_text::spelled(bytes))
        ),
        _ => literal(value),
    }
}

/// Line ends and NULs are spelled out, because readers of scripts change them or stop at them.
fn one_line_text(content: &str) -> String {
    let mut expression = text(content);
    for (character, escape) in [('\n', "\\n"), ('\r', "\\r"), ('\0', "\\0")] {
        if content.contains(character) {
            let spelling = unused_spelling(escape, content);
            let spelled = expression.replace(character, &spelling);
            expression = format!("replace({spelled},'{spelling}',char({}))", u32::from(character));
        }
    }
    expression
}

/// `escape`, with a number after it if `content` holds it already.
fn unused_spelling(escape: &str, content: &str) -> String {
    let mut spelling = escape.to_owned();
    let mut number = 1_u64;
    while content.contains(&spelling) {
        spelling = format!("{escape}{number}");
        number += 1;
    }
    spelling
}

fn blob(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    let hex: String = digits.map(|digit| char::from(b"0123456789abcdef"[digit as usize])).collect();
    format!("X'{hex}'")
}

/// A real as SQLite spells it, so that what is printed agrees with `cast(x as text)`.
pub fn real(number: f64) -> String {
    fn prepare_cast() -> rusqlite::Result<rusqlite::Statement<'static>> {
        // Leaked once for each thread, to outlive its statement.
        let connection = Box::leak(Box::new(rusqlite::Connection::open_in_memory()?));
        connection.prepare("select cast(?1 as text)")
    }
    thread_local! {
        static CAST: RefCell<Option<rusqlite::Statement<'static>>> =
            RefCell::new(prepare_cast().ok());
    }
    CAST.with_borrow_mut(|cast| cast.as_mut()?.query_row([number], |row| row.get(0)).ok())
        .unwrap_or_else(|| format!("{number:?}"))
}

/// A real for SQL or JSON, which spell infinity only by overflow. A cast drops the sign of zero.
fn real_literal(number: f64) -> String {
    match number {
        f64::INFINITY => "9.0e+999".to_owned(),
        f64::NEG_INFINITY => "-9.0e+999".to_owned(),
        0.0 if number.is_sign_negative() => "-0.0".to_owned(),
        _ => real(number),
    }
}

/// A JSON value. A blob is a string with one character for each byte, as in sqlite3.
pub fn json(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "null".to_owned(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(number) => real_literal(number),
        ValueRef::Text(bytes) => json_string(String::from_utf8_lossy(bytes).chars()),
        ValueRef::Blob(bytes) => json_string(bytes.iter().copied().map(char::from)),
    }
}

/// Appends a CSV field, in quotes wherever sqlite3 would put it in quotes.
pub fn csv(field: &[u8], separator: &str, line: &mut Vec<u8>) {
    let is_bare = |byte: &u8| {
        byte.is_ascii_graphic() && !b"\"'".contains(byte) && !separator.as_bytes().contains(byte)
    };
    if !field.is_empty() && field.iter().all(is_bare) {
        return line.extend_from_slice(field);
    }
    line.push(b'"');
    for &byte in field {
        if byte == b'"' {
            line.push(byte);
        }
        line.push(byte);
    }
    line.push(b'"');
}
