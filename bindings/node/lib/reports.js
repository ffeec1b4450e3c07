// What Ariel tells of rows and firings, in the shapes that the application sees.
'use strict';

/** @import * as Native from './native.js' */
/** @import * as Public from './index.js' */

/**
 * @param {Native.Value} value
 * @param {boolean} safeIntegers
 */
function valueOf(value, safeIntegers) {
  return typeof value === 'bigint' && !safeIntegers ? Number(value) : value;
}

/**
 * @param {Native.Record} record
 * @param {boolean} safeIntegers
 * @returns {Public.Row}
 */
function rowOf({ fields }, safeIntegers) {
  return Object.fromEntries(fields.map(({ name, value }) => [name, valueOf(value, safeIntegers)]));
}

/**
 * @param {Native.Match[]} matches
 * @param {boolean} safeIntegers
 * @returns {Public.Match[]}
 */
function matchesOf(matches, safeIntegers) {
  const byName = (/** @type {Native.Record[]} */ records) =>
    Object.fromEntries(records.map((record) => [record.name, rowOf(record, safeIntegers)]));
  return matches.map(({ rows, previous }) => ({ rows: byName(rows), previous: byName(previous) }));
}

/**
 * @param {Native.RowEvent} event
 * @param {boolean} safeIntegers
 * @returns {Public.RowEvent}
 */
function eventOf(event, safeIntegers) {
  const row = (/** @type {Native.Record | null} */ record) => record && rowOf(record, safeIntegers);
  return { type: 'event', ...event, old: row(event.old), new: row(event.new) };
}

/**
 * @param {Native.Firing} firing
 * @param {boolean} safeIntegers
 * @returns {Public.Firing}
 */
function firingOf(firing, safeIntegers) {
  return { type: 'firing', ...firing, matches: matchesOf(firing.matches, safeIntegers) };
}

module.exports = { eventOf, firingOf, matchesOf, rowOf, valueOf };
