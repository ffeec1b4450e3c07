/* Live queries. */
#include "check.h"

typedef struct Owner {
  char notes[NOTES];
  sqlite3 *db;
  ariel_live *live;
  /* What the callback runs, and whether it then closes its query. */
  const char *sql;
  int closes;
} Owner;

static void note_value(char *notes, const char *mark, const ariel_record *row) {
  char word[64];
  snprintf(word, sizeof word, "%s%s=%lld", mark, row->values[0].name, row->values[0].integer);
  note(notes, word);
}

static void hear(void *data, const ariel_live_change *change, const char *failure) {
  Owner *owner = data;
  if (!change) {
    note(owner->notes, failure);
    return;
  }
  for (size_t i = 0; i < change->added_count; i++) note_value(owner->notes, "+", &change->added[i]);
  for (size_t i = 0; i < change->removed_count; i++) note_value(owner->notes, "-", &change->removed[i]);
  for (size_t i = 0; i < change->edit_count; i++) {
    char word[64];
    snprintf(word, sizeof word, "%s%zu", change->edits[i].inserts ? "in" : "out", change->edits[i].index);
    note(owner->notes, word);
  }
  if (owner->sql) RUN(owner->db, owner->sql);
  if (owner->closes) {
    ariel_live_close(owner->live);
    note(owner->notes, "closed");
  }
}

static void destroy(void *data) { note(((Owner *)data)->notes, "destroyed"); }

static void visit(void *notes, const ariel_record *row) { note_value(notes, "", row); }

static void open_live(Owner *owner, const char *sql, int least) {
  sqlite3_stmt *query = prepare(owner->db, sql);
  sqlite3_bind_int(query, 1, least);
  CHECK(ariel_live_open(query, hear, owner, destroy, &owner->live) == SQLITE_OK);
  sqlite3_finalize(query);
}

static void a_live_query_follows_every_connection(void) {
  Owner owner = {.db = open_empty("live.db")};
  sqlite3 *other = open_empty("live.db");
  RUN(owner.db, "create table t(v); insert into t values (1), (5)");
  open_live(&owner, "select v from t where v > ? order by v desc", 2);
  RUN(owner.db, "insert into t values (7), (0)");
  SAME(owner.notes, "+v=7 in0");
  RUN(other, "delete from t where v = 5");
  int woke = 0;
  CHECK(ariel_wait(owner.db, 5000, &woke) == SQLITE_OK && woke);
  SAME(owner.notes, "+v=7 in0 -v=5 out1");
  char rows[NOTES] = "";
  CHECK(ariel_live_rows(owner.live, visit, rows) == SQLITE_OK);
  SAME(rows, "v=7");
  char *how = ariel_live_explain(owner.live);
  CHECK(strstr(how, "most changes need no run\nlast read whole: when it was opened"));
  sqlite3_free(how);
  RUN(other, "drop table t");
  RUN(owner.db, "tick");
  close_cleanly(other);
  close_cleanly(owner.db);
  ariel_live_close(owner.live);
  SAME(owner.notes, "+v=7 in0 -v=5 out1 no such table: t destroyed");
}

static void a_callback_may_write_and_close(void) {
  sqlite3 *db = open_ruled(NULL);
  Owner first = {.db = db, .sql = "insert into t(v) values (20)", .closes = 1}, second = {.db = db};
  open_live(&first, "select v from t where v > ?", 0);
  open_live(&second, "select v from log where v > ? order by v", 0);
  RUN(db, "insert into t(v) values (3)");
  SAME(first.notes, "+v=3 in0 closed destroyed");
  SAME(second.notes, "+v=3 in0 +v=20 in1");
  CHECK(sqlite3_last_insert_rowid(db) == 1);
  ariel_live_close(second.live);
  close_cleanly(db);
}

static void a_blob_write_reaches_a_live_query(void) {
  Owner owner = {.db = open_empty(NULL)};
  RUN(owner.db, "create table t(b); insert into t values (x'00')");
  open_live(&owner, "select count(*) as n from t where b = x'01' and ?", 1);
  sqlite3_blob *blob;
  CHECK(sqlite3_blob_open(owner.db, "main", "t", "b", 1, 1, &blob) == SQLITE_OK);
  CHECK(sqlite3_blob_write(blob, "\1", 1, 0) == SQLITE_OK);
  CHECK(sqlite3_blob_close(blob) == SQLITE_OK);
  RUN(owner.db, "tick");
  SAME(owner.notes, "+n=1 -n=0 out0 in0");
  ariel_live_close(owner.live);
  close_cleanly(owner.db);
}

static void only_a_select_can_be_live(void) {
  Owner owner = {.db = open_ruled(NULL)};
  sqlite3_stmt *write = prepare(owner.db, "delete from t returning v");
  CHECK(ariel_live_open(write, hear, &owner, destroy, &owner.live) != SQLITE_OK && !owner.live);
  SAME(sqlite3_errmsg(owner.db), "only a select can be a live query");
  SAME(owner.notes, "destroyed");
  CHECK(ariel_live_open(NULL, hear, NULL, NULL, &owner.live) == SQLITE_MISUSE);
  sqlite3_finalize(write);
  close_cleanly(owner.db);
}

const Test LIVE[] = {TEST(a_live_query_follows_every_connection), TEST(a_callback_may_write_and_close),
                     TEST(a_blob_write_reaches_a_live_query), TEST(only_a_select_can_be_live), {0}};
