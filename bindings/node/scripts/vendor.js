// Copies the Rust sources into the package for `npm pack`, so that the tarball builds on a machine
// that its addon does not fit. With `--remove` it takes them out again.
'use strict';

const fs = require('node:fs');
const path = require('node:path');

const PACKAGE = path.join(__dirname, '..');
const ROOT = path.join(PACKAGE, '..', '..');
const VENDORED = path.join(PACKAGE, 'rust');
const SOURCES = [
  'Cargo.lock',
  'build.rs',
  'migrations',
  'src',
  'bindings/node/Cargo.toml',
  'bindings/node/build.rs',
  'bindings/node/native',
];

/** The workspace's manifest, without the members and the targets that are not copied. */
function manifest() {
  return fs
    .readFileSync(path.join(ROOT, 'Cargo.toml'), 'utf8')
    .replace(/^members = \[[^\]]*\]/m, 'members = ["bindings/node"]')
    .split(/^(?=\[)/m)
    .filter((table) => !/^\[\[(bench|example|test)\]\]|^\[.*dev-dependencies\]/.test(table))
    .join('');
}

fs.rmSync(VENDORED, { recursive: true, force: true });
fs.rmSync(path.join(PACKAGE, 'LICENSE'), { force: true });
if (!process.argv.includes('--remove')) {
  for (const source of SOURCES) {
    fs.cpSync(path.join(ROOT, source), path.join(VENDORED, source), { recursive: true });
  }
  fs.writeFileSync(path.join(VENDORED, 'Cargo.toml'), manifest());
  fs.copyFileSync(path.join(ROOT, 'LICENSE'), path.join(PACKAGE, 'LICENSE'));
}
