/* The application's own code, beside the rules. */
#include "check.h"

static int authorize(void *notes, int action, const char *first, const char *second, const char *schema, const char *trigger) {
  (void)second, (void)schema, (void)trigger;
  if (action != SQLITE_SELECT) note(notes, first);
  return action == SQLITE_DELETE || action == SQLITE_PRAGMA ? SQLITE_DENY : SQLITE_OK;
}

static void the_authorizer_hears_only_the_application(void) {
  sqlite3 *db = open_ruled("authorized.db");
  char notes[NOTES] = "";
  RUN(db, "guard on");
  sqlite3_stmt *earlier = prepare(db, "delete from log");
  sqlite3_set_authorizer(db, authorize, notes);
  RUN(db, "insert into t(v) values (1)");
  SAME(notes, "t");
  CHECK(sqlite3_step(earlier) == SQLITE_AUTH);
  sqlite3_finalize(earlier);
  GIVES(db, "delete t where t.v = 1", "not authorized");
  GIVES(db, "drop rule positive", "not authorized");
  sqlite3_set_authorizer(db, NULL, NULL);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  close_cleanly(db);
}

static int trace(unsigned event, void *notes, void *statement, void *detail) {
  (void)detail;
  char *text = event == SQLITE_TRACE_STMT ? sqlite3_expanded_sql(statement) : NULL;
  note(notes, text ? text : "closed");
  sqlite3_free(text);
  return 0;
}

static void the_trace_hears_only_the_application(void) {
  sqlite3 *db = open_ruled("traced.db");
  char notes[NOTES] = "";
  sqlite3_trace_v2(db, SQLITE_TRACE_STMT | SQLITE_TRACE_CLOSE, trace, notes);
  GIVES(db, "insert into t(v) values (1) returning v;begin;append t (v = 2);delete from log;commit", "1");
  close_cleanly(db);
  SAME(notes, "insert into t(v) values (1) returning v; begin; append t (v = 2); delete from log; commit closed");
}

static void updated(void *notes, int operation, const char *schema, const char *table, sqlite3_int64 row) {
  (void)operation, (void)schema, (void)row;
  note(notes, table);
}

static void updating(void *notes, sqlite3 *db, int operation, const char *schema, const char *table, sqlite3_int64 old, sqlite3_int64 new) {
  (void)schema, (void)table, (void)old, (void)new;
  sqlite3_value *value;
  if (operation == SQLITE_INSERT && sqlite3_preupdate_new(db, 0, &value) == SQLITE_OK) {
    note(notes, (const char *)sqlite3_value_text(value));
  }
}

static int committing(void *notes) {
  note(notes, "commit");
  return strstr(notes, "13") != NULL;
}

static void rolled_back(void *notes) { note(notes, "rollback"); }

static void hooks_hear_rules_as_they_would_triggers(void) {
  sqlite3 *db = open_ruled("hooked.db");
  char notes[NOTES] = "";
  CHECK(!sqlite3_update_hook(db, updated, notes) && !sqlite3_preupdate_hook(db, updating, notes));
  CHECK(!sqlite3_commit_hook(db, committing, notes) && !sqlite3_rollback_hook(db, rolled_back, notes));
  RUN(db, "insert into t(v) values (1); insert into log values (2); check rules");
  RUN(db, "define rule other if t.v = 99 then abort");
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  GIVES(db, "insert into t(v) values (13)", "constraint failed");
  SAME(notes, "1 t 1 log commit 2 log commit commit -1 t rollback 13 t 13 log commit rollback");
  CHECK(sqlite3_commit_hook(db, NULL, NULL) == notes && sqlite3_preupdate_hook(db, NULL, NULL) == notes);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  GIVES(db, "select * from log", "1 2");
  close_cleanly(db);
}

static void a_failed_write_ends_as_it_would_without_rules(void) {
  sqlite3 *db = open_ruled("failed.db");
  char notes[NOTES] = "";
  RUN(db, "create table tag(name unique)");
  sqlite3_commit_hook(db, committing, notes);
  sqlite3_rollback_hook(db, rolled_back, notes);
  const char *repeated = "UNIQUE constraint failed: tag.name";
  GIVES(db, "insert into tag values (1), (1)", repeated);
  GIVES(db, "insert or fail into tag values (2), (2)", repeated);
  GIVES(db, "insert or rollback into tag values (3), (3)", repeated);
  GIVES(db, "insert into tag values (4), (4)", repeated);
  SAME(notes, "rollback commit rollback rollback");
  GIVES(db, "select changes(), * from tag", "0 2");
  close_cleanly(db);
}

static void a_zeroblob_needs_memory_only_if_a_rule_reads_it(void) {
  sqlite3 *db = open_empty("zeros.db");
  RUN(db, "create table file(id integer primary key, body); create table log(v);"
          "create rule listed after insert on file begin insert into log values (new.id); end");
  sqlite3_hard_heap_limit64(6000000);
  RUN(db, "insert into file values (1, zeroblob(8000000))");
  RUN(db, "define rule read on append file if file.body = x'01' then abort");
  CHECK(sqlite3_exec(db, "insert into file values (2, zeroblob(8000000))", NULL, NULL, NULL) == SQLITE_NOMEM);
  sqlite3_hard_heap_limit64(0);
  sqlite3_soft_heap_limit64(0);
  GIVES(db, "select id, length(body) from file; select * from log", "1 8000000 1");
  close_cleanly(db);
}

static int objects(void *unused) {
  (void)unused;
  return 1;
}

static void interrupt(sqlite3_context *call, int count, sqlite3_value **values) {
  (void)count;
  if (sqlite3_value_int(values[0]) == 20) sqlite3_interrupt(sqlite3_context_db_handle(call));
  sqlite3_result_int(call, 1);
}

static void a_chain_of_rules_can_be_stopped(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_create_function(db, "interrupt", 1, SQLITE_UTF8, NULL, interrupt, NULL, NULL);
  RUN(db, "define rule again on append t if t.v < 500 and interrupt(t.v) then append t (v = t.v + 1)");
  CHECK(strstr(output(db, "insert into t(v) values (1)"), "interrupted"));
  CHECK(sqlite3_errcode(db) == SQLITE_INTERRUPT && sqlite3_get_autocommit(db));
  sqlite3_progress_handler(db, 200, objects, NULL);
  CHECK(sqlite3_exec(db, "insert into t(v) values (21)", NULL, NULL, NULL) == SQLITE_INTERRUPT);
  sqlite3_progress_handler(db, 0, NULL, NULL);
  GIVES(db, "select count(*) from t; insert into t(v) values (499); select count(*) from t", "0 2");
  close_cleanly(db);
}

static void constant(sqlite3_context *call, int count, sqlite3_value **values) {
  (void)count, (void)values;
  sqlite3_result_int(call, *(int *)sqlite3_user_data(call));
}

static int by_length(void *sign, int a_bytes, const void *a, int b_bytes, const void *b) {
  (void)a, (void)b;
  return *(int *)sign * (a_bytes - b_bytes);
}

static void rules_follow_functions_and_collations(void) {
  sqlite3 *db = open_ruled(NULL);
  int one = 1, nine = 9, minus = -1;
  sqlite3_create_function(db, "most", 0, SQLITE_UTF8 | SQLITE_DETERMINISTIC, &one, constant, NULL, NULL);
  sqlite3_create_collation(db, "length", SQLITE_UTF8, &one, by_length);
  RUN(db, "define rule big on append t if t.v > most() then abort;"
          "define rule long on append t if t.b > 'zz' collate length then abort");
  GIVES(db, "insert into t values (5, 'a')", "rule big: aborted");
  GIVES(db, "insert into t values (1, 'aaa')", "rule long: aborted");
  sqlite3_create_function(db, "most", 0, SQLITE_UTF8 | SQLITE_DETERMINISTIC, &nine, constant, NULL, NULL);
  sqlite3_create_collation(db, "length", SQLITE_UTF8, &minus, by_length);
  RUN(db, "insert into t values (5, 'aaa')");
  GIVES(db, "insert into t values (5, 'a')", "rule long: aborted");

  sqlite3_db_config(db, SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0, NULL);
  CHECK(strstr(output(db, "insert into t values (5, 'aaa')"), "unsafe use of most()"));
  close_cleanly(db);
}

typedef struct Application {
  sqlite3 *db;
  char notes[NOTES];
} Application;

static const char *charge(void *data, const char *rule, const ariel_record *arguments) {
  Application *application = data;
  note(application->notes, rule);
  note(application->notes, output(application->db, "select count(*) from t"));
  GIVES(application->db, "delete from log", "a procedure may read the database, but not change it");
  return arguments->values[0].integer > 100 ? "declined" : NULL;
}

static void hear(void *data, const char *rule, const ariel_record *notification, const char *failure) {
  Application *application = data;
  CHECK(!failure && strcmp(rule, "pay") == 0 && sqlite3_get_autocommit(application->db));
  note(application->notes, notification->values[0].bytes);
}

static void destroy(void *data) { note(((Application *)data)->notes, "destroyed"); }

static void procedures_listeners_and_deadlines(void) {
  Application application = {open_ruled(NULL), ""};
  sqlite3 *db = application.db;
  CHECK(ariel_create_procedure(db, "charge", charge, &application, destroy) == SQLITE_OK);
  CHECK(ariel_set_listener(db, "mail", hear, &application, destroy) == SQLITE_OK);
  RUN(db, "define rule pay on append t then do call charge(t.v) notify paid (t.b) end");
  RUN(db, "insert into t values (5, 'Ann')");
  GIVES(db, "insert into t values (500, 'Bob')", "rule pay: procedure failed: declined");
  CHECK(ariel_set_listener(db, "mail", NULL, NULL, NULL) == SQLITE_OK);
  RUN(db, "insert into t values (5, 'Cy')");

  sqlite3_int64 wait;
  CHECK(ariel_next_deadline(db, &wait) == SQLITE_OK && wait == -1);
  RUN(db, "create table ping(at); define event ping time at;"
          "define rule quiet when unmatched if ping in last 1 hour then append log (0);"
          "insert into ping values (null)");
  CHECK(ariel_next_deadline(db, &wait) == SQLITE_OK && wait > 3000000 && wait <= 3600001);
  close_cleanly(db);
  SAME(application.notes, "pay 1 Ann pay 2 destroyed pay 2 destroyed");
}

const Test CALLBACKS[] = {
    TEST(the_authorizer_hears_only_the_application),
    TEST(the_trace_hears_only_the_application),
    TEST(hooks_hear_rules_as_they_would_triggers),
    TEST(a_failed_write_ends_as_it_would_without_rules),
    TEST(a_zeroblob_needs_memory_only_if_a_rule_reads_it),
    TEST(a_chain_of_rules_can_be_stopped),
    TEST(rules_follow_functions_and_collations),
    TEST(procedures_listeners_and_deadlines),
    {0},
};
