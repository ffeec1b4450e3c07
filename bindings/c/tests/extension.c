/* A loadable extension. run(SQL) runs a script on the connection that calls it. */
#include <sqlite3ext.h>
SQLITE_EXTENSION_INIT1

static void run(sqlite3_context *call, int count, sqlite3_value **values) {
  (void)count;
  char *error = 0;
  sqlite3_exec(sqlite3_context_db_handle(call), (const char *)sqlite3_value_text(values[0]), 0, 0, &error);
  sqlite3_result_text(call, error ? error : "done", -1, SQLITE_TRANSIENT);
  sqlite3_free(error);
}

int sqlite3_extension_init(sqlite3 *db, char **error, const sqlite3_api_routines *api) {
  (void)error;
  SQLITE_EXTENSION_INIT2(api);
  return sqlite3_create_function(db, "run", 1, SQLITE_UTF8, 0, run, 0, 0);
}
