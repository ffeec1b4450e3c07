// The values of a stored notice.
'use strict';

/** A JSON string or number. Only an integer is captured, as a real always has a point or an exponent. */
const LITERAL = /"(?:[^"\\]|\\.)*"|(-?\d+)(?![\d.e])|-?\d[\d.e+-]*/g;

/**
 * @param {string} payload a JSON object
 * @param {boolean} safeIntegers
 * @returns {Record<string, unknown>}
 */
function valuesOf(payload, safeIntegers) {
  if (!safeIntegers) return JSON.parse(payload);
  // `JSON.parse` would round an integer, so it comes as an array of one string, which no payload has.
  const wrapped = payload.replace(LITERAL, (text, integer) => (integer ? `["${text}"]` : text));
  return JSON.parse(wrapped, (_, value) =>
    Array.isArray(value) && typeof value[0] === 'string' ? BigInt(value[0]) : value,
  );
}

module.exports = { valuesOf };
