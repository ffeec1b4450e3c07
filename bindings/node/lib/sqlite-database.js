// better-sqlite3's part of the database's interface. index.d.ts says what each method does.
'use strict';

const { inspect } = require('node:util');
const { backUp, schemaOf } = require('./backup.js');
const check = require('./checks.js');
const { statementClassFor } = require('./drizzle-kit.js');
const { defineAggregate, defineFunction } = require('./functions.js');
const { open } = require('./opening.js');
const { Statement } = require('./statement.js');
const { defineTable } = require('./tables.js');
const { Transactions } = require('./transaction.js');
const { Workers } = require('./worker.js');

/** @import { Connection } from './connection.js' */
/** @import * as Public from './index.js' */

/** A symbol and not a private field, so that methods work through a Proxy of the database. */
const PARTS = Symbol('parts');

/**
 * @typedef {object} Parts
 * @property {Connection} connection
 * @property {Transactions} transactions
 * @property {Workers} workers
 */

/**
 * @param {SqliteDatabase} database
 * @returns {Public.Database}
 */
function published(database) {
  return /** @type {Public.Database} */ (/** @type {unknown} */ (database));
}

class SqliteDatabase {
  /** @type {Parts} */
  [PARTS];

  /**
   * @param {unknown} [source]
   * @param {unknown} [options]
   */
  constructor(source, options) {
    const { connection, name, memory } = open(source, options);
    const transactions = new Transactions(connection, published(this));
    const parts = { connection, transactions, workers: new Workers(connection) };
    this[PARTS] = parts;
    Object.defineProperties(this, {
      [PARTS]: { enumerable: false },
      name: { enumerable: true, value: name },
      open: { enumerable: true, get: () => connection.isOpen },
      inTransaction: { enumerable: true, get: () => connection.inTransaction },
      readonly: { enumerable: true, value: connection.readonly },
      memory: { enumerable: true, value: memory },
    });
    connection.watcher.nudge();
  }

  /** @param {unknown} source */
  prepare(source) {
    const { connection } = this[PARTS];
    const sql = check.string(source, 'The SQL');
    connection.requireReadable();
    return new (statementClassFor(connection, sql))(connection, published(this), sql);
  }

  /** @param {unknown} source */
  exec(source) {
    const { connection } = this[PARTS];
    const script = check.string(source, 'The SQL');
    connection.requireWritable();
    connection.call((native) => native.exec(script, connection.verbose));
    return this;
  }

  /**
   * @param {unknown} source
   * @param {unknown} [options]
   */
  pragma(source, options) {
    const { connection } = this[PARTS];
    const sql = `PRAGMA ${check.string(source, 'The pragma')}`;
    const isSimple = check.flag(check.options(options), 'simple');
    connection.requireWritable();
    const statement = new Statement(connection, published(this), sql, true);
    return isSimple ? statement.pluck().get() : statement.all();
  }

  /** @param {unknown} work */
  transaction(work) {
    return this[PARTS].transactions.wrap(check.callback(work, "A transaction's body"));
  }

  /**
   * @param {unknown} name
   * @param {unknown} options
   * @param {unknown} [body]
   */
  function(name, options, body) {
    const hasOptions = typeof options !== 'function';
    const callback = check.callback(hasOptions ? body : options, "A function's body");
    defineFunction(
      this[PARTS].connection,
      name,
      hasOptions ? check.options(options) : {},
      callback,
    );
    return this;
  }

  /**
   * @param {unknown} name
   * @param {unknown} options
   */
  aggregate(name, options) {
    defineAggregate(this[PARTS].connection, name, check.options(options));
    return this;
  }

  /**
   * @param {unknown} name
   * @param {unknown} definition
   */
  table(name, definition) {
    defineTable(this[PARTS].connection, check.name(name, "A virtual table's name"), definition);
    return this;
  }

  /**
   * @param {unknown} path
   * @param {...unknown} entryPoint
   */
  loadExtension(path, ...entryPoint) {
    const { connection } = this[PARTS];
    const file = check.string(path, "The extension's path");
    const entry =
      entryPoint.length > 0 ? check.string(entryPoint[0], 'The entry point') : undefined;
    connection.requireIdle();
    connection.call((native) => native.loadExtension(file, entry));
    return this;
  }

  /**
   * @param {unknown} destination
   * @param {unknown} [options]
   */
  backup(destination, options) {
    return backUp(this[PARTS].connection, destination, options);
  }

  /** @param {unknown} [options] */
  serialize(options) {
    const { connection } = this[PARTS];
    const schema = schemaOf(check.options(options));
    connection.requireIdle();
    const image = connection.call((native) => native.serialize(schema));
    if (image) return image;
    // SQLite gives no reason. This has one, unless the database is only empty.
    const pages = this.pragma(`"${schema.replaceAll('"', '""')}".page_count`, { simple: true });
    if (Number(pages) > 0) throw new RangeError('The database is too large to serialize');
    return Buffer.alloc(0);
  }

  /** @param {...unknown} state */
  defaultSafeIntegers(...state) {
    this[PARTS].connection.safeIntegers = check.toggle(state);
    return this;
  }

  /** @param {...unknown} state */
  unsafeMode(...state) {
    const { connection } = this[PARTS];
    connection.isUnsafe = check.toggle(state);
    if (connection.isOpen) connection.native.setDefensive(!connection.isUnsafe);
    return this;
  }

  close() {
    this[PARTS].connection.close();
    return this;
  }

  /**
   * @param {number} _depth
   * @param {import('node:util').InspectOptions} options
   */
  [inspect.custom](_depth, options) {
    return `Database ${inspect({ ...this }, options)}`;
  }
}

module.exports = { PARTS, SqliteDatabase, published };
