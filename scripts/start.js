const path = require('node:path');
const { installIfMissing, npm, root } = require('./bootstrap');

if (!installIfMissing()) {
  console.log('Building the library...');
  if (!npm(['run', '--silent', 'build'])) process.exit(1);
}
console.log('Building the sample...');
if (!npm(['run', '--silent', 'build:sample'])) process.exit(1);
require(path.join(root, 'build', 'scripts', 'tour', 'main.js'));
