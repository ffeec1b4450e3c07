// A backup to a file, some pages in each turn of the event loop.
'use strict';

const { existsSync, rmSync } = require('node:fs');
const path = require('node:path');
const { setImmediate, setTimeout } = require('node:timers/promises');
const check = require('./checks.js');
const { literalPath } = require('./opening.js');
const { PERIOD } = require('./watcher.js');

/** @import { Callback } from './checks.js' */
/** @import { Connection } from './connection.js' */
/** @import { BackupMetadata } from './index.js' */
/** @import { Backup } from './native.js' */

const DEFAULT_PAGES = 100;

/**
 * @param {Connection} connection
 * @param {unknown} destination
 * @param {unknown} given the options
 */
async function backUp(connection, destination, given) {
  const options = check.options(given);
  const file = check.name(check.string(destination, 'The destination').trim(), 'The destination');
  if (file === ':memory:') throw new TypeError("A backup's destination must be a file");
  const schema = schemaOf(options);
  const progress = check.optionalCallback(options, 'progress');
  if (!existsSync(path.dirname(file))) {
    throw new TypeError(`The folder of the backup does not exist: ${path.dirname(file)}`);
  }
  await setImmediate();
  connection.requireReadable();
  const isNew = !existsSync(file);
  /** @type {Backup | undefined} */
  let backup;
  try {
    const { Backup } = connection.addon;
    backup = connection.call((native) => new Backup(native, schema, literalPath(file)));
    connection.dependents.add(backup);
    return await copy(connection, backup, progress);
  } catch (error) {
    backup?.close();
    if (isNew) rmSync(file, { force: true });
    throw error;
  } finally {
    if (backup) connection.dependents.delete(backup);
  }
}

/**
 * The database that a backup or an image is of.
 * @param {check.Options} options
 */
function schemaOf(options) {
  return check.name('attached' in options ? options.attached : 'main', 'The option "attached"');
}

/**
 * @param {Connection} connection
 * @param {Backup} backup
 * @param {Callback | undefined} progress
 * @returns {Promise<BackupMetadata>}
 */
async function copy(connection, backup, progress) {
  /** @type {number | undefined} */
  let pages;
  for (;;) {
    connection.requireReadable();
    // The first step only counts the pages.
    const { state, ...metadata } = connection.call(() => backup.step(pages ?? 0));
    if (state === 'done') return metadata;
    pages = pagesOf(progress?.(metadata)) ?? pages ?? DEFAULT_PAGES;
    await (state === 'busy' ? setTimeout(PERIOD.eager) : setImmediate());
  }
}

/** @param {unknown} answer that of the option `progress` */
function pagesOf(answer) {
  if (answer === undefined) return undefined;
  if (typeof answer !== 'number' || Number.isNaN(answer)) {
    throw new TypeError('The option "progress" must return a number of pages, or nothing');
  }
  return Math.min(Math.max(Math.round(answer), 0), 2 ** 31 - 1);
}

module.exports = { backUp, schemaOf };
