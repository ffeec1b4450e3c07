// Live queries. index.d.ts says what each method does.
'use strict';

const { describe, tell, warn } = require('./errors.js');
const { differenceOf, edited, rowsOf } = require('./live-rows.js');

/** @import { Connection } from './connection.js' */
/** @import { Difference } from './live-rows.js' */
/** @import * as Native from './native.js' */
/** @import * as Public from './index.js' */

/**
 * @typedef {object} Owner
 * @property {((change: Public.LiveChange) => unknown) | undefined} callback
 * @property {((error: unknown) => unknown) | undefined} onError
 */

/**
 * The changes that a `for await` has yet to take, and the result that the first applies to.
 * @typedef {{ rows: readonly Public.Row[], differences: Difference[], wake?: () => void }} Backlog
 */

/** A query with no callback keeps so many changes for a `for await` that has yet to start. */
const MOST_UNHEARD = 1000;

let lastNumber = 0;

/** @implements {Public.Live} */
class Live {
  #connection;
  #number = ++lastNumber;
  #native;
  #owner;
  #safeIntegers;
  /**
   * Never handed out, so that the application may sort or change what it is given.
   * @type {readonly Public.Row[]}
   */
  #rows;
  /** @type {Public.Row[] | undefined} */
  #shown;
  /** @type {{ error: unknown } | undefined} */
  #failure;
  #isWanted = true;
  /** @type {Set<Backlog>} */
  #loops = new Set();
  /** @type {Backlog | undefined} */
  #unheard;

  /**
   * Must be made within a call of the connection's, so that no report comes before it is known.
   * @param {Connection} connection
   * @param {number} statement one with its values bound
   * @param {Owner} owner
   */
  constructor(connection, statement, owner) {
    this.#connection = connection;
    this.#owner = owner;
    this.#safeIntegers = connection.safeIntegers;
    this.#native = connection.native.live(statement, this.#number);
    this.#rows = rowsOf(this.#native.rows(), this.#safeIntegers);
    if (!owner.callback) this.#unheard = { rows: this.#rows, differences: [] };
    connection.liveQueries.set(this.#number, (report) => this.#takeIn(report));
    connection.dependents.add(this);
    connection.watcher.hold();
  }

  get rows() {
    if (this.#failure) throw this.#failure.error;
    return (this.#shown ??= this.#rows.slice());
  }

  get open() {
    return this.#connection.liveQueries.has(this.#number);
  }

  explain() {
    return this.#native.explain();
  }

  close() {
    this.#isWanted = false;
    this.#end();
  }

  [Symbol.dispose]() {
    this.close();
  }

  [Symbol.asyncIterator]() {
    const backlog = this.#unheard ?? { rows: this.#rows, differences: [] };
    this.#unheard = undefined;
    this.#loops.add(backlog);
    const changes = this.#changes(backlog);
    // A generator's own `return` would wait for the change that `next` is waiting for.
    const finish = changes.return.bind(changes);
    changes.return = (value) => {
      this.close();
      return finish(value);
    };
    return changes;
  }

  /**
   * @param {Backlog} backlog
   * @returns {AsyncGenerator<Public.LiveChange, void, undefined>}
   */
  async *#changes(backlog) {
    while (this.#isWanted) {
      const difference = backlog.differences.shift();
      if (difference) {
        backlog.rows = edited(backlog.rows, difference.edits);
        yield { ...difference, rows: backlog.rows.slice() };
      } else if (this.#failure) {
        throw this.#failure.error;
      } else {
        await new Promise((resolve) => (backlog.wake = () => resolve(undefined)));
      }
    }
  }

  #end() {
    if (!this.#connection.liveQueries.delete(this.#number)) return;
    this.#connection.dependents.delete(this);
    this.#connection.watcher.release();
    this.#native.close();
    for (const loop of this.#loops) loop.wake?.();
  }

  /**
   * Shows a change, and gives what tells the owner of it.
   * @param {Native.LiveReport} report
   * @returns {() => void}
   */
  #takeIn(report) {
    if (report.type === 'LiveEnd') return this.#fail(this.#connection.errorOf(report.failure));
    const difference = differenceOf(report.difference, this.#rows, this.#safeIntegers);
    this.#rows = edited(this.#rows, difference.edits);
    this.#shown = undefined;
    for (const loop of this.#loops) {
      loop.differences.push(difference);
      loop.wake?.();
    }
    if (this.#unheard && this.#unheard.differences.push(difference) > MOST_UNHEARD) {
      this.#unheard = undefined;
    }
    const { callback } = this.#owner;
    if (!callback) return () => {};
    const change = { ...difference, rows: this.rows };
    return () => {
      if (this.#isWanted) tell("a live query's callback", callback, change);
    };
  }

  /** @param {unknown} error */
  #fail(error) {
    this.#failure = { error };
    this.#end();
    const { callback, onError } = this.#owner;
    return () => {
      if (!this.#isWanted) return;
      if (onError) tell("a live query's onError", onError, error);
      else if (callback) warn(`a live query has ended: ${describe(error)}`, { cause: error });
    };
  }
}

module.exports = { Live };
