// Jest cannot require() an ES module, as nestjs-cls does with Nest, so swc converts these too.
const ESM_ONLY = ['@nestjs', 'path-to-regexp'];

const swcOptions = {
  jsc: {
    target: 'es2023',
    parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true, decoratorMetadata: true, useDefineForClassFields: false },
    keepClassNames: true,
  },
  module: { type: 'commonjs' },
};

/** @type {import('jest').Config} */
module.exports = {
  roots: ['<rootDir>/libs', '<rootDir>/apps', '<rootDir>/scripts', '<rootDir>/test'],
  testMatch: ['**/*.spec.ts'],
  transform: { '\\.[jt]s$': ['@swc/jest', swcOptions] },

  transformIgnorePatterns: [`/node_modules/(?!.*node_modules/)(?!(${ESM_ONLY.join('|')})/)`],
  moduleNameMapper: {
    '^nestjs-typeorm-tenancy$': '<rootDir>/libs/tenancy/src',
    '^nestjs-typeorm-tenancy/(.+)$': '<rootDir>/libs/tenancy/src/integrations/$1',
  },
  setupFiles: ['reflect-metadata'],
  globalSetup: '<rootDir>/test/support/global-setup.ts',
  globalTeardown: '<rootDir>/test/support/global-teardown.ts',
  testEnvironment: '<rootDir>/test/support/halves-environment.js',
  filter: '<rootDir>/test/support/halves.js',
  testSequencer: '<rootDir>/test/support/slowest-first.js',
  // Each worker has servers of its own, which take about 1 GB of disk.
  maxWorkers: 2,
  workerIdleMemoryLimit: '800MB',
  testTimeout: 120_000,
  collectCoverageFrom: ['libs/**/*.ts'],
};
