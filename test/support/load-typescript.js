// Lets a child process run the TypeScript source, compiled as Jest compiles it.
const { transformFileSync } = require('@swc/core');
const { transform } = require('../../jest.config');

const [[, options]] = Object.values(transform);
require.extensions['.ts'] = (module, file) =>
  module._compile(transformFileSync(file, { ...options, swcrc: false }).code, file);
