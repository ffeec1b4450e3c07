/* Sessions record what rules write, and rules judge the changesets that are applied. */
#include "check.h"

#define LEDGER                                                                           \
  "create table entry(id integer primary key, amount); insert into entry values (1, 0);" \
  "create assertion balanced check ((select sum(amount) from entry) = 0);"
#define ENTRIES "select amount from entry order by id"

typedef struct Changes {
  int size, read;
  void *bytes;
} Changes;

static Changes record(sqlite3 *db, const char *sql) {
  sqlite3_session *session;
  Changes changes = {0};
  CHECK(sqlite3session_create(db, "main", &session) == SQLITE_OK);
  sqlite3session_attach(session, NULL);
  RUN(db, sql);
  CHECK(sqlite3session_changeset(session, &changes.size, &changes.bytes) == SQLITE_OK);
  sqlite3session_delete(session);
  return changes;
}

/* The changeset of a script, run after another on a new database. */
static Changes changes_of(const char *setup, const char *sql) {
  sqlite3 *db = open_empty(NULL);
  RUN(db, setup);
  Changes changes = record(db, sql);
  close_cleanly(db);
  return changes;
}

static int answer_with(void *answer, int kind, sqlite3_changeset_iter *change) {
  (void)kind, (void)change;
  return *(int *)answer;
}

static int apply(sqlite3 *db, Changes changes, int answer, int flags) {
  return sqlite3changeset_apply_v2(db, changes.size, changes.bytes, NULL, answer_with, &answer, NULL, NULL, flags);
}

static int read_a_byte(void *stream, void *into, int *count) {
  Changes *changes = stream;
  *count = changes->read < changes->size;
  if (*count) *(char *)into = ((char *)changes->bytes)[changes->read++];
  return SQLITE_OK;
}

static void a_changeset_is_one_transition(void) {
  Changes changes = changes_of(LEDGER, "insert into entry values (2, 7), (3, -7)");
  const int flags[] = {0, SQLITE_CHANGESETAPPLY_NOSAVEPOINT, SQLITE_CHANGESETAPPLY_FKNOACTION};
  sqlite3 *db = open_empty("ledger.db");
  RUN(db, LEDGER);
  for (size_t i = 0; i < sizeof flags / sizeof *flags; i++) {
    close_cleanly(db);
    db = open_empty("ledger.db");
    CHECK(apply(db, changes, SQLITE_CHANGESET_ABORT, flags[i]) == SQLITE_OK && sqlite3_get_autocommit(db));
    GIVES(db, ENTRIES, "0 7 -7");
    CHECK(apply(db, changes, SQLITE_CHANGESET_ABORT, flags[i] | SQLITE_CHANGESETAPPLY_INVERT) == SQLITE_OK);
    GIVES(db, ENTRIES, "0");
  }
  int answer = SQLITE_CHANGESET_ABORT;
  RUN(db, "begin");
  CHECK(sqlite3changeset_apply_strm(db, read_a_byte, &changes, NULL, answer_with, &answer) == SQLITE_OK);
  GIVES(db, ENTRIES "; rollback;" ENTRIES, "0 7 -7 0");
  sqlite3_free(changes.bytes);
  close_cleanly(db);
}

static void conflicts_are_settled_within_the_transition(void) {
  Changes changes = changes_of(LEDGER, "insert into entry values (2, 7), (3, -7)");
  sqlite3 *db = open_empty(NULL);
  RUN(db, LEDGER "insert into entry values (2, 1), (3, -1)");
  CHECK(apply(db, changes, SQLITE_CHANGESET_ABORT, 0) == SQLITE_ABORT && sqlite3_get_autocommit(db));
  CHECK(apply(db, changes, SQLITE_CHANGESET_OMIT, 0) == SQLITE_OK);
  GIVES(db, ENTRIES, "0 1 -1");
  CHECK(apply(db, changes, SQLITE_CHANGESET_REPLACE, 0) == SQLITE_OK);
  GIVES(db, ENTRIES, "0 7 -7");
  sqlite3_free(changes.bytes);
  close_cleanly(db);
}

static void a_refused_stream_is_applied_change_by_change(void) {
  Changes changes = changes_of(LEDGER "drop assertion balanced", "insert into entry values (2, 7), (3, 0)");
  sqlite3 *db = open_empty(NULL);
  RUN(db, LEDGER);
  int answer = SQLITE_CHANGESET_OMIT, size;
  void *rebase;
  CHECK(sqlite3changeset_apply_v2_strm(db, read_a_byte, &changes, NULL, answer_with, &answer, &rebase, &size, 0) == SQLITE_OK);
  GIVES(db, "select id from entry", "1 3");
  sqlite3_free(rebase);
  sqlite3_free(changes.bytes);
  close_cleanly(db);
}

static void what_a_rule_writes_is_indirect(void) {
  const char *forms[] = {"trigger", "rule"};
  for (int i = 0; i < 2; i++) {
    char setup[NOTES], notes[NOTES] = "";
    snprintf(setup, sizeof setup,
             "create table post(id integer primary key); create table feed(id integer primary key);"
             "create %s copied after insert on post begin insert into feed values (new.id); end",
             forms[i]);
    Changes changes = changes_of(setup, "insert into post values (4)");
    sqlite3_changeset_iter *each;
    sqlite3changeset_start(&each, changes.size, changes.bytes);
    while (sqlite3changeset_next(each) == SQLITE_ROW) {
      const char *table;
      int width, operation, is_indirect;
      sqlite3changeset_op(each, &table, &width, &operation, &is_indirect);
      note(notes, table);
      note(notes, is_indirect ? "indirect" : "direct");
    }
    sqlite3changeset_finalize(each);
    sqlite3_free(changes.bytes);
    SAME(notes, "post direct feed indirect");
  }
}

const Test CHANGESETS[] = {
    TEST(a_changeset_is_one_transition),
    TEST(conflicts_are_settled_within_the_transition),
    TEST(a_refused_stream_is_applied_change_by_change),
    TEST(what_a_rule_writes_is_indirect),
    {0},
};
