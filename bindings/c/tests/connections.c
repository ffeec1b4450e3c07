/* Closing, locks and threads. */
#include <pthread.h>

#include "check.h"

static void only_the_applications_statements_keep_it_open(void) {
  sqlite3 *db = open_ruled(NULL);
  RUN(db, "create virtual table words using fts5(w); insert into words values ('a'); append t (v = 1)");
  sqlite3_stmt *ours = prepare(db, "append t (v = ?)");
  CHECK(sqlite3_next_stmt(db, NULL) == ours && sqlite3_next_stmt(db, ours) == NULL);
  CHECK(sqlite3_close(db) == SQLITE_BUSY);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  CHECK(sqlite3_close_v2(db) == SQLITE_OK && sqlite3_finalize(ours) == SQLITE_OK);
}

static void closing_rolls_back(void) {
  sqlite3 *db = open_ruled("closed.db");
  RUN(db, "begin; insert into t(v) values (1)");
  close_cleanly(db);
  db = open_empty("closed.db");
  GIVES(db, "select count(*) from log; pragma foreign_keys", "0 0");
  close_cleanly(db);
  CHECK(sqlite3_open("no/such/folder.db", &db) == SQLITE_CANTOPEN && sqlite3_close(db) == SQLITE_OK);
}

static void opening_reads_nothing(void) {
  sqlite3 *holder = open_ruled("held.db");
  sqlite3 *db;
  RUN(holder, "begin exclusive");
  CHECK(sqlite3_open("held.db", &db) == SQLITE_OK);
  GIVES(db, "insert into t(v) values (1)", "database is locked");
  close_cleanly(holder);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  close_cleanly(db);

  CHECK(sqlite3_open16(u"wide.db", &db) == SQLITE_OK);
  CHECK(sqlite3_db_config(db, SQLITE_DBCONFIG_LOOKASIDE, NULL, 256, 100) == SQLITE_OK);
  RUN(db, "create table t(v); define rule short if t.v > 'b' then abort");
  CHECK(strncmp(output(db, "pragma encoding"), "UTF-16", 6) == 0);
  GIVES(db, "insert into t values ('a') returning v; insert into t values ('c')", "a rule short: aborted");
  close_cleanly(db);
}

static int give_way(void *other, int tries) {
  if (tries == 2) RUN(other, "commit");
  return 1;
}

static void a_busy_statement_can_be_stepped_again(void) {
  sqlite3 *db = open_ruled("busy.db");
  sqlite3 *other = open_empty("busy.db");
  sqlite3_stmt *insert = prepare(db, "insert into t(v) values (1)");
  RUN(other, "begin immediate");
  CHECK(sqlite3_step(insert) == SQLITE_BUSY && sqlite3_get_autocommit(db));
  sqlite3_busy_handler(db, give_way, other);
  CHECK(sqlite3_step(insert) == SQLITE_DONE);
  sqlite3_finalize(insert);
  sqlite3_busy_handler(db, NULL, NULL);

  RUN(db, "define rule late deferred on append t then append log (10 * t.v); begin; append t (v = 2)");
  GIVES(other, "begin; select count(*) from t", "1");
  GIVES(db, "commit", "database is locked");
  RUN(other, "commit");
  GIVES(db, "commit; select * from log", "1 2 20");
  close_cleanly(other);
  close_cleanly(db);
}

static void connections_may_share_a_cache(void) {
  const char *name = "file:shared?mode=memory&cache=shared";
  sqlite3 *db = open_empty(name);
  RUN(db, "create table early(v); insert into early values (1)");
  sqlite3 *other = open_ruled(name);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  close_cleanly(other);
  close_cleanly(db);
}

enum { THREADS = 4, WRITES = 50 };

static void *write_rows(void *shared) {
  sqlite3 *db = shared ? shared : open_empty("threads.db");
  sqlite3_busy_timeout(db, 60000);
  for (int i = 0; i < WRITES; i++) {
    GIVES(db, "insert into t(v) values (1) returning v", "1");
    GIVES(db, "append t (v = -1)", NEGATIVE);
  }
  if (!shared) close_cleanly(db);
  return NULL;
}

static void threads_share_a_connection_or_have_their_own(void) {
  sqlite3 *db = open_ruled("threads.db");
  GIVES(db, "pragma journal_mode = wal", "wal");
  sqlite3_busy_timeout(db, 60000);
  pthread_t threads[THREADS];
  for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, write_rows, i < 3 ? db : NULL);
  for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
  GIVES(db, "select count(*), sum(v) from log", "200 200");
  close_cleanly(db);
}

static int handle(void *db, sqlite3_int64 id, const char *name, const char *rule, const char *payload,
                int attempt) {
  SAME(name, "added");
  SAME(rule, "tell");
  SAME(payload, id == 1 ? "{\"v\":1}" : "{\"v\":2}");
  CHECK(attempt == 1);
  RUN(db, "begin; insert into t(v) values (7)");
  return id == 1;
}

static void a_worker_commits_its_writes_with_the_acknowledgement(void) {
  sqlite3 *db = open_ruled("worker.db");
  int woke = 0;
  RUN(db, "set clock manual; create subscription mail;"
          "define rule tell on append t if t.v < 3 then notify added (t.v); insert into t(v) values (1), (2)");
  CHECK(ariel_consume(db, "mail", 0, handle, db) == SQLITE_OK);
  GIVES(db, "select v from log; select id from ariel_notice", "1 2 7 1");
  CHECK(ariel_consume(db, "other", 0, handle, db) == SQLITE_ERROR);
  CHECK(ariel_wait(db, -1, &woke) == SQLITE_OK && woke);
  CHECK(ariel_wait(db, 1, &woke) == SQLITE_OK && !woke);
  GIVES(db, "retry mail (1); select changes(); receive from mail", "1 1 added tell {\"v\":1} 2");
  close_cleanly(db);
}

const Test CONNECTIONS[] = {
    TEST(a_worker_commits_its_writes_with_the_acknowledgement),
    TEST(only_the_applications_statements_keep_it_open),
    TEST(closing_rolls_back),
    TEST(opening_reads_nothing),
    TEST(a_busy_statement_can_be_stepped_again),
    TEST(connections_may_share_a_cache),
    TEST(threads_share_a_connection_or_have_their_own),
    {0},
};
