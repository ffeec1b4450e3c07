/* Writes that are not a statement of their own are judged, or refused. */
#include "check.h"

#define NESTED "rules watch t, so it cannot be written while another statement is under way"

static void blobs_of_watched_tables_are_only_read(void) {
  sqlite3 *db = open_ruled("blobs.db");
  RUN(db, "insert into t values (1, x'00'); create table file(b); insert into file values (x'00')");
  close_cleanly(db);
  db = open_empty("blobs.db");
  sqlite3_blob *blob;
  CHECK(sqlite3_blob_open(db, "main", "T", "b", 1, 1, &blob) == SQLITE_ERROR && !blob);
  SAME(sqlite3_errmsg(db), "rules watch T, so it cannot be written through a blob handle");
  CHECK(sqlite3_blob_open(db, "main", "t", "b", 1, 0, &blob) == SQLITE_OK);
  sqlite3_blob_close(blob);

  CHECK(sqlite3_blob_open(db, "main", "file", "b", 1, 1, &blob) == SQLITE_OK);
  CHECK(sqlite3_blob_write(blob, "A", 1, 0) == SQLITE_OK);
  RUN(db, "insert into file values ('B')");
  GIVES(db, "insert into t(v) values (-1)", NESTED);
  CHECK(strstr(output(db, "define rule r if file.b = x'00' then abort"), "under way"));
  CHECK(sqlite3_close(db) == SQLITE_BUSY && sqlite3_blob_close(blob) == SQLITE_OK);
  GIVES(db, "select * from file", "A B");

  sqlite3 *other = open_empty("blobs.db");
  RUN(other, "define rule r if file.b = 'C' then abort");
  close_cleanly(other);
  GIVES(db, "insert into file values ('C')", "rule r: aborted");
  close_cleanly(db);
}

static int on_conflict(void *answer, int kind, sqlite3_changeset_iter *change) {
  (void)change;
  CHECK(kind == SQLITE_CHANGESET_CONSTRAINT);
  return *(int *)answer;
}

static void changesets_are_judged(void) {
  const char *schema = "create table k(id integer primary key, v); create table log(id integer primary key, v);";
  sqlite3 *source = open_empty(NULL);
  sqlite3 *db = open_empty(NULL);
  RUN(source, schema);
  RUN(db, schema);
  RUN(db, "define rule positive if k.v < 0 then abort; define rule logged on append k then append log (v = k.v)");
  sqlite3_session *session;
  int size;
  void *changes;
  CHECK(sqlite3session_create(source, "main", &session) == SQLITE_OK);
  sqlite3session_attach(session, NULL);
  RUN(source, "insert into k values (1, 5), (2, -5)");
  CHECK(sqlite3session_changeset(session, &size, &changes) == SQLITE_OK);
  sqlite3session_delete(session);

  int answer = SQLITE_CHANGESET_ABORT;
  CHECK(sqlite3changeset_apply(db, size, changes, NULL, on_conflict, &answer) == SQLITE_ABORT);
  RUN(db, "select v from k; select v from log");
  answer = SQLITE_CHANGESET_OMIT;
  CHECK(sqlite3changeset_apply(db, size, changes, NULL, on_conflict, &answer) == SQLITE_OK);
  GIVES(db, "select v from k; select v from log", "5 5");
  sqlite3_free(changes);
  close_cleanly(source);
  close_cleanly(db);
}

static int copy(sqlite3 *to, sqlite3 *from) {
  sqlite3_backup *backup = sqlite3_backup_init(to, "main", from, "main");
  if (!backup) return sqlite3_errcode(to);
  CHECK(sqlite3_close(from) == SQLITE_BUSY);
  sqlite3_backup_step(backup, -1);
  return sqlite3_backup_finish(backup);
}

static void a_restore_brings_rules_that_hold(void) {
  sqlite3 *ruled = open_ruled(NULL);
  sqlite3 *plain = open_empty(NULL);
  sqlite3 *db = open_empty("restored.db");
  RUN(plain, "create table t(v); insert into t values (-1)");
  CHECK(copy(db, plain) == SQLITE_OK);
  RUN(db, "insert into t values (-2)");
  CHECK(copy(db, ruled) == SQLITE_OK);
  GIVES(db, "insert into t(v) values (-2)", NEGATIVE);
  CHECK(copy(db, ruled) == SQLITE_OK);
  CHECK(copy(db, plain) == SQLITE_ERROR && strstr(sqlite3_errmsg(db), "this database has rules"));

  RUN(db, "guard off");
  RUN(plain, "attach 'restored.db' as other; insert into other.t(v) values (-3); detach other");
  CHECK(copy(ruled, db) == SQLITE_ERROR);
  SAME(sqlite3_errmsg(ruled), "rule positive: the source has rows that break it");
  GIVES(ruled, "select count(*) from t", "0");
  close_cleanly(ruled);
  close_cleanly(plain);
  close_cleanly(db);
}

static void an_image_replaces_no_rules(void) {
  sqlite3 *ruled = open_ruled(NULL);
  sqlite3 *db = open_empty(NULL);
  RUN(db, "create table t(v); insert into t values (-1)");
  const unsigned flags = SQLITE_DESERIALIZE_FREEONCLOSE | SQLITE_DESERIALIZE_RESIZEABLE;
  sqlite3_int64 size;
  unsigned char *image = sqlite3_serialize(db, "main", &size, 0);
  CHECK(sqlite3_deserialize(ruled, "main", image, size, size, flags) == SQLITE_ERROR);
  image = sqlite3_serialize(ruled, "main", &size, 0);
  CHECK(sqlite3_deserialize(db, "main", image, size, size, flags) == SQLITE_OK);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  close_cleanly(ruled);
  close_cleanly(db);
}

static void writes_of_an_extension_are_judged_or_refused(void) {
  close_cleanly(open_ruled("extended.db"));
  sqlite3 *db = open_empty("extended.db");
  sqlite3_enable_load_extension(db, 1);
  CHECK(sqlite3_load_extension(db, "./extension.so", NULL, NULL) == SQLITE_OK);
  /* The rules have not been read yet, and this statement has no need of them. */
  RUN(db, "create temp table note(v)");
  GIVES(db, "insert into note values (run('insert into t(v) values (-1)')) returning v", NESTED);
  GIVES(db, "select run('insert into t(v) values (-1)')", NEGATIVE);
  GIVES(db, "select run('insert into t(v) values (1)'); select * from log", "done 1");
  GIVES(db, "insert into log values (run('insert into t(v) values (-1)')) returning v", NESTED);
  GIVES(db, "insert into t(v) values (run('delete from t')) returning v", NESTED);
  GIVES(db, "insert into t(v) values (run('delete from log')) returning v", "done");
  CHECK(strstr(output(db, "insert into t(v) values (run('commit')) returning v"), "under way"));
  CHECK(strstr(output(db, "insert into log values (run('drop rule positive')) returning v"), "under way"));
  RUN(db, "define rule sly on append t if run('delete from log') = 'done' then abort");
  RUN(db, "insert into t(v) values (2)");
  GIVES(db, "select count(*) from t where v < 0; select count(*) > 0 from log", "0 1");
  close_cleanly(db);
}

static void write_from_hook(void *db, int operation, const char *schema, const char *table, sqlite3_int64 row) {
  (void)operation, (void)schema, (void)table, (void)row;
  GIVES(db, "insert into t(v) values (-1)", NESTED);
}

static void writes_of_a_hook_are_refused(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_update_hook(db, write_from_hook, db);
  GIVES(db, "insert into log values (1); insert into t(v) values (2); select v from t", "2");
  close_cleanly(db);
}

static void a_statement_cannot_change_its_nature(void) {
  sqlite3 *db = open_ruled(NULL);
  CHECK(sqlite3_db_config(db, SQLITE_DBCONFIG_MAINDBNAME, "other") == SQLITE_MISUSE);
  sqlite3_stmt *insert = prepare(db, "explain insert into t(v) values (-1)");
  CHECK(sqlite3_stmt_explain(insert, 0) == SQLITE_OK && sqlite3_step(insert) == SQLITE_MISUSE);
  sqlite3_finalize(insert);
  insert = prepare(db, "insert into t(v) values (-1)");
  CHECK(sqlite3_stmt_explain(insert, 1) == SQLITE_OK && sqlite3_step(insert) == SQLITE_ROW);
  sqlite3_reset(insert);
  CHECK(sqlite3_stmt_explain(insert, 0) == SQLITE_OK && sqlite3_step(insert) == SQLITE_CONSTRAINT);
  sqlite3_finalize(insert);
  close_cleanly(db);
}

const Test WAYS_ROUND[] = {
    TEST(blobs_of_watched_tables_are_only_read),
    TEST(changesets_are_judged),
    TEST(a_restore_brings_rules_that_hold),
    TEST(an_image_replaces_no_rules),
    TEST(writes_of_an_extension_are_judged_or_refused),
    TEST(writes_of_a_hook_are_refused),
    TEST(a_statement_cannot_change_its_nature),
    {0},
};
