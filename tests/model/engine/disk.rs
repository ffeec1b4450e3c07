//! A disk that fills up, for the files that one thread writes.
#![allow(unsafe_code, reason = "only SQLite's C API can replace a system call")]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::Once;

use ariel::rusqlite::ffi;

thread_local! {
    static WRITES_LEFT: Cell<Option<u64>> = const { Cell::new(None) };
    static HAS_FAILED: Cell<bool> = const { Cell::new(false) };
}

unsafe extern "C" {
    fn pwrite(file: c_int, bytes: *const c_void, length: usize, offset: i64) -> isize;
}

/// SQLite takes a write of no bytes for a full disk.
unsafe extern "C" fn write(file: c_int, bytes: *const c_void, length: usize, offset: i64) -> isize {
    if WRITES_LEFT.get() == Some(0) {
        HAS_FAILED.set(true);
        return 0;
    }
    WRITES_LEFT.set(WRITES_LEFT.get().map(|left| left - 1));
    // SAFETY: SQLite has passed what `pwrite` takes.
    unsafe { pwrite(file, bytes, length, offset) }
}

/// Runs `work` with room for so many writes, and says whether it wanted more.
pub fn full_after<T>(writes: u64, work: impl FnOnce() -> T) -> (T, bool) {
    type Write = unsafe extern "C" fn(c_int, *const c_void, usize, i64) -> isize;
    static REPLACED: Once = Once::new();
    // SAFETY: the default VFS lives for ever, and either name has the type of `write` if SQLite uses it.
    REPLACED.call_once(|| unsafe {
        let vfs = ffi::sqlite3_vfs_find(std::ptr::null());
        let replace = (*vfs).xSetSystemCall.expect("the unix VFS can replace its calls");
        for name in [c"pwrite", c"pwrite64"] {
            replace(
                vfs,
                name.as_ptr(),
                Some(std::mem::transmute::<Write, unsafe extern "C" fn()>(write)),
            );
        }
    });
    WRITES_LEFT.set(Some(writes));
    let outcome = work();
    WRITES_LEFT.set(None);
    (outcome, HAS_FAILED.take())
}
