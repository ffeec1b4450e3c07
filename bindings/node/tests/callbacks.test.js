// Functions, aggregates and virtual tables, side by side with better-sqlite3.
'use strict';

const { same } = require('./support.js');

function open(Database) {
  const db = new Database().exec(
    'create table t(g, v); insert into t values (1, 1), (1, 2), (2, 4)',
  );
  return {
    db,
    rows: (sql, ...values) =>
      db
        .prepare(sql)
        .raw()
        .all(...values),
  };
}

const fail = (exception) => {
  throw exception;
};

same('functions take and give values', (Database, see) => {
  const { db, rows } = open(Database);
  let result;
  db.function('give', () => result);
  db.function('types', { varargs: true }, (...values) => (see(() => values), values.length));
  db.function('big', { safeIntegers: true }, (n) => typeof n);
  db.function('one', (a) => a).function('one', (a, b) => a + b);
  db.defaultSafeIntegers()
    .function('inherits', (n) => typeof n)
    .defaultSafeIntegers(false);
  for (result of [
    1,
    5n,
    2n ** 64n,
    'é',
    '',
    Buffer.from('a'),
    Buffer.alloc(0),
    undefined,
    true,
    {},
  ]) {
    see(() => rows('select give(), typeof(give())'));
  }
  see(
    () => rows("select types(), types(1, 2.5, 'a', x'00', null), big(1), inherits(1)"),
    () => rows('select one(1), one(1, 2)'),
    () => rows('select one()'),
  );
});

same('a function is deterministic or direct only if it says so', (Database, see) => {
  const { db, rows } = open(Database);
  db.function('plain', (v) => v).function('pure', { deterministic: true }, (v) => v);
  db.function('direct', { directOnly: true }, (v) => v);
  see(
    () => db.exec('create index a on t(plain(v))') === db,
    () => db.exec('create index b on t(pure(v))') === db,
    () => rows('select direct(1)'),
    () => db.exec('create view seen as select direct(1); select * from seen') === db,
  );
});

same('definitions are checked', (Database, see) => {
  const { db } = open(Database);
  const ofLength = (value) => Object.defineProperty(() => 1, 'length', { value });
  for (const given of [
    ...[[], ['f'], ['', () => 1], [5, () => 1], ['f', 5, () => 1], ['f', null, () => 1], ['f', {}]],
    ...[
      ['f', { varargs: 1 }, () => 1],
      ['f', ofLength(101)],
      ['f', ofLength(-1)],
    ],
  ]) {
    see(() => db.function(...given) === db);
  }
  const step = () => 1;
  for (const options of [undefined, {}, { step: 5 }, { step, inverse: 5 }, { step, result: 5 }]) {
    see(() => db.aggregate('f', options) === db);
  }
  const valid = { columns: ['a'], *rows() {} };
  const many = Array.from({ length: 33 }, (_, index) => `p${index}`);
  for (const change of [
    ...[{}, { rows: () => [] }, { rows: async function* () {} }, { rows: undefined }],
    ...[{ columns: [] }, { columns: ['a', 'a'] }, { columns: 'a' }, { columns: [1] }],
    ...[{ parameters: ['a'] }, { parameters: ['b', 'b'] }, { parameters: many }],
    ...[{ safeIntegers: 1 }, { directOnly: 1 }],
  ]) {
    see(() => db.table('f', { ...valid, ...change }) === db);
  }
  see(
    () => db.table('', valid),
    () => db.table('f'),
    () => db.table('f', null),
  );
});

same("a callback's exception comes out, and the connection is busy meanwhile", (Database, see) => {
  const { db, rows } = open(Database);
  const query = db.prepare('select 1');
  let body;
  db.function('f', (v) => (v === 4 ? body() : v));
  for (body of [
    ...[() => fail('text'), () => fail(undefined), () => fail(new RangeError('\0\ud800'))],
    ...[() => db.close(), () => db.exec('select 1'), () => db.prepare('select 1')],
    ...[() => query.get(), () => query.pluck(), () => db.function('g', () => 1)],
    function recurse() {
      return recurse() + 1;
    },
  ]) {
    see(
      () => rows('select f(v) from t'),
      () => db.exec('update t set v = f(v) + 10'),
      () => [...db.prepare('select f(v) from t').iterate()],
      () => rows('select v from t'),
    );
  }
});

same('aggregates and windows', (Database, see) => {
  const { db, rows } = open(Database);
  const result = (total) => (see(() => total), total.length);
  db.aggregate('add_up', {
    start: 0,
    step: (total, v) => total + v,
    inverse: (total, v) => total - v,
  });
  db.aggregate('gather', { start: () => [], step: (all, v) => void all.push(v), result });
  db.aggregate('last', { step: (_, a, b) => a * b });
  db.aggregate('any', { varargs: true, safeIntegers: true, step: (_, ...all) => all.at(-1) });
  db.aggregate('slide', {
    start: () => [],
    step: (all, v) => [...all, v],
    inverse: (all) => all.slice(1),
    result,
  });
  const window = 'over (order by v rows 1 preceding) from t';
  see(
    () => rows('select g, add_up(v), gather(v), last(g, v), typeof(any(g, v)) from t group by g'),
    () => rows('select add_up(v), gather(v), last(g, v) from t where 0'),
    () => rows(`select add_up(v) ${window}`),
    () => rows(`select slide(v) ${window}`),
    () => rows(`select gather(v) ${window}`),
  );
  const sound = { start: 0, step: (total, v) => v, inverse: (total, v) => v, result: (it) => it };
  for (const part of ['step', 'inverse', 'result']) {
    db.aggregate('broken', { ...sound, [part]: (total, v) => fail([part, total, v]) });
    see(
      () => rows('select broken(v) from t'),
      () => rows(`select broken(v) ${window}`),
    );
  }
  db.aggregate('broken', { ...sound, result: () => ({}) });
  see(() => rows('select broken(v) from t'));
});

same('virtual tables', (Database, see) => {
  const { db, rows } = open(Database);
  db.table('series', {
    columns: ['n', 'say "it"'],
    parameters: ['first', 'last'],
    *rows(first = 1, last = 3) {
      for (let n = first; n <= last; n++) yield n % 2 ? [n, 'odd'] : { 'say "it"': 'even', n };
    },
  });
  db.table('echo', {
    columns: ['type'],
    safeIntegers: true,
    directOnly: true,
    *rows(value) {
      yield [typeof value];
      if (Buffer.isBuffer(value)) yield [value.fill(0)];
    },
  });
  db.table('list', function (...items) {
    see(() => [{ ...this }, items]);
    return items.length === 0
      ? null
      : {
          columns: ['item'],
          *rows() {
            yield* items.map((it) => [it]);
          },
        };
  });
  for (const sql of [
    'select rowid, first, last, * from series',
    'select first, last, * from series(2, 4) limit 2 offset 1',
    'select n from series where last = 2',
    'select n from series where last = 2 and first = 1 and first = 2',
    'select n from series(null)',
    'select v, n from series(t.v, 4) join t',
    'select "$1", * from echo(5)',
    'select "$1", * from echo(x\'01\')',
    'select * from series(1, 2, 3)',
    'select * from list',
  ]) {
    see(() => rows(sql));
  }
  see(
    () => db.exec('delete from series'),
    () => db.exec('create view seen as select * from echo; select * from seen'),
    () => db.exec('create virtual table copy using series'),
    () => db.exec("create virtual table fruit using list(apple, 'pear')") === db,
    () => rows('select * from fruit'),
    () => db.exec('drop table fruit; create virtual table none using list'),
  );
  for (const row of [[1, 2], [], { b: 1 }, { a: 1, b: 2 }, {}, 5, null, [true], [2n ** 64n]]) {
    db.table('bad', {
      columns: ['a'],
      *rows() {
        yield row;
      },
    });
    see(() => rows('select * from bad'));
  }
  db.table('bad', {
    columns: ['a'],
    *rows() {
      yield [1];
      db.close();
    },
  });
  see(() => rows('select * from bad'));
});
