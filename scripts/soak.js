// Compiles the library and the soak into a folder of this run's own, so that neither a build nor
// another run can change them under it.
const { spawn } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { installIfMissing, root } = require('./bootstrap');

const SOURCES = ['libs/tenancy/src', 'scripts/servers', 'bench/soak'];

/** @param {string} target */
function compileInto(target) {
  const { transformFileSync } = require('@swc/core');
  for (const folder of SOURCES) {
    for (const name of fs.readdirSync(path.join(root, folder), { recursive: true }).map(String)) {
      if (!/(?<!\.spec)\.[jt]s$/.test(name)) continue;
      const { code } = transformFileSync(path.join(root, folder, name), {
        jsc: {
          target: 'es2023',
          parser: { syntax: 'typescript', decorators: true },
          transform: {
            legacyDecorator: true,
            decoratorMetadata: true,
            useDefineForClassFields: false,
          },
          keepClassNames: true,
        },
        module: { type: 'commonjs' },
      });
      const file = path.join(target, folder, name.replace(/\.ts$/, '.js'));
      fs.mkdirSync(path.dirname(file), { recursive: true });
      fs.writeFileSync(file, code);
    }
  }
}

installIfMissing();
fs.mkdirSync(path.join(root, 'build'), { recursive: true });
const target = fs.mkdtempSync(path.join(root, 'build', 'soak-'));
process.on('exit', () => fs.rmSync(target, { recursive: true, force: true }));
compileInto(target);

const main = path.join(target, 'bench', 'soak', 'main.js');
const soak = spawn(process.execPath, [main, ...process.argv.slice(2)], { stdio: 'inherit' });
soak.on('exit', (code) => process.exit(code ?? 1));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => soak.kill());
