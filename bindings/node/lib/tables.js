// Virtual tables whose rows come from a generator.
'use strict';

const { isGeneratorFunction } = require('node:util').types;
const check = require('./checks.js');
const { arityOf } = require('./functions.js');
const { bindable } = require('./values.js');

/** @import { CallStack } from './call-stack.js' */
/** @import { Options } from './checks.js' */
/** @import { Connection } from './connection.js' */
/** @import { Bindable, TableDefinition, TableFactory, Value } from './native.js' */

/**
 * A definition that has been checked.
 * @typedef {object} Table
 * @property {string} label names it in errors
 * @property {(...values: unknown[]) => Iterator<unknown>} rows
 * @property {string[]} columns
 * @property {string[]} parameters
 * @property {boolean | undefined} safeIntegers
 * @property {boolean} directOnly
 */

const MAX_PARAMETERS = 32;

/**
 * @param {Connection} connection
 * @param {string} name
 * @param {unknown} source a definition, or a function that gives one for each table
 */
function defineTable(connection, name, source) {
  const label = `The virtual table "${name}"`;
  const fixed = typeof source === 'function' ? undefined : tableOf(source, label);
  const { stack } = connection;
  const weak = new WeakRef(connection);
  /** @type {TableFactory} */
  const factory = (module, database, table, ...parameters) => {
    const make = () => check.callback(source, label).apply({ module, database, table }, parameters);
    return definitionOf(
      fixed ?? tableOf(make(), label),
      stack,
      weak.deref()?.safeIntegers ?? false,
    );
  };
  connection.requireIdle();
  connection.call((native) => native.createModule(name, Boolean(fixed), stack.guard(factory)));
}

/**
 * @param {unknown} definition
 * @param {string} label
 * @returns {Table}
 */
function tableOf(definition, label) {
  if (typeof definition !== 'object' || definition === null) {
    throw new TypeError(`${label} needs an object that defines it`);
  }
  const given = /** @type {Options} */ (definition);
  const { rows } = given;
  if (!isGeneratorFunction(rows) || Symbol.asyncIterator in rows.prototype) {
    throw new TypeError(`${label} needs a generator function as "rows"`);
  }
  const columns = namesOf(given.columns, `${label} needs "columns"`);
  if (columns.length === 0) throw new RangeError(`${label} needs at least one column`);
  const parameters =
    'parameters' in given
      ? namesOf(given.parameters, `${label} needs "parameters"`)
      : Array.from({ length: arityOf(check.callback(rows, label)) }, (_, at) => `$${at + 1}`);
  if (parameters.length > MAX_PARAMETERS) {
    throw new RangeError(`${label} can have at most ${MAX_PARAMETERS} parameters`);
  }
  const shared = parameters.find((parameter) => columns.includes(parameter));
  if (shared !== undefined) throw new TypeError(`${label} has "${shared}" as column and parameter`);
  const safeIntegers = 'safeIntegers' in given ? check.flag(given, 'safeIntegers') : undefined;
  const directOnly = check.flag(given, 'directOnly');
  return { label, rows, columns, parameters, safeIntegers, directOnly };
}

/**
 * @param {unknown} names
 * @param {string} need
 * @returns {string[]}
 */
function namesOf(names, need) {
  const copy = Array.isArray(names) ? [...names] : undefined;
  if (!copy?.every((name) => typeof name === 'string') || new Set(copy).size < copy.length) {
    throw new TypeError(`${need} to be an array of distinct strings`);
  }
  return copy;
}

/**
 * @param {Table} table
 * @param {CallStack} stack
 * @param {boolean} safeIntegers the default
 * @returns {TableDefinition}
 */
function definitionOf(table, stack, safeIntegers) {
  const quote = (/** @type {string} */ name) => `"${name.replaceAll('"', '""')}"`;
  const hidden = table.parameters.map((name) => `${quote(name)} HIDDEN`);
  const scan = (/** @type {(Value | undefined)[]} */ ...values) => {
    // The generator may change a Buffer, and the hidden column must not follow.
    const given = values.map((value) => (Buffer.isBuffer(value) ? Buffer.from(value) : value));
    const rows = table.rows.apply(undefined, values);
    return stack.guard(() => {
      const { done, value } = rows.next();
      return done ? undefined : [...given, ...valuesOf(value, table)];
    });
  };
  return {
    declaration: `CREATE TABLE x(${[...hidden, ...table.columns.map(quote)].join(', ')})`,
    parameters: table.parameters,
    safeIntegers: table.safeIntegers ?? safeIntegers,
    directOnly: table.directOnly,
    scan: stack.guard(scan),
  };
}

/**
 * @param {unknown} row
 * @param {Table} table
 * @returns {Bindable[]}
 */
function valuesOf(row, { label, columns }) {
  if (typeof row !== 'object' || row === null) {
    throw new TypeError(`${label} must yield arrays or objects`);
  }
  const isArray = Array.isArray(row);
  const fits = isArray
    ? row.length === columns.length
    : Object.keys(row).length === columns.length && columns.every((it) => Object.hasOwn(row, it));
  if (!fits) throw new TypeError(`${label} must yield exactly its columns: ${columns.join(', ')}`);
  const what = `${label} yields a value that`;
  return columns.map((name, index) => bindable(Reflect.get(row, isArray ? index : name), what));
}

module.exports = { defineTable };
