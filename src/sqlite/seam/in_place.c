
/* Shows the pre-update hook a changing row where it lies, for in_place.rs. SQLite's API would first
** copy and unpack it.
**
** These read what sqlite3_preupdate_old() and sqlite3_preupdate_new() do, and change nothing. They
** decline all that those would have to convert. */

/* The change, if its table has the columns of its records, in their order, and its text is UTF-8. */
static PreUpdate *arielPlainChange(sqlite3 *db) {
  PreUpdate *change = db->pPreUpdate;
  int is_plain = change && !change->pPk && change->iBlobWrite < 0 && ENC(db) == SQLITE_UTF8 &&
                 !(change->pTab->tabFlags & TF_HasVirtual);
  return is_plain ? change : 0;
}

/* The record of the row that is deleted or updated, if one page holds all of it. */
const u8 *ariel_internal_old_record(sqlite3 *db, u32 *length) {
  PreUpdate *change = arielPlainChange(db);
  if (!change || change->op == SQLITE_INSERT) return 0;
  u32 whole = sqlite3BtreePayloadSize(change->pCsr->uc.pCursor);
  const u8 *record = sqlite3BtreePayloadFetch(change->pCsr->uc.pCursor, length);
  return *length == whole ? record : 0;
}

/* The record of the row that is inserted, unless it ends in a zeroblob. */
const u8 *ariel_internal_new_record(sqlite3 *db, u32 *length) {
  PreUpdate *change = arielPlainChange(db);
  if (!change || change->op != SQLITE_INSERT) return 0;
  const Mem *record = &change->v->aMem[change->iNewReg];
  *length = record->n;
  return record->flags & MEM_Zero ? 0 : (const u8 *)record->z;
}

/* The record of the row that is inserted, less the zeroblobs that it ends in, if it has any. */
const u8 *ariel_internal_record_before_zeros(sqlite3 *db, u32 *length) {
  PreUpdate *change = arielPlainChange(db);
  if (!change || change->op != SQLITE_INSERT) return 0;
  const Mem *record = &change->v->aMem[change->iNewReg];
  *length = record->n;
  return record->flags & MEM_Zero ? (const u8 *)record->z : 0;
}

/* The registers with an updated row's new values, if it has this many. */
const Mem *ariel_internal_new_registers(sqlite3 *db, int count) {
  PreUpdate *change = arielPlainChange(db);
  if (!change || change->op != SQLITE_UPDATE) return 0;
  int fits = change->pTab->nCol == count && change->pCsr->nField >= count;
  return fits ? &change->v->aMem[change->iNewReg + 1] : 0;
}

typedef struct {
  union {
    i64 integer;
    double real;
    const char *bytes;
  } as;
  /* As sqlite3_value_type() gives it, or zero for a value that must be converted. */
  int type;
  int length;
} ArielRegister;

ArielRegister ariel_internal_register(Mem *registers, int column) {
  Mem *mem = &registers[column];
  ArielRegister value = {{0}, sqlite3_value_type(mem), 0};
  if (value.type == SQLITE_INTEGER) {
    value.as.integer = mem->u.i;
  } else if (value.type == SQLITE_FLOAT) {
    value.as.real = mem->flags & MEM_Real ? mem->u.r : (double)mem->u.i;
  } else if (value.type != SQLITE_NULL) {
    value.as.bytes = mem->z;
    value.length = mem->n;
    if (mem->flags & MEM_Zero || (value.type == SQLITE_TEXT && mem->enc != SQLITE_UTF8)) value.type = 0;
  }
  return value;
}
