/* The one translation unit: SQLite with sqlite3.patch applied, and the code that needs its private
** definitions. */

#include "patched_sqlite3.c"

#include "connection.c"
#include "in_place.c"
#include "row_log.c"
#include "triggers.c"
#ifdef ARIEL_OFD_LOCKS
#include "locks.c"
#endif
#ifdef ARIEL_DRIVERS
#include "drivers.c"
#endif
