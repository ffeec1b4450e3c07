// What Ariel adds to the database's interface. index.d.ts says what each method does.
'use strict';

const { readFileSync } = require('node:fs');
const check = require('./checks.js');
const { Clock } = require('./clock.js');
const { REFUSALS } = require('./errors.js');
const { Live } = require('./live.js');
const { eventOf, firingOf } = require('./reports.js');
const { PARTS, SqliteDatabase, published } = require('./sqlite-database.js');
const { Parameters } = require('./values.js');

/** @import { Connection } from './connection.js' */
/** @import * as Public from './index.js' */
/** @import * as Native from './native.js' */

/** @param {unknown} rules */
function scriptOf(rules) {
  if (rules instanceof URL) return readFileSync(rules, 'utf8').replace(/^\uFEFF/, '');
  if (typeof rules === 'string') return rules;
  throw new TypeError('The rules must be a string of statements, or the URL of a file');
}

/**
 * Runs a call that may write.
 * @template T
 * @param {Connection} connection
 * @param {(native: Native.Connection) => T} work
 */
function write(connection, work) {
  connection.requireWritable();
  return connection.call(work);
}

/**
 * Prepares a statement that the library runs by itself, and puts its values in order.
 * @param {Connection} connection
 * @param {string} sql
 * @param {unknown[]} given
 */
function prepareWith(connection, sql, given) {
  const prepared = connection.call((native) => native.prepare(sql, {}));
  if (prepared.flaw) throw new RangeError(REFUSALS[prepared.flaw]);
  return { id: prepared.id, values: new Parameters(prepared).arrange(given) };
}

/** @param {Connection} connection */
function updateTrace({ audience: { traces }, isOpen, native }) {
  const details = [...traces].some((trace) => trace.details);
  if (isOpen) native.setTrace(traces.size > 0, details);
}

class Database extends SqliteDatabase {
  /**
   * @param {unknown} name
   * @param {unknown} body
   */
  procedure(name, body) {
    const { connection } = this[PARTS];
    const key = check.name(name, "A procedure's name");
    const procedure = check.callback(body, "A procedure's body");
    const call = connection.stack.guardProcedure(procedure);
    connection.requireIdle();
    connection.native.createProcedure(key, connection.safeIntegers, call);
    return this;
  }

  /**
   * @param {unknown} name
   * @param {unknown} [callback]
   */
  listen(name, callback) {
    const { connection } = this[PARTS];
    const hearsAll = typeof name === 'function';
    const listener = {
      name: hearsAll ? undefined : check.name(name, "The notice's name").toLowerCase(),
      hear: check.callback(hearsAll ? name : callback, 'A listener'),
    };
    connection.requireReadable();
    connection.audience.listeners.add(listener);
    connection.watcher.restart();
    return () => void connection.audience.listeners.delete(listener);
  }

  /**
   * @param {unknown} source
   * @param {...unknown} rest the parameters, the callback and the options
   */
  live(source, ...rest) {
    const { connection } = this[PARTS];
    const sql = check.string(source, 'The SQL');
    const [parameters = [], hear, options] = typeof rest[0] === 'function' ? [[], ...rest] : rest;
    const callback = hear == null ? undefined : check.callback(hear, "A live query's callback");
    const onError = check.optionalCallback(check.options(options), 'onError');
    connection.requireReadable();
    const { id, values } = prepareWith(connection, sql, [parameters]);
    return connection.call(() => {
      connection.addon.bind(id, ...values);
      return new Live(connection, id, { callback, onError });
    });
  }

  /** @param {unknown} body */
  transition(body) {
    const { connection } = this[PARTS];
    const work = check.callback(body, "A transition's body");
    write(connection, (native) => native.beginTransition());
    let result;
    try {
      result = check.synchronous(work(), "A transition's function");
      connection.requireWritable();
    } catch (error) {
      if (connection.isOpen) connection.call((native) => native.rollbackTransition());
      throw error;
    }
    connection.call((native) => native.commitTransition());
    return result;
  }

  /** @param {unknown} source */
  executeWithoutFiring(source) {
    const script = check.string(source, 'The SQL');
    write(this[PARTS].connection, (native) => native.executeWithoutFiring(script));
    return this;
  }

  /**
   * @param {unknown} source
   * @param {...unknown} given
   * @returns {Public.DryRun}
   */
  dryRun(source, ...given) {
    const { connection } = this[PARTS];
    const sql = check.string(source, 'The SQL');
    connection.requireWritable();
    const { values } = prepareWith(connection, sql, given);
    return write(connection, (native) => {
      const { text, events, firings, failure } = native.dryRun(sql, values);
      return {
        text,
        events: events.map((event) => eventOf(event, connection.safeIntegers)),
        firings: firings.map((firing) => firingOf(firing, connection.safeIntegers)),
        error: failure ? connection.errorOf(failure) : null,
      };
    });
  }

  /**
   * @param {unknown} callback
   * @param {unknown} [options]
   */
  trace(callback, options) {
    const { connection } = this[PARTS];
    const hear = check.callback(callback, 'A trace');
    const trace = { hear, details: check.flag(check.options(options), 'details') };
    connection.requireIdle();
    connection.audience.traces.add(trace);
    updateTrace(connection);
    return () => {
      connection.audience.traces.delete(trace);
      // The library's trace cannot be replaced while it may be running. It then stays, unheard.
      if (connection.stack.depth === 0) updateTrace(connection);
    };
  }

  /** @param {unknown} rules */
  loadRules(rules) {
    const script = scriptOf(rules);
    write(this[PARTS].connection, (native) => native.loadRules(script));
    return this;
  }

  /**
   * @param {unknown} rules
   * @param {unknown} [options]
   */
  syncRules(rules, options) {
    const script = scriptOf(rules);
    const dryRun = check.flag(check.options(options), 'dryRun');
    return write(this[PARTS].connection, (native) => native.syncRules(script, dryRun));
  }

  rules() {
    const { connection } = this[PARTS];
    connection.requireReadable();
    return connection.call((native) => native.rules());
  }

  /**
   * @param {unknown} threshold
   * @param {unknown} [callback]
   */
  logSlowRules(threshold, callback) {
    const { connection } = this[PARTS];
    const least = threshold === null ? null : check.milliseconds(threshold, 'The threshold');
    const log = least === null ? undefined : check.callback(callback, 'The log');
    connection.requireIdle();
    connection.audience.slowRuleLog = log;
    connection.native.logSlowRules(least);
    return this;
  }

  get clock() {
    return new Clock(published(this));
  }

  tick() {
    write(this[PARTS].connection, (native) => native.tick());
    return this;
  }

  nextDeadline() {
    const { connection } = this[PARTS];
    connection.requireReadable();
    return connection.call((native) => native.nextDeadline());
  }

  /**
   * @param {unknown} subscription
   * @param {unknown} handler
   * @param {unknown} [options]
   */
  async consume(subscription, handler, options) {
    const name = check.name(subscription, "The subscription's name");
    const callback = check.callback(handler, 'The handler');
    await this[PARTS].workers.consume(name, callback, check.options(options));
  }
}

module.exports = { Database };
