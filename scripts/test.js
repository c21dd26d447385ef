const { installIfMissing } = require('./bootstrap');
const { tryToBuildSqliteDriver } = require('./sqlite-driver');

installIfMissing();
tryToBuildSqliteDriver();
process.env.NODE_ENV = 'test';
void require('jest').run(process.argv.slice(2));
