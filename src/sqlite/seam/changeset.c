/* Applies a changeset as one transition. sqlite3.patch includes this in the session extension.
**
** The rows of one accepted statement may break an assertion if they are judged singly. But a conflict
** handler can answer only for one change. So a changeset that fails whole is undone, and applied
** again change by change. */

void ariel_internal_enter(sqlite3 *db);
void ariel_internal_leave(sqlite3 *db);
int ariel_internal_begin_changeset(sqlite3 *db, int *has_begun);
int ariel_internal_end_changeset(sqlite3 *db, int code);

/* Reads a stream to its end. SQLite too keeps all of one that it applies. */
static int arielReadStream(int (*read)(void *, void *, int *), void *stream, SessionBuffer *buffer) {
  int code = SQLITE_OK, count;
  do {
    count = sessions_strm_chunk_size;
    if (sessionBufferGrow(buffer, count, &code)) break;
    code = read(stream, buffer->aBuf + buffer->nBuf, &count);
    if (code == SQLITE_OK) buffer->nBuf += count;
  } while (code == SQLITE_OK && count > 0);
  return code;
}

static int arielChangesetApply(sqlite3 *db, int size, void *changes, int (*read)(void *, void *, int *),
                               void *stream, int (*filter_table)(void *, const char *),
                               int (*filter_change)(void *, sqlite3_changeset_iter *),
                               int (*on_conflict)(void *, int, sqlite3_changeset_iter *), void *data,
                               void **rebase, int *rebase_size, int flags) {
#define ARIEL_APPLY(flags)                                                               \
  sessionChangesetApplyV23(db, size, changes, read, stream, filter_table, filter_change, \
                           on_conflict, data, rebase, rebase_size, flags)
  SessionBuffer buffer = {0, 0, 0};
  int is_whole = 0;
  ariel_internal_enter(db);
  int code = ariel_internal_begin_changeset(db, &is_whole);
  int is_singly = code == SQLITE_OK && !is_whole;
  if (is_whole) {
    if (read) {
      code = arielReadStream(read, stream, &buffer);
      size = buffer.nBuf;
      changes = buffer.aBuf;
      read = 0;
    }
    int is_read = code == SQLITE_OK;
    if (rebase && rebase_size) *rebase = 0, *rebase_size = 0;
    /* The transition has a savepoint of its own. */
    if (is_read) code = ARIEL_APPLY(flags | SQLITE_CHANGESETAPPLY_NOSAVEPOINT);
    code = ariel_internal_end_changeset(db, code);
    if (code != SQLITE_OK && rebase && rebase_size) {
      sqlite3_free(*rebase);
      *rebase = 0, *rebase_size = 0;
    }
    is_singly = is_read && ((code & 0xff) == SQLITE_CONSTRAINT || (code & 0xff) == SQLITE_ERROR);
  }
  if (is_singly) code = ARIEL_APPLY(flags);
  sqlite3_free(buffer.aBuf);
  ariel_internal_leave(db);
  return code;
#undef ARIEL_APPLY
}
