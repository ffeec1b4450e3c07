// The errors and warnings that the package makes.
'use strict';

const { inspect, types } = require('node:util');

/** The messages of the refusals that several modules make. */
const REFUSALS = Object.freeze({
  closed: 'This database connection is not open any more',
  busy: 'The connection is busy with a query: it has an open iterator, or is running a callback',
  statementBusy: 'The statement is busy with a query: it has an open iterator, or is running',
  noData: 'The statement does not return data, so call its run()',
  empty: 'The SQL has no statements in it',
  several: 'The SQL has more than one statement: prepare each, or give them to exec()',
});

/**
 * A class that may also be called without `new`.
 * @template {new (...parameters: never[]) => object} Class
 * @param {Class} target
 * @returns {Class}
 */
function callable(target) {
  const proxy = new Proxy(target, {
    apply: (_, __, parameters) => Reflect.construct(target, parameters),
  });
  target.prototype.constructor = proxy;
  return proxy;
}

const SqliteError = callable(
  class SqliteError extends Error {
    /**
     * @param {string} message
     * @param {string} code such as `SQLITE_BUSY`
     */
    constructor(message, code) {
      if (typeof code !== 'string') throw new TypeError("An SqliteError's code must be a string");
      super(message);
      this.code = code;
    }

    static {
      const name = { value: 'SqliteError', writable: true, configurable: true };
      Object.defineProperty(this.prototype, 'name', name);
    }
  },
);

/**
 * Whether another try may get the lock.
 * @param {unknown} error
 */
function isBusy(error) {
  return error instanceof SqliteError && /^SQLITE_(BUSY|LOCKED)/.test(error.code);
}

/**
 * Anything that was thrown, in words.
 * @param {unknown} thrown
 */
function describe(thrown) {
  try {
    return types.isNativeError(thrown) ? `${thrown.name}: ${thrown.message}` : inspect(thrown);
  } catch {
    return 'an exception';
  }
}

/**
 * Tells of a failure that has no caller to be thrown to.
 * @param {string} message
 * @param {{ rule?: string, cause?: unknown }} [details]
 */
function warn(message, details) {
  process.emitWarning(Object.assign(new Error(message), { name: 'ArielWarning' }, details));
}

/**
 * Calls the application after a commit, which must not seem to fail if the application does.
 * @template T
 * @param {string} role such as `a listener`
 * @param {(value: T) => unknown} callback
 * @param {T} value
 */
function tell(role, callback, value) {
  const fail = (/** @type {unknown} */ cause) => {
    warn(`${role} failed: ${describe(cause)}`, { cause });
  };
  try {
    const result = callback(value);
    if (types.isPromise(result)) result.catch(fail);
  } catch (cause) {
    fail(cause);
  }
}

module.exports = { REFUSALS, SqliteError, callable, describe, isBusy, tell, warn };
