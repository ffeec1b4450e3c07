// Functions that run in a transaction, or in a savepoint if one is open.
'use strict';

const { synchronous } = require('./checks.js');
const { Statement } = require('./statement.js');

/** @import { Callback } from './checks.js' */
/** @import { Connection } from './connection.js' */
/** @import * as Public from './index.js' */

const BEGINNINGS = Object.freeze({
  default: 'BEGIN',
  deferred: 'BEGIN DEFERRED',
  immediate: 'BEGIN IMMEDIATE',
  exclusive: 'BEGIN EXCLUSIVE',
});
const SAVEPOINT = 'SAVEPOINT "ariel-db transaction"';
const RELEASE = `RELEASE ${SAVEPOINT}`;
const ROLLBACK_TO = `ROLLBACK TO ${SAVEPOINT}`;

class Transactions {
  #connection;
  #database;
  /** @type {Map<string, Statement>} */
  #statements = new Map();

  /**
   * @param {Connection} connection
   * @param {Public.Database} database
   */
  constructor(connection, database) {
    this.#connection = connection;
    this.#database = database;
  }

  /**
   * Gives the default variant. Each has all the variants as properties.
   * @param {Callback} work
   */
  wrap(work) {
    const variants = Object.entries(BEGINNINGS).map(([name, begin]) => ({
      name,
      value: this.#variant(begin, work),
    }));
    for (const variant of variants) {
      for (const { name, value } of variants) Object.defineProperty(variant.value, name, { value });
      Object.defineProperty(variant.value, 'database', { value: this.#database, enumerable: true });
    }
    return variants[0]?.value;
  }

  /**
   * @param {string} begin
   * @param {Callback} work
   */
  #variant(begin, work) {
    const connection = this.#connection;
    const run = (/** @type {string} */ sql) => this.#run(sql);
    /** @type {(this: unknown, ...parameters: unknown[]) => unknown} */
    return function transaction(...parameters) {
      const isNested = connection.inTransaction;
      run(isNested ? SAVEPOINT : begin);
      try {
        const result = synchronous(work.apply(this, parameters), "A transaction's function");
        run(isNested ? RELEASE : 'COMMIT');
        return result;
      } catch (error) {
        // Some failures have rolled it back already.
        if (connection.inTransaction)
          (isNested ? [ROLLBACK_TO, RELEASE] : ['ROLLBACK']).forEach(run);
        throw error;
      }
    };
  }

  /** @param {string} sql */
  #run(sql) {
    let statement = this.#statements.get(sql);
    if (!statement) {
      this.#connection.requireReadable();
      statement = new Statement(this.#connection, this.#database, sql);
      this.#statements.set(sql, statement);
    }
    statement.run();
  }
}

module.exports = { Transactions };
