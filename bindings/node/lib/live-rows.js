// The rows of a live query, and the step from one result to the next.
'use strict';

const { valueOf } = require('./reports.js');

/** @import * as Native from './native.js' */
/** @import * as Public from './index.js' */
/** @typedef {Omit<Public.LiveChange, 'rows'>} Difference */

/**
 * @param {string[]} names
 * @param {Native.Value[]} values
 * @param {boolean} safeIntegers
 * @returns {Public.Row}
 */
function rowOf(names, values, safeIntegers) {
  return Object.fromEntries(values.map((value, at) => [names[at], valueOf(value, safeIntegers)]));
}

/**
 * @param {Native.Rows} rows
 * @param {boolean} safeIntegers
 */
function rowsOf({ names, values }, safeIntegers) {
  return values.map((row) => rowOf(names, row, safeIntegers));
}

/**
 * @param {Native.Difference} difference
 * @param {readonly Public.Row[]} before the result that it applies to
 * @param {boolean} safeIntegers
 * @returns {Difference}
 */
function differenceOf({ added, removed, edits }, before, safeIntegers) {
  return {
    added: rowsOf(added, safeIntegers),
    removed: rowsOf(removed, safeIntegers),
    edits: edits.map(({ index, values }) =>
      values
        ? { type: 'insert', index, row: rowOf(added.names, values, safeIntegers) }
        : { type: 'remove', index, row: /** @type {Public.Row} */ (before[index]) },
    ),
  };
}

/**
 * The next result, as a new array in which a row that has not changed is the same object. Removals
 * come first, from the last row, and then insertions from the first, so one pass is enough.
 * @param {readonly Public.Row[]} before
 * @param {Public.LiveEdit[]} edits
 */
function edited(before, edits) {
  const removed = new Set(edits.filter(({ type }) => type === 'remove').map(({ index }) => index));
  const kept = before.filter((_, index) => !removed.has(index)).values();
  /** @type {Public.Row[]} */
  const rows = [];
  for (const { index, row } of edits.slice(removed.size)) {
    while (rows.length < index) rows.push(/** @type {Public.Row} */ (kept.next().value));
    rows.push(row);
  }
  for (const row of kept) rows.push(row);
  return rows;
}

module.exports = { differenceOf, edited, rowsOf };
