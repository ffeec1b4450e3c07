// Query builders and their migrations, with this package installed as better-sqlite3.
'use strict';

const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { test } = require('node:test');
const Database = require('better-sqlite3');
const { newFile, newProject } = require('./support.js');

const RULES = [
  'create assertion in_stock check (not exists (select * from stock where qty < 0))',
  'create rule note after insert on stock begin insert into log(item) values (new.item); end',
  'create materialized view total as select sum(qty) as qty from stock',
  'create subscription mail',
];

/** After a change of the schema that has kept one row, of 5 bolts. */
function assertRulesHold(file) {
  const db = new Database(file);
  const column = (sql) => db.prepare(sql).pluck().all();
  assert.throws(() => db.exec('update stock set qty = -1'), { rule: 'in_stock' });
  db.exec("insert into stock(item, qty) values ('nut', 2)");
  assert.deepEqual(
    [column('select item from log'), column('select qty from total')],
    [['bolt', 'nut'], [7]],
  );
  assert.deepEqual([column('check rules'), column('receive from mail')], [[], []]);
  db.close();
}

/** `declare` writes a schema whose `stock` has a key and these columns. */
function drizzleProject() {
  const folder = newProject();
  const file = path.join(folder, 'app.db');
  const config = { dialect: 'sqlite', schema: './schema.js', dbCredentials: { url: file } };
  fs.writeFileSync(path.join(folder, 'drizzle.config.json'), JSON.stringify(config));
  const declare = (columns) =>
    fs.writeFileSync(
      path.join(folder, 'schema.js'),
      `const { sqliteTable, integer, text } = require('drizzle-orm/sqlite-core');
      exports.stock = sqliteTable('stock', { id: integer().primaryKey(), ${columns} });
      exports.log = sqliteTable('log', { item: text() });`,
    );
  const kit = (...command) => {
    const program = path.join(__dirname, 'node_modules', 'drizzle-kit', 'bin.cjs');
    const options = { cwd: folder, encoding: 'utf8', timeout: 120_000 };
    const { stdout, stderr } = spawnSync(process.execPath, [program, ...command], options);
    return stdout + stderr;
  };
  return { folder, file, declare, kit };
}

test('Drizzle migrates, queries and is refused', () => {
  const { drizzle } = require('drizzle-orm/better-sqlite3');
  const { migrate } = require('drizzle-orm/better-sqlite3/migrator');
  const { folder, file, declare, kit } = drizzleProject();
  const migrationsFolder = path.join(folder, 'drizzle');
  declare('item: text(), qty: integer()');
  kit('generate');
  kit('generate', '--custom', '--name=rules');
  const rules = RULES.join(';\n--> statement-breakpoint\n');
  fs.writeFileSync(path.join(migrationsFolder, '0001_rules.sql'), rules);
  const orm = drizzle(file);
  migrate(orm, { migrationsFolder });

  const { stock } = require(path.join(folder, 'schema.js'));
  const bolt = { id: 1, item: 'bolt', qty: 5 };
  assert.deepEqual(orm.insert(stock).values(bolt).returning().all(), [bolt]);
  const sell = (tx) => [9, -1].forEach((qty) => tx.update(stock).set({ qty }).run());
  assert.throws(() => orm.transaction(sell), { rule: 'in_stock' });

  declare('item: text().notNull(), qty: integer()');
  kit('generate');
  assert.match(kit('migrate'), /applied successfully/);
  assert.equal(orm.$client.pragma('table_info(stock)')[1].notnull, 1);
  assertRulesHold(file);
});

test('drizzle-kit push keeps rules and views', () => {
  const { file, declare, kit } = drizzleProject();
  declare('item: text(), qty: integer()');
  assert.match(kit('push'), /Changes applied/);
  const db = new Database(file).exec(`${RULES.join(';')}; insert into stock values (1, 'bolt', 5)`);
  const columns = () => db.pragma('table_info(stock)').map((it) => [it.name, it.dflt_value]);
  assert.match(kit('push'), /No changes detected/);

  // Another default takes a rebuild of the table.
  declare("item: text().default('?'), qty: integer()");
  assert.match(kit('push'), /Changes applied/);
  const rebuilt = [
    ['id', null],
    ['item', "'?'"],
    ['qty', null],
  ];
  assert.deepEqual(columns(), rebuilt);

  for (const withoutQty of ["item: text().default('?')", 'item: text()']) {
    declare(withoutQty);
    assert.match(kit('push', '--force'), /rule (in_stock|total)/);
    assert.deepEqual(columns(), rebuilt);
  }
  assertRulesHold(file);
});

test('Kysely migrates, queries and is refused', async () => {
  const { Kysely, Migrator, SqliteDialect, sql } = require('kysely');
  const file = newFile();
  const db = new Kysely({ dialect: new SqliteDialect({ database: new Database(file) }) });
  const migrations = {
    1: {
      async up({ schema }) {
        await schema
          .createTable('stock')
          .addColumn('item', 'text')
          .addColumn('n', 'integer')
          .execute();
        await schema.createTable('log').addColumn('item', 'text').execute();
      },
    },
    2: {
      async up(db) {
        for (const rule of RULES) await sql.raw(rule.replace(/qty(?! from)/, 'n')).execute(db);
      },
    },
    3: { up: ({ schema }) => schema.alterTable('stock').renameColumn('n', 'qty').execute() },
  };
  const migrator = new Migrator({ db, provider: { getMigrations: async () => migrations } });
  assert.equal((await migrator.migrateToLatest()).error, undefined);

  await db.insertInto('stock').values({ item: 'bolt', qty: 5 }).execute();
  async function sell(tx) {
    for (const qty of [9, -1]) await tx.updateTable('stock').set({ qty }).execute();
  }
  await assert.rejects(db.transaction().execute(sell), { rule: 'in_stock' });
  const rows = [];
  for await (const row of db.selectFrom('total').selectAll().stream()) rows.push(row);
  assert.deepEqual(rows, [{ qty: 5 }]);
  await db.destroy();
  assertRulesHold(file);
});

test('Knex migrates, queries and is refused', async () => {
  const file = newFile();
  const connection = { filename: file };
  const knex = require('knex')({ client: 'better-sqlite3', connection, useNullAsDefault: true });
  const steps = {
    async create({ schema }) {
      await schema
        .createTable('stock', (it) => [
          it.increments(),
          it.text('item'),
          it.integer('qty'),
          it.text('old'),
        ])
        .createTable('log', (it) => it.text('item'));
    },
    async rules(knex) {
      for (const rule of RULES) await knex.raw(rule);
      await knex('stock').insert({ item: 'bolt', qty: 5 });
    },
    drop: ({ schema }) => schema.alterTable('stock', (it) => it.dropColumn('old')),
    alter: ({ schema }) =>
      schema.alterTable('stock', (it) => it.text('item').notNullable().alter()),
  };
  const migrationSource = {
    getMigrations: async () => Object.keys(steps),
    getMigrationName: (name) => name,
    getMigration: async (name) => ({ up: steps[name], down() {} }),
  };
  try {
    await knex.migrate.latest({ migrationSource });
    assert.equal((await knex('stock').columnInfo()).item.nullable, false);
    async function sell(tx) {
      for (const qty of [9, -1]) await tx('stock').update({ qty });
    }
    await assert.rejects(knex.transaction(sell), { rule: 'in_stock' });
    assert.deepEqual(await knex('stock'), [{ id: 1, item: 'bolt', qty: 5 }]);
  } finally {
    await knex.destroy();
  }
  assertRulesHold(file);
});
