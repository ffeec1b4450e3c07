/* Each kind of callback does each thing to its own connection, at each of its calls. */
#include "check.h"

typedef enum Kind { FUNCTION, PROCEDURE, LISTENER, DESTRUCTOR, KINDS } Kind;

static struct {
  sqlite3 *db;          /* Null once it has been given up. */
  sqlite3_stmt *insert; /* Null once it is finalised, and when sqlite3_exec runs the writes. */
  Kind kind;
  int turn; /* How many calls of that kind are to pass before the action. */
  void (*action)(void);
  int registered; /* Procedures and listeners that are not yet destroyed. */
} subject;

#define INSERT "insert into t(v) values (1), (2)"

static void called(Kind kind) {
  if (kind == subject.kind && subject.turn-- == 0 && subject.db) subject.action();
}

static void same_value(sqlite3_context *call, int count, sqlite3_value **values) {
  (void)count;
  called(FUNCTION);
  sqlite3_result_value(call, values[0]);
}

static const char *procedure(void *data, const char *rule, const ariel_record *arguments) {
  (void)rule, (void)arguments;
  called(PROCEDURE);
  CHECK(*(int *)data == 1);
  return NULL;
}

static void listener(void *data, const char *rule, const ariel_record *notification, const char *failure) {
  (void)rule, (void)notification, (void)failure;
  called(LISTENER);
  CHECK(*(int *)data == 1);
}

static void destroy(void *data) {
  called(DESTRUCTOR);
  *(int *)data = 0;
  free(data);
  subject.registered--;
}

static int *new_data(void) {
  int *data = malloc(sizeof *data);
  *data = 1;
  subject.registered++;
  return data;
}

static void replace_all(void) {
  CHECK(ariel_create_procedure(subject.db, "procedure", procedure, new_data(), destroy) == SQLITE_OK);
  if (subject.db) CHECK(ariel_set_listener(subject.db, "l", listener, new_data(), destroy) == SQLITE_OK);
}

static void remove_listener(void) { CHECK(ariel_set_listener(subject.db, "l", NULL, NULL, NULL) == SQLITE_OK); }

static void attempt(const char *sql) {
  if (subject.db) CHECK(sqlite3_exec(subject.db, sql, NULL, NULL, NULL) != SQLITE_INTERNAL);
}

static void read_rows(void) { attempt("select * from t; check rules"); }
static void write_rows(void) { attempt(INSERT); }
static void commit(void) { attempt("commit"); }
static void roll_back(void) { attempt("rollback"); }
static void define_rule(void) { attempt("define rule extra on delete t then abort"); }

static void ask_deadline(void) {
  sqlite3_int64 wait;
  CHECK(ariel_next_deadline(subject.db, &wait) != SQLITE_INTERNAL);
}

static void step(void) {
  if (subject.insert) CHECK(sqlite3_step(subject.insert) != SQLITE_INTERNAL);
}

static void reset(void) { CHECK(sqlite3_reset(subject.insert) != SQLITE_INTERNAL); }

static void finalize(void) {
  sqlite3_stmt *insert = subject.insert;
  subject.insert = NULL;
  CHECK(sqlite3_finalize(insert) != SQLITE_INTERNAL);
}

static void close_now(void) { CHECK(sqlite3_close(subject.db) == SQLITE_BUSY); }

static void close_later(void) {
  sqlite3 *db = subject.db;
  subject.db = NULL;
  finalize();
  CHECK(sqlite3_close_v2(db) == SQLITE_OK);
}

/* Says whether the callback was called that often. */
static int try_at(Kind kind, int turn, void (*action)(void), int is_prepared) {
  remove("reentered.db");
  subject.db = open_empty("reentered.db");
  subject.turn = -1;
  sqlite3_create_function(subject.db, "same", 1, SQLITE_UTF8, NULL, same_value, NULL, NULL);
  replace_all();
  RUN(subject.db, "create table t(id integer primary key, v); create table log(id); create table late(id);"
                  "create rule logged after insert on t begin"
                  "  insert into log values (same(new.id)); call procedure(); notify added (id = new.id);"
                  "end;"
                  "create rule lately deferred after insert on t begin"
                  "  call procedure(); insert into late values (new.id);"
                  "end");
  subject.insert = is_prepared ? prepare(subject.db, INSERT) : NULL;
  subject.kind = kind;
  subject.turn = turn;
  subject.action = action;
  replace_all();
  void (*insert)(void) = is_prepared ? step : write_rows;
  insert();
  attempt("begin");
  insert();
  commit();
  int is_reached = subject.turn < 0;
  subject.turn = -1;
  if (subject.db) close_later();
  CHECK(subject.registered == 0);

  sqlite3 *db = open_empty("reentered.db");
  /* A destructor acts before the first write, and so may leave nothing to run it. */
  if (kind != DESTRUCTOR) GIVES(db, "select count(*) > 0 from t", "1");
  char ids[NOTES];
  strcpy(ids, output(db, "select id from t"));
  GIVES(db, "select id from log order by 1", ids);
  GIVES(db, "select id from late order by 1", ids);
  close_cleanly(db);
  return is_reached;
}

static void each_callback_may_do_anything_to_its_connection(void) {
  void (*actions[])(void) = {replace_all, remove_listener, read_rows, write_rows, commit,    roll_back,  define_rule,
                             ask_deadline, step,           reset,     finalize,   close_now, close_later};
  for (Kind kind = 0; kind < KINDS; kind++) {
    for (size_t action = 0; action < sizeof actions / sizeof *actions; action++) {
      /* Under valgrind, every turn would take ten minutes. */
      if (getenv("FIRST_TURN_ONLY")) {
        CHECK(try_at(kind, 0, actions[action], 1));
        continue;
      }
      for (int is_prepared = 0; is_prepared < 2; is_prepared++) {
        int turn = 0;
        while (try_at(kind, turn, actions[action], is_prepared)) turn++;
        CHECK(turn > 0);
      }
    }
  }
}

static void hear_once(void *db, const char *rule, const ariel_record *notification, const char *failure) {
  (void)rule, (void)notification, (void)failure;
  CHECK(ariel_set_listener(db, "once", NULL, NULL, NULL) == SQLITE_OK);
  RUN(db, "insert into free values (1)");
}

static void a_listener_that_removes_itself_hears_no_more(void) {
  sqlite3 *db = open_ruled(NULL);
  RUN(db, "create table free(v); create rule tell after insert on t begin notify added (v = new.v); end");
  CHECK(ariel_set_listener(db, "once", hear_once, db, NULL) == SQLITE_OK);
  GIVES(db, INSERT ";" INSERT "; select count(*) from free", "1");
  close_cleanly(db);
}

const Test REENTRANCY[] = {
    TEST(each_callback_may_do_anything_to_its_connection),
    TEST(a_listener_that_removes_itself_hears_no_more),
    {0},
};
