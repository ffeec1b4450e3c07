//! Numbers that are spelled as text.

use super::decimal::FLOAT_DIGITS;

/// The float that a numeral spells, if it is so short that SQLite is sure to read the same one.
pub fn short_real(numeral: &str) -> Option<f64> {
    let is_short = numeral.len() <= FLOAT_DIGITS as usize && !numeral.contains(['e', 'E']);
    if is_short { numeral.parse().ok() } else { None }
}

/// `cast(text as real)`, which also reads back SQLite's own spelling of an infinity.
pub fn leading_real(text: &[u8]) -> f64 {
    match text {
        [b'-', rest @ ..] if rest.eq_ignore_ascii_case(b"inf") => f64::NEG_INFINITY,
        [b'+', rest @ ..] | rest if rest.eq_ignore_ascii_case(b"inf") => f64::INFINITY,
        _ => numeric_prefix(text).parse().unwrap_or(0.0),
    }
}

fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0x0b
}

/// The number that `text` starts with, after spaces, or "".
pub fn numeric_prefix(text: &[u8]) -> &str {
    let text = &text[text.iter().take_while(|byte| is_space(byte)).count()..];
    let digits =
        |from: usize| from + text[from..].iter().take_while(|b| b.is_ascii_digit()).count();
    let sign = |from: usize| from + usize::from(matches!(text.get(from), Some(b'+' | b'-')));
    let mut end = digits(sign(0));
    if text.get(end) == Some(&b'.') {
        end = digits(end + 1);
    }
    if !text[..end].iter().any(u8::is_ascii_digit) {
        return "";
    }
    if matches!(text.get(end), Some(b'e' | b'E')) && digits(sign(end + 1)) > sign(end + 1) {
        end = digits(sign(end + 1));
    }
    str::from_utf8(&text[..end]).unwrap_or_default()
}

/// The number that `text` is, spaces aside: what numeric affinity converts.
pub fn as_numeral(text: &[u8]) -> Option<&str> {
    let prefix = numeric_prefix(text);
    let others = text.iter().filter(|byte| !is_space(byte)).count() - prefix.len();
    (!prefix.is_empty() && others == 0).then_some(prefix)
}
