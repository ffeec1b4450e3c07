/* Undoes a few one-row writes without a savepoint, which would cost as much as the writes do.
**
** While a log is open, each row is copied to it before it changes. That is enough only for a
** statement that SQLite has compiled as one row's write to one ordinary table. Before any other
** write starts, or once the log is full, the savepoint is opened after all and the logging ends.
** To undo, the caller rolls back to the savepoint, if there is one, and then has the rows put back. */

#define ARIEL_LOGGED_ROWS 32

typedef struct {
  /* Not the Table, which a rollback may load again. */
  Pgno table;
  i64 rowid;
  /* Where its record lies among the bytes. The length is zero if there was no such row. */
  u64 start;
  u32 length;
} ArielLoggedRow;

typedef struct ArielRowLog {
  int (*open_savepoint)(void *);
  void *data;
  int has_savepoint;
  /* The error that kept a row out, so that only a rollback of the transaction will do. */
  int failure;
  i64 deferred_violations, deferred_immediate_violations;
  int count;
  /* A statement that starts with room for one may replace several. */
  ArielLoggedRow rows[2 * ARIEL_LOGGED_ROWS];
  u8 *bytes;
  u64 used, capacity;
} ArielRowLog;

/* Whether the pre-update hook shows every change to a table, and plain SQL can take it back. */
static int arielIsRestorable(sqlite3 *db, Table *table) {
  return IsOrdinaryTable(table) && HasRowid(table) && table->pSchema == db->aDb[0].pSchema &&
         !(table->tabFlags & (TF_HasGenerated | TF_Autoincrement | TF_Shadow | TF_Readonly)) &&
         sqlite3_strnicmp(table->zName, "sqlite_", 7) != 0 && sqlite3RowidAlias(table) != 0;
}

/* Whether a statement, whose target is restorable, does nothing but write a row of it. */
static int arielWritesOneRow(Vdbe *statement, Parse *parse) {
  if (parse->isMultiWrite) return 0;
  for (Op *op = statement->aOp; op < statement->aOp + statement->nOp; op++) {
    switch (op->opcode) {
      case OP_Program:
      case OP_Clear:
      case OP_VOpen:
        return 0;
      case OP_Function:
      case OP_PureFunc:
        /* An application's function may write, and no savepoint can be opened then. */
        if (!(op->p4.pCtx->pFunc->funcFlags & SQLITE_FUNC_BUILTIN)) return 0;
        break;
      case OP_AggStep:
        return 0;
    }
  }
  return 1;
}

/* Called as each statement starts, while rows are logged. */
static int arielBeforeStatement(Vdbe *statement) {
  sqlite3 *db = statement->db;
  ArielRowLog *log = db->pArielRowLog;
  if (statement->readOnly) {
    if (statement->nOp < 2 || statement->aOp[1].opcode != OP_Savepoint) return SQLITE_OK;
  } else if (statement->bArielOneRow && db->xPreUpdateCallback && log->count < ARIEL_LOGGED_ROWS) {
    return SQLITE_OK;
  }
  db->pArielRowLog = 0;
  int savepoints = db->nSavepoint;
  int has_failed = log->open_savepoint(log->data);
  /* SQLite may report an interrupt after the savepoint is open. */
  log->has_savepoint = db->nSavepoint > savepoints;
  if (!log->has_savepoint) db->pArielRowLog = log;
  return !has_failed ? SQLITE_OK : db->errCode ? db->errCode : SQLITE_ERROR;
}

static void arielLogOne(ArielRowLog *log, Table *table, i64 rowid, BtCursor *cursor) {
  /* SQLite may read a few bytes past the end of a record. */
  const u32 padding = 16;
  u32 length = cursor ? sqlite3BtreePayloadSize(cursor) : 0;
  if (log->failure) return;
  if (log->count == ArraySize(log->rows)) {
    log->failure = SQLITE_NOMEM;
    return;
  }
  if (length) {
    if (log->used + length + padding > log->capacity) {
      u64 capacity = log->used + length + 4096;
      u8 *bytes = sqlite3_realloc64(log->bytes, capacity);
      if (!bytes) {
        log->failure = SQLITE_NOMEM;
        return;
      }
      log->bytes = bytes;
      log->capacity = capacity;
    }
    u32 local;
    const void *record = sqlite3BtreePayloadFetch(cursor, &local);
    if (local >= length) {
      memcpy(log->bytes + log->used, record, length);
    } else {
      log->failure = sqlite3BtreePayload(cursor, 0, length, log->bytes + log->used);
    }
  }
  log->rows[log->count++] = (ArielLoggedRow){table->tnum, rowid, log->used, length};
  log->used += length;
}

/* Called before a row changes, while rows are logged. */
static void arielLogRow(PreUpdate *change) {
  ArielRowLog *log = change->v->db->pArielRowLog;
  int is_insert = change->op == SQLITE_INSERT;
  arielLogOne(log, change->pTab, change->iKey1, is_insert ? 0 : change->pCsr->uc.pCursor);
  if (change->iKey2 != change->iKey1) arielLogOne(log, change->pTab, change->iKey2, 0);
}

ArielRowLog *ariel_internal_row_log_new(int (*open_savepoint)(void *), void *data) {
  ArielRowLog *log = sqlite3MallocZero(sizeof *log);
  if (log) {
    log->open_savepoint = open_savepoint;
    log->data = data;
  }
  return log;
}

void ariel_internal_row_log_free(sqlite3 *db, ArielRowLog *log) {
  db->pArielRowLog = 0;
  sqlite3_free(log->bytes);
  sqlite3_free(log);
}

/* Starts logging, and says whether it could. A virtual table that has been written may hold changes
** which only a savepoint makes it write out. */
int ariel_internal_row_log_start(sqlite3 *db, ArielRowLog *log) {
  if (db->nVTrans || db->nVdbeWrite || db->pArielRowLog) return 0;
  if (log->capacity > 1 << 16) {
    sqlite3_free(log->bytes);
    log->bytes = 0;
    log->capacity = 0;
  }
  log->has_savepoint = log->failure = log->count = 0;
  log->used = 0;
  log->deferred_violations = db->nDeferredCons;
  log->deferred_immediate_violations = db->nDeferredImmCons;
  db->pArielRowLog = log;
  return 1;
}

/* Stops logging, and says whether the savepoint was opened. */
int ariel_internal_row_log_stop(sqlite3 *db, ArielRowLog *log) {
  db->pArielRowLog = 0;
  return log->has_savepoint;
}

/* Runs one statement of the restoring. Its parameters are the rowid and then the record's values. */
static int arielRestoreBy(sqlite3 *db, sqlite3_str *text, i64 rowid, UnpackedRecord *record) {
  sqlite3_stmt *statement = 0;
  char *sql = sqlite3_str_finish(text);
  int code = sql ? sqlite3LockAndPrepare(db, sql, -1, SQLITE_PREPARE_SAVESQL, 0, &statement, 0) : SQLITE_NOMEM;
  sqlite3_free(sql);
  if (code) return code;
  int last = sqlite3_bind_parameter_count(statement);
  code = sqlite3_bind_int64(statement, 1, rowid);
  for (int i = 2; !code && i <= last; i++) code = sqlite3_bind_value(statement, i, &record->aMem[i - 2]);
  if (!code) sqlite3_step(statement);
  int outcome = sqlite3VdbeFinalize((Vdbe *)statement);
  return code ? code : outcome;
}

static int arielRestoreRow(sqlite3 *db, const ArielRowLog *log, const ArielLoggedRow *row) {
  Table *table = 0;
  for (HashElem *each = sqliteHashFirst(&db->aDb[0].pSchema->tblHash); each; each = sqliteHashNext(each)) {
    if (((Table *)sqliteHashData(each))->tnum == row->table) table = sqliteHashData(each);
  }
  if (!table) return SQLITE_INTERNAL;
  const char *rowid = sqlite3RowidAlias(table);
  sqlite3_str *delete = sqlite3_str_new(db), *insert = 0;
  sqlite3_str_appendf(delete, "delete from main.\"%w\" where %s = ?1", table->zName, rowid);
  KeyInfo key = {.enc = ENC(db), .db = db, .nKeyField = table->nCol, .nAllField = table->nCol};
  UnpackedRecord *record = row->length ? vdbeUnpackRecord(&key, row->length, log->bytes + row->start) : 0;
  int code = row->length && !record ? SQLITE_NOMEM : SQLITE_OK;
  if (record) {
    /* A record that predates a column lacks it, and so gets its default again. */
    int count = MIN(record->nField, table->nCol);
    insert = sqlite3_str_new(db);
    sqlite3_str_appendf(insert, "insert or abort into main.\"%w\"(%s", table->zName, rowid);
    for (int i = 0; i < count; i++) {
      if (i != table->iPKey) sqlite3_str_appendf(insert, ", \"%w\"", table->aCol[i].zCnName);
    }
    sqlite3_str_appendall(insert, ") values (?1");
    for (int i = 0; i < count; i++) {
      if (i != table->iPKey) sqlite3_str_appendf(insert, ", ?%d", i + 2);
    }
    sqlite3_str_appendall(insert, ")");
  }
  int deleted = arielRestoreBy(db, delete, row->rowid, 0);
  if (!code) code = deleted;
  if (insert && code) sqlite3_free(sqlite3_str_finish(insert));
  if (insert && !code) code = arielRestoreBy(db, insert, row->rowid, record);
  if (record) vdbeFreeUnpacked(db, key.nKeyField + 1, record);
  return code;
}

/* Puts the logged rows back, the latest first. As with a rollback, no trigger, foreign key, check,
** limit or callback has a say. */
int ariel_internal_row_log_restore(sqlite3 *db, ArielRowLog *log) {
  if (log->failure || !log->count) return log->failure;
  sqlite3_mutex_enter(db->mutex);
  sqlite3BtreeEnterAll(db);
  const u64 switched = SQLITE_ForeignKeys | SQLITE_IgnoreChecks | SQLITE_CountRows;
  const sqlite3 saved = *db;
  db->flags = (db->flags & ~switched) | SQLITE_IgnoreChecks;
  db->bArielRestoring = 1;
  db->xAuth = 0;
  db->xPreUpdateCallback = 0;
  db->xUpdateCallback = 0;
  db->xProgress = 0;
  db->mTrace = 0;
  memcpy(db->aLimit, aHardLimit, sizeof db->aLimit);
  AtomicStore(&db->u1.isInterrupted, 0);

  char *message = 0;
  int code = sqlite3Init(db, &message);
  sqlite3DbFree(db, message);
  while (!code && log->count) code = arielRestoreRow(db, log, &log->rows[--log->count]);

  db->flags = (db->flags & ~switched) | (saved.flags & switched);
  db->bArielRestoring = 0;
  db->xAuth = saved.xAuth;
  db->xPreUpdateCallback = saved.xPreUpdateCallback;
  db->xUpdateCallback = saved.xUpdateCallback;
  db->xProgress = saved.xProgress;
  db->mTrace = saved.mTrace;
  memcpy(db->aLimit, saved.aLimit, sizeof db->aLimit);
  if (saved.u1.isInterrupted) AtomicStore(&db->u1.isInterrupted, 1);
  if (!db->autoCommit) {
    db->nDeferredCons = log->deferred_violations;
    db->nDeferredImmCons = log->deferred_immediate_violations;
  }
  sqlite3BtreeLeaveAll(db);
  code = sqlite3ApiExit(db, code);
  sqlite3_mutex_leave(db->mutex);
  return code;
}
