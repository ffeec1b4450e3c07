// Live queries. What the library promises of any query is tested there.
'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { setTimeout } = require('node:timers/promises');
const Database = require('..');
const { catchWarnings, newFile, runProgram, thrownBy, until } = require('./support.js');

const LEADERS = 'select name from score where game = ? order by points desc limit ?';
const names = (rows) => rows.map(({ name }) => name).join(' ');

function league(t, file, options) {
  const db = new Database(file, options).exec(`
    create table score(id integer primary key, game int, name text, points int);
    insert into score values (1, 1, 'Ann', 9), (2, 1, 'Bob', 5), (3, 2, 'Eve', 7)`);
  t.after(() => db.close());
  const insert = db.prepare('insert into score values (null, 1, ?, ?)');
  return { db, add: (name, points) => insert.run(name, points) };
}

test('a change comes before the commit returns, and not for a rollback', (t) => {
  const { db, add } = league(t);
  const changes = [];
  const live = db.live(LEADERS, [1, 2], (change) => changes.push(change));
  const [ann, bob, cy] = [...live.rows, { name: 'Cy' }];
  db.exec('begin');
  add('Di', 99);
  db.exec('rollback');
  add('Low', 1);
  assert.deepEqual(changes, []);
  add('Cy', 7);
  const edits = [
    { type: 'remove', index: 1, row: bob },
    { type: 'insert', index: 1, row: cy },
  ];
  assert.deepEqual(changes, [{ rows: [ann, cy], added: [cy], removed: [bob], edits }]);
  assert.equal(live.rows[0], ann);
  live.close();
  add('Di', 99);
  assert.deepEqual([changes.length, live.open, names(live.rows)], [1, false, 'Ann Cy']);
});

test('rows and edits follow the query, whatever is done to the arrays', (t) => {
  const { db } = league(t);
  const query = 'select id, points from score where game = @game order by points, id limit 12';
  const list = db.prepare(query).all({ game: 1 });
  const live = db.live(query, { game: 1 }, ({ edits, rows }) => {
    for (const { type, index, row } of edits) {
      if (type === 'insert') list.splice(index, 0, row);
      else assert.deepEqual(list.splice(index, 1), [row]);
    }
    assert.deepEqual(rows, list);
  });
  const warnings = catchWarnings(t);
  for (let n = 0; n < 100; n++) {
    live.rows.reverse();
    db.exec(`begin; insert into score values (null, 1, 'n', ${-n}), (null, 1, 'n', ${(n * 7) % 9});
      update score set points = (points * 5 + ${n}) % 11 where id % 4 = ${n % 4};
      delete from score where id % 13 = ${n % 13}; commit`);
    const expected = db.prepare(query).all({ game: 1 });
    assert.deepEqual([live.rows, list], [expected, expected]);
  }
  assert.deepEqual(warnings, []);
});

test('values are as `all` gives them', (t) => {
  const { db } = league(t);
  const query =
    "select 9007199254740993 as big, x'00ff' as __proto__, 0.5, null, count(*) from score";
  for (const isSafe of [false, true]) {
    const live = db.defaultSafeIntegers(isSafe).live(query);
    db.exec('delete from score where id = (select max(id) from score)');
    assert.deepEqual(live.rows, db.prepare(query).all());
  }
});

test('all show a commit before any callback, which may write, close and fail', (t) => {
  const warnings = catchWarnings(t);
  const { db, add } = league(t);
  const seen = [];
  const first = db.live(LEADERS, [1, 1], () => {
    seen.push(names(second.rows));
    first.close();
    add('Di', 99);
    seen.push(names(second.rows));
    throw new Error('oops');
  });
  const second = db.live(LEADERS, [1, 2], ({ added }) => seen.push(`+${names(added)}`));
  add('Cy', 10);
  assert.deepEqual(seen, ['Cy Ann', 'Di Cy', '+Cy', '+Di']);
  assert.deepEqual([warnings.length, warnings[0].cause.message], [1, 'oops']);
});

test("others' commits arrive by themselves, and their locks block nothing", async (t) => {
  for (const mode of ['delete', 'wal']) {
    const file = newFile();
    const { db, add } = league(t, file);
    db.pragma(`journal_mode = ${mode}`);
    const reader = new Database(file, { readonly: true, timeout: 60_000 });
    t.after(() => reader.close());
    const live = reader.live(LEADERS, [1, 1]);
    add('Cy', 10);
    db.exec('begin exclusive');
    add('Di', 11);
    await setTimeout(50);
    db.exec('commit');
    await until(() => names(live.rows) === 'Di');
    runProgram(`new Database(${JSON.stringify(file)}).exec("delete from score where points > 9")`);
    await until(() => names(live.rows) === 'Ann');
  }
});

test('a row that expires goes by itself', async (t) => {
  const { db } = league(t);
  db.exec('create table lease(until real); insert into lease values (clock() + 1)');
  const live = db.live('select * from lease where until > clock()');
  assert.equal(live.rows.length, 1);
  await until(() => live.rows.length === 0);
});

test('`for await` gets every change in order, and leaving it closes the query', async (t) => {
  const { db, add } = league(t);
  const live = db.live(LEADERS, [1, 1]);
  add('Cy', 10);
  add('Di', 11);
  setTimeout(20).then(() => add('Fay', 12));
  const leaders = [];
  for await (const { rows } of live) if (leaders.push(names(rows)) === 3) break;
  assert.deepEqual([leaders, live.open], [['Cy', 'Di', 'Fay'], false]);

  const changes = db.live(LEADERS, [1, 1])[Symbol.asyncIterator]();
  const [waiting, done] = [changes.next(), { value: undefined, done: true }];
  assert.deepEqual([await changes.return(), await waiting], [done, done]);
  setTimeout(20).then(() => db.close());
  for await (const change of db.live(LEADERS, [1, 1])) assert.fail(change);
});

test('a query that can no longer run ends with an error to its owner', async (t) => {
  const warnings = catchWarnings(t);
  const { db } = league(t);
  const errors = [];
  const handled = db.live('select * from score', () => {}, { onError: (it) => errors.push(it) });
  db.live('select * from score', () => {});
  const looped = db.live('select * from score');
  db.exec('drop table score');
  assert.match(errors[0].message, /no such table: score/);
  assert.deepEqual([thrownBy(() => handled.rows), handled.open], [errors[0], false]);
  assert.match(warnings[0].message, /a live query has ended.*no such table/);
  await assert.rejects(looped[Symbol.asyncIterator]().next(), { code: 'SQLITE_ERROR' });
});

test('what cannot be a live query is refused', (t) => {
  const { db } = league(t);
  assert.throws(() => db.live('delete from score'), /select/);
  assert.throws(() => db.live('select 1; select 2'), RangeError);
  assert.throws(() => db.live('select * from missing'), /no such table/);
  assert.throws(() => db.live(LEADERS, [1]), RangeError);
  assert.throws(() => db.live(LEADERS, [1, 2], 'callback'), TypeError);
  assert.equal(db.prepare('select count(*) from score').pluck().get(), 3);
  assert.throws(() => db.close().live('select 1'), /not open/);
});

test('only an open one keeps the process alive', () => {
  const printed = runProgram(`
    const db = new Database().exec('create table t(n)');
    const live = db.live('select * from t', ({ rows }) => { console.log(rows[0].n); live.close(); });
    setTimeout(() => db.exec('insert into t values (7)'), 100).unref()`);
  assert.equal(printed, '7');
});

test("a worker thread's exit leaves no crash", () => {
  const printed = runProgram(`
    const { Worker } = require('node:worker_threads');
    const code = \`const db = new (require(\${JSON.stringify(require.resolve(${JSON.stringify(require.resolve('..'))}))}))();
      db.exec('create table t(n)').live('select * from t', () => process.exit(3));
      db.exec('insert into t values (1)')\`;
    new Worker(code, { eval: true }).on('exit', console.log)`);
  assert.equal(printed, '3');
});
