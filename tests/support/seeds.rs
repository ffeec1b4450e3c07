//! Which seeds a property test runs.

use std::ops::Range;

/// `ARIEL_PROGRAMS` seeds, or else `default_count`, counting up from `ARIEL_SEED` or else 0.
pub fn chosen(default_count: u64) -> Range<u64> {
    let setting = |name: &str| {
        let text = std::env::var(name).ok()?;
        Some(
            text.parse::<u64>().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")),
        )
    };
    let first = setting("ARIEL_SEED").unwrap_or(0);
    first..first + setting("ARIEL_PROGRAMS").unwrap_or(default_count)
}
