/* A program written for SQLite, with rules in its migration. Only `explain_refusal` knows of Ariel. */
#include <ariel.h>
#include <stdio.h>

static const char *MIGRATION =
    "create table account(id integer primary key, owner text, balance int);"
    "create table entry(account int, amount int);"
    "create assertion solvent check (not exists (select * from account where balance < 0));"
    "create assertion balanced check ((select total(amount) from entry) = 0) initially deferred;"
    "create rule post after insert on entry begin"
    "  update account set balance = balance + new.amount where id = new.account;"
    "end;"
    "create materialized view wealth as"
    "  select owner, sum(balance) as total from account group by owner;"
    "pragma user_version = 1;";

static void explain_refusal(sqlite3 *db) {
  ariel_abort *details = ariel_last_abort(db);
  if (details) {
    printf("refused by %s\n", details->rule);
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
  run(db, "insert into account values (1, 'Ann', 70), (2, 'Bob', 30)");
  run(db, "update account set balance = balance - 50");
  run(db, "begin; insert into entry values (1, -5); commit");
  run(db, "insert into entry values (2, 5); commit");
  run(db, "select * from wealth order by owner");
  return sqlite3_close(db);
}
