// What a database and its statements share: who may call, and what happens when a call is over.
'use strict';

const { constants } = require('node:buffer');
const { Audience } = require('./audience.js');
const { CallStack } = require('./call-stack.js');
const { nameOfCode } = require('./codes.js');
const { REFUSALS, SqliteError } = require('./errors.js');
const { matchesOf } = require('./reports.js');
const { Watcher } = require('./watcher.js');

/** @import * as Native from './native.js' */

/**
 * @typedef {object} Settings
 * @property {Native.Addon} addon
 * @property {boolean} readonly
 * @property {boolean} fileMustExist
 * @property {number} timeout
 * @property {((sql: string) => unknown) | undefined} verbose
 */

const MAX_LENGTH = Math.min(constants.MAX_STRING_LENGTH, constants.MAX_LENGTH, 2 ** 31 - 1);

/**
 * @param {unknown} thrown
 * @returns {thrown is Native.Failure}
 */
function isFailure(thrown) {
  return typeof thrown === 'object' && thrown !== null && Object.hasOwn(thrown, 'resultCode');
}

class Connection {
  isOpen = true;
  isUnsafe = false;
  /** The default of new statements and functions, and of reports. */
  safeIntegers = false;
  /** Those that are open. */
  iterators = 0;
  stack = new CallStack();
  audience = new Audience();
  /**
   * What must end when the connection closes.
   * @type {Set<{ close(): void }>}
   */
  dependents = new Set();
  /**
   * Hears when each outermost call is over.
   * @type {(() => void) | undefined}
   */
  observer;
  /**
   * What takes in the reports of each open live query, by its number.
   * @type {Map<number, (report: Native.LiveReport) => () => void>}
   */
  liveQueries = new Map();
  /** @type {(Native.Report | Native.LiveReport)[]} */
  #reports = [];
  /**
   * The calls of the application that reports have made due.
   * @type {(() => void)[]}
   */
  #calls = [];
  #isDelivering = false;

  /**
   * @param {string} path
   * @param {Settings} settings
   */
  constructor(path, { addon, readonly, fileMustExist, timeout, verbose }) {
    this.addon = addon;
    this.readonly = readonly;
    this.verbose = verbose;
    const options = { readonly, fileMustExist, timeout, maxLength: MAX_LENGTH };
    try {
      this.native = new addon.Connection(path, options, Array.prototype.push.bind(this.#reports));
    } catch (thrown) {
      throw this.explain(thrown);
    }
    this.watcher = new Watcher(this);
  }

  get inTransaction() {
    return this.isOpen && this.native.inTransaction();
  }

  /** Whether nothing is under way that work in the background could disturb. */
  get isAtRest() {
    return this.isOpen && this.stack.depth === 0 && this.iterators === 0 && !this.inTransaction;
  }

  /** Refuses a call from a callback, unless that is a procedure. */
  requireNotBusy() {
    if (this.stack.depth !== this.stack.readableDepth) throw new TypeError(REFUSALS.busy);
  }

  requireReadable() {
    if (!this.isOpen) throw new TypeError(REFUSALS.closed);
    this.requireNotBusy();
  }

  requireWritable() {
    this.requireReadable();
    if (this.iterators > 0 && !this.isUnsafe) throw new TypeError(REFUSALS.busy);
  }

  /** For a change to the connection itself, which no statement may be running for. */
  requireIdle() {
    this.requireReadable();
    if (this.iterators > 0 || this.stack.depth > 0) throw new TypeError(REFUSALS.busy);
  }

  /**
   * Calls the compiled part. The caller has checked that it may.
   * @template T
   * @param {(native: Native.Connection) => T} work
   */
  call(work) {
    this.watcher.nudge();
    return this.callInBackground(work);
  }

  /**
   * As `call`, for the watcher's own calls.
   * @template T
   * @param {(native: Native.Connection) => T} work
   */
  callInBackground(work) {
    this.stack.depth++;
    try {
      return work(this.native);
    } catch (thrown) {
      throw this.explain(thrown);
    } finally {
      this.stack.depth--;
      this.afterCall();
    }
  }

  /** Delivers what rules have reported, once the application is free to use the connection. */
  afterCall() {
    if (this.stack.depth > 0) return;
    this.observer?.();
    if (this.#reports.length > 0) this.#takeInReports();
    if (this.#calls.length > 0) this.#deliver();
    else if (this.stack.thrown.length > 0 && !this.#isDelivering) this.stack.thrown.length = 0;
  }

  /** Every live query shows a commit before any callback runs. */
  #takeInReports() {
    for (const report of this.#reports.splice(0)) {
      const call =
        'number' in report
          ? this.liveQueries.get(report.number)?.(report)
          : () => this.audience.deliver(report, this);
      if (call) this.#calls.push(call);
    }
  }

  #deliver() {
    // What a listener's own write reports waits its turn.
    if (this.#isDelivering || (this.iterators > 0 && !this.isUnsafe)) return;
    this.#isDelivering = true;
    try {
      while (this.#calls.length > 0) for (const call of this.#calls.splice(0)) call();
    } finally {
      this.#isDelivering = false;
      this.stack.thrown.length = 0;
    }
  }

  /**
   * What the application should catch for something that the compiled part threw.
   * @param {unknown} thrown
   */
  explain(thrown) {
    return isFailure(thrown) ? this.errorOf(thrown) : thrown;
  }

  /**
   * @param {Native.Failure} failure
   * @returns {unknown} a callback's exception, or an `SqliteError`
   */
  errorOf({ resultCode, message, rule, abort }) {
    const kept = abort ? undefined : this.stack.exceptionIn(message);
    if (kept) return kept.exception;
    const error = new SqliteError(message, nameOfCode(resultCode));
    const details = abort && { ...abort, matches: matchesOf(abort.matches, this.safeIntegers) };
    return Object.assign(error, rule === undefined ? {} : { rule }, details);
  }

  close() {
    if (!this.isOpen) return;
    this.requireIdle();
    this.isOpen = false;
    for (const dependent of [...this.dependents]) dependent.close();
    this.watcher.stop();
    this.native.close();
  }
}

module.exports = { Connection };
