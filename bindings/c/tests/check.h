/* What the tests share. A failed check says where it is, and ends the program. */
#include <ariel.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define SAME(actual, expected) same(__FILE__, __LINE__, actual, expected)
/* Runs a script, which must give these values, with a blank between them, or this error. */
#define GIVES(db, sql, expected) SAME(output(db, sql), expected)
#define RUN(db, sql) GIVES(db, sql, "")

typedef struct Test {
  const char *name;
  void (*run)(void);
} Test;
#define TEST(name) {#name, name}

/* Each list ends with an empty entry. */
extern const Test STATEMENTS[], CALLBACKS[], REENTRANCY[], WAYS_ROUND[], CHANGESETS[], CONNECTIONS[], FIRST_RULES[],
    DEPLOYING[], LIVE[];

void fail(const char *file, int line, const char *what);
void same(const char *file, int line, const char *actual, const char *expected);
const char *output(sqlite3 *db, const char *sql);
sqlite3_stmt *prepare(sqlite3 *db, const char *sql);
/* Adds a word to a buffer of `NOTES` bytes. */
void note(char *notes, const char *word);
#define NOTES 4096

/* Opens `path`, or with `NULL` a database in memory. */
sqlite3 *open_empty(const char *path);
/* With tables t(v, b) and log(v). A rule refuses negative values in t, and another logs the rest. */
sqlite3 *open_ruled(const char *path);
void close_cleanly(sqlite3 *db);
#define NEGATIVE "rule positive: aborted: negative"
