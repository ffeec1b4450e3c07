// A subscription's loop, which waits on timers and never for a lock.
'use strict';

const { AsyncLocalStorage } = require('node:async_hooks');
const { setImmediate, setTimeout } = require('node:timers/promises');
const check = require('./checks.js');
const { describe, isBusy, warn } = require('./errors.js');
const { valuesOf } = require('./payload.js');
const { PERIOD } = require('./watcher.js');

/** @import { Connection } from './connection.js' */
/** @import { Delivery } from './native.js' */

/**
 * The delivery whose handler is running.
 * @type {AsyncLocalStorage<Delivery>}
 */
const handling = new AsyncLocalStorage();

/** After so many milliseconds, a transaction that holds a notice up is warned of. */
const PATIENCE = 1000;

/** A connection's workers. */
class Workers {
  #connection;
  #count = 0;
  /**
   * Who began the open transaction. While a handler awaits, other code may begin one, which the
   * worker must neither commit nor roll back.
   * @type {{ delivery: Delivery | undefined } | undefined}
   */
  #owner;

  /** @param {Connection} connection */
  constructor(connection) {
    this.#connection = connection;
  }

  /**
   * @param {string} subscription
   * @param {check.Callback} handler
   * @param {check.Options} options
   */
  async consume(subscription, handler, options) {
    const idle = check.milliseconds(options.idle ?? Infinity, 'The option "idle"');
    const { signal } = options;
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw new TypeError('The option "signal" must be an AbortSignal');
    }
    const connection = this.#connection;
    connection.requireReadable();
    connection.watcher.hold();
    if (this.#count++ === 0) connection.observer = () => this.#noteOwner();
    try {
      for (let delivery; (delivery = await this.#receive(subscription, idle, signal));) {
        const isDone = await handle(delivery, handler, connection.safeIntegers);
        await this.#settle(delivery, isDone, signal);
      }
    } finally {
      if (--this.#count === 0) connection.observer = this.#owner = undefined;
      connection.watcher.release();
    }
  }

  #noteOwner() {
    if (!this.#connection.inTransaction) this.#owner = undefined;
    else this.#owner ??= { delivery: handling.getStore() };
  }

  /**
   * @param {string} subscription
   * @param {number} idle
   * @param {AbortSignal | undefined} signal
   * @returns {Promise<Delivery | null>} nothing if the loop is to end
   */
  async #receive(subscription, idle, signal) {
    const connection = this.#connection;
    const end = performance.now() + idle;
    // A backlog must leave the event loop its turns.
    await setImmediate();
    while (connection.isOpen && !signal?.aborted) {
      // So that an idle time of 0 gets the notices of deadlines that have passed.
      connection.watcher.catchUp();
      if (connection.isAtRest) {
        const delivery = connection.call((native) => native.nextDelivery(subscription));
        if (delivery) return delivery;
        if (performance.now() >= end) break;
      }
      await setTimeout(PERIOD.eager);
    }
    return null;
  }

  /**
   * If it has to give up, the notice comes again when its lease ends.
   * @param {Delivery} delivery
   * @param {boolean} isDone
   * @param {AbortSignal | undefined} signal
   */
  async #settle(delivery, isDone, signal) {
    const connection = this.#connection;
    const late = performance.now() + PATIENCE;
    /** @param {string} news */
    const report = (news) => warn(`notice ${delivery.notice().id} ${news}`);
    for (let hasWarned = false; connection.isOpen; await setTimeout(PERIOD.eager)) {
      const isOwn = connection.iterators === 0 && this.#owner?.delivery === delivery;
      if (isOwn || (connection.isAtRest && this.#lock())) {
        const refusal = connection.call((native) => native.settle(delivery, isDone));
        if (refusal) report(`could not be acknowledged: ${refusal}`);
        return;
      }
      if (performance.now() < late) continue;
      if (!hasWarned && connection.inTransaction) {
        hasWarned = true;
        report("waits for a transaction to end that was begun outside its handler's async context");
      }
      if (signal?.aborted) return;
    }
  }

  /** Begins a transaction, unless another connection is in the way. */
  #lock() {
    try {
      this.#connection.call((native) => native.beginAtOnce());
      return this.#connection.isOpen;
    } catch (error) {
      if (isBusy(error)) return false;
      throw error;
    }
  }
}

/**
 * @param {Delivery} delivery
 * @param {check.Callback} handler
 * @param {boolean} safeIntegers
 * @returns {Promise<boolean>} whether the handler has succeeded
 */
async function handle(delivery, handler, safeIntegers) {
  const notice = delivery.notice();
  try {
    const values = valuesOf(notice.payload, safeIntegers);
    await handling.run(delivery, handler, { ...notice, values });
    return true;
  } catch (cause) {
    warn(`the handler of notice ${notice.id} failed: ${describe(cause)}`, { cause });
    return false;
  }
}

module.exports = { Workers };
