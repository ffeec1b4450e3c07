/* A program written for SQLite, with rules in its migration. Only `explain_refusal` knows of Ariel. */
#include <ariel.h>
#include <stdio.h>

static const char *MIGRATION =
    "create table account(id integer primary key, owner text, balance int);"
    "create table entry(account int, amount int);"
    "create table wealth(owner text primary key, total int);"
    "define rule solvent if account.balance < 0 then abort account.owner || ' is overdrawn';"
    "define rule balanced deferred if (select total(amount) from entry) != 0"
    "  then abort 'the entries do not add up';"
    "define rule wealth if w.total > 0"
    "  from w in (select owner, sum(balance) as total from account group by owner)"
    "  then maintain wealth (owner = w.owner, total = w.total);"
    "pragma user_version = 1;";

static void explain_refusal(sqlite3 *db) {
  ariel_abort *details = ariel_last_abort(db);
  if (details) {
    printf("refused by %s: %s\n", details->rule, details->message);
  } else {
    printf("error: %s\n", sqlite3_errmsg(db));
  }
  ariel_free_abort(details);
}

static int print_row(void *unused, int count, char **values, char **names) {
  (void)unused;
  for (int i = 0; i < count; i++) printf("%s=%s%s", names[i], values[i], i + 1 < count ? " " : "\n");
  return 0;
}

static void run(sqlite3 *db, const char *sql) {
  if (sqlite3_exec(db, sql, print_row, NULL, NULL) != SQLITE_OK) explain_refusal(db);
}

int main(void) {
  sqlite3 *db;
  if (sqlite3_open(":memory:", &db) != SQLITE_OK) return 1;
  run(db, MIGRATION);
  run(db, "insert into account values (1, 'Ann', 70), (2, 'Ann', 30)");
  run(db, "update account set balance = balance - 50");
  run(db, "begin; insert into entry values (1, -5); commit");
  run(db, "insert into entry values (2, 5); commit");
  run(db, "select * from wealth");
  return sqlite3_close(db);
}
