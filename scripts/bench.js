const { spawnSync } = require('node:child_process');
const path = require('node:path');
const { installIfMissing, npm, root } = require('./bootstrap');

if (!installIfMissing() && !npm(['run', '--silent', 'build'])) process.exit(1);
if (!npm(['exec', '--', 'tsc', '-p', 'bench/tsconfig.build.json'])) process.exit(1);

const main = path.join(root, 'build', 'bench', 'bench', 'main.js');
const node = process.env.BENCH_NODE ?? process.execPath;
const args = ['--expose-gc', main, ...process.argv.slice(2)];
process.exit(spawnSync(node, args, { stdio: 'inherit' }).status ?? 1);
