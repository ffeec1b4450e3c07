/* The public names of entry_points.h, and what src/drivers cannot do through SQLite's API. */

#undef ARIEL_NAME
#undef ARIEL_ENTRY
#undef ARIEL_VOID_ENTRY
#undef ARIEL_DEFINED_IN_C
#define ARIEL_NAME(name) sqlite3_##name

/* Most calls about a statement need nothing of Ariel, and are too cheap to ask Rust about. */
#define ARIEL_IS_PLAIN(p) (!(p) || !AtomicLoad(&((Vdbe *)(p))->db->nArielDiverted))
/* Only a statement that needs no rules is ever left in the middle of its rows. */
#define ARIEL_IS_AMID_ROWS(p) (!(p) || (ariel_raw_sqlite3_stmt_busy(p) && ((Vdbe *)(p))->pResultRow))

/* The jumps keep all of SQLite's names in one object file. A linker that has taken it then has no
** reason to take the copy of SQLite in libsqlite3-sys as well. */
#define ARIEL_ENTRY(type, name, parameters, arguments, bypass)                           \
  type ariel_sqlite3_##name parameters;                                                  \
  SQLITE_API type sqlite3_##name parameters {                                            \
    return bypass ? ariel_raw_sqlite3_##name arguments : ariel_sqlite3_##name arguments; \
  }
#define ARIEL_VOID_ENTRY(name, parameters, arguments, bypass)                     \
  void ariel_sqlite3_##name parameters;                                           \
  SQLITE_API void sqlite3_##name parameters {                                     \
    bypass ? ariel_raw_sqlite3_##name arguments : ariel_sqlite3_##name arguments; \
  }
#define ARIEL_DEFINED_IN_C(type, name, parameters)
#include "entry_points.h"

/* handles.rs goes from a statement to its connection, and on to ours, without a call. */
typedef char ariel_statement_starts_with_db[offsetof(Vdbe, db) == 0 ? 1 : -1];
typedef char ariel_count_follows[offsetof(sqlite3, nArielDiverted) == sizeof(void *) ? 1 : -1];
typedef char ariel_db_starts_with_ours[offsetof(sqlite3, pAriel) == 0 ? 1 : -1];

void ariel_internal_configured(sqlite3 *db);

/* Whether no other connection can reach the main database. */
int ariel_internal_is_private(sqlite3 *db) {
  Btree *tree = db->aDb[0].pBt;
  return sqlite3BtreePager(tree)->tempFile && !sqlite3BtreeSharable(tree);
}

/* Whether a write is under way, so that no savepoint can open and no transaction commit. */
int ariel_internal_is_writing(sqlite3 *db) {
  return db->nVdbeWrite > 0;
}

/* Whether that schema is gone, or has a table or a trigger for whose name `is_wanted` holds. */
int ariel_internal_has_table(sqlite3 *db, int (*is_wanted)(void *, const char *), void *data) {
  Db *main = &db->aDb[0];
  sqlite3BtreeEnter(main->pBt);
  int found = !DbHasProperty(db, 0, DB_SchemaLoaded);
  for (HashElem *at = sqliteHashFirst(&main->pSchema->tblHash); at && !found; at = sqliteHashNext(at)) {
    found = is_wanted(data, ((Table *)sqliteHashData(at))->zName);
  }
  for (HashElem *at = sqliteHashFirst(&main->pSchema->trigHash); at && !found; at = sqliteHashNext(at)) {
    found = is_wanted(data, ((Trigger *)sqliteHashData(at))->zName);
  }
  sqlite3BtreeLeave(main->pBt);
  return found;
}

/* As sqlite3_step with no pre-update hook, but gives SQLITE_SCHEMA where that would prepare the
** statement again. The caller holds the mutex. */
int ariel_internal_step_as_prepared(sqlite3_stmt *statement) {
  sqlite3 *db = ((Vdbe *)statement)->db;
  void (*hook)(void *, sqlite3 *, int, const char *, const char *, i64, i64) = db->xPreUpdateCallback;
  db->xPreUpdateCallback = 0;
  int code = sqlite3Step((Vdbe *)statement);
  db->xPreUpdateCallback = hook;
  return code;
}

int ariel_internal_is_in_backup(sqlite3 *db) {
  for (int i = 0; i < db->nDb; i++) {
    if (db->aDb[i].pBt && sqlite3BtreeIsInBackup(db->aDb[i].pBt)) return 1;
  }
  return 0;
}

sqlite3 *ariel_internal_backup_destination(sqlite3_backup *backup) {
  return backup->pDestDb;
}

/* The sqlite3 program starts only on the very build of SQLite that it came with, and knows it by
** this text. So a library that is preloaded over another gives that one's. Every other way to ask
** for the version, `select sqlite_source_id()` too, gives our own. */
SQLITE_API const char *sqlite3_sourceid(void) {
#if defined(ARIEL_STAND_IN) && defined(RTLD_NEXT)
  const char *(*displaced)(void) = (const char *(*)(void))dlsym(RTLD_NEXT, "sqlite3_sourceid");
  if (displaced) return displaced();
#endif
  return ariel_raw_sqlite3_sourceid();
}

/* A compile option of the library that this one is preloaded over. Null past the last. */
const char *ariel_internal_displaced_option(int index) {
#if defined(ARIEL_STAND_IN) && defined(RTLD_NEXT)
  const char *(*displaced)(int) = (const char *(*)(int))dlsym(RTLD_NEXT, "sqlite3_compileoption_get");
  if (displaced) return displaced(index);
#endif
  return 0;
}

/* Sets two defaults of every database in the process. A null leaves one as it is. */
void ariel_internal_set_file_defaults(const int *cache_size, const int *wal_synchronous) {
#ifdef ARIEL_STAND_IN
  if (cache_size) arielDefaultCacheSize = *cache_size;
  if (wal_synchronous) arielDefaultWalSynchronous = *wal_synchronous;
#endif
}

/* Rust cannot define a variadic function. */
SQLITE_API int sqlite3_db_config(sqlite3 *db, int option, ...) {
  int code;
  va_list arguments;
  va_start(arguments, option);
  if (option == SQLITE_DBCONFIG_MAINDBNAME) {
    if (db && db->pAriel) {
      code = SQLITE_MISUSE;
      sqlite3_set_errmsg(db, code, "rules know their database as main, so it cannot be renamed");
    } else {
      code = ariel_raw_sqlite3_db_config(db, option, va_arg(arguments, char *));
    }
  } else if (option == SQLITE_DBCONFIG_LOOKASIDE) {
    void *buffer = va_arg(arguments, void *);
    int size = va_arg(arguments, int);
    int count = va_arg(arguments, int);
    code = ariel_raw_sqlite3_db_config(db, option, buffer, size, count);
  } else if (option > SQLITE_DBCONFIG_LOOKASIDE && option <= SQLITE_DBCONFIG_MAX) {
    int value = va_arg(arguments, int);
    int *result = va_arg(arguments, int *);
    code = ariel_raw_sqlite3_db_config(db, option, value, result);
    if (code == SQLITE_OK && value >= 0) ariel_internal_configured(db);
  } else {
    code = SQLITE_ERROR;
  }
  va_end(arguments);
  return code;
}

/* Steps a statement to its end for sqlite3_exec, and finalizes it. */
static int arielExecOne(sqlite3 *db, sqlite3_stmt *statement, sqlite3_callback callback, void *data) {
  char **names = 0; /* Followed by the row's values, and a null. */
  int count = 0, is_aborted = 0, step;
  do {
    step = sqlite3_step(statement);
    int reports_no_rows = step == SQLITE_DONE && !names && (db->flags & SQLITE_NullCallback);
    if (!callback || (step != SQLITE_ROW && !reports_no_rows)) continue;
    if (!names) {
      count = sqlite3_column_count(statement);
      if (!(names = sqlite3DbMallocZero(db, (2 * count + 1) * sizeof *names))) break;
      for (int i = 0; i < count; i++) names[i] = (char *)sqlite3_column_name(statement, i);
    }
    char **values = step == SQLITE_ROW ? names + count : 0;
    for (int i = 0; values && i < count; i++) {
      values[i] = (char *)sqlite3_column_text(statement, i);
      if (!values[i] && sqlite3_column_type(statement, i) != SQLITE_NULL) sqlite3OomFault(db);
    }
    if (db->mallocFailed) break;
    is_aborted = callback(data, count, values, names);
  } while (step == SQLITE_ROW && !is_aborted);
  int is_out_of_memory = db->mallocFailed;
  int code = sqlite3_finalize(statement);
  sqlite3DbFree(db, names);
  if (!is_aborted && !is_out_of_memory) return code;
  code = is_aborted ? SQLITE_ABORT : SQLITE_NOMEM;
  sqlite3Error(db, code);
  return code;
}

/* The application's sqlite3_exec. SQLite keeps its own, which runs no rules, for reading the schema.
** This one holds Ariel's side of the connection too, so that no callback can close that under it. */
SQLITE_API int sqlite3_exec(sqlite3 *db, const char *sql, sqlite3_callback callback, void *data,
                            char **message) {
  if (!sqlite3SafetyCheckOk(db)) return SQLITE_MISUSE_BKPT;
  int code = SQLITE_OK;
  ariel_internal_enter(db);
  sqlite3Error(db, SQLITE_OK);
  while (code == SQLITE_OK && sql && *sql) {
    sqlite3_stmt *statement = 0;
    code = sqlite3_prepare_v2(db, sql, -1, &statement, &sql);
    if (!statement) continue;
    code = arielExecOne(db, statement, callback, data);
    while (sqlite3Isspace(*sql)) sql++;
  }
  code = sqlite3ApiExit(db, code);
  if (message) *message = code == SQLITE_OK ? 0 : sqlite3DbStrDup(0, sqlite3_errmsg(db));
  if (message && code != SQLITE_OK && !*message) sqlite3Error(db, code = SQLITE_NOMEM);
  ariel_internal_leave(db);
  return code;
}
/* The value that is bound to a parameter. Indexes start at 1. */
sqlite3_value *ariel_internal_bound_value(sqlite3_stmt *statement, int index) {
  return &((Vdbe *)statement)->aVar[index - 1];
}
