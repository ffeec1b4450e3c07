/* Deploying rules, and finding what they cost. */
#include "check.h"

static void note_change(void *notes, const char *change, const char *rule) {
  note(notes, change);
  note(notes, rule);
}

static void note_writer(void *notes, const ariel_rule *rule) {
  if (rule->cost.rows_written == 2 && rule->cost.seconds > 0) note(notes, rule->name);
}

static void note_firing(void *notes, const char *rule, const char *stage, const ariel_cost *cost) {
  if (strcmp(stage, "firing") == 0 && cost->rows_written == 2) note(notes, rule);
}

static void rules_become_those_of_a_script(void) {
  const char *script = "define rule small if t.v > 9 then abort 'large';"
                       "define rule logged on append t then append log (-t.v);";
  sqlite3 *db = open_ruled(NULL);
  char planned[NOTES] = "", done[NOTES] = "";
  CHECK(ariel_sync_rules(db, script, ARIEL_SYNC_DRY_RUN, note_change, planned) == SQLITE_OK);
  SAME(planned, "drop positive create small replace logged");
  CHECK(ariel_sync_rules(db, "define rule r if u.v then halt", 0, note_change, done) == SQLITE_ERROR);
  CHECK(strstr(sqlite3_errmsg(db), "no such table: u"));
  GIVES(db, "insert into t(v) values (-1)", NEGATIVE);
  CHECK(ariel_sync_rules(db, script, 0, note_change, done) == SQLITE_OK);
  SAME(done, planned);
  GIVES(db, "insert into t(v) values (-1); select v from log", "1");
  CHECK(ariel_sync_rules(db, script, 2, NULL, NULL) == SQLITE_MISUSE);
  close_cleanly(db);
}

static void costs_are_listed_and_logged(void) {
  sqlite3 *db = open_ruled(NULL);
  char listed[NOTES] = "", logged[NOTES] = "";
  CHECK(ariel_log_slow_rules(db, 0, note_firing, logged, NULL) == SQLITE_OK);
  RUN(db, "insert into t(v) values (1), (2)");
  CHECK(ariel_rules(db, note_writer, listed) == SQLITE_OK);
  SAME(listed, "logged");
  CHECK(ariel_log_slow_rules(db, 0, NULL, NULL, NULL) == SQLITE_OK);
  RUN(db, "insert into t(v) values (3), (4)");
  SAME(logged, "logged");
  close_cleanly(db);
}

const Test DEPLOYING[] = {TEST(rules_become_those_of_a_script), TEST(costs_are_listed_and_logged), {0}};
