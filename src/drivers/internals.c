/* What the Rust in this folder cannot do through SQLite's API. patch.rs appends it to SQLite. */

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
