// Builds rows from the values that the compiled part hands over.
'use strict';

/** @import { Builder, Value } from './native.js' */
/** @typedef {'flat' | 'pluck' | 'expand' | 'raw'} Mode */

/**
 * @param {Record<string, unknown>} object
 * @param {string} key
 * @param {unknown} value
 */
function define(object, key, value) {
  const property = { value, writable: true, enumerable: true, configurable: true };
  Object.defineProperty(object, key, property);
}

/** @implements {Builder} */
class RowBuilder {
  /** @type {Mode} */
  mode = 'flat';
  /**
   * Where `gather` puts rows.
   * @type {unknown[]}
   */
  rows = [];
  /** @type {string[]} */
  #names = [];
  /** Whether assigning a column would set the row's prototype instead. */
  #namesPrototype = false;
  /** @type {string[] | undefined} */
  #tables;
  #readTables;

  /** @param {() => string[]} readTables gives each column's table, for `expand` */
  constructor(readTables) {
    this.#readTables = readTables;
  }

  /** @param {...string} names */
  rename(...names) {
    this.#names = names;
    this.#namesPrototype = names.includes('__proto__');
  }

  /** Before a run, as the schema may have changed since the last. */
  forgetTables() {
    this.#tables = undefined;
  }

  /** @param {...Value} values those of one row */
  one(...values) {
    return this.mode === 'raw' ? values : this.build(values, 0);
  }

  /** @param {...Value} values those of any number of rows */
  gather(...values) {
    const width = this.mode === 'pluck' ? 1 : this.#names.length;
    for (let start = 0; start < values.length; start += width) {
      this.rows.push(this.build(values, start));
    }
  }

  /**
   * @param {Value[]} values
   * @param {number} start
   * @returns {unknown}
   */
  build(values, start) {
    const names = this.#names;
    if (this.mode === 'pluck') return values[start];
    if (this.mode === 'raw') return values.slice(start, start + names.length);
    if (this.mode === 'expand') return this.#expand(values, start);
    if (this.#namesPrototype) {
      return Object.fromEntries(names.map((name, index) => [name, values[start + index]]));
    }
    /** @type {Record<string, unknown>} */
    const row = {};
    let index = start;
    for (const name of names) row[name] = values[index++];
    return row;
  }

  /**
   * @param {Value[]} values
   * @param {number} start
   */
  #expand(values, start) {
    const tables = (this.#tables ??= this.#readTables());
    /** @type {Record<string, Record<string, unknown>>} */
    const row = {};
    for (const [index, name] of this.#names.entries()) {
      const table = tables[index] ?? '$';
      if (!Object.hasOwn(row, table)) define(row, table, {});
      define(row[table] ?? {}, name, values[start + index]);
    }
    return row;
  }
}

module.exports = { RowBuilder };
