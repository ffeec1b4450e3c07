// The package as applications get it, and its manual.
'use strict';

const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { before, test } = require('node:test');
const { PACKAGE, newFolder } = require('./support.js');

const project = newFolder();

function run(program, ...words) {
  return execFileSync(program, words, { cwd: project, encoding: 'utf8', timeout: 600_000 }).trim();
}

before(() => {
  const tarball = run('npm', 'pack', PACKAGE, '--loglevel=error').split('\n').at(-1);
  const dependencies = { 'ariel-db': `file:${tarball}`, 'better-sqlite3': `file:${tarball}` };
  fs.writeFileSync(path.join(project, 'package.json'), JSON.stringify({ dependencies }));
  run('npm', 'install', '--loglevel=error', '--no-audit');
});

test('the tarball runs outside the checkout, as a module and as CommonJS', () => {
  const use = `try { new Database().exec('x') } catch (error) {
    console.log(error instanceof SqliteError, error.code) }`;
  const imports = "import Database, { SqliteError } from 'better-sqlite3';";
  const requires = "const Database = require('ariel-db'), { SqliteError } = Database;";
  assert.equal(run('node', '--input-type=module', '-e', imports + use), 'true SQLITE_ERROR');
  assert.equal(run('node', '-e', requires + use), 'true SQLITE_ERROR');
});

test("the tarball's sources make a workspace of their own", () => {
  const manifest = '--manifest-path=node_modules/ariel-db/rust/Cargo.toml';
  const { packages } = JSON.parse(
    run('cargo', 'metadata', manifest, '--no-deps', '--format-version=1'),
  );
  const sources = packages.flatMap(({ targets }) => targets.map((target) => target.src_path));
  assert.deepEqual(packages.map(({ name }) => name).sort(), ['ariel', 'ariel-node']);
  assert.deepEqual(
    sources.filter((file) => !fs.existsSync(file)),
    [],
  );
});

for (const page of ['README.md', 'docs/node.md']) {
  test(`the examples in ${page} print what they show`, () => {
    const text = fs.readFileSync(path.join(PACKAGE, '..', '..', page), 'utf8');
    const code = [...text.matchAll(/```js\n(.*?)```/gs)].map((match) => match[1]).join('\n');
    const shown = [...code.matchAll(/\/\/ --> (.*)/g)].map((match) => match[1]);
    assert.deepEqual(run('node', '--input-type=module', '-e', code).split('\n'), shown);
  });
}
