//! Text from the database that need not be UTF-8, since SQLite stores whatever bytes it is given.

use std::borrow::Cow;
use std::path::PathBuf;

use ariel::ValueRef;
use ariel::rusqlite::types::{FromSql, FromSqlResult};

/// A name, a definition or a path, byte for byte.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RawText(pub Vec<u8>);

impl RawText {
    pub fn as_utf8(&self) -> Option<&str> {
        str::from_utf8(&self.0).ok()
    }

    pub fn spelled(&self) -> Cow<'_, str> {
        spelled(&self.0)
    }

    /// Ignores the case of ASCII letters, as SQLite does in names.
    pub fn has_prefix(&self, prefix: impl AsRef<[u8]>) -> bool {
        let prefix = prefix.as_ref();
        self.0.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    }

    /// As a name in double quotes.
    pub fn quoted(&self) -> Vec<u8> {
        let pieces: Vec<_> = self.0.split(|&byte| byte == b'"').collect();
        [&b"\""[..], &pieces.join(&b"\"\""[..]), b"\""].concat()
    }

    #[cfg(unix)]
    pub fn into_path(self) -> PathBuf {
        <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(self.0).into()
    }

    #[cfg(not(unix))]
    pub fn into_path(self) -> PathBuf {
        self.spelled().into_owned().into()
    }
}

impl FromSql for RawText {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        Ok(Self(value.as_bytes()?.to_vec()))
    }
}

/// `bytes` with each stray byte as U+FFFD and two hex digits. Texts that differ still differ, and
/// SQL still splits into the same tokens.
pub fn spelled(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        for byte in chunk.invalid() {
            text += &format!("\u{fffd}{byte:02X}");
        }
    }
    text.into()
}
