#include "sqlite3ext.h"
SQLITE_EXTENSION_INIT1

static void answer(sqlite3_context *context, int count, sqlite3_value **values) {
  sqlite3_result_int(context, 42);
}

int sqlite3_answer_init(sqlite3 *db, char **message, const sqlite3_api_routines *api) {
  SQLITE_EXTENSION_INIT2(api);
  return sqlite3_create_function(db, "answer", 0, SQLITE_UTF8, 0, answer, 0, 0);
}

int refuse(sqlite3 *db, char **message, const sqlite3_api_routines *api) {
  *message = api->mprintf("not today");
  return SQLITE_ERROR;
}
