// Loads the compiled part.
'use strict';

const { existsSync } = require('node:fs');
const path = require('node:path');

/** @import { Addon } from './native.js' */

const BUILT = path.join(__dirname, '..', 'ariel.node');

/** @type {Addon | undefined} */
let built;

/**
 * @param {unknown} binding the option `nativeBinding`: a path, an addon, or nothing
 * @returns {Addon}
 */
function loadAddon(binding) {
  if (binding == null) return (built ??= loadBuilt());
  if (typeof binding !== 'string' && typeof binding !== 'object') {
    throw new TypeError('The option "nativeBinding" must be a path or an addon');
  }
  const addon =
    typeof binding === 'string'
      ? load(path.resolve(binding.endsWith('.node') ? binding : `${binding}.node`))
      : binding;
  if (!('isInternal' in addon)) {
    throw new TypeError('The option "nativeBinding" must lead to ariel.node, or be left out');
  }
  return /** @type {Addon} */ (addon);
}

/** @returns {Addon} */
function loadBuilt() {
  if (!existsSync(BUILT)) {
    const script = path.join(__dirname, '..', 'scripts', 'build.js');
    throw new Error(`ariel-db was installed without its build script. Run: node ${script}`);
  }
  return /** @type {Addon} */ (load(BUILT));
}

/**
 * Not by `require`, which bundlers rewrite.
 * @param {string} file
 * @returns {object}
 */
function load(file) {
  const addon = { exports: {} };
  process.dlopen(addon, file);
  return addon.exports;
}

module.exports = { BUILT, loadAddon };
