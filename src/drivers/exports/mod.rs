//! The functions of SQLite's API that we define. `sqlite/seam/entry_points.h` leads its names here.
//!
//! Each has the contract that SQLite's manual gives it, and the caller's keeping to that is what
//! makes every `unsafe` block here sound. On a connection without rules, each is SQLite's own.
#![allow(unsafe_code)]

mod connections;
mod hooks;
mod statements;

use std::ffi::{c_int, c_void};

/// Native UTF-16, up to a NUL or for `bytes` bytes if that is not negative.
unsafe fn utf16<'a>(start: *const c_void, bytes: c_int) -> &'a [[u8; 2]] {
    let start = start.cast::<[u8; 2]>();
    let limit = usize::try_from(bytes).map_or(usize::MAX, |bytes| bytes / 2);
    // SAFETY: the caller's text is readable up to its NUL or its limit, where this stops.
    let length = (0..limit).take_while(|at| unsafe { *start.add(*at) } != [0, 0]).count();
    // SAFETY: those units have just been read.
    unsafe { std::slice::from_raw_parts(start, length) }
}

/// A stray surrogate becomes one character, so that places can be counted back.
fn decoded(text: &[[u8; 2]]) -> String {
    let units = text.iter().map(|unit| u16::from_ne_bytes(*unit));
    char::decode_utf16(units).map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
