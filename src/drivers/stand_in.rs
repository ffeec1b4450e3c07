//! The defaults and limits of a library that takes the place of another build of SQLite.

use std::ffi::c_int;
use std::sync::OnceLock;

use rusqlite::config::DbConfig;

use super::handles::{Db, FileDefaults, displaced_options};
use crate::sqlite::{ffi, on_our_own_behalf};

static DEFAULTS: OnceLock<Defaults> = OnceLock::new();

const LIMITS: [(&str, c_int); 11] = [
    ("MAX_ATTACHED", ffi::SQLITE_LIMIT_ATTACHED),
    ("MAX_COLUMN", ffi::SQLITE_LIMIT_COLUMN),
    ("MAX_COMPOUND_SELECT", ffi::SQLITE_LIMIT_COMPOUND_SELECT),
    ("MAX_EXPR_DEPTH", ffi::SQLITE_LIMIT_EXPR_DEPTH),
    ("MAX_FUNCTION_ARG", ffi::SQLITE_LIMIT_FUNCTION_ARG),
    ("MAX_LENGTH", ffi::SQLITE_LIMIT_LENGTH),
    ("MAX_LIKE_PATTERN_LENGTH", ffi::SQLITE_LIMIT_LIKE_PATTERN_LENGTH),
    ("MAX_SQL_LENGTH", ffi::SQLITE_LIMIT_SQL_LENGTH),
    ("MAX_TRIGGER_DEPTH", ffi::SQLITE_LIMIT_TRIGGER_DEPTH),
    ("MAX_VARIABLE_NUMBER", ffi::SQLITE_LIMIT_VARIABLE_NUMBER),
    ("DEFAULT_WORKER_THREADS", ffi::SQLITE_LIMIT_WORKER_THREADS),
];

/// What is done to each connection as it opens. None of it may read the file, which can be locked.
#[derive(Default)]
struct Defaults {
    limits: Vec<(c_int, c_int)>,
    switches: Vec<(DbConfig, bool)>,
    pragmas: String,
    file: FileDefaults,
}

/// Gives the connections that open from now on the defaults and limits of the build of SQLite that
/// has these options, as its `pragma compile_options` lists them. It is for a binding that replaces
/// another. Only the first call counts, and only before the first connection opens.
pub fn stand_in_for<'a>(compile_options: impl IntoIterator<Item = &'a str>) {
    DEFAULTS.get_or_init(|| Defaults::adopt(compile_options));
}

/// Gives a new connection those defaults. Under the `stand-in` feature, the build is otherwise the one
/// that this library was preloaded over, or failing that one with no options.
pub fn apply_defaults(db: Db, connection: &rusqlite::Connection) -> rusqlite::Result<()> {
    let displaced = || Defaults::adopt(displaced_options().iter().map(String::as_str));
    let defaults = match cfg!(feature = "stand-in") {
        true => Some(DEFAULTS.get_or_init(displaced)),
        false => DEFAULTS.get(),
    };
    let Some(Defaults { limits, switches, pragmas, .. }) = defaults else { return Ok(()) };
    for &(limit, value) in limits {
        db.set_limit(limit, value);
    }
    on_our_own_behalf(|| {
        for &(switch, is_on) in switches {
            connection.set_db_config(switch, is_on)?;
        }
        connection.execute_batch(pragmas)
    })
}

impl Defaults {
    fn adopt<'a>(compile_options: impl IntoIterator<Item = &'a str>) -> Self {
        let defaults = Self::of(compile_options);
        defaults.file.install();
        defaults
    }

    fn of<'a>(compile_options: impl IntoIterator<Item = &'a str>) -> Self {
        let mut defaults = Self::default();
        let mut has_foreign_keys = false;
        for option in compile_options {
            let (name, value) = option.split_once('=').unwrap_or((option, "1"));
            let number = match value.strip_prefix("0x") {
                Some(digits) => i64::from_str_radix(digits, 16),
                None => value.parse(),
            };
            let Ok(number) = number else { continue };
            has_foreign_keys |= name == "DEFAULT_FOREIGN_KEYS" && number != 0;
            defaults.add(name, number);
        }
        defaults.switches.push((DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, has_foreign_keys));
        defaults
    }

    fn add(&mut self, option: &str, value: i64) {
        let mut pragma = |name| self.pragmas += &format!("pragma {name} = {value};");
        match option {
            "SECURE_DELETE" => pragma("secure_delete"),
            "CASE_SENSITIVE_LIKE" => pragma("case_sensitive_like"),
            "DEFAULT_JOURNAL_SIZE_LIMIT" if value >= 0 => pragma("journal_size_limit"),
            "DEFAULT_MMAP_SIZE" if value > 0 => pragma("mmap_size"),
            "DEFAULT_CACHE_SIZE" => self.file.cache_size = value.try_into().ok(),
            "DEFAULT_WAL_SYNCHRONOUS" if (0..=3).contains(&value) => {
                self.file.wal_synchronous = value.try_into().ok();
            }
            "ENABLE_FTS3_TOKENIZER" => {
                self.switches.push((DbConfig::SQLITE_DBCONFIG_ENABLE_FTS3_TOKENIZER, true));
            }
            "DQS" => self.switches.extend([
                (DbConfig::SQLITE_DBCONFIG_DQS_DML, value & 1 != 0),
                (DbConfig::SQLITE_DBCONFIG_DQS_DDL, value & 2 != 0),
            ]),
            _ => {
                let limit = LIMITS.iter().find(|(name, _)| *name == option);
                let value = c_int::try_from(value).unwrap_or(c_int::MAX);
                self.limits.extend(limit.map(|(_, limit)| (*limit, value)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_become_limits_switches_and_pragmas() {
        let options = ["COMPILER=gcc-12.2.0", "MAX_LENGTH=0x100", "SECURE_DELETE", "THREADSAFE=1"];
        let switches = |defaults: Defaults| -> Vec<_> {
            defaults.switches.into_iter().map(|(switch, is_on)| (switch as c_int, is_on)).collect()
        };
        let defaults = Defaults::of(options);
        assert_eq!(defaults.limits, [(ffi::SQLITE_LIMIT_LENGTH, 256)]);
        assert_eq!(defaults.pragmas, "pragma secure_delete = 1;");
        assert_eq!(switches(defaults), [(ffi::SQLITE_DBCONFIG_ENABLE_FKEY, false)]);
        let defaults = Defaults::of(["DEFAULT_FOREIGN_KEYS", "DEFAULT_CACHE_SIZE=-16000"]);
        assert_eq!((defaults.file.cache_size, defaults.file.wal_synchronous), (Some(-16000), None));
        assert_eq!(switches(defaults), [(ffi::SQLITE_DBCONFIG_ENABLE_FKEY, true)]);
    }
}
