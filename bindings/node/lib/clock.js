// The clock that rules read. It is stored in the file.
'use strict';

const { isDate } = require('node:util').types;
const check = require('./checks.js');

/** @import * as Public from './index.js' */

/** @implements {Public.Clock} */
class Clock {
  #database;

  /** @param {Public.Database} database */
  constructor(database) {
    this.#database = database;
  }

  now() {
    const seconds = this.#database.prepare('select clock()').pluck().get();
    return new Date(Math.round(Number(seconds) * 1000));
  }

  /** @param {Date | number} [moment] */
  set(moment) {
    const time = isDate(moment) ? moment.getTime() : moment;
    if (time !== undefined && !Number.isFinite(time)) {
      throw new TypeError('The moment must be a valid Date, or milliseconds since 1970');
    }
    this.#database.exec(`set clock manual${time === undefined ? '' : ` at ${secondsOf(time)}`}`);
  }

  /** @param {number} milliseconds */
  advance(milliseconds) {
    const duration = check.milliseconds(milliseconds, 'The duration');
    if (duration === Infinity) throw new RangeError('The duration must be finite');
    this.#database.exec(`advance clock ${secondsOf(duration)}`);
  }

  useSystem() {
    this.#database.exec('set clock system');
  }
}

/**
 * As a literal, since the clock's statements take no parameters.
 * @param {number} milliseconds
 */
function secondsOf(milliseconds) {
  return (milliseconds / 1000).toFixed(6);
}

module.exports = { Clock };
