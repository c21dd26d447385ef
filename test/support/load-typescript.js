// Lets a child process run the TypeScript source, compiled as Jest compiles it. The output is
// cached by its source, because compiling takes as long as the rest of a process's start.
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');
const { version } = require('@swc/core/package.json');
const { transform } = require('../../jest.config');

const CACHE = path.join(module.path, '../../node_modules/.cache/load-typescript');
const [[, options]] = Object.values(transform);

function compile(file) {
  const hash = createHash('sha256').update(JSON.stringify([version, options, file]));
  const cached = path.join(CACHE, hash.update(fs.readFileSync(file)).digest('hex'));
  if (fs.existsSync(cached)) return fs.readFileSync(cached, 'utf8');
  const { code } = require('@swc/core').transformFileSync(file, { ...options, swcrc: false });
  // Another process may read it at any moment, so it appears whole.
  fs.mkdirSync(CACHE, { recursive: true });
  fs.writeFileSync(`${cached}.${process.pid}`, code);
  fs.renameSync(`${cached}.${process.pid}`, cached);
  return code;
}

require.extensions['.ts'] = (module, file) => module._compile(compile(file), file);
