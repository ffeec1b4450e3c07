// Which of JavaScript's values SQLite can hold, and which parameter each is for.
'use strict';

/** @import { Bindable, Prepared } from './native.js' */

/**
 * @param {unknown} value
 * @returns {value is Bindable}
 */
function isBindable(value) {
  return (
    typeof value === 'number' ||
    typeof value === 'string' ||
    value == null ||
    (typeof value === 'bigint' ? BigInt.asIntN(64, value) === value : ArrayBuffer.isView(value))
  );
}

/**
 * @param {unknown} value
 * @param {string} what
 * @returns {Bindable}
 */
function bindable(value, what) {
  if (isBindable(value)) return value;
  if (typeof value === 'bigint') throw new RangeError(`${what} is a bigint of more than 64 bits`);
  const type = typeof value === 'object' ? (value?.constructor?.name ?? 'object') : typeof value;
  throw new TypeError(
    `${what} must be a number, a bigint, a string, a Buffer or null: got ${type}`,
  );
}

/**
 * Whether it is an object literal, perhaps of another realm.
 * @param {object} value
 */
function isPlain(value) {
  const prototype = Object.getPrototypeOf(value);
  return (
    prototype === Object.prototype ||
    prototype === null ||
    Object.getPrototypeOf(prototype) === null
  );
}

/** A statement's parameters. */
class Parameters {
  #count;
  /** @type {{ index: number, key: string }[]} */
  #named = [];
  /**
   * The indexes of those with no name, if some have one.
   * @type {number[] | undefined}
   */
  #anonymous;

  /** @param {Prepared} prepared */
  constructor({ parameterCount, parameterNames }) {
    this.#count = parameterCount;
    if (!parameterNames) return;
    this.#anonymous = [];
    for (const [index, name] of parameterNames.entries()) {
      if (name === null) this.#anonymous.push(index);
      else this.#named.push({ index, key: name.slice(1) });
    }
  }

  /**
   * The values in the statement's order, from any mix of values, arrays and one object of names.
   * @param {unknown[]} given
   * @returns {Bindable[]}
   */
  arrange(given) {
    if (given.length === this.#count && !this.#anonymous && given.every(isBindable)) return given;
    /** @type {Bindable[]} */
    const values = new Array(this.#count);
    let placed = 0;
    let hasNames = false;
    for (const item of given) {
      if (Array.isArray(item)) {
        for (const value of item) this.#place(values, placed++, value);
      } else if (typeof item !== 'object' || item === null || ArrayBuffer.isView(item)) {
        this.#place(values, placed++, item);
      } else if (isPlain(item)) {
        if (hasNames) throw new TypeError('Named parameters must all be in one object');
        hasNames = true;
        this.#placeNamed(values, /** @type {Record<string, unknown>} */ (item));
      } else if (this.#named.length > 0) {
        throw new TypeError('Named parameters must be in a plain object');
      } else {
        this.#place(values, placed++, item);
      }
    }
    if (!hasNames && this.#named.length > 0) {
      const keys = this.#named.map(({ key }) => key).join(', ');
      throw new TypeError(`The statement needs an object with its named parameters: ${keys}`);
    }
    if (placed < this.#unnamed) {
      throw new RangeError(`Too few values: the statement takes ${this.#unnamed}, not ${placed}`);
    }
    return values;
  }

  get #unnamed() {
    return this.#count - this.#named.length;
  }

  /**
   * @param {Bindable[]} values
   * @param {number} position among the parameters with no name
   * @param {unknown} value
   */
  #place(values, position, value) {
    const checked = isBindable(value) ? value : bindable(value, `Parameter ${position + 1}`);
    if (position >= this.#unnamed) {
      throw new RangeError(`Too many values: the statement takes ${this.#unnamed} by position`);
    }
    values[this.#anonymous?.[position] ?? position] = checked;
  }

  /**
   * @param {Bindable[]} values
   * @param {Record<string, unknown>} object
   */
  #placeNamed(values, object) {
    for (const { index, key } of this.#named) {
      if (!Object.hasOwn(object, key)) throw new RangeError(`The parameter "${key}" has no value`);
      const value = object[key];
      values[index] = isBindable(value) ? value : bindable(value, `The parameter "${key}"`);
    }
  }
}

module.exports = { Parameters, bindable };
