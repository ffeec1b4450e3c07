/* What Ariel adds to SQLite's C API. Everything else is in sqlite3.h, and runs rules.
**
** Each function returns one of SQLite's result codes, unless it says otherwise. Text is UTF-8. What
** a callback is passed lasts until it returns.
**
** A callback may replace or remove any callback, itself included. It may also finalise the statement
** that set it off, or call sqlite3_close_v2. What is in use is destroyed once that use has ended. */
#ifndef ARIEL_H
#define ARIEL_H

#include <sqlite3.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct ariel_value {
  const char *name; /* Its column. Empty for a procedure's argument. */
  int type;         /* SQLITE_INTEGER, SQLITE_FLOAT, SQLITE_TEXT, SQLITE_BLOB or SQLITE_NULL. */
  sqlite3_int64 integer;
  double real;
  const char *bytes; /* Of text or a blob, with a NUL after them. */
  size_t length;
} ariel_value;

/* A row, under the name of its variable or notification. */
typedef struct ariel_record {
  const char *name;
  const ariel_value *values;
  size_t count;
} ariel_record;

/* Runs inside the transition, and may read through the connection. It returns NULL, or a message
** that fails the write. The message is copied at once. */
typedef const char *(*ariel_procedure)(void *data, const char *rule, const ariel_record *arguments);

/* Registers what `call name (...)` runs. `destroy`, which may be NULL, is called with `data` when
** the procedure is replaced, the connection closes, or this call fails. */
int ariel_create_procedure(sqlite3 *db, const char *name, ariel_procedure procedure, void *data,
                           void (*destroy)(void *));

/* Runs after the commit, with what a rule's `notify` said. If what a deadline or another program's
** write set off has failed, or that write broke a check, `failure` says how and `notification` is
** NULL. It may read through the connection. */
typedef void (*ariel_listener)(void *data, const char *rule, const ariel_record *notification,
                               const char *failure);

/* Sets the listener with this name. A NULL `listener` removes it. `destroy` is as above. */
int ariel_set_listener(sqlite3 *db, const char *name, ariel_listener listener, void *data,
                       void (*destroy)(void *));

/* How long until the statement `tick` has work, or -1 if it never will unless more is written. */
int ariel_next_deadline(sqlite3 *db, sqlite3_int64 *milliseconds);

/* Blocks until another connection has committed, a deadline has passed or a lease has ended, and
** meets the deadlines. With live queries open, and no subscription, a commit counts only if it
** changes one. `*woke` is 0 if the time was up first. A negative time is for ever. */
int ariel_wait(sqlite3 *db, sqlite3_int64 milliseconds, int *woke);

/* A query whose result follows the database. */
typedef struct ariel_live ariel_live;

/* One step from a result to the next. The index is in the list as the earlier steps have left it. */
typedef struct ariel_live_edit {
  int inserts; /* Or else the row is removed. */
  size_t index;
  ariel_record row;
} ariel_live_edit;

typedef struct ariel_live_change {
  const ariel_record *added;
  size_t added_count;
  const ariel_record *removed;
  size_t removed_count;
  const ariel_live_edit *edits;
  size_t edit_count;
} ariel_live_change;

/* Runs after a commit that has changed the result, and may use the connection. If the query can no
** longer run, `failure` says why, `change` is NULL, and it is not called again. */
typedef void (*ariel_live_callback)(void *data, const ariel_live_change *change, const char *failure);

/* Opens a live query with the text of a `select`, and the values that are bound to it now. The
** statement stays the caller's. Other connections' commits are delivered by `tick`, ariel_wait and the
** next write. `callback` may be NULL. `destroy` is called by ariel_live_close, or if this fails. */
int ariel_live_open(sqlite3_stmt *query, ariel_live_callback callback, void *data,
                    void (*destroy)(void *), ariel_live **live);

typedef void (*ariel_row_visitor)(void *data, const ariel_record *row);

/* Visits the rows of the result, in order. */
int ariel_live_rows(const ariel_live *live, ariel_row_visitor visitor, void *data);

/* Says how it is kept up to date, in a text to free with sqlite3_free. */
char *ariel_live_explain(const ariel_live *live);

/* Every live query must be closed, before its connection or after. */
void ariel_live_close(ariel_live *live);

/* Handles a subscription's notice, and gives 0 if it has succeeded. `payload` is a JSON object, and
** `rule` may be NULL. It may use the connection, but not close it. A transaction that it leaves open
** is committed with the acknowledgement, or rolled back if it fails. */
typedef int (*ariel_handler)(void *data, sqlite3_int64 id, const char *name, const char *rule,
                             const char *payload, int attempt);

/* Hands notices to `handler` until none has come for so long, or until sqlite3_interrupt. One that
** fails comes again after a growing delay. It meets deadlines meanwhile. A negative time is for ever. */
int ariel_consume(sqlite3 *db, const char *subscription, sqlite3_int64 idle_milliseconds,
                  ariel_handler handler, void *data);

/* `change` is "create", "replace", "drop", "activate" or "deactivate". */
typedef void (*ariel_change_visitor)(void *data, const char *change, const char *rule);

#define ARIEL_SYNC_DRY_RUN 1 /* Do it all, and roll it back. */

/* Makes the stored rules those of `script`, whole or not at all. `flags` is 0 or the flag above. On
** success `visitor`, which may be NULL, hears of each change. sqlite3_errmsg explains a failure. */
int ariel_sync_rules(sqlite3 *db, const char *script, int flags, ariel_change_visitor visitor,
                     void *data);

/* What a rule has cost on this connection, or what one of its steps did. */
typedef struct ariel_cost {
  double seconds;
  sqlite3_uint64 rows_read;
  sqlite3_uint64 rows_written;
} ariel_cost;

typedef struct ariel_rule {
  const char *name;
  const char *ruleset;
  const char *state; /* "active", "inactive", "asleep" or "broken". */
  const char *text;
  double priority;
  sqlite3_uint64 firings;
  sqlite3_uint64 matches;
  ariel_cost cost;
} ariel_rule;

typedef void (*ariel_rule_visitor)(void *data, const ariel_rule *rule);

/* Visits the stored rules, in the order in which they were defined. */
int ariel_rules(sqlite3 *db, ariel_rule_visitor visitor, void *data);

/* `stage` is "matching" or "firing". It runs inside the write, and must not use the connection. */
typedef void (*ariel_slow_log)(void *data, const char *rule, const char *stage,
                               const ariel_cost *cost);

/* Has `log` hear of each firing, and each test of a condition, that takes so many seconds or more.
** A NULL `log` stops that. `destroy` is as above. */
int ariel_log_slow_rules(sqlite3 *db, double seconds, ariel_slow_log log, void *data,
                         void (*destroy)(void *));

/* One row for each of a rule's variables. */
typedef struct ariel_match {
  const ariel_record *rows;
  size_t count;
  const ariel_record *previous; /* For the variables that range over replaced rows. */
  size_t previous_count;
} ariel_match;

typedef struct ariel_abort {
  const char *rule;
  const char *message;        /* NULL if the rule gives none. */
  const ariel_match *matches; /* The first 100. */
  size_t count;
  size_t total;
} ariel_abort;

/* The details of the connection's last failed write, or NULL unless a rule aborted it. They are the
** caller's until it frees them. */
ariel_abort *ariel_last_abort(sqlite3 *db);
void ariel_free_abort(ariel_abort *details);

#ifdef __cplusplus
}
#endif
#endif
