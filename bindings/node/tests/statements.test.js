// Statements, side by side with better-sqlite3.
'use strict';

const vm = require('node:vm');
const { newFile, same } = require('./support.js');

const SHOP = `
  create table item(id integer primary key, name text not null unique, price real check (price > 0), photo blob);
  create table sale(item references item, n int);
  insert into item values (1, 'bolt', 0.5, x'0102'), (2, 'écrou 🔩', 2, null), (3, '', 9, x'');
  insert into sale values (1, 7), (1, 9007199254740993);`;

/** Each runs on a file with no rules, and on one whose tables Ariel watches. */
function onShop(name, scenario) {
  for (const hasRules of [false, true]) {
    same(`${name}${hasRules ? ', under rules' : ''}`, (Database, see) => {
      const db = new Database(':memory:').exec(SHOP);
      if (hasRules && db.loadRules) {
        db.loadRules(`create assertion known check (not exists (
          select 1 from sale join item on item.id = sale.item where sale.n = -item.price))`);
      }
      return scenario(db, see);
    });
  }
}

onShop('run reports changes and the last rowid', (db, see) => {
  const run = (sql, ...values) => db.prepare(sql).run(...values);
  see(
    () => run('insert into item(name) values (?), (?)', 'a', 'b'),
    () => run('create table other(x)'),
    () => run('update item set price = 3 where id > 1'),
    () => run('select * from item'),
    () => run('update item set price = 3 where 0'),
    () => run("with it(n) as (values ('c')) insert into item(name) select n from it"),
    () => run("insert into item(name) values ('d'), ('e') returning id"),
    () => run("insert or ignore into item(name) values ('d')"),
    () => run('begin'),
    () => run('delete from sale'),
    () => run('commit'),
    () => db.prepare("insert into item values (9007199254740993, 'f', 1, 1)").safeIntegers().run(),
  );
});

onShop('rows come in four modes', (db, see) => {
  const query = db.prepare(`select item.*, sale.n, n + 1, 5 as name, 6 as '0'
    from item left join sale on sale.item = item.id where id >= ? order by id, n`);
  const read = () => [
    query.get(1),
    query.all(1),
    [...query.iterate(1)],
    query.get(9),
    query.all(9),
  ];
  see(read, () => Object.keys(query.get(1)));
  for (const mode of ['pluck', 'expand', 'raw']) {
    see(() => query[mode]() === query, read);
    see(() => query.safeIntegers() === query, read);
    see(() => query.safeIntegers(false).pluck(false) === query, read);
    see(() => query[mode](true)[mode](false) === query, read);
    see(
      () => query[mode](1),
      () => query[mode](undefined),
      () => db.prepare('delete from sale')[mode](),
    );
  }
});

onShop('long results and wide rows', (db, see) => {
  const wide = Array.from({ length: 700 }, (_, index) => `n + ${index} as c${index}`);
  const count = 'with recursive it(n) as (values (1) union all select n + 1 from it where n < ?)';
  see(
    () => db.prepare(`${count} select n, 'row ' || n as text, n / 2.0 as half from it`).all(3000),
    () => db.prepare(`${count} select n, 1 from it`).pluck().all(1025),
    () => db.prepare(`${count} select ${wide} from it`).all(3),
    () => db.prepare(`${count} select ${wide} from it`).raw().get(3),
    () => db.prepare(`values (${wide.map(() => '?')})`).get([...wide.keys()]),
  );
});

onShop('a statement follows a change of its columns', (db, see) => {
  const [flat, expanded] = [db.prepare('select * from item'), db.prepare('select * from item')];
  const read = () => [flat.get(), flat.all(), [...flat.iterate()], expanded.expand().get()];
  see(read);
  db.exec('alter table item add column stock default 4');
  see(read);
  db.exec('alter table item rename column stock to amount');
  see(read, () => flat.columns());
});

onShop('a statement describes itself', (db, see) => {
  for (const sql of [
    'select id as key, name, 1 + 1, photo from item',
    "insert into item(name) values ('a') returning id",
    'delete from sale -- all',
    'begin',
    'begin immediate',
    'pragma user_version',
    'explain query plan select 1; ; /* and */ -- no more',
  ]) {
    const it = db.prepare(sql);
    see(() => [it.source, it.reader, it.readonly, it.busy, it.database === db]);
    see(() => it.columns());
  }
  see(
    () => db.prepare(''),
    () => db.prepare(' ; -- nothing'),
    () => db.prepare('select 1; select 2'),
    () => db.prepare('select 1; /* open').get(),
    () => db.prepare('select 1\0; select 2').get(),
    () => db.prepare('selec 1'),
    () => db.prepare('select * from missing'),
    () => db.prepare('select "no such column"'),
    () => db.prepare(5),
    () => db.prepare('delete from sale').get(),
    () => db.prepare('delete from sale').all(),
    () => db.prepare('delete from sale').iterate(),
  );
});

onShop('values keep their types', (db, see) => {
  const echo = db.prepare('select typeof(@it), @it').raw();
  const lengths = [1015, 1018, 1019, 1020, 1021, 1022, 1023, 1024, 70_000];
  for (const it of [
    ...[0, -0, 1, 1.5, 2 ** 53, NaN, Infinity, 5n, -(2n ** 63n), 2n ** 63n, null, undefined],
    ...['', 'a\0b', 'é', '🔩', ...lengths.map((length) => `${'x'.repeat(length)}🔩`)],
    ...[Buffer.alloc(0), Buffer.from('abc').subarray(1), new Uint16Array([1, 2])],
    ...[new DataView(new ArrayBuffer(3)), new ArrayBuffer(3)],
    ...[true, new Date(0), Symbol.iterator, {}, [1], () => 1, new String('a')],
  ]) {
    see(() => echo.get({ it }));
  }
  see(() => db.prepare("select cast(x'61ff62' as text), 9223372036854775807").raw().get());
});

onShop('parameters go by position, in arrays and by name', (db, see) => {
  class Named {
    a = 1;
  }
  const lists = [
    [],
    [1],
    [1, 2],
    [1, 2, 3],
    [[1], [], 2],
    [[1, [2]]],
    [1, true],
    [{}],
    [{ a: 1 }],
    [{ a: 1, b: 2, c: 3, 1: 4, 2: 5 }],
    [7, { a: 1, b: 2 }, 8],
    [{ a: 1 }, { b: 2 }],
    [new Named()],
    [Object.create({ a: 1 })],
    [Object.assign(Object.create(null), { a: 1 })],
    [vm.runInNewContext('({ a: 1 })')],
    [new Date(0), 1],
  ];
  for (const columns of [
    '1',
    '?',
    '?, ?',
    '@a',
    ':a, $b, :a, @a',
    '?, @a, ?, @b',
    '?2, ?1',
    '?2',
  ]) {
    const query = db.prepare(`select ${columns}`).raw();
    for (const list of lists) see(() => [columns, query.get(...list)]);
  }
});

onShop('bind is for good', (db, see) => {
  const photo = Buffer.from([1, 2]);
  const query = db.prepare('select name from item where photo = ?');
  see(
    () => query.bind(),
    () => query.bind(photo) === query,
    () => photo.fill(0),
    () => [query.get(), query.all(), [...query.iterate()], query.run(), query.get()],
    () => query.get(photo),
    () => query.bind(photo),
  );
});

onShop('an iterator holds its statement, and keeps writes out', (db, see) => {
  const query = db.prepare('select id from item where id >= ? order by id');
  const write = db.prepare('update sale set n = 1');
  const rows = query.iterate(1);
  const attempts = [
    () => [query.busy, rows.statement === query, rows[Symbol.iterator]() === rows],
    () => query.get(1),
    () => query.pluck(false) === query,
    () => query.columns(),
    () => [...db.prepare('select count(*) from sale').iterate()],
    () => write.run(),
    () => db.exec('select 1') === db,
    () => db.pragma('user_version'),
    () => db.function('f', () => 1) === db,
    () => db.serialize().length > 0,
    () => db.transaction(() => 1)(),
  ];
  see(
    () => rows.next(),
    ...attempts,
    () => db.close(),
  );
  db.unsafeMode();
  see(() => rows.next(), ...attempts);
  db.unsafeMode(false);
  see(() => [rows.return(), rows.next(), rows.return()], ...attempts);
  for (const row of query.iterate(1)) if (row) break;
  see(() => query.busy);
  const failing = db.prepare('select abs(-9223372036854775806 - id) from item order by id');
  const broken = failing.iterate();
  see(...Array(3).fill(() => broken.next()), () => failing.busy);
});

onShop('failures have their extended codes', (db, see) => {
  db.exec(`create table exact(n int) strict;
    create table child(item references item deferrable initially deferred);
    create trigger stop before delete on item begin select raise(abort, 'stay'); end`);
  for (const sql of [
    "insert into item(id, name) values (1, 'x')",
    "insert into item(name) values ('bolt')",
    'insert into item(name) values (null)',
    "insert into item(name, price) values ('x', 0)",
    "insert into item(id, name) values ('one', 'x')",
    'insert into sale values (9, 1)',
    "insert into exact values ('x')",
    'insert into child values (9) returning item',
    'delete from item where id = 3',
    'select zeroblob(2e9)',
    "select json('{')",
    'commit',
  ]) {
    see(
      () => db.exec(sql) === db,
      () => db.prepare(sql).run(),
      () => db.prepare(sql).all(),
    );
  }
});

onShop('transactions nest, and are undone by an exception', (db, see) => {
  const count = () => [db.prepare('select count(*) from sale').pluck().get(), db.inTransaction];
  const sell = db.transaction(function (item, failure) {
    db.prepare('insert into sale values (?, 1)').run(item);
    if (failure) throw failure;
    return [this?.label, count()];
  });
  const both = db.transaction(() => {
    see(
      () => sell(1),
      () => sell.immediate(1, 'no'),
      () => sell(9),
      count,
    );
  });
  see(
    () => sell.call({ label: 'this' }, 1),
    () => sell(1, 'no'),
    count,
    () => both(),
    count,
  );
  for (const variant of ['default', 'deferred', 'immediate', 'exclusive']) {
    see(() => [sell[variant](1), sell[variant].database === db, sell[variant].default === sell]);
  }
  see(
    () => db.transaction(async () => sell(1))(),
    () => db.transaction(() => db.exec("insert or rollback into item(name) values ('bolt')"))(),
    () => db.transaction(() => db.exec('commit'))(),
    () => db.transaction('begin'),
    count,
  );
});

same('each variant of a transaction takes its lock', (Database, see) => {
  const file = newFile();
  const [db, other] = [
    new Database(file).exec('create table t(v)'),
    new Database(file, { timeout: 0 }),
  ];
  const look = db.transaction(() => {
    see(
      () => other.prepare('select count(*) from t').get(),
      () => other.prepare('delete from t').run(),
    );
  });
  for (const variant of ['deferred', 'immediate', 'exclusive']) look[variant]();
});
