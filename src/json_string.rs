//! JSON strings. The shell compiles this file too.

use std::fmt::Write;

/// Every control character is escaped, so that a terminal can show it.
pub fn json_string(characters: impl Iterator<Item = char>) -> String {
    let mut string = String::from('"');
    for character in characters {
        let _ = match character {
            '"' | '\\' => write!(string, "\\{character}"),
            '\n' => string.write_str("\\n"),
            '\r' => string.write_str("\\r"),
            '\t' => string.write_str("\\t"),
            _ if character.is_control() => write!(string, "\\u{:04x}", u32::from(character)),
            _ => string.write_char(character),
        };
    }
    string + "\""
}
