// Splits one suite between `npm test` and `npm run test:rest`. A test belongs to the rest if a
// `describeWith` around it needs more than quick-suites.js allows. Every other test is quick.
const { TestEnvironment } = require('jest-environment-node');
const { quickShareOf } = require('../../scripts/quick-suites');

module.exports = class HalvesEnvironment extends TestEnvironment {
  constructor(config, context) {
    super(config, context);
    const share = quickShareOf(context.testPath);
    this.global.halves = {
      half: process.env.TEST_HALF,
      quickNeeds: Array.isArray(share) ? share : undefined,
      isInRest: share === 'none',
    };
  }

  handleTestEvent(event, state) {
    const { half, isInRest } = this.global.halves;
    if (event.name === 'add_test' && half === 'rest' && !isInRest) {
      state.currentDescribeBlock.children.at(-1).mode = 'skip';
    }
  }
};
