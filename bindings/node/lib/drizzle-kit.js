// Keeps `drizzle-kit push` from harming rules. It opens its own connection, and has no way to be
// told of a dialect, so it is known by its queries of the schema.
//
// It drops every table and index that its schema lacks, so Ariel's are hidden from it. And it
// rebuilds a table outside any transaction, where rules refuse to lose the table, so it is given one.
'use strict';

const { Statement } = require('./statement.js');

/** @import { Connection } from './connection.js' */
/** @import * as Public from './index.js' */

/** The columns in which its queries name a table or an index. */
const NAMING_COLUMNS = ['tableName', 'tableFrom', 'tbl_name', 'indexName'];
const REBUILD_START = /^\s*CREATE TABLE `__new_/;
const REBUILD_END = /^\s*ALTER TABLE `__new_.*` RENAME TO /;

/** @param {string} sql */
function isIntrospection(sql) {
  return sql.includes("!= '__drizzle_migrations'") && sql.includes('sqlite_master');
}

/** A query of the schema that leaves out Ariel's tables and indexes, and materialized views. */
class Introspection extends Statement {
  #isInternal;

  /**
   * @param {Connection} connection
   * @param {Public.Database} database
   * @param {string} sql
   */
  constructor(connection, database, sql) {
    super(connection, database, sql);
    this.#isInternal = connection.addon.isInternal;
  }

  /**
   * @override
   * @param {...unknown} given
   */
  all(...given) {
    const views = this.database.rules().filter(({ form }) => form === 'materialized view');
    const isHidden = (/** @type {unknown} */ name) =>
      typeof name === 'string' && (this.#isInternal(name) || views.some((it) => it.name === name));
    const rows = /** @type {Public.Row[]} */ (super.all(...given));
    return rows.filter((row) => !NAMING_COLUMNS.some((column) => isHidden(row[column])));
  }
}

/** A statement of a push. A rebuild is whole or not at all. */
class Change extends Statement {
  /**
   * @param {Connection} connection
   * @param {Public.Database} database
   * @param {string} sql
   */
  constructor(connection, database, sql) {
    try {
      super(connection, database, sql);
    } catch (error) {
      abandonRebuild(database);
      throw error;
    }
  }

  /**
   * @override
   * @param {...unknown} given
   */
  run(...given) {
    const { database, source } = this;
    if (REBUILD_START.test(source) && !database.inTransaction) {
      database.exec('begin immediate');
      rebuilding.add(database);
    }
    if (!rebuilding.has(database)) return super.run(...given);
    try {
      const result = super.run(...given);
      if (REBUILD_END.test(source)) {
        database.exec('commit');
        rebuilding.delete(database);
      }
      return result;
    } catch (error) {
      abandonRebuild(database);
      throw error;
    }
  }
}

/** @param {Public.Database} database */
function abandonRebuild(database) {
  if (rebuilding.delete(database) && database.inTransaction) database.exec('rollback');
}

/** @type {WeakSet<Public.Database>} */
const rebuilding = new WeakSet();
/** @type {WeakSet<Connection>} */
const pushing = new WeakSet();

/**
 * The class for a statement.
 * @param {Connection} connection
 * @param {string} sql
 * @returns {typeof Statement}
 */
function statementClassFor(connection, sql) {
  if (!isIntrospection(sql)) return pushing.has(connection) ? Change : Statement;
  pushing.add(connection);
  return Introspection;
}

module.exports = { statementClassFor };
