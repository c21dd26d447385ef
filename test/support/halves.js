// Jest's filter of suites. `npm test` and `npm run test:rest` are the two halves of the tests, and a
// suite that has tests in both is loaded by both.
const { quickShareOf } = require('../../scripts/quick-suites');

/** @type {Record<string, string>} */
const SHARE_LEFT_OUT = { quick: 'none', rest: 'whole' };

/** @param {string[]} files */
module.exports = (files) => {
  const leftOut = SHARE_LEFT_OUT[process.env.TEST_HALF ?? ''];
  return { filtered: files.filter((file) => quickShareOf(file) !== leftOut) };
};
