/* One workload on a file with no rules: `plain WORKLOAD REPEATS`. `run` builds it twice. */
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ROWS = 1000 };

static sqlite3 *db;

static void require(int holds) {
  if (holds) return;
  fprintf(stderr, "%s\n", sqlite3_errmsg(db));
  exit(1);
}

static void run(const char *sql) { require(sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_OK); }

/* Runs a statement with a number and perhaps a text, and reads all that it gives. */
static void step(sqlite3_stmt *statement, int i) {
  int parameters = sqlite3_bind_parameter_count(statement);
  if (parameters > 0) sqlite3_bind_int(statement, 1, i % ROWS + 1);
  if (parameters > 1) sqlite3_bind_text(statement, 2, "a customer's name", -1, SQLITE_TRANSIENT);
  int code;
  while ((code = sqlite3_step(statement)) == SQLITE_ROW) {
    for (int column = 0, count = sqlite3_column_count(statement); column < count; column++) {
      if (sqlite3_column_type(statement, column) == SQLITE_TEXT) {
        require(sqlite3_column_text(statement, column) != NULL);
      } else {
        require(sqlite3_column_int64(statement, column) >= 0);
      }
    }
  }
  require(code == SQLITE_DONE);
  sqlite3_reset(statement);
}

static const struct {
  const char *name;
  const char *sql;
  int in_transaction;
  int prepared_once;
} WORKLOADS[] = {
    {"insert", "insert into t(n, name) values (?, ?)", 1, 1},
    {"insert-returning", "insert into t(n, name) values (?, ?) returning id", 1, 1},
    {"insert-committed", "insert into t(n, name) values (?, ?)", 0, 1},
    {"insert-prepared-anew", "insert into t(n, name) values (?, ?)", 1, 0},
    {"update", "update t set n = n + 1, name = ?2 where id = ?1", 1, 1},
    {"look-up", "select * from t where id = ?", 1, 1},
    {"look-up-prepared-anew", "select * from t where id = ?", 1, 0},
    {"scan", "select * from t limit 20", 1, 1},
};

int main(int count, char **arguments) {
  for (size_t w = 0; w < sizeof WORKLOADS / sizeof *WORKLOADS; w++) {
    if (count < 3) puts(WORKLOADS[w].name);
    if (count < 3 || strcmp(arguments[1], WORKLOADS[w].name) != 0) continue;
    require(sqlite3_open("plain.db", &db) == SQLITE_OK);
    run("pragma journal_mode = wal; pragma synchronous = off;"
        "create table t(id integer primary key, n int, name text);"
        "with recursive c(i) as (select 1 union all select i + 1 from c where i < 1000)"
        "insert into t select i, i, 'name ' || i from c");
    if (WORKLOADS[w].in_transaction) run("begin");
    sqlite3_stmt *statement = NULL;
    for (int i = 0, repeats = atoi(arguments[2]); i < repeats; i++) {
      if (!statement || !WORKLOADS[w].prepared_once) {
        sqlite3_finalize(statement);
        require(sqlite3_prepare_v2(db, WORKLOADS[w].sql, -1, &statement, NULL) == SQLITE_OK);
      }
      step(statement, i);
    }
    sqlite3_finalize(statement);
    if (WORKLOADS[w].in_transaction) run("commit");
    require(sqlite3_close(db) == SQLITE_OK);
  }
  return 0;
}
