// The loop that hands a subscription's notices to a handler.
'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { setTimeout } = require('node:timers/promises');
const Database = require('..');
const { catchWarnings, newFile, until } = require('./support.js');

function club(file, options) {
  const db = new Database(file, options).exec(`
    create table member(name text); create table sent(name text);
    create rule greet after insert on member begin notify welcome (who = new.name); end;
    create subscription mail for welcome;
    insert into member values ('Ann')`);
  const backlog = () => db.prepare('select count(*) from ariel_notice').pluck().get();
  const sent = () => db.prepare('select name from sent').pluck().all();
  return { db, backlog, sent };
}

test('a handler gets each notice once', async () => {
  const { db, backlog } = club();
  const notices = [];
  await db.consume('mail', (notice) => notices.push(notice), { idle: 0 });
  const [payload, values] = ['{"who":"Ann"}', { who: 'Ann' }];
  assert.deepEqual(notices, [
    { id: 1, name: 'welcome', rule: 'greet', payload, values, attempt: 1 },
  ]);
  assert.equal(backlog(), 0);
});

test("others' notices arrive, until the signal or the close", async () => {
  const file = newFile();
  const { db } = club(file);
  const [names, controller] = [[], new AbortController()];
  const handler = async ({ values }) => names.push(await setTimeout(1, values.who));
  const working = db.consume('mail', handler, { signal: controller.signal });
  await until(() => names.length === 1);
  new Database(file).exec("insert into member values ('Bob')").close();
  await until(() => names.length === 2);
  controller.abort();
  await working;
  const again = db.consume('mail', handler);
  db.close();
  await again;
  assert.deepEqual(names, ['Ann', 'Bob']);
});

test('work that is left open is committed or undone with its notice', async (t) => {
  const warnings = catchWarnings(t);
  const { db, backlog, sent } = club();
  db.clock.set(0);
  async function handler({ attempt }) {
    await setTimeout(1);
    db.exec('begin').prepare('insert into sent values (?)').run(`attempt ${attempt}`);
    if (attempt === 1) throw new Error('the mail is down');
  }
  await db.consume('mail', handler, { idle: 0 });
  assert.deepEqual([sent(), backlog(), warnings[0].cause.message], [[], 1, 'the mail is down']);
  db.clock.advance(1001);
  await db.consume('mail', handler, { idle: 0 });
  assert.deepEqual([sent(), backlog(), db.inTransaction], [['attempt 2'], 0, false]);
});

test('a transaction that other code has begun is left alone', async () => {
  const { db, backlog, sent } = club();
  let finish;
  const handler = () => new Promise((resolve) => (finish = resolve));
  const working = db.consume('mail', handler, { idle: 0 });
  await until(() => finish);
  db.exec("begin; insert into sent values ('unrelated')");
  finish();
  await setTimeout(50);
  db.exec('rollback');
  await working;
  assert.deepEqual([sent(), backlog()], [[], 0]);
});

test("a worker does not block on another connection's lock", async () => {
  const file = newFile();
  const { db, backlog } = club(file, { timeout: 60_000 });
  const other = new Database(file);
  const lockAWhile = () => {
    other.exec('begin exclusive');
    setTimeout(100).then(() => other.exec('commit'));
  };
  lockAWhile();
  const controller = new AbortController();
  await db.consume('mail', () => controller.abort(lockAWhile()), { signal: controller.signal });
  assert.equal(backlog(), 0);
});

test('a loop that cannot start is rejected', async () => {
  const { db } = club();
  const nothing = () => {};
  await assert.rejects(db.consume('missing', nothing), { code: 'SQLITE_ERROR' });
  await assert.rejects(db.consume('mail'), TypeError);
  await assert.rejects(db.consume('mail', nothing, { idle: -1 }), RangeError);
  await assert.rejects(db.consume('mail', nothing, { signal: true }), TypeError);
  await assert.rejects(db.close().consume('mail', nothing), /not open/);
});

test('integers are exact under defaultSafeIntegers', async () => {
  const db = new Database().defaultSafeIntegers().exec(`
    create table t(a); create subscription s;
    create rule r after insert on t begin notify n (a = new.a, b = -1e21, c = '" 12', d = 25.0); end;
    insert into t values (4611686018427387905)`);
  const heard = [];
  await db.consume('s', ({ values }) => heard.push(values), { idle: 0 });
  assert.deepEqual(heard, [{ a: 4611686018427387905n, b: -1e21, c: '" 12', d: 25 }]);
});

test("the acknowledgement waits for another connection's reader on a timer", async () => {
  const file = newFile();
  const { db, backlog } = club(file, { timeout: 3_600_000 });
  const reader = new Database(file);
  const handler = () => {
    reader.exec('begin; select * from member');
    void setTimeout(50).then(() => reader.exec('commit'));
  };
  await db.consume('mail', handler, { idle: 0 });
  assert.equal(backlog(), 0);
});

test('a refused commit is warned of', async (t) => {
  const [{ db, backlog }, warnings] = [club(), catchWarnings(t)];
  db.exec('create assertion quiet check (not exists (select * from sent)) initially deferred');
  await db.consume('mail', () => db.exec("begin; insert into sent values ('Ann')"), { idle: 0 });
  assert.match(warnings.join(), /notice 1 could not be acknowledged: rule quiet/);
  assert.equal(backlog(), 1);
});

test("a transaction that is not the handler's is warned of, and the signal still counts", async (t) => {
  const [{ db }, warnings, controller] = [club(), catchWarnings(t), new AbortController()];
  let isHandling = false;
  const begun = until(() => isHandling).then(() => db.exec('begin'));
  const handler = () => {
    isHandling = true;
    controller.abort();
    return begun;
  };
  await db.consume('mail', handler, { signal: controller.signal });
  assert.match(warnings.join(), /notice 1 waits for a transaction to end/);
  assert.ok(db.inTransaction);
});
