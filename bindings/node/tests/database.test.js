// A database as a whole, side by side with better-sqlite3.
'use strict';

const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { inspect } = require('node:util');
const { newFile, newFolder, same } = require('./support.js');

same('opening takes the same arguments', (Database, see) => {
  const file = newFile();
  const open = (...given) => {
    const db = new Database(...given);
    return { ...db, name: db.name.replace(file, 'FILE') };
  };
  see(
    () => open(),
    () => open(null, null),
    () => open(' :memory: '),
    () => open(file, { fileMustExist: true }),
    () => open(file, { readonly: true }),
    () => open(` ${file} `),
    () => open(file, { readonly: true, fileMustExist: true }),
    () => open(path.dirname(file)),
    () => open(`${file}/missing/app.db`),
    () => open(':memory:', { readonly: true }),
    () => open(5),
    () => open(file, 'readonly'),
    () => new Database(file, { readonly: true }).exec('create table t(v)'),
  );
  for (const options of [
    ...[{ readOnly: true }, { memory: true }, { readonly: 1 }, { fileMustExist: undefined }],
    ...[{ timeout: -1 }, { timeout: 1.5 }, { timeout: '1' }, { timeout: 2 ** 31 }, { timeout: 0 }],
    ...[{ verbose: true }, { verbose: null }, { nativeBinding: 5 }, { nativeBinding: undefined }],
  ]) {
    see(() => open(file, options));
  }
  fs.writeFileSync(file, 'not a database, but long enough to have a header');
  see(() => new Database(file).exec('select * from sqlite_master'));
});

same('a name that starts with file: is no URI', (Database, see) => {
  const home = process.cwd();
  process.chdir(newFolder());
  new Database('file:app.db?mode=memory').exec('create table t(v)').close();
  see(() => fs.readdirSync('.'));
  process.chdir(home);
});

same('the classes behave alike', (Database, see) => {
  class Shop extends Database {}
  const { SqliteError } = Database;
  const error = new SqliteError('locked', 'SQLITE_BUSY');
  see(
    () => [Database() instanceof Database, Database().constructor === Database, Database.name],
    () => new Shop().prepare('select 1').database instanceof Shop,
    () => new Proxy(new Database(), {}).prepare('select 1 as one').get(),
    () => inspect(new Database(':memory:')),
    () => [error instanceof Error, `${error}`, { ...error }, error.stack.split('\n')[0]],
    () => SqliteError('locked', 'SQLITE_BUSY') instanceof SqliteError,
    () => new SqliteError('locked'),
  );
});

same('the defaults and limits are the same', (Database, see) => {
  const file = newFile();
  const settings = (db) =>
    `foreign_keys cache_size synchronous journal_mode busy_timeout page_size temp_store mmap_size
     secure_delete recursive_triggers trusted_schema auto_vacuum wal_autocheckpoint encoding
     journal_size_limit`
      .split(/\s+/)
      .map((name) => [name, db.pragma(name, { simple: true })]);
  const db = new Database(file);
  const marks = (count) => `select 1 in (${Array(count).fill('?')})`;
  see(
    () => settings(db),
    () => settings(db.exec('pragma journal_mode = wal; create table t(v)')),
    () => settings(new Database(file, { timeout: 7 })),
    () => db.exec('pragma synchronous = full; insert into t values (1)').pragma('synchronous'),
    () => db.prepare(marks(32766)).pluck().get(Array(32766).fill(1)),
    () => db.prepare(marks(32767)),
    () => db.exec('create table quoted(v check (v != "text"))'),
    () => db.exec('pragma writable_schema = on; delete from sqlite_master'),
    () => db.unsafeMode().exec('pragma writable_schema = on; delete from sqlite_master') === db,
    () => db.prepare("select load_extension('missing')").get(),
  );
});

same("SQLite's extensions are there", (Database, see) => {
  const db = new Database();
  for (const module of [
    'fts3(a)',
    'fts4(a)',
    'fts5(a)',
    'rtree(a, b, c)',
    'geopoly(a)',
    'dbstat',
  ]) {
    see(() => db.exec(`create virtual table t using ${module}; drop table t`) === db);
  }
  see(() => db.prepare("select median(2), sqrt(4), soundex('a'), '[1]' ->> 0").raw().get());
});

same('pragma and exec', (Database, see) => {
  const db = new Database();
  see(
    () => db.exec('create table t(v); ; insert into t values (1); select 1; -- done') === db,
    () => db.exec('') === db,
    () => db.exec('insert into t values (2); insert into missing values (3); delete from t'),
    () => db.prepare('select * from t').all(),
    () => db.exec(Buffer.from('select 1')),
    () => db.pragma('user_version = 4'),
    () => db.pragma('user_version = 5', { simple: true }),
    () => db.pragma('user_version'),
    () => db.pragma('table_info(t)'),
    () => db.pragma('unknown'),
    () => db.pragma('user_version; select 1'),
    () => db.pragma('user_version', { simple: 1 }),
    () => db.pragma('user_version', true),
    () => db.pragma(),
    () => db.defaultSafeIntegers().pragma('user_version'),
    () => db.defaultSafeIntegers(false).pragma('user_version'),
    () => db.defaultSafeIntegers(0),
    () => db.unsafeMode('yes'),
  );
});

same('verbose hears each statement', (Database, see) => {
  const log = [];
  let failure;
  const verbose = (sql) => {
    if (failure) throw failure;
    log.push(sql);
    see(() => db.exec('select 1'));
  };
  const db = new Database(':memory:', { verbose });
  db.exec('create table t(a, b);\n  insert into t values (1, 2) ;');
  db.transaction(() => db.prepare('insert into t values (?, @b)').run("it's", { b: 2n }))();
  db.prepare('select * from t where a = ?').bind(Buffer.from('a')).all();
  const rows = db.prepare('select * from t where b = ?').iterate(2.5);
  see(
    () => [...log],
    () => [...rows],
    () => db.pragma('user_version'),
    () => log,
  );
  failure = { any: 'object' };
  see(
    () => db.exec('delete from t'),
    () => db.prepare('delete from t').run(),
    () => [...db.prepare('select 1').iterate()],
  );
  failure = undefined;
  see(() => db.prepare('select count(*) from t').get());
});

same('nothing works after close', (Database, see) => {
  const db = new Database();
  const query = db.prepare('select 1');
  const transaction = db.transaction(() => 1);
  db.exec('begin');
  see(
    () => [db.close() === db, db.close() === db, db.open, db.inTransaction, query.busy],
    ...['run', 'get', 'all', 'iterate', 'bind', 'columns'].map((name) => () => query[name]()),
    ...['prepare', 'exec', 'pragma', 'loadExtension'].map((name) => () => db[name]('select 1')),
    () => query.pluck() === query,
    () => db.function('f', () => 1),
    () => db.aggregate('f', { step() {} }),
    () => db.table('f', { columns: ['a'], *rows() {} }),
    () => db.serialize(),
    () => transaction(),
  );
  return see.later(() => db.backup(newFile()));
});

same('serialize gives bytes that open again', (Database, see) => {
  const db = new Database().exec(`create table t(v); insert into t values (1);
    attach ':memory:' as other; create table other.u(v)`);
  const tables = (...given) =>
    new Database(...given).prepare('select name from sqlite_master').all();
  see(
    () => tables(db.serialize()),
    () => tables(db.serialize({ attached: 'other' })),
    () => ({ ...new Database(db.serialize(), { readonly: true }) }),
    () => new Database(db.serialize()).prepare('insert into t values (zeroblob(99999))').run(),
    () => new Database(db.serialize(), { readonly: true }).exec('delete from t'),
    () => tables(new Database().serialize()),
    () => tables(Buffer.alloc(0)),
    () => tables(Buffer.alloc(4096, 'x')),
    () => db.serialize({ attached: '' }),
    () => db.serialize('main'),
  );
});

same('backup copies step by step', async (Database, see) => {
  const db = new Database().exec(`create table t(v); insert into t values (zeroblob(1000000));
    attach ':memory:' as other; create table other.u(v)`);
  async function backUp(options) {
    const file = newFile();
    await see.later(() => db.backup(file, options));
    see(
      () =>
        fs.existsSync(file) && new Database(file).prepare('select name from sqlite_master').all(),
    );
  }
  await backUp();
  await backUp({ attached: 'other' });
  await backUp({ progress: (metadata) => see(() => metadata) });
  await backUp({ progress: (metadata) => (see(() => metadata), 70.4) });
  const writes = ['create table late(v)', 'insert into t values (1)'];
  await backUp({ progress: () => void db.exec(writes.pop() ?? '') });
  await backUp({ progress: () => 'more' });
  await backUp({ progress: () => db.exec('stop') });
  for (const options of [{ attached: '' }, { attached: 5 }, { progress: 5 }, 5])
    await backUp(options);
  for (const file of ['', ':memory:', 5, `${newFile()}/missing/app.db`]) {
    await see.later(() => db.backup(file));
  }
  await backUp({ progress: () => void db.close() });
});

same('an extension loads', (Database, see) => {
  const library = path.join(newFolder(), 'answer.so');
  const headers = path.join(path.dirname(require.resolve('peer/package.json')), 'deps', 'sqlite3');
  const source = path.join(__dirname, 'extension.c');
  execFileSync('cc', ['-shared', '-fPIC', '-I', headers, source, '-o', library]);
  const db = new Database();
  see(
    () => db.loadExtension(library) === db,
    () => db.prepare('select answer()').pluck().get(),
    () => db.loadExtension(library, 'refuse'),
    () => db.loadExtension('/no/such/library'),
    () => db.loadExtension(library, undefined),
    () => db.loadExtension(),
    () => db.prepare('select load_extension(?)').get(library),
  );
});
