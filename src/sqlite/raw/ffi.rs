//! SQLite's C API, as SQLite itself implements it.
//!
//! With the `drivers` feature, `crate::drivers` takes the names below for functions that run rules.
//! `seam/entry_points.h` gives SQLite's own another symbol. We still call those, and only
//! rusqlite's calls take the other way: see [`on_our_own_behalf`](super::on_our_own_behalf).

pub use rusqlite::ffi::*;

#[cfg(feature = "drivers")]
pub use renamed::{
    Authorize, Compare, Destroy, Finish, PreUpdate, Profile, Scalar, Trace, TraceText, Update,
};

/// Declares functions under their other symbols.
macro_rules! renamed {
    ($(fn $name:ident $parameters:tt $(-> $result:ty)?;)*) => {
        #[cfg(feature = "drivers")]
        #[allow(unused_imports, reason = "some are listed only to be renamed")]
        pub use renamed::{$($name),*};

        #[cfg(feature = "drivers")]
        mod renamed {
            use std::ffi::{c_char, c_int, c_uint, c_void};

            use rusqlite::ffi::{
                sqlite3, sqlite3_backup, sqlite3_blob, sqlite3_context, sqlite3_stmt, sqlite3_value,
            };

            type Db = *mut sqlite3;
            type Stmt = *mut sqlite3_stmt;
            type Text = *const c_char;
            type Data = *mut c_void;

            pub type Authorize = unsafe extern "C" fn(Data, c_int, Text, Text, Text, Text) -> c_int;
            pub type Update = unsafe extern "C" fn(Data, c_int, Text, Text, i64);
            pub type PreUpdate = unsafe extern "C" fn(Data, Db, c_int, Text, Text, i64, i64);
            pub type Trace = unsafe extern "C" fn(c_uint, Data, Data, Data) -> c_int;
            pub type TraceText = unsafe extern "C" fn(Data, Text);
            pub type Profile = unsafe extern "C" fn(Data, Text, u64);
            pub type Destroy = unsafe extern "C" fn(Data);
            pub type Scalar =
                unsafe extern "C" fn(*mut sqlite3_context, c_int, *mut *mut sqlite3_value);
            pub type Finish = unsafe extern "C" fn(*mut sqlite3_context);
            pub type Compare =
                unsafe extern "C" fn(Data, c_int, *const c_void, c_int, *const c_void) -> c_int;

            #[allow(dead_code, reason = "some are listed only to be renamed")]
            unsafe extern "C" {
                $(
                    #[link_name = concat!("ariel_raw_", stringify!($name))]
                    pub fn $name $parameters $(-> $result)?;
                )*
            }
        }
    };
}

renamed! {
    fn sqlite3_sourceid() -> Text;
    fn sqlite3_close(db: Db) -> c_int;
    fn sqlite3_close_v2(db: Db) -> c_int;
    fn sqlite3_db_config(db: Db, option: c_int, ...) -> c_int;
    fn sqlite3_interrupt(db: Db);
    fn sqlite3_changes(db: Db) -> c_int;
    fn sqlite3_changes64(db: Db) -> i64;
    fn sqlite3_total_changes(db: Db) -> c_int;
    fn sqlite3_total_changes64(db: Db) -> i64;
    fn sqlite3_complete(sql: Text) -> c_int;
    fn sqlite3_complete16(sql: *const c_void) -> c_int;
    fn sqlite3_incomplete(sql: Text) -> i64;
    fn sqlite3_exec(db: Db, sql: Text, row: Data, data: Data, error: *mut *mut c_char) -> c_int;

    fn sqlite3_prepare(db: Db, sql: Text, bytes: c_int, out: *mut Stmt, tail: *mut Text) -> c_int;
    fn sqlite3_prepare_v2(db: Db, sql: Text, bytes: c_int, out: *mut Stmt, tail: *mut Text)
        -> c_int;
    fn sqlite3_prepare_v3(
        db: Db, sql: Text, bytes: c_int, flags: c_uint, out: *mut Stmt, tail: *mut Text
    ) -> c_int;
    fn sqlite3_prepare16(db: Db, sql: Data, bytes: c_int, out: *mut Stmt, tail: Data) -> c_int;
    fn sqlite3_prepare16_v2(db: Db, sql: Data, bytes: c_int, out: *mut Stmt, tail: Data) -> c_int;
    fn sqlite3_prepare16_v3(
        db: Db, sql: Data, bytes: c_int, flags: c_uint, out: *mut Stmt, tail: Data
    ) -> c_int;
    fn sqlite3_step(statement: Stmt) -> c_int;
    fn sqlite3_reset(statement: Stmt) -> c_int;
    fn sqlite3_finalize(statement: Stmt) -> c_int;
    fn sqlite3_next_stmt(db: Db, statement: Stmt) -> Stmt;
    fn sqlite3_sql(statement: Stmt) -> Text;
    fn sqlite3_expanded_sql(statement: Stmt) -> *mut c_char;
    fn sqlite3_stmt_readonly(statement: Stmt) -> c_int;
    fn sqlite3_stmt_busy(statement: Stmt) -> c_int;

    fn sqlite3_column_count(statement: Stmt) -> c_int;
    fn sqlite3_column_name(statement: Stmt, column: c_int) -> Text;
    fn sqlite3_column_name16(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_decltype(statement: Stmt, column: c_int) -> Text;
    fn sqlite3_column_decltype16(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_database_name(statement: Stmt, column: c_int) -> Text;
    fn sqlite3_column_database_name16(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_table_name(statement: Stmt, column: c_int) -> Text;
    fn sqlite3_column_table_name16(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_origin_name(statement: Stmt, column: c_int) -> Text;
    fn sqlite3_column_origin_name16(statement: Stmt, column: c_int) -> *const c_void;

    fn sqlite3_data_count(statement: Stmt) -> c_int;
    fn sqlite3_column_type(statement: Stmt, column: c_int) -> c_int;
    fn sqlite3_column_int(statement: Stmt, column: c_int) -> c_int;
    fn sqlite3_column_int64(statement: Stmt, column: c_int) -> i64;
    fn sqlite3_column_double(statement: Stmt, column: c_int) -> f64;
    fn sqlite3_column_text(statement: Stmt, column: c_int) -> *const u8;
    fn sqlite3_column_text16(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_blob(statement: Stmt, column: c_int) -> *const c_void;
    fn sqlite3_column_bytes(statement: Stmt, column: c_int) -> c_int;
    fn sqlite3_column_bytes16(statement: Stmt, column: c_int) -> c_int;
    fn sqlite3_column_value(statement: Stmt, column: c_int) -> *mut sqlite3_value;

    fn sqlite3_set_authorizer(db: Db, call: Option<Authorize>, data: Data) -> c_int;
    fn sqlite3_commit_hook(db: Db, call: Option<unsafe extern "C" fn(Data) -> c_int>, data: Data)
        -> Data;
    fn sqlite3_rollback_hook(db: Db, call: Option<unsafe extern "C" fn(Data)>, data: Data) -> Data;
    fn sqlite3_update_hook(db: Db, call: Option<Update>, data: Data) -> Data;
    fn sqlite3_preupdate_hook(db: Db, call: Option<PreUpdate>, data: Data) -> Data;
    fn sqlite3_preupdate_depth(db: Db) -> c_int;
    fn sqlite3_trace(db: Db, call: Option<TraceText>, data: Data) -> Data;
    fn sqlite3_profile(db: Db, call: Option<Profile>, data: Data) -> Data;
    fn sqlite3_trace_v2(db: Db, events: c_uint, call: Option<Trace>, data: Data) -> c_int;
    fn sqlite3_progress_handler(
        db: Db, period: c_int, call: Option<unsafe extern "C" fn(Data) -> c_int>, data: Data
    );

    fn sqlite3_create_function(
        db: Db, name: Text, count: c_int, flags: c_int, data: Data,
        call: Option<Scalar>, step: Option<Scalar>, finish: Option<Finish>
    ) -> c_int;
    fn sqlite3_create_function16(
        db: Db, name: *const c_void, count: c_int, flags: c_int, data: Data,
        call: Option<Scalar>, step: Option<Scalar>, finish: Option<Finish>
    ) -> c_int;
    fn sqlite3_create_function_v2(
        db: Db, name: Text, count: c_int, flags: c_int, data: Data,
        call: Option<Scalar>, step: Option<Scalar>, finish: Option<Finish>, destroy: Option<Destroy>
    ) -> c_int;
    fn sqlite3_create_window_function(
        db: Db, name: Text, count: c_int, flags: c_int, data: Data, step: Option<Scalar>,
        finish: Option<Finish>, value: Option<Finish>, inverse: Option<Scalar>,
        destroy: Option<Destroy>
    ) -> c_int;
    fn sqlite3_create_collation(
        db: Db, name: Text, encoding: c_int, data: Data, compare: Option<Compare>
    ) -> c_int;
    fn sqlite3_create_collation16(
        db: Db, name: *const c_void, encoding: c_int, data: Data, compare: Option<Compare>
    ) -> c_int;
    fn sqlite3_create_collation_v2(
        db: Db, name: Text, encoding: c_int, data: Data, compare: Option<Compare>,
        destroy: Option<Destroy>
    ) -> c_int;

    fn sqlite3_blob_open(
        db: Db, schema: Text, table: Text, column: Text, row: i64, writes: c_int,
        out: *mut *mut sqlite3_blob
    ) -> c_int;
    fn sqlite3_backup_init(to: Db, to_schema: Text, from: Db, from_schema: Text)
        -> *mut sqlite3_backup;
    fn sqlite3_backup_finish(backup: *mut sqlite3_backup) -> c_int;
    fn sqlite3_deserialize(
        db: Db, schema: Text, image: *mut u8, length: i64, capacity: i64, flags: c_uint
    ) -> c_int;
}
