'use strict';

const { Database } = require('./database.js');
const { SqliteError, callable } = require('./errors.js');

module.exports = callable(Database);
// Node.js finds a module's named exports by assignments of this form.
module.exports.SqliteError = SqliteError;
