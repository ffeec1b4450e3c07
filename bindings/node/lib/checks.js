// Checks of the application's arguments. Each throws a TypeError that names the argument.
'use strict';

/** @typedef {Record<string, unknown>} Options */
/** @typedef {(...parameters: unknown[]) => unknown} Callback */

/**
 * @param {unknown} value
 * @param {string} what
 * @returns {string}
 */
function string(value, what) {
  if (typeof value !== 'string') throw new TypeError(`${what} must be a string`);
  return value;
}

/**
 * @param {unknown} value
 * @param {string} what
 */
function name(value, what) {
  const text = string(value, what);
  if (!text) throw new TypeError(`${what} cannot be empty`);
  return text;
}

/**
 * @param {unknown} value
 * @param {string} what
 * @returns {Callback}
 */
function callback(value, what) {
  if (typeof value !== 'function') throw new TypeError(`${what} must be a function`);
  return /** @type {Callback} */ (value);
}

/**
 * @param {unknown} value
 * @param {string} what
 * @returns {number}
 */
function milliseconds(value, what) {
  if (typeof value !== 'number') throw new TypeError(`${what} must be a number of milliseconds`);
  if (!(value >= 0)) throw new RangeError(`${what} must be 0 or more, not ${value}`);
  return value;
}

/**
 * @param {unknown} value
 * @returns {Options}
 */
function options(value) {
  if (value == null) return {};
  if (typeof value !== 'object') throw new TypeError('The options must be an object');
  return /** @type {Options} */ (value);
}

/**
 * @param {Options} given
 * @param {string} key
 * @param {boolean} [otherwise]
 */
function flag(given, key, otherwise = false) {
  const value = key in given ? given[key] : otherwise;
  if (typeof value !== 'boolean') throw new TypeError(`The option "${key}" must be a boolean`);
  return value;
}

/**
 * @param {Options} given
 * @param {string} key
 */
function optionalCallback(given, key) {
  return given[key] == null ? undefined : callback(given[key], `The option "${key}"`);
}

/**
 * The state that a call such as `pluck()` or `pluck(false)` asks for.
 * @param {unknown[]} parameters
 */
function toggle(parameters) {
  const state = parameters.length === 0 ? true : parameters[0];
  if (typeof state !== 'boolean') throw new TypeError('The state must be a boolean, or left out');
  return state;
}

/**
 * Refuses the result of a function that SQLite cannot wait for.
 * @template T
 * @param {T} result
 * @param {string} what
 */
function synchronous(result, what) {
  if (typeof (/** @type {{ then?: unknown } | undefined} */ (result)?.then) === 'function') {
    throw new TypeError(`${what} cannot be asynchronous, and has returned a promise`);
  }
  return result;
}

module.exports = {
  callback,
  flag,
  milliseconds,
  name,
  optionalCallback,
  options,
  string,
  synchronous,
  toggle,
};
