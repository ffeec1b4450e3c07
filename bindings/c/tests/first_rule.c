/* SQLite runs a write alone while its file has no rules. It must notice the first, however it comes. */
#include "check.h"

#define FIRST_RULE "define rule positive if t.v < 0 then abort 'negative'"

typedef struct Scene {
  sqlite3 *db;
  sqlite3 *other;
  sqlite3_stmt *insert;
} Scene;

/* Two connections to a new file, and a write that has run once, with no rule to stop it. */
static Scene open_plain(const char *path) {
  Scene scene = {open_empty(path), open_empty(path), NULL};
  RUN(scene.db, "create table t(v)");
  scene.insert = prepare(scene.db, "insert into t values (-1)");
  CHECK(sqlite3_step(scene.insert) == SQLITE_DONE);
  RUN(scene.db, "delete from t");
  return scene;
}

static void expect_refusal(Scene scene) {
  CHECK(sqlite3_step(scene.insert) == SQLITE_CONSTRAINT);
  CHECK(sqlite3_finalize(scene.insert) == SQLITE_CONSTRAINT);
  SAME(sqlite3_errmsg(scene.db), NEGATIVE);
  GIVES(scene.db, "select count(*) from t", "0");
  close_cleanly(scene.db);
  close_cleanly(scene.other);
}

static void from_this_connection(void) {
  Scene scene = open_plain("first-1.db");
  RUN(scene.db, "begin; insert into t values (1); delete from t;" FIRST_RULE);
  expect_refusal(scene);
}

static void from_another_connection(void) {
  Scene scene = open_plain("first-2.db");
  RUN(scene.db, "begin");
  RUN(scene.other, FIRST_RULE);
  expect_refusal(scene);
}

static void through_a_shared_cache(void) {
  Scene scene = open_plain("file:first?mode=memory&cache=shared");
  RUN(scene.other, FIRST_RULE);
  expect_refusal(scene);
}

static void before_a_query_reloads_the_schema(void) {
  Scene scene = open_plain("first-3.db");
  RUN(scene.other, FIRST_RULE);
  RUN(scene.db, "select * from t");
  sqlite3_finalize(scene.insert);
  scene.insert = prepare(scene.db, "insert into t values (-1)");
  expect_refusal(scene);
}

static void wait_for_the_rule(const char *path, const char *meanwhile) {
  Scene scene = open_plain(path);
  RUN(scene.other, "begin immediate;" FIRST_RULE);
  GIVES(scene.db, "insert into t values (1)", "database is locked");
  CHECK(sqlite3_step(scene.insert) == SQLITE_BUSY);
  RUN(scene.other, "commit");
  RUN(scene.db, meanwhile);
  expect_refusal(scene);
}

static void while_the_write_waits(void) {
  wait_for_the_rule("waiting-1.db", "");
  wait_for_the_rule("waiting-2.db", "select * from t");
}

static void in_an_image_with_the_same_schema_version(void) {
  Scene scene = open_plain(NULL);
  RUN(scene.other, "create table t(v);" FIRST_RULE "; pragma schema_version = 1");
  sqlite3_int64 size;
  unsigned char *image = sqlite3_serialize(scene.other, "main", &size, 0);
  const unsigned flags = SQLITE_DESERIALIZE_FREEONCLOSE | SQLITE_DESERIALIZE_RESIZEABLE;
  CHECK(sqlite3_deserialize(scene.db, "main", image, size, size, flags) == SQLITE_OK);
  RUN(scene.db, "select * from t");
  expect_refusal(scene);
}

static void until_then_all_is_sqlites(void) {
  Scene scene = open_plain("first-5.db");
  RUN(scene.other, "create unique index u on t(v)");
  CHECK(sqlite3_step(scene.insert) == SQLITE_DONE && sqlite3_changes(scene.db) == 1);
  CHECK(sqlite3_step(scene.insert) == SQLITE_CONSTRAINT);
  CHECK(sqlite3_reset(scene.insert) == SQLITE_CONSTRAINT);
  GIVES(scene.db, "insert into t values (2), (3) returning v; select changes()", "2 3 2");
  RUN(scene.other, "drop table t");
  CHECK(sqlite3_step(scene.insert) == SQLITE_ERROR);
  SAME(sqlite3_errmsg(scene.db), "no such table: t");
  sqlite3_finalize(scene.insert);
  close_cleanly(scene.db);
  close_cleanly(scene.other);
}

const Test FIRST_RULES[] = {
    TEST(from_this_connection),
    TEST(from_another_connection),
    TEST(through_a_shared_cache),
    TEST(before_a_query_reloads_the_schema),
    TEST(while_the_write_waits),
    TEST(in_an_image_with_the_same_schema_version),
    TEST(until_then_all_is_sqlites),
    {0},
};
