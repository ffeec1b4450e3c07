/* Makes the triggers that stop or record other programs' writes cost Ariel's connections nothing.
**
** Coding one, even with an empty body, would cost each write a statement journal, and parsing them is
** a quarter of what a short-lived connection does. To an attached file Ariel is another program, so the
** triggers of such a file are parsed and coded. */

/* The prefixes are those of src/sqlite/raw/authorizer.rs. The whole names are of the triggers that
** move the catalog's revision, which src/catalog/store.rs does itself. */
static int arielIsForOtherPrograms(const char *name) {
  static const char *const revising[] = {"ariel_rule_inserted",  "ariel_rule_updated",  "ariel_rule_deleted",
                                         "ariel_event_inserted", "ariel_event_updated", "ariel_event_deleted"};
  if (strncmp(name, "ariel_guard_", 12) == 0 || strncmp(name, "ariel_names_", 12) == 0 ||
      strncmp(name, "ariel_mark_", 11) == 0 || strncmp(name, "ariel_log_", 10) == 0) {
    return 1;
  }
  for (int i = 0; i < ArraySize(revising); i++) {
    if (strcmp(name, revising[i]) == 0) return 1;
  }
  return 0;
}

/* Whether a statement is to be planned as if the trigger did not exist. */
static int arielSkipsTrigger(Parse *parse, Trigger *trigger) {
  sqlite3 *db = parse->db;
  /* An undo fires no trigger at all. */
  if (db->bArielRestoring) return 1;
  if (db->bArielRules) return trigger->pSchema == db->aDb[0].pSchema && arielIsForOtherPrograms(trigger->zName);
  /* One that was entered unparsed cannot do its work, so the write must not go ahead. */
  if (!trigger->op) sqlite3ErrorMsg(parse, "this connection no longer runs the rules of %s", trigger->table);
  return !trigger->op;
}

/* Given a row of sqlite_schema, enters such a trigger with only its name and its table, and says
** whether it has. That is all that dropping either needs, and ALTER TABLE reads the text itself.
** Whatever is out of the ordinary is left to the parser. */
static int arielEnterUnparsed(sqlite3 *db, int database, char **row) {
  const char *type = row[0], *name = row[1], *table_name = row[2], *text = row[4];
  Db *main = &db->aDb[0];
  if (!db->bArielRules || database != 0 || !type || !name || !table_name || !text) return 0;
  if (strcmp(type, "trigger") != 0 || !arielIsForOtherPrograms(name)) return 0;
  /* Under a shared cache, the schema is other connections' too. */
  if (strncmp(text, "CREATE TRIGGER ", 15) != 0 || sqlite3BtreeSharable(main->pBt)) return 0;
  Table *table = sqlite3HashFind(&main->pSchema->tblHash, table_name);
  if (!table || !IsOrdinaryTable(table) || sqlite3HashFind(&main->pSchema->trigHash, name)) return 0;

  Trigger *trigger = sqlite3DbMallocZero(0, sizeof *trigger);
  if (!trigger) return 0;
  trigger->zName = sqlite3DbStrDup(0, name);
  trigger->table = sqlite3DbStrDup(0, table_name);
  trigger->pSchema = trigger->pTabSchema = main->pSchema;
  if (!trigger->zName || !trigger->table || sqlite3HashInsert(&main->pSchema->trigHash, trigger->zName, trigger)) {
    sqlite3DeleteTrigger(db, trigger);
    return 0;
  }
  trigger->pNext = table->pTrigger;
  table->pTrigger = trigger;
  return 1;
}

/* Whether a table of the main database may have a trigger that is coded. Any temporary one counts. */
int ariel_internal_may_fire_triggers(sqlite3 *db, const char *name) {
  Db *main = &db->aDb[0];
  sqlite3BtreeEnter(main->pBt);
  Table *table = sqlite3HashFind(&main->pSchema->tblHash, name);
  int may_fire = !table || (db->aDb[1].pSchema && sqliteHashFirst(&db->aDb[1].pSchema->trigHash));
  for (Trigger *each = table ? table->pTrigger : 0; each; each = each->pNext) {
    may_fire |= !arielIsForOtherPrograms(each->zName);
  }
  sqlite3BtreeLeave(main->pBt);
  return may_fire;
}
