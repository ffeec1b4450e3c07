// Builds ariel.node with Cargo. ARIEL_PROFILE names another profile than `release`, such as `dev`.
'use strict';

const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { BUILT } = require('../lib/addon.js');

const PACKAGE = path.join(__dirname, '..');
/** A tarball's copy of the sources. */
const VENDORED = path.join(PACKAGE, 'rust');

/**
 * @param {string} workspace a folder with a Cargo.toml
 * @param {string[]} options more of Cargo's
 */
function compile(workspace, options) {
  const profile = process.env.ARIEL_PROFILE || 'release';
  const command = ['build', '--package=ariel-node', `--profile=${profile}`, ...options];
  const cargo = spawnSync('cargo', [...command, '--message-format=json-render-diagnostics'], {
    cwd: workspace,
    encoding: 'utf8',
    maxBuffer: Infinity,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  if (cargo.error) {
    throw new Error(`Building needs Rust, from https://rustup.rs. ${cargo.error.message}`);
  }
  if (cargo.status !== 0) throw new Error('Cargo failed. It needs a C compiler too.');
  // A process that has the old file loaded must not see it change.
  fs.copyFileSync(libraryIn(cargo.stdout), `${BUILT}.new`);
  fs.renameSync(`${BUILT}.new`, BUILT);
}

/** @param {string} messages Cargo's, one to a line */
function libraryIn(messages) {
  /** @type {{ target?: { name: string }, filenames?: string[] }[]} */
  const parsed = messages
    .split('\n')
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));
  const files = parsed.findLast(
    (it) => it.target?.name === 'ariel_node' && it.filenames,
  )?.filenames;
  const library = files?.find((file) => /\.(so|dylib|dll)$/.test(file));
  if (!library) throw new Error('Cargo has made no shared library.');
  return library;
}

/** Whether the addon that came in the tarball is one for this machine. */
function works() {
  const trial = 'new (require(process.argv[1]))().exec("select 1")';
  return spawnSync(process.execPath, ['-e', trial, PACKAGE]).status === 0;
}

function build() {
  if (fs.existsSync(path.join(PACKAGE, 'Cargo.toml'))) return compile(PACKAGE, ['--locked']);
  if (works()) return;
  const scratch = fs.mkdtempSync(path.join(tmpdir(), 'ariel-db-'));
  try {
    // Not `--locked`: the lock also lists what the rest of the workspace needs.
    compile(VENDORED, [`--target-dir=${process.env.CARGO_TARGET_DIR || scratch}`]);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

try {
  build();
} catch (error) {
  console.error(`ariel-db: ${error instanceof Error ? error.message : error}`);
  process.exitCode = 1;
}
