/* Runs every test, in the current folder, which must be empty but for `extension.so`. */
#include "check.h"

void fail(const char *file, int line, const char *what) {
  fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
  exit(1);
}

void same(const char *file, int line, const char *actual, const char *expected) {
  if (actual && strcmp(actual, expected) == 0) return;
  fprintf(stderr, "%s:%d: expected \"%s\", got \"%s\"\n", file, line, expected, actual ? actual : "NULL");
  exit(1);
}

void note(char *notes, const char *word) {
  size_t used = strlen(notes);
  snprintf(notes + used, NOTES - used, "%s%s", used ? " " : "", word ? word : "NULL");
}

static int note_row(void *notes, int count, char **values, char **names) {
  (void)names;
  for (int i = 0; i < count; i++) note(notes, values[i]);
  return 0;
}

const char *output(sqlite3 *db, const char *sql) {
  static _Thread_local char result[NOTES];
  char notes[NOTES] = "";
  char *error = NULL;
  if (sqlite3_exec(db, sql, note_row, notes, &error) != SQLITE_OK) note(notes, error);
  sqlite3_free(error);
  return strcpy(result, notes);
}

sqlite3_stmt *prepare(sqlite3 *db, const char *sql) {
  sqlite3_stmt *statement;
  if (sqlite3_prepare_v2(db, sql, -1, &statement, NULL) != SQLITE_OK) fail(sql, 0, sqlite3_errmsg(db));
  return statement;
}

sqlite3 *open_empty(const char *path) {
  sqlite3 *db;
  CHECK(sqlite3_open(path ? path : ":memory:", &db) == SQLITE_OK);
  RUN(db, "pragma synchronous = off");
  return db;
}

sqlite3 *open_ruled(const char *path) {
  sqlite3 *db = open_empty(path);
  RUN(db, "create table t(v, b); create table log(v);"
          "define rule positive priority 1 if t.v < 0 then abort 'negative';"
          "define rule logged on append t then append log (t.v);");
  return db;
}

void close_cleanly(sqlite3 *db) {
  CHECK(sqlite3_next_stmt(db, NULL) == NULL);
  CHECK(sqlite3_close(db) == SQLITE_OK);
}

int main(void) {
  const Test *lists[] = {STATEMENTS, CALLBACKS, REENTRANCY, WAYS_ROUND, CHANGESETS, CONNECTIONS, FIRST_RULES,
                         DEPLOYING, LIVE};
  int passed = 0;
  CHECK(sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 1) == SQLITE_OK);
  for (size_t list = 0; list < sizeof lists / sizeof *lists; list++) {
    for (const Test *test = lists[list]; test->name; test++) {
      test->run();
      /* A statement of Ariel's that outlived its connection would keep it. */
      if (sqlite3_memory_used() != 0) fail(test->name, 0, "SQLite still holds memory");
      passed++;
    }
  }
  printf("%d passed, 0 failed\n", passed);
  return 0;
}
