'use strict';

const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { test } = require('node:test');
const { setTimeout } = require('node:timers/promises');

const PACKAGE = path.join(__dirname, '..');

const scratch = fs.mkdtempSync(path.join(tmpdir(), 'ariel-test-'));
process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true }));

const newFolder = () => fs.mkdtempSync(path.join(scratch, 'it-'));
const newFile = () => path.join(newFolder(), 'app.db');

/** A folder whose programs find the tests' packages. */
function newProject() {
  const folder = newFolder();
  fs.symlinkSync(path.join(__dirname, 'node_modules'), path.join(folder, 'node_modules'));
  return folder;
}

/** The words by which programs tell apart the errors that have no code. */
const KEY_WORDS =
  /connection is not open|(connection|statement) is busy|not return data|no statements|more than one statement/;

/** What a program can count on in an error. Only SQLite's own messages are the same in full. */
function essenceOf(error) {
  if (!(error instanceof Error)) return { thrown: error };
  const { name, code, message } = error;
  return { name, code, message: name === 'SqliteError' ? message : message.match(KEY_WORDS)?.[0] };
}

/**
 * A test that makes the same calls on better-sqlite3 and on this package. `see` takes functions, and
 * notes what each gives or throws. `await see.later` does so for one that gives a promise.
 */
function same(name, scenario) {
  async function observe(Database) {
    const seen = [];
    const see = (...calls) => {
      for (const call of calls) {
        try {
          seen.push({ call: `${call}`, value: call() });
        } catch (error) {
          seen.push({ call: `${call}`, error: essenceOf(error) });
        }
      }
    };
    see.later = (call) =>
      call().then(
        (value) => seen.push({ call: `${call}`, value }),
        (error) => seen.push({ call: `${call}`, error: essenceOf(error) }),
      );
    await scenario(Database, see);
    return seen;
  }
  test(name, async () => {
    const [expected, actual] = [await observe(require('peer')), await observe(require('..'))];
    assert.ok(expected.length > 0);
    expected.forEach((observation, index) => assert.deepEqual(actual[index], observation));
    assert.equal(actual.length, expected.length);
  });
}

/** Runs a program in a process of its own, with `Database` in scope, and gives what it printed. */
function runProgram(code, ...flags) {
  const program = `const Database = require(${JSON.stringify(PACKAGE)});\n${code}`;
  const options = { encoding: 'utf8', timeout: 120_000 };
  const child = spawnSync(process.execPath, [...flags, '-e', program], options);
  assert.deepEqual([child.status, child.signal, child.stderr], [0, null, '']);
  return child.stdout.trim();
}

async function until(condition) {
  for (const end = Date.now() + 30_000; !condition(); await setTimeout(5)) {
    assert.ok(Date.now() < end, `it never came true: ${condition}`);
  }
}

/** Gathers the process's warnings for the rest of a test, and keeps them from being printed. */
function catchWarnings(t) {
  const warnings = [];
  t.mock.method(process, 'emitWarning', (warning) => warnings.push(warning));
  return warnings;
}

/** What a call throws. */
function thrownBy(call) {
  try {
    call();
  } catch (error) {
    return error;
  }
  assert.fail(`nothing was thrown: ${call}`);
}

module.exports = {
  PACKAGE,
  catchWarnings,
  newFile,
  newFolder,
  newProject,
  runProgram,
  same,
  thrownBy,
  until,
};
