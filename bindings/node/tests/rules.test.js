// What Ariel adds: aborts, listeners, procedures, transitions, dry runs, traces and the clock.
'use strict';

const assert = require('node:assert/strict');
const fs = require('node:fs');
const { test } = require('node:test');
const { pathToFileURL } = require('node:url');
const Database = require('..');
const { catchWarnings, newFile, thrownBy, until } = require('./support.js');

function bank(file) {
  const db = new Database(file).exec(`
    create table account(id integer primary key, owner text, balance int);
    insert into account values (1, 'Ann', 10);
    define rule solvent if account.balance < 0 then abort account.owner || ' is overdrawn';
    define rule tell on replace account (balance) then notify moved (balance = account.balance)`);
  const balance = () => db.prepare('select balance from account').pluck().get();
  const set = (amount) => db.prepare('update account set balance = ?').run(amount);
  return { db, balance, set };
}

function heardOn(db, name = 'moved') {
  const heard = [];
  db.listen(name, (notice) => heard.push(notice.values.balance));
  return heard;
}

test('an abort has its rule, message and matches', () => {
  const { db, balance } = bank();
  const sql = 'update account set balance = -1 returning id';
  for (const call of [
    () => db.exec(sql),
    () => db.prepare(sql).run(),
    () => db.prepare(sql).get(),
    () => db.prepare(sql).all(),
    () => [...db.prepare(sql).iterate()],
  ]) {
    const error = thrownBy(call);
    assert.ok(error instanceof Database.SqliteError);
    assert.equal(error.message, 'rule solvent: aborted: Ann is overdrawn');
    const account = { id: 1, owner: 'Ann', balance: -1 };
    assert.deepEqual(
      { ...error },
      {
        code: 'SQLITE_CONSTRAINT_TRIGGER',
        rule: 'solvent',
        reason: 'Ann is overdrawn',
        matches: [{ rows: { account }, previous: {} }],
        matchCount: 1,
      },
    );
    assert.equal(balance(), 10);
  }
  assert.equal(thrownBy(() => db.exec('insert into account(id) values (1)')).rule, undefined);
});

test('a deferred assertion fails a transaction at its commit', () => {
  const { db, balance, set } = bank();
  db.exec(
    `create assertion total check ((select sum(balance) from account) = 10) initially deferred`,
  );
  db.transaction(() => [set(5), set(10)])();
  assert.throws(
    db.transaction(() => set(5)),
    { rule: 'total' },
  );
  assert.deepEqual([db.inTransaction, balance()], [false, 10]);
});

test("Ariel's statements can be prepared", () => {
  const { db } = bank();
  db.prepare('create subscription mail').run();
  db.prepare('append account (id = ?, owner = ?, balance = 1)').run(2, 'Bob');
  db.exec('update account set balance = 3 where id = 2');
  const notice = { id: 1, name: 'moved', rule: 'tell', payload: '{"balance":3}', attempt: 1 };
  assert.deepEqual(db.prepare('receive from mail limit ?').all(5), [notice]);
  assert.equal(db.prepare('acknowledge mail (?)').run(1).changes, 1);
  assert.match(db.prepare('explain rule tell').raw().all().join('\n'), /account/);
  assert.throws(() => db.prepare('define rule'), { code: 'SQLITE_ERROR' });
});

test('a listener hears what commits, until it is stopped', () => {
  const { db, set } = bank();
  const [all, other] = [[], heardOn(db, 'other')];
  const stop = db.listen((notice) => all.push(notice));
  const moved = heardOn(db, 'MOVED');
  db.transaction(() => {
    set(1);
    assert.deepEqual(moved, []);
  })();
  assert.throws(db.transaction(() => [set(2), set(-1)]));
  stop();
  db.defaultSafeIntegers();
  set(3);
  assert.deepEqual(all, [{ name: 'moved', rule: 'tell', values: { balance: 1 } }]);
  assert.deepEqual([moved, other], [[1, 3n], []]);
});

test('a listener may write, fail or close, and the others still hear in order', (t) => {
  const warnings = catchWarnings(t);
  const { db, set } = bank();
  const failure = new Error('deaf');
  db.listen('moved', ({ values }) => {
    if (values.balance === 1) set(2);
    else db.close();
    throw failure;
  });
  const heard = heardOn(db);
  assert.equal(db.transaction(() => set(1))().changes, 1);
  assert.deepEqual([heard, db.open], [[1, 2], false]);
  assert.deepEqual(
    warnings.map((warning) => warning.cause),
    [failure, failure],
  );
});

test("a procedure's exception comes out as itself, with the write undone", () => {
  const { db, balance, set } = bank();
  let body;
  db.procedure('audit', (...values) => body(...values));
  db.exec("define rule ask on replace account then call audit(account.balance, x'01')");
  const seen = [];
  body = (...values) => seen.push(values, balance());
  set(4);
  assert.deepEqual(seen, [[4, Buffer.from([1])], 4]);
  for (const exception of [new RangeError('no'), 'text', undefined, { resultCode: 1 }]) {
    body = () => {
      throw exception;
    };
    assert.equal(
      thrownBy(() => set(5)),
      exception,
    );
    assert.equal(
      thrownBy(() => db.transition(() => set(5))),
      exception,
    );
  }
  for (body of [() => db.close(), () => db.procedure('audit', () => {}), async () => {}]) {
    assert.throws(() => set(5), TypeError);
  }
  for (body of [() => db.exec('delete from account'), () => db.exec('rollback'), () => db.tick()]) {
    assert.throws(() => set(5), Database.SqliteError);
  }
  assert.deepEqual([balance(), db.inTransaction], [4, false]);
});

test("a function's exception in a rule comes out as itself", () => {
  const { db, balance, set } = bank();
  const failure = new Error('unlucky');
  db.function('luck', { deterministic: true }, (n) => {
    if (n === 13 || n === 15) throw failure;
    return n;
  });
  db.exec(`create table log(n);
    create assertion lucky check (not exists (select * from account where luck(balance) > 99));
    create rule note after update on account begin insert into log values (luck(new.balance + 1)); end`);
  for (const amount of [13, 14])
    assert.equal(
      thrownBy(() => set(amount)),
      failure,
    );
  assert.equal(balance(), 10);
});

test('a transition shows rules the net effect', () => {
  const { db, balance, set } = bank();
  const heard = heardOn(db);
  assert.equal(
    db.transition(() => (set(-5), set(7), 'result')),
    'result',
  );
  assert.throws(() => db.transition(() => set(-5)), { rule: 'solvent' });
  assert.throws(() => db.transition(() => [set(1), assert.fail('stop')]), /stop/);
  assert.throws(() => db.transition(async () => set(1)), TypeError);
  assert.deepEqual([heard, balance(), db.inTransaction], [[7], 7, false]);
  assert.throws(() => db.transition(() => db.close()), /not open/);
});

test('executeWithoutFiring fires no action', () => {
  const { db, balance } = bank();
  const heard = heardOn(db);
  db.executeWithoutFiring('update account set balance = 2');
  assert.deepEqual([heard, balance()], [[], 2]);
});

test('a dry run keeps nothing', () => {
  const { db, balance } = bank();
  const heard = heardOn(db);
  const { events, firings, error } = db.dryRun('update account set balance = @to', { to: 3 });
  assert.deepEqual(
    events.map((it) => [it.kind, it.old.balance, it.new.balance]),
    [['replace', 10, 3]],
  );
  assert.deepEqual([firings.map((firing) => firing.rule), error], [['tell'], null]);
  assert.equal(db.dryRun('update account set balance = ?', [-1]).error.rule, 'solvent');
  assert.throws(() => db.dryRun('update account set balance = ?'), RangeError);
  assert.throws(() => db.dryRun('update missing set v = 1'), { code: 'SQLITE_ERROR' });
  assert.deepEqual([heard, balance()], [[], 10]);
});

test('a trace hears events and firings, and a log the slow rules', () => {
  const { db, set } = bank();
  const [steps, slow] = [[], []];
  const stop = db.trace((step) => steps.push([step.type, step.table ?? step.rule]));
  set(1);
  stop();
  db.logSlowRules(0, ({ rule }) => slow.push(rule));
  set(2);
  assert.deepEqual(steps, [
    ['event', 'account'],
    ['firing', 'tell'],
  ]);
  assert.ok(slow.splice(0).includes('tell'));
  db.logSlowRules(null).trace((step) => steps.push(step.type), { details: true });
  set(3);
  assert.deepEqual([slow, steps.includes('step')], [[], true]);
});

test('rules are loaded whole, and synced', () => {
  const { db } = bank();
  const names = () => db.rules().map((rule) => rule.name);
  const file = newFile();
  fs.writeFileSync(file, '\uFEFFdefine rule rich if account.balance > 99 then abort;\r\n');
  assert.throws(() => db.loadRules('define rule a if account.id = 7 then abort; nonsense'));
  assert.deepEqual(names(), ['solvent', 'tell']);
  db.loadRules(pathToFileURL(file));
  const changes = ['solvent', 'tell'].map((rule) => ({ kind: 'drop', rule }));
  const sorted = (list) => list.toSorted((a, b) => a.rule.localeCompare(b.rule));
  assert.deepEqual(sorted(db.syncRules(pathToFileURL(file), { dryRun: true })), changes);
  assert.deepEqual(names(), ['solvent', 'tell', 'rich']);
  assert.deepEqual(sorted(db.syncRules(pathToFileURL(file))), changes);
  assert.deepEqual(names(), ['rich']);
});

const EXPIRY = `create table lease(until real);
  define rule expire if lease.until <= clock() then do notify moved (balance = 0) delete lease end`;

test('the clock can be driven by hand', () => {
  const db = new Database().exec(EXPIRY);
  const heard = heardOn(db);
  db.clock.set(new Date(1000));
  db.exec('insert into lease values (3)');
  db.clock.advance(1999);
  assert.deepEqual([heard, db.clock.now()], [[], new Date(2999)]);
  db.clock.advance(2);
  assert.deepEqual([heard, db.nextDeadline()], [[0], null]);
  db.clock.useSystem();
  assert.ok(Math.abs(db.clock.now() - Date.now()) < 60_000);
  db.exec('insert into lease values (clock() + 600)');
  assert.ok(db.tick().nextDeadline() > 500_000);
});

test('a deadline is met by itself, but not inside a transaction', async () => {
  const db = new Database().exec(EXPIRY);
  const heard = heardOn(db);
  db.exec('insert into lease values (clock() + 0.3); begin');
  await new Promise((done) => setTimeout(done, 400));
  assert.equal(db.inTransaction, true);
  db.exec('rollback');
  await until(() => heard.length === 1);
  db.close();
});

test("a deadline does not wait for another connection's lock", async () => {
  const file = newFile();
  const db = new Database(file, { timeout: 600_000 }).exec(EXPIRY);
  const heard = heardOn(db);
  db.exec('insert into lease values (clock() + 1)');
  const other = new Database(file).exec('begin exclusive');
  await new Promise((done) => setTimeout(done, 1200));
  other.close();
  await until(() => heard.length === 1);
  assert.equal(db.pragma('busy_timeout', { simple: true }), 600_000);
  db.close();
});

test("a rule's warning is the process's", (t) => {
  const warnings = catchWarnings(t);
  bank().db.exec('define rule odd if account.balance = clock() % 2 + 99 then abort');
  assert.deepEqual(
    warnings.map(({ name, rule }) => [name, rule]),
    [['ArielWarning', 'odd']],
  );
});

test('bad arguments are refused, and so is a closed database', () => {
  const { db } = bank();
  const nothing = () => {};
  for (const call of [
    ...[() => db.listen(), () => db.listen('moved'), () => db.listen('', nothing)],
    ...[() => db.procedure(nothing), () => db.procedure('p'), () => db.transition()],
    ...[() => db.dryRun(), () => db.trace(), () => db.trace(nothing, { details: 1 })],
    ...[() => db.loadRules(5), () => db.syncRules(), () => db.syncRules('', true)],
    ...[() => db.logSlowRules('1', nothing), () => db.logSlowRules(1)],
    ...[() => db.clock.set('noon'), () => db.clock.set(new Date(NaN)), () => db.clock.advance()],
  ]) {
    assert.throws(call, TypeError, `${call}`);
  }
  assert.throws(() => db.clock.advance(-1), RangeError);
  assert.equal(db.rules().length, 2);
  db.close();
  for (const call of [
    ...[() => db.listen(nothing), () => db.procedure('p', nothing), () => db.transition(nothing)],
    ...[() => db.dryRun('select 1'), () => db.trace(nothing), () => db.logSlowRules(null)],
    ...[() => db.loadRules(''), () => db.syncRules(''), () => db.rules(), () => db.tick()],
    ...[() => db.nextDeadline(), () => db.clock.now(), () => db.executeWithoutFiring('')],
  ]) {
    assert.throws(call, /not open/, `${call}`);
  }
});
