// The names of SQLite's result codes.
'use strict';

/** By their number. */
const PRIMARY = words(`OK ERROR INTERNAL PERM ABORT BUSY LOCKED NOMEM READONLY INTERRUPT IOERR
  CORRUPT NOTFOUND FULL CANTOPEN PROTOCOL EMPTY SCHEMA TOOBIG CONSTRAINT MISMATCH MISUSE NOLFS AUTH
  FORMAT RANGE NOTADB NOTICE WARNING`);

/**
 * By their second byte, from 1. SQLite leaves one number unused.
 * @type {Record<string, string[] | undefined>}
 */
const EXTENDED = {
  ERROR: words('MISSING_COLLSEQ RETRY SNAPSHOT RESERVESIZE KEY UNABLE'),
  ABORT: ['', 'ROLLBACK'],
  BUSY: words('RECOVERY SNAPSHOT TIMEOUT'),
  LOCKED: words('SHAREDCACHE VTAB'),
  READONLY: words('RECOVERY CANTLOCK ROLLBACK DBMOVED CANTINIT DIRECTORY'),
  IOERR: words(`READ SHORT_READ WRITE FSYNC DIR_FSYNC TRUNCATE FSTAT UNLOCK RDLOCK DELETE BLOCKED
    NOMEM ACCESS CHECKRESERVEDLOCK LOCK CLOSE DIR_CLOSE SHMOPEN SHMSIZE SHMLOCK SHMMAP SEEK
    DELETE_NOENT MMAP GETTEMPPATH CONVPATH VNODE AUTH BEGIN_ATOMIC COMMIT_ATOMIC ROLLBACK_ATOMIC
    DATA CORRUPTFS IN_PAGE BADKEY CODEC`),
  CORRUPT: words('VTAB SEQUENCE INDEX'),
  CANTOPEN: words('NOTEMPDIR ISDIR FULLPATH CONVPATH DIRTYWAL SYMLINK'),
  CONSTRAINT: words(`CHECK COMMITHOOK FOREIGNKEY FUNCTION NOTNULL PRIMARYKEY TRIGGER UNIQUE VTAB
    ROWID PINNED DATATYPE`),
  AUTH: ['USER'],
};

/** @param {string} text */
function words(text) {
  return text.split(/\s+/);
}

/** @param {number} code an extended result code */
function nameOfCode(code) {
  const primary = PRIMARY[code & 0xff];
  if (primary && code <= 0xff) return `SQLITE_${primary}`;
  const detail = primary && EXTENDED[primary]?.[(code >> 8) - 1];
  return detail ? `SQLITE_${primary}_${detail}` : `UNKNOWN_SQLITE_ERROR_${code}`;
}

module.exports = { nameOfCode };
