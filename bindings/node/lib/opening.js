// Opens a connection from the arguments of `new Database`.
'use strict';

const { existsSync } = require('node:fs');
const path = require('node:path');
const { loadAddon } = require('./addon.js');
const check = require('./checks.js');
const { Connection } = require('./connection.js');

/**
 * As in better-sqlite3, a name that starts with `file:` is a URI only if the environment says so.
 * @param {string} file
 */
function literalPath(file) {
  return file.startsWith('file:') && process.env.SQLITE_USE_URI !== '1' ? `./${file}` : file;
}

/** @param {check.Options} options */
function timeoutOf(options) {
  const timeout = 'timeout' in options ? options.timeout : 5000;
  if (typeof timeout !== 'number' || !Number.isInteger(timeout) || timeout < 0) {
    throw new TypeError('The option "timeout" must be a whole number of milliseconds');
  }
  if (timeout >= 2 ** 31) throw new RangeError('The option "timeout" must be below 2 ** 31');
  return timeout;
}

/**
 * @param {unknown} source a path, or the bytes of a database
 * @param {unknown} given the options
 */
function open(source, given) {
  const image = Buffer.isBuffer(source) ? source : undefined;
  const name = image ? ':memory:' : check.string(source ?? '', "The file's name");
  const options = check.options(given);
  if ('readOnly' in options) throw new TypeError('The option "readOnly" is spelled "readonly"');
  if ('memory' in options) throw new TypeError('There is no option "memory": open ":memory:"');
  const file = name.trim();
  const memory = file === '' || file === ':memory:';
  const readonly = check.flag(options, 'readonly');
  const settings = {
    readonly,
    fileMustExist: check.flag(options, 'fileMustExist'),
    timeout: timeoutOf(options),
    verbose: check.optionalCallback(options, 'verbose'),
    addon: loadAddon(options.nativeBinding),
  };
  if (readonly && memory && !image) throw new TypeError('A readonly database needs a file');
  if (!memory && !file.startsWith('file:') && !existsSync(path.dirname(file))) {
    throw new TypeError(`The folder of the database does not exist: ${path.dirname(file)}`);
  }
  const connection = new Connection(literalPath(file), settings);
  try {
    if (image) connection.call((native) => native.deserialize(image, readonly));
  } catch (error) {
    connection.close();
    throw error;
  }
  return { connection, name, memory };
}

module.exports = { literalPath, open };
