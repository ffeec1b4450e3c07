// Run from the package's folder, as tests/run does.
'use strict';

const js = require('@eslint/js');
const globals = require('globals');
const ts = require('typescript-eslint');

module.exports = [
  { ignores: ['rust'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: ['error', 'smart'], 'no-var': 'error', 'prefer-const': 'error' },
  },
  { files: ['**/*.js'], languageOptions: { sourceType: 'commonjs' }, rules: { strict: 'error' } },
  ...ts.configs.recommended.map((config) => ({ ...config, files: ['**/*.{ts,mts,cts}'] })),
];
