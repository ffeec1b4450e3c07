// A prepared statement, and its iterator.
'use strict';

const check = require('./checks.js');
const { REFUSALS } = require('./errors.js');
const { RowBuilder } = require('./rows.js');
const { Parameters } = require('./values.js');

/** @import { Connection } from './connection.js' */
/** @import * as Public from './index.js' */
/** @import { Bindable } from './native.js' */
/** @import { Mode } from './rows.js' */

const { one, gather } = RowBuilder.prototype;

/**
 * No values: the statement keeps those that it has.
 * @type {Bindable[]}
 */
const KEPT = [];

/**
 * @param {number} changes
 * @param {number | bigint} lastInsertRowid
 * @returns {Public.RunResult}
 */
function runResult(changes, lastInsertRowid) {
  return { changes, lastInsertRowid };
}

/** @implements {Public.Statement<unknown[]>} */
class Statement {
  #connection;
  #addon;
  #id;
  #parameters;
  #builder;
  #isReader;
  #safeIntegers;
  #isBound = false;
  /** Whether it is running, or has an open iterator. */
  #isLocked = false;

  /**
   * @param {Connection} connection
   * @param {Public.Database} database
   * @param {string} source
   * @param {boolean} [isPragma] a pragma counts as a query even if it has no columns
   */
  constructor(connection, database, source, isPragma = false) {
    const prepared = connection.call((native) => native.prepare(source, this));
    if (prepared.flaw) throw new RangeError(REFUSALS[prepared.flaw]);
    const { addon } = connection;
    const { id } = prepared;
    this.#connection = connection;
    this.#addon = addon;
    this.#id = id;
    this.#parameters = new Parameters(prepared);
    this.#builder = new RowBuilder(() => addon.columns(id).map(({ table }) => table ?? '$'));
    this.#safeIntegers = connection.safeIntegers;
    this.reader = this.#isReader = prepared.reader || isPragma;
    this.readonly = prepared.readonly;
    this.source = source;
    this.database = database;
  }

  get busy() {
    return this.#isLocked && this.#connection.isOpen;
  }

  /** @param {...unknown} given */
  run(...given) {
    this.#connection.requireWritable();
    this.#enter();
    try {
      return this.#addon.run(this.#id, this.#safeIntegers, runResult, ...this.#logged(given));
    } catch (thrown) {
      throw this.#connection.explain(thrown);
    } finally {
      this.#leave();
    }
  }

  /** @param {...unknown} given */
  get(...given) {
    this.#enterToRead();
    try {
      const builder = this.#builder;
      const plucks = builder.mode === 'pluck';
      const values = this.#logged(given);
      return this.#addon.get(this.#id, this.#safeIntegers, plucks, builder, one, ...values);
    } catch (thrown) {
      throw this.#connection.explain(thrown);
    } finally {
      this.#leave();
    }
  }

  /** @param {...unknown} given */
  all(...given) {
    this.#enterToRead();
    const builder = this.#builder;
    try {
      const plucks = builder.mode === 'pluck';
      const values = this.#logged(given);
      this.#addon.all(this.#id, this.#safeIntegers, plucks, builder, gather, ...values);
      return builder.rows;
    } catch (thrown) {
      throw this.#connection.explain(thrown);
    } finally {
      builder.rows = [];
      this.#leave();
    }
  }

  /** @param {...unknown} given */
  iterate(...given) {
    this.#enterToRead();
    this.#bindOnly(given);
    this.#isLocked = true;
    this.#connection.iterators++;
    return new Statement.#Iterator(this);
  }

  /** @param {...unknown} given */
  bind(...given) {
    if (this.#isBound) throw new TypeError('A statement can be bound only once');
    this.#connection.requireReadable();
    this.#enter();
    this.#bindOnly(given);
    this.#isBound = true;
    return this;
  }

  /** @param {...unknown} state */
  pluck(...state) {
    return this.#setMode('pluck', state);
  }

  /** @param {...unknown} state */
  expand(...state) {
    return this.#setMode('expand', state);
  }

  /** @param {...unknown} state */
  raw(...state) {
    return this.#setMode('raw', state);
  }

  /** @param {...unknown} state */
  safeIntegers(...state) {
    this.#connection.requireNotBusy();
    this.#requireUnlocked();
    this.#safeIntegers = check.toggle(state);
    return this;
  }

  columns() {
    this.#requireColumns('columns');
    this.#connection.requireReadable();
    return this.#addon.columns(this.#id);
  }

  /**
   * @param {Mode} mode
   * @param {unknown[]} state
   */
  #setMode(mode, state) {
    this.#requireColumns(mode);
    this.#connection.requireNotBusy();
    this.#requireUnlocked();
    if (check.toggle(state)) this.#builder.mode = mode;
    else if (this.#builder.mode === mode) this.#builder.mode = 'flat';
    return this;
  }

  /** @param {string} method */
  #requireColumns(method) {
    if (!this.#isReader) throw new TypeError(`${method}() needs a statement that gives rows`);
  }

  #requireUnlocked() {
    if (this.#isLocked) throw new TypeError(REFUSALS.statementBusy);
  }

  #enterToRead() {
    if (!this.#isReader) throw new TypeError(REFUSALS.noData);
    this.#connection.requireReadable();
    this.#builder.forgetTables();
    this.#enter();
  }

  /** `Connection.call` in two halves, which need no closure. */
  #enter() {
    this.#requireUnlocked();
    this.#connection.watcher.nudge();
    this.#isLocked = true;
    this.#connection.stack.depth++;
  }

  #leave() {
    this.#isLocked = false;
    this.#connection.stack.depth--;
    this.#connection.afterCall();
  }

  /** @param {unknown[]} given */
  #values(given) {
    if (!this.#isBound) return this.#parameters.arrange(given);
    if (given.length > 0) throw new TypeError('The statement is bound, and so takes no values');
    return KEPT;
  }

  /**
   * The values for a run. If it is to be logged, they are bound first.
   * @param {unknown[]} given
   */
  #logged(given) {
    const values = this.#values(given);
    if (!this.#connection.verbose) return values;
    this.#addon.bind(this.#id, ...values);
    this.#log();
    return KEPT;
  }

  #log() {
    const { verbose } = this.#connection;
    verbose?.(this.#addon.expandedSql(this.#id) ?? this.source);
  }

  /**
   * Binds the values, and leaves the call that has been entered.
   * @param {unknown[]} given
   */
  #bindOnly(given) {
    try {
      this.#addon.bind(this.#id, ...this.#values(given));
    } catch (thrown) {
      throw this.#connection.explain(thrown);
    } finally {
      this.#isLocked = false;
      this.#connection.stack.depth--;
    }
  }

  /**
   * An iterator's step. It gives `undefined` after the last row.
   * @param {boolean} isFirst
   */
  #next(isFirst) {
    const { stack } = this.#connection;
    const builder = this.#builder;
    stack.depth++;
    try {
      if (isFirst) this.#log();
      const plucks = builder.mode === 'pluck';
      return this.#addon.next(this.#id, this.#safeIntegers, plucks, builder, one, isFirst);
    } catch (thrown) {
      throw this.#connection.explain(thrown);
    } finally {
      stack.depth--;
    }
  }

  #endIteration() {
    this.#connection.call(() => {
      this.#isLocked = false;
      this.#connection.iterators--;
      this.#addon.finish(this.#id, this.#isBound);
    });
  }

  static #Iterator = class StatementIterator {
    #statement;
    #isFirst = true;
    #isDone = false;
    /** A procedure that the step calls may use the connection, but not this. */
    #isStepping = false;

    /** @param {Statement} statement */
    constructor(statement) {
      this.statement = this.#statement = statement;
    }

    /** @returns {IteratorResult<unknown, undefined>} */
    next() {
      const statement = this.#statement;
      this.#requireNotBusy();
      if (this.#isDone) return { value: undefined, done: true };
      const isFirst = this.#isFirst;
      this.#isFirst = false;
      let value;
      this.#isStepping = true;
      try {
        value = statement.#next(isFirst);
      } finally {
        this.#isStepping = false;
        if (value === undefined) this.return();
      }
      return value === undefined ? { value, done: true } : { value, done: false };
    }

    /** @returns {IteratorResult<unknown, undefined>} */
    return() {
      this.#requireNotBusy();
      if (!this.#isDone) {
        this.#isDone = true;
        this.#statement.#endIteration();
      }
      return { value: undefined, done: true };
    }

    [Symbol.iterator]() {
      return this;
    }

    #requireNotBusy() {
      this.#statement.#connection.requireNotBusy();
      if (this.#isStepping) throw new TypeError(REFUSALS.statementBusy);
    }
  };
}

module.exports = { Statement };
