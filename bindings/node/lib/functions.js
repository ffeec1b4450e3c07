// The application's functions and aggregates.
'use strict';

const check = require('./checks.js');
const { bindable } = require('./values.js');

/** @import { CallStack } from './call-stack.js' */
/** @import { Callback, Options } from './checks.js' */
/** @import { Connection } from './connection.js' */
/** @import { Aggregate, Signature, Value } from './native.js' */

/**
 * One group's state.
 * @typedef {object} Group
 * @property {unknown} total
 * @property {boolean} isOver whether it needs no last result: it has failed, or is a window's
 */

const MAX_ARITY = 100;

/** @param {Callback} callback */
function arityOf({ length }) {
  if (!Number.isInteger(length) || length < 0) {
    throw new TypeError("A function's length must be a whole number");
  }
  return length;
}

/**
 * @param {Connection} connection
 * @param {unknown} name
 * @param {Options} options
 * @param {() => number} countArguments
 * @returns {Signature}
 */
function signatureOf(connection, name, options, countArguments) {
  const signature = {
    name: check.name(name, "A function's name"),
    safeIntegers: check.flag(options, 'safeIntegers', connection.safeIntegers),
    deterministic: check.flag(options, 'deterministic'),
    directOnly: check.flag(options, 'directOnly'),
    arity: check.flag(options, 'varargs') ? -1 : countArguments(),
  };
  if (signature.arity > MAX_ARITY) {
    throw new RangeError(`A function takes at most ${MAX_ARITY} arguments, unless it is "varargs"`);
  }
  return signature;
}

/**
 * @param {Connection} connection
 * @param {unknown} name
 * @param {Options} options
 * @param {Callback} body
 */
function defineFunction(connection, name, options, body) {
  const signature = signatureOf(connection, name, options, () => arityOf(body));
  const what = `The result of ${signature.name}()`;
  const call = connection.stack.guard((/** @type {Value[]} */ ...values) =>
    bindable(body(...values), what),
  );
  connection.requireIdle();
  connection.call((native) => native.createFunction(signature, call));
}

/**
 * @param {Connection} connection
 * @param {unknown} name
 * @param {Options} options
 */
function defineAggregate(connection, name, options) {
  const step = check.callback(options.step, 'The option "step"');
  const inverse = check.optionalCallback(options, 'inverse');
  const result = check.optionalCallback(options, 'result');
  const start = 'start' in options ? options.start : null;
  // Their first parameter is the total.
  const count = () => Math.max(1, arityOf(step), inverse ? arityOf(inverse) : 0) - 1;
  const signature = signatureOf(connection, name, options, count);
  const body = aggregateOf(connection.stack, signature.name, { start, step, inverse, result });
  connection.requireIdle();
  connection.call((native) => native.createAggregate(signature, body));
}

/**
 * @param {CallStack} stack
 * @param {string} name
 * @param {{ start: unknown, step: Callback, inverse?: Callback, result?: Callback }} parts
 * @returns {Aggregate<Group>}
 */
function aggregateOf(stack, name, { start, step, inverse, result }) {
  const what = `The result of ${name}()`;
  const resultOf = (/** @type {Group} */ { total }) =>
    bindable(result ? result(total) : total, what);
  const folding = (/** @type {Callback} */ fold) =>
    stack.guard(
      /** @type {Aggregate<Group>['step']} */
      function (...values) {
        const wasOver = this.isOver;
        this.isOver = true;
        const total = fold(this.total, ...values);
        this.isOver = wasOver;
        if (total !== undefined) this.total = total;
      },
    );
  return {
    start: stack.guard(() => ({
      total: typeof start === 'function' ? start() : start,
      isOver: false,
    })),
    step: folding(step),
    inverse: inverse && folding(inverse),
    value: stack.guard(
      /** @this {Group} */
      function () {
        return resultOf(Object.assign(this, { isOver: true }));
      },
    ),
    finish: stack.guard(
      /** @this {Group} */
      function () {
        return this.isOver ? null : resultOf(this);
      },
    ),
  };
}

module.exports = { arityOf, defineAggregate, defineFunction };
