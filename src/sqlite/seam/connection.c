/* What src/sqlite/raw cannot ask of a connection through SQLite's API. */

/* Says that Ariel runs the rules of the main database, and how to tell its catalog's tables. A null
** function says that it no longer does. */
void ariel_internal_set_runs_rules(sqlite3 *db, int (*is_catalog)(void *, const char *), void *data) {
  db->bArielRules = is_catalog != 0;
  db->xArielIsCatalog = is_catalog;
  db->pArielCatalogArg = data;
}

/* Whether the last write ended under OR FAIL, which keeps the rows that it had changed. */
int ariel_internal_fail_kept_rows(sqlite3 *db) {
  return db->bArielFailKeptRows;
}

/* Tells one state of the main database's schema in memory from the next. Zero if there is none. */
sqlite3_uint64 ariel_internal_schema_version(sqlite3 *db) {
  Db *main = &db->aDb[0];
  sqlite3_uint64 version = 0;
  sqlite3BtreeEnter(main->pBt);
  if (DbHasProperty(db, 0, DB_SchemaLoaded)) {
    version = (sqlite3_uint64)(main->pSchema->iGeneration + 1u) << 32 | (u32)main->pSchema->schema_cookie;
  }
  sqlite3BtreeLeave(main->pBt);
  return version;
}

/* Whether that schema has a trigger of this name. */
int ariel_internal_has_trigger(sqlite3 *db, const char *name) {
  Db *main = &db->aDb[0];
  sqlite3BtreeEnter(main->pBt);
  int found = sqlite3HashFind(&main->pSchema->trigHash, name) != 0;
  sqlite3BtreeLeave(main->pBt);
  return found;
}

/* Takes back sqlite3_interrupt(), which otherwise fails every statement until all cursors close. */
void ariel_internal_clear_interrupt(sqlite3 *db) {
  AtomicStore(&db->u1.isInterrupted, 0);
}

/* Tells one committed state of the main database from the next, alike on every connection: by the
** change counter, or by a WAL's count of commits and its running checksum, which checkpoints keep.
** It is the state that the connection last read or committed. Gives zero if commits may share one. */
int ariel_internal_stamp(sqlite3 *db, u32 stamp[3]) {
  Btree *tree = db->aDb[0].pBt;
  sqlite3BtreeEnter(tree);
  Pager *pager = sqlite3BtreePager(tree);
  int is_known = !pager->tempFile && !pager->exclusiveMode;
  if (pagerUseWal(pager)) {
    const WalIndexHdr *header = &pager->pWal->hdr;
    is_known &= header->isInit;
    stamp[0] = header->iChange;
    memcpy(&stamp[1], header->aFrameCksum, sizeof header->aFrameCksum);
  } else {
    memcpy(&stamp[0], pager->dbFileVers, sizeof stamp[0]);
    stamp[1] = stamp[2] = ~0u;
  }
  sqlite3BtreeLeave(tree);
  return is_known;
}

/* Whether the transaction has changed a page of the main database. */
int ariel_internal_has_written(sqlite3 *db) {
  Btree *tree = db->aDb[0].pBt;
  sqlite3BtreeEnter(tree);
  int has_written = sqlite3BtreePager(tree)->eState > PAGER_WRITER_LOCKED;
  sqlite3BtreeLeave(tree);
  return has_written;
}

/* As sqlite3_txn_state() on "main", which would first look that name up. */
int ariel_internal_holds_write_lock(sqlite3 *db) {
  return sqlite3BtreeTxnState(db->aDb[0].pBt) == SQLITE_TXN_WRITE;
}
