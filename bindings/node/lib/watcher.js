// Meets deadlines and follows other connections, on a timer. SQLite cannot wake a process.
'use strict';

// Not the globals, which a test framework may have replaced.
const { clearTimeout, setTimeout } = require('node:timers');
const { SqliteError, describe, isBusy, warn } = require('./errors.js');

/** @import { Connection } from './connection.js' */

/** The milliseconds between two looks at the file. */
const PERIOD = Object.freeze({
  /** With a live query or a worker, and once after each call. */
  eager: 10,
  listening: 100,
  /** Only another connection can have made a deadline, and it will meet that itself if it is open. */
  idle: 1000,
});

class Watcher {
  /** A connection that nobody hears and nobody holds can be collected. */
  #connection;
  /** @type {NodeJS.Timeout | undefined} */
  #timer;
  #isSoon = false;
  /** The open live queries and workers, which keep the process alive. */
  #holds = 0;
  /** So that a failure that lasts is told once. */
  #lastFailure = '';

  /** @param {Connection} connection */
  constructor(connection) {
    this.#connection = new WeakRef(connection);
  }

  /** Has it look soon, as a call may make a deadline. */
  nudge() {
    if (!this.#isSoon) this.#schedule(PERIOD.eager);
  }

  /** Looks now, if the connection is at rest. */
  catchUp() {
    const connection = this.#connection.deref();
    if (connection?.isAtRest) this.#poll(connection);
  }

  /** After a change of who hears the connection. */
  restart() {
    this.#schedule(PERIOD.eager);
  }

  hold() {
    this.#holds++;
    this.restart();
  }

  release() {
    if (--this.#holds === 0) this.#timer?.unref();
  }

  stop() {
    clearTimeout(this.#timer);
    this.#isSoon = false;
  }

  /** @param {number} delay */
  #schedule(delay) {
    clearTimeout(this.#timer);
    const connection = this.#connection.deref();
    if (!connection?.isOpen) return;
    const isHeard = this.#holds > 0 || connection.audience.listeners.size > 0;
    this.#isSoon = delay <= PERIOD.eager;
    this.#timer = setTimeout(Watcher.#look, delay, this, isHeard ? connection : undefined);
    if (this.#holds === 0) this.#timer.unref();
  }

  /**
   * @param {Watcher} watcher
   * @param {Connection | undefined} kept the connection, if the timer keeps it from being collected
   */
  static #look(watcher, kept) {
    watcher.#isSoon = false;
    const connection = kept ?? watcher.#connection.deref();
    const period = connection?.isOpen ? watcher.#periodFor(connection) : undefined;
    if (!connection || period === undefined) return;
    const deadline = connection.isAtRest ? watcher.#poll(connection) : 0;
    // A deadline that is due even now is waiting for a lock.
    const delay = deadline === 0 ? PERIOD.eager : Math.min(period, Math.ceil(deadline));
    if (!watcher.#isSoon) watcher.#schedule(delay);
  }

  /**
   * @param {Connection} connection
   * @returns {number | undefined} nothing if there is no reason to read the file
   */
  #periodFor(connection) {
    if (this.#holds > 0) return PERIOD.eager;
    if (connection.readonly) return undefined;
    if (connection.audience.listeners.size > 0) return PERIOD.listening;
    return connection.native.seemsPlain() ? undefined : PERIOD.idle;
  }

  /**
   * @param {Connection} connection
   * @returns {number} the milliseconds to the next deadline
   */
  #poll(connection) {
    try {
      const deadline = connection.callInBackground((native) => native.poll());
      this.#lastFailure = '';
      return deadline ?? Infinity;
    } catch (cause) {
      if (isBusy(cause)) return 0;
      // The application's own first statement tells it of a file that is no database.
      const isNews = !(cause instanceof SqliteError && cause.code === 'SQLITE_NOTADB');
      const message = `meeting deadlines and following others failed: ${describe(cause)}`;
      if (isNews && message !== this.#lastFailure) warn(message, { cause });
      this.#lastFailure = message;
      return Infinity;
    }
  }
}

module.exports = { PERIOD, Watcher };
