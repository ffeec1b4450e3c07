// Carries the application's exceptions across SQLite, which knows only their text.
'use strict';

const { synchronous } = require('./checks.js');
const { describe } = require('./errors.js');

/**
 * The state of the calls under way on a connection. It does not refer to the connection, which its
 * callbacks would then keep from being collected.
 */
class CallStack {
  /** The calls into the compiled part that have yet to return. */
  depth = 0;
  /** The depth at which the application may read: 0, or that of a running procedure. */
  readableDepth = 0;
  /** @type {{ text: string, exception: unknown }[]} */
  thrown = [];

  /**
   * Wraps a callback so that it throws only text, and its exception is kept for `exceptionIn`.
   * @template This
   * @template {unknown[]} Parameters
   * @template Result
   * @param {(this: This, ...parameters: Parameters) => Result} callback
   * @returns {(this: This, ...parameters: Parameters) => Result}
   */
  guard(callback) {
    const { thrown } = this;
    return function (...parameters) {
      try {
        return callback.apply(this, parameters);
      } catch (exception) {
        // The text must pass through C unchanged, as the exception is then known by it.
        const text = describe(exception).toWellFormed().replaceAll('\0', '\\0');
        thrown.push({ text, exception });
        throw text;
      }
    };
  }

  /**
   * Wraps a procedure, which may read the database.
   * @template {unknown[]} Parameters
   * @param {(...parameters: Parameters) => unknown} procedure
   * @returns {(...parameters: Parameters) => void}
   */
  guardProcedure(procedure) {
    return this.guard((...parameters) => {
      const outer = this.readableDepth;
      this.readableDepth = this.depth;
      try {
        synchronous(procedure(...parameters), 'A procedure');
      } finally {
        this.readableDepth = outer;
      }
    });
  }

  /**
   * The exception that a failure's message tells of. Not every one fails the call: a deadline's is
   * reported and passed over.
   * @param {string} message
   */
  exceptionIn(message) {
    return this.thrown.findLast(({ text }) => message.includes(text));
  }
}

module.exports = { CallStack };
