// How processes, threads and unreferenced objects end.
'use strict';

const assert = require('node:assert/strict');
const { once } = require('node:events');
const { test } = require('node:test');
const { Worker } = require('node:worker_threads');
const Database = require('..');
const { PACKAGE, newFile, runProgram } = require('./support.js');

/** Leaves one of everything open, on the file that `file` names. */
const BUSY = `
  const db = new Database(file);
  db.exec('create table if not exists t(v); insert into t values (1), (2)');
  db.function('f', (v) => strike('function') ?? v);
  db.aggregate('g', { start: () => [], varargs: true, step: () => strike('aggregate'), inverse() {}, result: () => 1 });
  db.table('h', { columns: ['v'], *rows() { yield [1]; yield [strike('table')]; } });
  db.procedure('p', () => strike('procedure'));
  db.listen(() => strike('listener'));
  db.trace(() => {});
  db.exec('define rule r on append t then do call p(t.v) notify n (v = t.v) end');
  db.exec('insert into t values (3)');
  db.exec('begin; insert into t select f(v) from h; select g(v) from t');
  db.backup(file + '.copy').catch(() => {});
  db.prepare('select g(v) over (rows 1 preceding) from h').iterate().next();
  strike('rest');`;
const PLACES = ['function', 'aggregate', 'table', 'procedure', 'listener', 'rest'];

function startWorker(code, workerData) {
  const program = `const Database = require(${JSON.stringify(PACKAGE)});
    const { parentPort, workerData: file } = require('node:worker_threads'); ${code}`;
  return new Worker(program, { eval: true, workerData });
}

/** The file is unlocked, and has nothing of the open transaction. */
function assertLeftSound(file) {
  const db = new Database(file, { timeout: 0 }).exec('begin exclusive');
  assert.ok(db.prepare('select count(*) from t').pluck().get() <= 3);
  assert.equal(db.pragma('integrity_check', { simple: true }), 'ok');
  db.close();
}

for (const place of PLACES) {
  const striking = (act) => `const strike = (at) => { if (at === '${place}') { ${act} } }; ${BUSY}`;

  test(`a process may exit in: ${place}`, () => {
    const file = newFile();
    const program = striking("console.log('leaving'); process.exit()");
    assert.equal(runProgram(`const file = ${JSON.stringify(file)}; ${program}`), 'leaving');
    assertLeftSound(file);
  });

  test(`a worker may exit, or be terminated, in: ${place}`, async () => {
    const files = [newFile(), newFile()];
    assert.deepEqual(await once(startWorker(striking('process.exit(7)'), files[0]), 'exit'), [7]);
    const worker = startWorker(striking('parentPort.postMessage(0); for (;;);'), files[1]);
    await once(worker, 'message');
    await worker.terminate();
    files.forEach(assertLeftSound);
  });
}

test('workers share a file and its rules', async () => {
  const file = newFile();
  const db = new Database(file).exec(`pragma journal_mode = wal; create table t(v);
    create materialized view total as select sum(v) from t`);
  const code = `const insert = new Database(file, { timeout: 60000 }).prepare('insert into t values (?)');
    for (let v = 1; v <= 20; v++) insert.run(v)`;
  await Promise.all([1, 2, 3].map(() => once(startWorker(code, file), 'exit')));
  assert.equal(db.prepare('select * from total').pluck().get(), 630);
});

test('listeners and deadlines do not keep a process alive, and a worker does', () => {
  const setUp = `const db = new Database().exec(\`create table t(at); create subscription s;
    define rule due if t.at <= clock() then notify n (at = 1)\`);
    db.listen(() => console.log('heard'));`;
  assert.equal(runProgram(`${setUp} db.exec('insert into t values (clock() + 600)')`), '');
  const work = `db.exec('insert into t values (clock() + 0.5)'); db.consume('s', () => db.close())`;
  assert.equal(runProgram(`${setUp} ${work}`), 'heard');
});

test('a database that nothing refers to is closed', () => {
  const program = `
    const file = ${JSON.stringify(newFile())};
    (() => {
      const db = new Database(file).exec('create table t(v); begin exclusive');
      db.function('f', Math.abs).prepare('select f(1)').get();
    })();
    (async () => {
      for (let turn = 0; turn < 5; turn++) gc(await new Promise((done) => setTimeout(done, 20)));
      console.log(new Database(file, { timeout: 0 }).exec('begin exclusive').inTransaction);
    })();`;
  assert.equal(runProgram(program, '--expose-gc'), 'true');
});

test('statements are finalised without a turn of the event loop', () => {
  const program = `
    const db = new Database();
    const [kept, sql] = [db.prepare('select 7').pluck(), "select '" + 'x'.repeat(1e5) + "'"];
    const before = process.memoryUsage.rss();
    for (let count = 0; count < 1000; count++) {
      db.prepare(sql);
      if (count % 25 === 0) gc();
    }
    console.log(kept.get(), process.memoryUsage.rss() - before < 100e6);`;
  assert.equal(runProgram(program, '--expose-gc'), '7 true');
});

test('the package is a module too', () => {
  const program = `import(${JSON.stringify(require.resolve('..'))}).then((it) =>
    console.log(it.default === Database, it.SqliteError === Database.SqliteError))`;
  assert.equal(runProgram(program), 'true true');
});
