/* Preparing, stepping and reading. */
#include <uchar.h>

#include "check.h"

static const char *text(sqlite3_stmt *statement, int column) {
  return (const char *)sqlite3_column_text(statement, column);
}

static void our_statements_have_tails_and_texts(void) {
  sqlite3 *db = open_ruled(NULL);
  const char *script = " do insert into t(v) values (1); append t (v = 2) end; select ';'";
  const char *tail;
  sqlite3_stmt *statement;
  CHECK(sqlite3_prepare_v2(db, script, -1, &statement, &tail) == SQLITE_OK);
  CHECK(sqlite3_errcode(db) == SQLITE_OK);
  SAME(tail, " select ';'");
  SAME(sqlite3_sql(statement), " do insert into t(v) values (1); append t (v = 2) end;");
  CHECK(!sqlite3_stmt_readonly(statement) && sqlite3_column_count(statement) == 0);
  CHECK(sqlite3_step(statement) == SQLITE_DONE && sqlite3_changes(db) == 2);
  CHECK(sqlite3_finalize(statement) == SQLITE_OK);

  CHECK(sqlite3_prepare_v2(db, "tickets", 4, &statement, &tail) == SQLITE_OK);
  SAME(tail, "ets");
  sqlite3_finalize(statement);

  const char16_t *wide = u"append t (v = '\U0001F600;');select 2";
  const void *wide_tail;
  CHECK(sqlite3_prepare16_v2(db, wide, -1, &statement, &wide_tail) == SQLITE_OK);
  CHECK(*(const char16_t *)wide_tail == 's' && sqlite3_step(statement) == SQLITE_DONE);
  sqlite3_finalize(statement);
  GIVES(db, "select * from log", "1 2 \U0001F600;");

  char *long_one = sqlite3_mprintf("append t (v = length('%.9000c')); select max(v + 0) from t", ';');
  GIVES(db, long_one, "9000");
  sqlite3_free(long_one);
  close_cleanly(db);
}

static void errors_are_sqlites_or_ours(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_stmt *statement;
  CHECK(sqlite3_prepare_v2(db, "select vv from t", -1, &statement, NULL) == SQLITE_ERROR);
  CHECK(statement == NULL && sqlite3_error_offset(db) == 7);
  SAME(sqlite3_errmsg(db), "no such column: vv");
  GIVES(db, "define rule r if lgo.v then abort", "no such table: lgo (did you mean log?)");
  GIVES(db, "append t (v = '\xff')", "the statement is not UTF-8");
  GIVES(db, "insert into t(v) values ('\xff'); select hex(v) from log", "FF");
  close_cleanly(db);
}

static void completeness_knows_blocks(void) {
  CHECK(sqlite3_complete("select 1;") && sqlite3_complete(";") && !sqlite3_complete("select 1"));
  CHECK(!sqlite3_complete("do delete from t;") && !sqlite3_complete16(u"do delete from t;"));
  CHECK(sqlite3_complete("do delete from t; end;"));
  CHECK(!sqlite3_complete("create rule r after insert on t begin select 1;"));
  CHECK(sqlite3_complete("create rule r after insert on t begin select 1; end;"));
  CHECK(sqlite3_incomplete("do delete from t;") && !sqlite3_incomplete("do delete from t; end;"));
}

static void our_statements_take_parameters_and_give_rows(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_stmt *append = prepare(db, "do append t (v = :v, b = ?5) append t (v = :v + 1) end");
  CHECK(sqlite3_bind_parameter_count(append) == 5 && sqlite3_bind_parameter_index(append, ":v") == 1);
  for (int v = 10; v <= 20; v += 10) {
    sqlite3_bind_int(append, 1, v);
    sqlite3_bind_text(append, 5, "it's (so)", -1, SQLITE_STATIC);
    CHECK(sqlite3_step(append) == SQLITE_DONE && sqlite3_reset(append) == SQLITE_OK);
    RUN(db, v == 10 ? "alter table t add column c" : "");
  }
  char *expanded = sqlite3_expanded_sql(append);
  SAME(expanded, "do append t (v = 20, b = 'it''s (so)') append t (v = 20 + 1) end");
  sqlite3_free(expanded);
  sqlite3_finalize(append);

  sqlite3_stmt *retrieve = prepare(db, "retrieve (n = t.v, t.b) where t.v > ? order by t.v");
  CHECK(sqlite3_stmt_readonly(retrieve) && sqlite3_column_count(retrieve) == 2);
  SAME(sqlite3_column_name(retrieve, 0), "n");
  for (int run = 0; run < 2; run++) {
    sqlite3_bind_int(retrieve, 1, 11);
    CHECK(sqlite3_step(retrieve) == SQLITE_ROW && sqlite3_column_int(retrieve, 0) == 20);
    CHECK(sqlite3_stmt_busy(retrieve) && sqlite3_data_count(retrieve) == 2);
    SAME(text(retrieve, 1), "it's (so)");
    CHECK(sqlite3_reset(retrieve) == SQLITE_OK && !sqlite3_stmt_busy(retrieve));
  }
  sqlite3_finalize(retrieve);

  sqlite3_stmt *explain = prepare(db, "explain rule positive");
  SAME(sqlite3_column_name(explain, 2), "detail");
  CHECK(sqlite3_stmt_readonly(explain) && sqlite3_step(explain) == SQLITE_ROW);
  CHECK(sqlite3_column_type(explain, 0) == SQLITE_TEXT);
  sqlite3_finalize(explain);
  close_cleanly(db);
}

static void an_abort_is_a_constraint_error(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_stmt *insert = prepare(db, "insert into t values (?, x'00ff')");
  sqlite3_bind_double(insert, 1, -1.5);
  CHECK(sqlite3_step(insert) == SQLITE_CONSTRAINT);
  CHECK(sqlite3_extended_errcode(db) == SQLITE_CONSTRAINT_TRIGGER);
  GIVES(db, "select count(*) from t", "0");
  CHECK(sqlite3_reset(insert) == SQLITE_CONSTRAINT);
  SAME(sqlite3_errmsg(db), NEGATIVE);
  CHECK(sqlite3_reset(insert) == SQLITE_OK);

  ariel_abort *details = ariel_last_abort(db);
  SAME(details->rule, "positive");
  SAME(details->message, "negative");
  CHECK(details->count == 1 && details->total == 1 && details->matches[0].count == 1);
  const ariel_value *v = &details->matches[0].rows[0].values[0];
  SAME(v->name, "v");
  CHECK(v->type == SQLITE_FLOAT && v->real == -1.5);
  ariel_free_abort(details);

  sqlite3_extended_result_codes(db, 1);
  CHECK(sqlite3_step(insert) == SQLITE_CONSTRAINT_TRIGGER);
  CHECK(sqlite3_finalize(insert) == SQLITE_CONSTRAINT_TRIGGER);
  SAME(sqlite3_errmsg(db), NEGATIVE);

  sqlite3_extended_result_codes(db, 0);
  GIVES(db, "create unique index u on t(v); insert into t(v) values (1), (1)", "UNIQUE constraint failed: t.v");
  CHECK(sqlite3_extended_errcode(db) == SQLITE_CONSTRAINT_UNIQUE && !ariel_last_abort(db));
  close_cleanly(db);
}

static void counts_are_the_applications(void) {
  sqlite3 *db = open_ruled(NULL);
  RUN(db, "define rule more on append t then insert into log values (0), (0), (0), (0), (0)");
  RUN(db, "insert into t(rowid, v) values (7, 1), (8, 1)");
  CHECK(sqlite3_changes(db) == 2 && sqlite3_last_insert_rowid(db) == 8);
  int total = sqlite3_total_changes(db);
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  CHECK(sqlite3_changes64(db) == 0 && sqlite3_total_changes(db) == total);
  close_cleanly(db);
}

static void returning_runs_rules_before_its_first_row(void) {
  sqlite3 *db = open_ruled(NULL);
  sqlite3_stmt *insert = prepare(db, "insert into t values (?, x'0001'), (2.5, '') returning v, b");
  sqlite3_bind_int(insert, 1, 1);
  CHECK(sqlite3_step(insert) == SQLITE_ROW && sqlite3_column_int(insert, 0) == 1);
  CHECK(sqlite3_column_bytes(insert, 1) == 2 && memcmp(sqlite3_column_blob(insert, 1), "\0\1", 2) == 0);
  CHECK(sqlite3_stmt_busy(insert) && sqlite3_reset(insert) == SQLITE_OK);
  GIVES(db, "select * from log", "1 2.5");
  CHECK(sqlite3_step(insert) == SQLITE_ROW && sqlite3_step(insert) == SQLITE_ROW);
  sqlite3_mutex_enter(sqlite3_db_mutex(db));
  CHECK(sqlite3_value_double(sqlite3_column_value(insert, 0)) == 2.5);
  sqlite3_mutex_leave(sqlite3_db_mutex(db));
  CHECK(sqlite3_column_type(insert, 1) == SQLITE_TEXT);
  CHECK(sqlite3_step(insert) == SQLITE_DONE && sqlite3_data_count(insert) == 0);
  sqlite3_reset(insert);
  sqlite3_bind_int(insert, 1, -1);
  CHECK(sqlite3_step(insert) == SQLITE_CONSTRAINT);
  sqlite3_finalize(insert);
  close_cleanly(db);
}

static void a_query_stays_open_across_writes(void) {
  sqlite3 *db = open_ruled("open.db");
  RUN(db, "create table source(v); insert into source values (1), (-2), (3), (-4), (5)");
  const char *ends[][2] = {{"", ""}, {"begin", "commit"}};
  for (int i = 0; i < 2; i++) {
    RUN(db, ends[i][0]);
    sqlite3_stmt *query = prepare(db, "select v from source");
    sqlite3_stmt *insert = prepare(db, "insert into t(v) values (?)");
    while (sqlite3_step(query) == SQLITE_ROW) {
      int v = sqlite3_column_int(query, 0);
      sqlite3_bind_int(insert, 1, v);
      CHECK(sqlite3_step(insert) == (v < 0 ? SQLITE_CONSTRAINT : SQLITE_DONE));
      sqlite3_reset(insert);
    }
    sqlite3_finalize(insert);
    CHECK(sqlite3_finalize(query) == SQLITE_OK);
    RUN(db, ends[i][1]);
  }
  GIVES(db, "select * from log", "1 3 5 1 3 5");
  close_cleanly(db);
}

static void get_table_runs_rules(void) {
  sqlite3 *db = open_ruled(NULL);
  char **table;
  char *error;
  int rows, columns;
  CHECK(sqlite3_get_table(db, "append t (v = 4); select * from log", &table, &rows, &columns, &error) == SQLITE_OK);
  CHECK(rows == 1 && columns == 1);
  SAME(table[1], "4");
  sqlite3_free_table(table);
  CHECK(sqlite3_get_table(db, "update t set v = -1", &table, &rows, &columns, &error) == SQLITE_CONSTRAINT);
  SAME(error, NEGATIVE);
  sqlite3_free(error);
  close_cleanly(db);
}

const Test STATEMENTS[] = {
    TEST(our_statements_have_tails_and_texts),
    TEST(errors_are_sqlites_or_ours),
    TEST(completeness_knows_blocks),
    TEST(our_statements_take_parameters_and_give_rows),
    TEST(an_abort_is_a_constraint_error),
    TEST(counts_are_the_applications),
    TEST(returning_runs_rules_before_its_first_row),
    TEST(a_query_stays_open_across_writes),
    TEST(get_table_runs_rules),
    {0},
};
