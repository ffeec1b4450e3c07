// Times a file with no rules under this package and under better-sqlite3, in turns. `benches/run`
// builds both with optimisation, and runs this.
'use strict';

const assert = require('node:assert/strict');
const fs = require('node:fs');
const { createRequire } = require('node:module');
const { tmpdir } = require('node:os');
const path = require('node:path');
const Ariel = require('../lib/index.js');

/** @typedef {(db: Ariel.Database) => unknown} Work */

const TURNS = 15;
const ROWS = 20_000;

/** @type {Ariel.DatabaseConstructor} */
const Peer = createRequire(path.resolve(process.argv[2] ?? '.', 'package.json'))('better-sqlite3');

/**
 * @param {number} count
 * @param {(n: number) => unknown} call
 * @returns {unknown} the last result
 */
function repeat(count, call) {
  let result;
  for (let n = 1; n <= count; n++) result = call(n);
  return result;
}

/** @param {Iterable<unknown>} rows */
function lastOf(rows) {
  let last;
  for (last of rows);
  return last;
}

/**
 * @param {Ariel.Database} db
 * @param {string} table
 */
function fill(db, table) {
  const insert = db.prepare(`insert into "${table}"(n, name, amount) values (?, ?, ?)`);
  return db.transaction(() => repeat(ROWS, (n) => insert.run(n, `name ${n}`, n / 2)))();
}

/** @type {Record<string, Work>} */
const WORK = {
  '`run`, an insert in a transaction': (db) => fill(db, 'scratch'),
  '`run`, with named parameters'(db) {
    const insert = db.prepare('insert into scratch(n, name, amount) values (@n, @name, @amount)');
    const add = (/** @type {number} */ n) => insert.run({ n, name: `name ${n}`, amount: n / 2 });
    return db.transaction(() => repeat(ROWS, add))();
  },
  '`run`, an insert and its commit'(db) {
    const insert = db.prepare('insert into scratch(n, name, amount) values (?, ?, ?)');
    return repeat(ROWS / 5, (n) => insert.run(n, `name ${n}`, n / 2));
  },
  '`get` by key'(db) {
    const query = db.prepare('select * from item where id = ?');
    return repeat(ROWS, (n) => query.get(n));
  },
  '`get` of one value, with `pluck`'(db) {
    const query = db.prepare('select n from item where id = ?').pluck();
    return repeat(ROWS, (n) => query.get(n));
  },
  '`all` of 100 rows'(db) {
    const query = db.prepare('select * from item where id >= ? limit 100');
    return repeat(ROWS / 20, (n) => query.all(n));
  },
  '`all` of 100 rows, with `raw`'(db) {
    const query = db.prepare('select * from item where id >= ? limit 100').raw();
    return repeat(ROWS / 20, (n) => query.all(n));
  },
  '`iterate` over 100 rows'(db) {
    const query = db.prepare('select * from item where id >= ? limit 100');
    return repeat(ROWS / 20, (n) => lastOf(query.iterate(n)));
  },
  '`prepare` and `get`': (db) =>
    repeat(ROWS / 4, (n) => db.prepare('select * from item where id = ?').get(n)),
};

/**
 * @param {Ariel.DatabaseConstructor} Database
 * @param {string} file
 */
function open(Database, file) {
  const db = new Database(file).exec(`pragma journal_mode = wal; pragma synchronous = off;
    create table item(id integer primary key, n int, name text, amount real);
    create table scratch(id integer primary key, n int, name text, amount real)`);
  fill(db, 'item');
  return db;
}

/**
 * @param {Work} work
 * @param {Ariel.Database} db
 */
function timed(work, db) {
  db.exec('delete from scratch');
  const start = process.cpuUsage();
  const result = work(db);
  const { user, system } = process.cpuUsage(start);
  return { result, time: user + system };
}

const folder = fs.mkdtempSync(path.join(tmpdir(), 'ariel-bench-'));
const [ours, theirs] = [open(Ariel, `${folder}/ariel.db`), open(Peer, `${folder}/peer.db`)];
console.log('| Work | Speed |\n|---|--:|');
for (const [name, work] of Object.entries(WORK)) {
  const ratios = Array.from({ length: TURNS }, () => {
    const [own, peer] = [timed(work, ours), timed(work, theirs)];
    assert.deepEqual(own.result, peer.result);
    return peer.time / own.time;
  });
  console.log(`| ${name} | ${ratios.sort((a, b) => a - b)[TURNS >> 1]?.toFixed(2)} |`);
}
for (const db of [ours, theirs]) db.close();
fs.rmSync(folder, { recursive: true });
