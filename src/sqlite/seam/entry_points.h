/* The functions of SQLite's API that Ariel takes over under the `drivers` feature.
**
**   sqlite3_step            a jump, defined in drivers.c, to one of these two:
**   ariel_raw_sqlite3_step  SQLite's own, which SQLite and Ariel call
**   ariel_sqlite3_step      ours, in src/drivers/exports
**
** An entry gives the result, the name, the parameters, the arguments, and the condition under which
** the jump goes to SQLite's own. The compiler checks it against both sqlite3.h and SQLite's
** definition. This file is included twice: by sqlite3.patch to declare, and by drivers.c to define. */

ARIEL_DEFINED_IN_C(const char *, sourceid, (void))
#define sqlite3_sourceid ARIEL_NAME(sourceid)
ARIEL_DEFINED_IN_C(int, db_config, (sqlite3 *a, int b, ...))
#define sqlite3_db_config ARIEL_NAME(db_config)
ARIEL_DEFINED_IN_C(int, exec, (sqlite3 *a, const char *b, sqlite3_callback c, void *d, char **e))
#define sqlite3_exec ARIEL_NAME(exec)

ARIEL_ENTRY(int, close, (sqlite3 *a), (a), 0)
#define sqlite3_close ARIEL_NAME(close)
ARIEL_ENTRY(int, close_v2, (sqlite3 *a), (a), 0)
#define sqlite3_close_v2 ARIEL_NAME(close_v2)
ARIEL_VOID_ENTRY(interrupt, (sqlite3 *a), (a), 0)
#define sqlite3_interrupt ARIEL_NAME(interrupt)
ARIEL_ENTRY(int, changes, (sqlite3 *a), (a), 0)
#define sqlite3_changes ARIEL_NAME(changes)
ARIEL_ENTRY(sqlite3_int64, changes64, (sqlite3 *a), (a), 0)
#define sqlite3_changes64 ARIEL_NAME(changes64)
ARIEL_ENTRY(int, total_changes, (sqlite3 *a), (a), 0)
#define sqlite3_total_changes ARIEL_NAME(total_changes)
ARIEL_ENTRY(sqlite3_int64, total_changes64, (sqlite3 *a), (a), 0)
#define sqlite3_total_changes64 ARIEL_NAME(total_changes64)
ARIEL_ENTRY(int, complete, (const char *a), (a), 0)
#define sqlite3_complete ARIEL_NAME(complete)
ARIEL_ENTRY(int, complete16, (const void *a), (a), 0)
#define sqlite3_complete16 ARIEL_NAME(complete16)
ARIEL_ENTRY(sqlite3_int64, incomplete, (const char *a), (a), 0)
#define sqlite3_incomplete ARIEL_NAME(incomplete)
ARIEL_ENTRY(int, prepare, (sqlite3 *a, const char *b, int c, sqlite3_stmt **d, const char **e), (a,
  b, c, d, e), 0)
#define sqlite3_prepare ARIEL_NAME(prepare)
ARIEL_ENTRY(int, prepare_v2, (sqlite3 *a, const char *b, int c, sqlite3_stmt **d, const char **e),
  (a, b, c, d, e), 0)
#define sqlite3_prepare_v2 ARIEL_NAME(prepare_v2)
ARIEL_ENTRY(int, prepare_v3, (sqlite3 *a, const char *b, int c, unsigned int d, sqlite3_stmt **e,
  const char **f), (a, b, c, d, e, f), 0)
#define sqlite3_prepare_v3 ARIEL_NAME(prepare_v3)
ARIEL_ENTRY(int, prepare16, (sqlite3 *a, const void *b, int c, sqlite3_stmt **d, const void **e),
  (a, b, c, d, e), 0)
#define sqlite3_prepare16 ARIEL_NAME(prepare16)
ARIEL_ENTRY(int, prepare16_v2, (sqlite3 *a, const void *b, int c, sqlite3_stmt **d, const void **e),
  (a, b, c, d, e), 0)
#define sqlite3_prepare16_v2 ARIEL_NAME(prepare16_v2)
ARIEL_ENTRY(int, prepare16_v3, (sqlite3 *a, const void *b, int c, unsigned int d, sqlite3_stmt **e,
  const void **f), (a, b, c, d, e, f), 0)
#define sqlite3_prepare16_v3 ARIEL_NAME(prepare16_v3)
ARIEL_ENTRY(int, step, (sqlite3_stmt *a), (a), ARIEL_IS_AMID_ROWS(a))
#define sqlite3_step ARIEL_NAME(step)
ARIEL_ENTRY(int, reset, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_reset ARIEL_NAME(reset)
ARIEL_ENTRY(int, finalize, (sqlite3_stmt *a), (a), !a)
#define sqlite3_finalize ARIEL_NAME(finalize)
ARIEL_ENTRY(sqlite3_stmt *, next_stmt, (sqlite3 *a, sqlite3_stmt *b), (a, b), 0)
#define sqlite3_next_stmt ARIEL_NAME(next_stmt)
ARIEL_ENTRY(const char *, sql, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_sql ARIEL_NAME(sql)
ARIEL_ENTRY(char *, expanded_sql, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_expanded_sql ARIEL_NAME(expanded_sql)
ARIEL_ENTRY(int, stmt_readonly, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_stmt_readonly ARIEL_NAME(stmt_readonly)
ARIEL_ENTRY(int, stmt_busy, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_stmt_busy ARIEL_NAME(stmt_busy)
ARIEL_ENTRY(int, column_count, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_column_count ARIEL_NAME(column_count)
ARIEL_ENTRY(const char *, column_name, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_name ARIEL_NAME(column_name)
ARIEL_ENTRY(const void *, column_name16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_name16 ARIEL_NAME(column_name16)
ARIEL_ENTRY(const char *, column_decltype, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_decltype ARIEL_NAME(column_decltype)
ARIEL_ENTRY(const void *, column_decltype16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_decltype16 ARIEL_NAME(column_decltype16)
ARIEL_ENTRY(const char *, column_database_name, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_database_name ARIEL_NAME(column_database_name)
ARIEL_ENTRY(const void *, column_database_name16, (sqlite3_stmt *a, int b), (a, b),
  ARIEL_IS_PLAIN(a))
#define sqlite3_column_database_name16 ARIEL_NAME(column_database_name16)
ARIEL_ENTRY(const char *, column_table_name, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_table_name ARIEL_NAME(column_table_name)
ARIEL_ENTRY(const void *, column_table_name16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_table_name16 ARIEL_NAME(column_table_name16)
ARIEL_ENTRY(const char *, column_origin_name, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_origin_name ARIEL_NAME(column_origin_name)
ARIEL_ENTRY(const void *, column_origin_name16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_origin_name16 ARIEL_NAME(column_origin_name16)
ARIEL_ENTRY(int, data_count, (sqlite3_stmt *a), (a), ARIEL_IS_PLAIN(a))
#define sqlite3_data_count ARIEL_NAME(data_count)
ARIEL_ENTRY(int, column_type, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_type ARIEL_NAME(column_type)
ARIEL_ENTRY(int, column_int, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_int ARIEL_NAME(column_int)
ARIEL_ENTRY(sqlite3_int64, column_int64, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_int64 ARIEL_NAME(column_int64)
ARIEL_ENTRY(double, column_double, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_double ARIEL_NAME(column_double)
ARIEL_ENTRY(const unsigned char *, column_text, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_text ARIEL_NAME(column_text)
ARIEL_ENTRY(const void *, column_text16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_text16 ARIEL_NAME(column_text16)
ARIEL_ENTRY(const void *, column_blob, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_blob ARIEL_NAME(column_blob)
ARIEL_ENTRY(int, column_bytes, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_bytes ARIEL_NAME(column_bytes)
ARIEL_ENTRY(int, column_bytes16, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_bytes16 ARIEL_NAME(column_bytes16)
ARIEL_ENTRY(sqlite3_value *, column_value, (sqlite3_stmt *a, int b), (a, b), ARIEL_IS_PLAIN(a))
#define sqlite3_column_value ARIEL_NAME(column_value)
ARIEL_ENTRY(int, set_authorizer, (sqlite3 *a,
  int (*b)(void*,int,const char*,const char*,const char*,const char*), void *c), (a, b, c), 0)
#define sqlite3_set_authorizer ARIEL_NAME(set_authorizer)
ARIEL_ENTRY(void *, commit_hook, (sqlite3 *a, int(*b)(void*), void *c), (a, b, c), 0)
#define sqlite3_commit_hook ARIEL_NAME(commit_hook)
ARIEL_ENTRY(void *, rollback_hook, (sqlite3 *a, void(*b)(void *), void *c), (a, b, c), 0)
#define sqlite3_rollback_hook ARIEL_NAME(rollback_hook)
ARIEL_ENTRY(void *, update_hook, (sqlite3 *a,
  void(*b)(void *,int ,char const *,char const *,sqlite3_int64), void *c), (a, b, c), 0)
#define sqlite3_update_hook ARIEL_NAME(update_hook)
ARIEL_ENTRY(void *, preupdate_hook, (sqlite3 *a,
  void (*b)(void*,sqlite3*,int,const char*,const char*,sqlite3_int64,sqlite3_int64), void *c),
  (a, b, c), 0)
#define sqlite3_preupdate_hook ARIEL_NAME(preupdate_hook)
ARIEL_ENTRY(void *, trace, (sqlite3 *a, void(*b)(void*,const char*), void *c), (a, b, c), 0)
#define sqlite3_trace ARIEL_NAME(trace)
ARIEL_ENTRY(void *, profile, (sqlite3 *a, void(*b)(void*,const char*,sqlite3_uint64), void *c), (a,
  b, c), 0)
#define sqlite3_profile ARIEL_NAME(profile)
ARIEL_ENTRY(int, preupdate_depth, (sqlite3 *a), (a), 0)
#define sqlite3_preupdate_depth ARIEL_NAME(preupdate_depth)
ARIEL_ENTRY(int, trace_v2, (sqlite3 *a, unsigned b, int(*c)(unsigned,void*,void*,void*), void *d),
  (a, b, c, d), 0)
#define sqlite3_trace_v2 ARIEL_NAME(trace_v2)
ARIEL_VOID_ENTRY(progress_handler, (sqlite3 *a, int b, int(*c)(void*), void *d), (a, b, c, d), 0)
#define sqlite3_progress_handler ARIEL_NAME(progress_handler)
ARIEL_ENTRY(int, create_function, (sqlite3 *a, const char *b, int c, int d, void *e,
  void (*f)(sqlite3_context*,int,sqlite3_value**), void (*g)(sqlite3_context*,int,sqlite3_value**),
  void (*h)(sqlite3_context*)), (a, b, c, d, e, f, g, h), 0)
#define sqlite3_create_function ARIEL_NAME(create_function)
ARIEL_ENTRY(int, create_function16, (sqlite3 *a, const void *b, int c, int d, void *e,
  void (*f)(sqlite3_context*,int,sqlite3_value**), void (*g)(sqlite3_context*,int,sqlite3_value**),
  void (*h)(sqlite3_context*)), (a, b, c, d, e, f, g, h), 0)
#define sqlite3_create_function16 ARIEL_NAME(create_function16)
ARIEL_ENTRY(int, create_function_v2, (sqlite3 *a, const char *b, int c, int d, void *e,
  void (*f)(sqlite3_context*,int,sqlite3_value**), void (*g)(sqlite3_context*,int,sqlite3_value**),
  void (*h)(sqlite3_context*), void(*i)(void*)), (a, b, c, d, e, f, g, h, i), 0)
#define sqlite3_create_function_v2 ARIEL_NAME(create_function_v2)
ARIEL_ENTRY(int, create_window_function, (sqlite3 *a, const char *b, int c, int d, void *e,
  void (*f)(sqlite3_context*,int,sqlite3_value**), void (*g)(sqlite3_context*),
  void (*h)(sqlite3_context*), void (*i)(sqlite3_context*,int,sqlite3_value**), void(*j)(void*)),
  (a, b, c, d, e, f, g, h, i, j), 0)
#define sqlite3_create_window_function ARIEL_NAME(create_window_function)
ARIEL_ENTRY(int, create_collation, (sqlite3 *a, const char *b, int c, void *d,
  int(*e)(void*,int,const void*,int,const void*)), (a, b, c, d, e), 0)
#define sqlite3_create_collation ARIEL_NAME(create_collation)
ARIEL_ENTRY(int, create_collation16, (sqlite3 *a, const void *b, int c, void *d,
  int(*e)(void*,int,const void*,int,const void*)), (a, b, c, d, e), 0)
#define sqlite3_create_collation16 ARIEL_NAME(create_collation16)
ARIEL_ENTRY(int, create_collation_v2, (sqlite3 *a, const char *b, int c, void *d,
  int(*e)(void*,int,const void*,int,const void*), void(*f)(void*)), (a, b, c, d, e, f), 0)
#define sqlite3_create_collation_v2 ARIEL_NAME(create_collation_v2)
ARIEL_ENTRY(int, blob_open, (sqlite3 *a, const char *b, const char *c, const char *d,
  sqlite3_int64 e, int f, sqlite3_blob **g), (a, b, c, d, e, f, g), 0)
#define sqlite3_blob_open ARIEL_NAME(blob_open)
ARIEL_ENTRY(sqlite3_backup *, backup_init, (sqlite3 *a, const char *b, sqlite3 *c, const char *d),
  (a, b, c, d), 0)
#define sqlite3_backup_init ARIEL_NAME(backup_init)
ARIEL_ENTRY(int, backup_finish, (sqlite3_backup *a), (a), 0)
#define sqlite3_backup_finish ARIEL_NAME(backup_finish)
ARIEL_ENTRY(int, deserialize, (sqlite3 *a, const char *b, unsigned char *c, sqlite3_int64 d,
  sqlite3_int64 e, unsigned f), (a, b, c, d, e, f), 0)
#define sqlite3_deserialize ARIEL_NAME(deserialize)
