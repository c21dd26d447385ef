// Compares the public API with the reports in api/. With --update, rewrites them.
const fs = require('node:fs');
const path = require('node:path');
const { spawnSync } = require('node:child_process');
const {
  CompilerState,
  Extractor,
  ExtractorConfig,
  ExtractorLogLevel,
} = require('@microsoft/api-extractor');
const ts = require('typescript');
const manifest = require('../../package.json');
const { npm, root } = require('../bootstrap');

const COMMITTED = path.join(root, 'api');
const WORK = path.join(root, 'build', 'api');
const CURRENT = path.join(WORK, 'reports');

const entries = Object.entries(manifest.exports).flatMap(([subpath, target]) =>
  typeof target === 'string'
    ? []
    : { name: subpath.slice(2) || 'index', types: path.join(WORK, target.types) },
);

/** @param {{ name: string, types: string }} entry */
function configOf({ name, types }) {
  const compilerOptions = { module: 'nodenext', strict: true, skipLibCheck: true, types: ['node'] };
  return ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: path.join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: entries.map((e) => e.types) } },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: CURRENT,
        reportTempFolder: path.join(WORK, 'temp'),
        // A type that an export mentions can break an app, whether it is exported or not.
        includeForgottenExports: true,
      },
    },
  });
}

function writeCurrentReports() {
  fs.rmSync(WORK, { recursive: true, force: true });
  fs.mkdirSync(CURRENT, { recursive: true });
  const tsc = ['tsc', '-p', 'libs/tenancy/tsconfig.lib.json', '--emitDeclarationOnly'];
  if (!npm(['exec', '--', ...tsc, '--outDir', path.join(WORK, 'dist')])) process.exit(1);

  let compilerState;
  for (const config of entries.map(configOf)) {
    compilerState ??= CompilerState.create(config);
    const { succeeded } = Extractor.invoke(config, {
      compilerState,
      localBuild: true,
      messageCallback: (message) =>
        (message.handled = message.logLevel !== ExtractorLogLevel.Error),
    });
    if (!succeeded) process.exit(1);
  }
}

/** @param {string} report */
function linesWithAny(report) {
  const text = fs.readFileSync(path.join(CURRENT, report), 'utf8');
  const code = text.slice(text.indexOf('```ts') + '```ts'.length, text.lastIndexOf('```'));
  const source = ts.createSourceFile('report.ts', code, ts.ScriptTarget.Latest);
  /** @type {string[]} */
  const found = [];
  /** @param {import('typescript').Node} node */
  const visit = (node) => {
    if (node.kind === ts.SyntaxKind.AnyKeyword) {
      const { line } = source.getLineAndCharacterOfPosition(node.end);
      found.push(`${report}: ${code.split('\n')[line]?.trim()}`);
    }
    ts.forEachChild(node, visit);
  };
  visit(source);
  return found;
}

/** @param {string} report */
function linesWithNoDocComment(report) {
  const lines = fs.readFileSync(path.join(CURRENT, report), 'utf8').split('\n');
  return lines.flatMap((line, index) =>
    lines[index - 1]?.includes('(undocumented)') ? `${report}: ${line.trim()}` : [],
  );
}

writeCurrentReports();

if (process.argv.includes('--update')) {
  fs.rmSync(COMMITTED, { recursive: true, force: true });
  fs.cpSync(CURRENT, COMMITTED, { recursive: true });
}

const diff = ['--no-pager', 'diff', '--no-index', '--', COMMITTED, CURRENT];
if (spawnSync('git', diff, { stdio: 'inherit' }).status !== 0) {
  console.error('The public API differs from api/. If that is meant, run: npm run api:update');
  process.exitCode = 1;
}

const untyped = fs.readdirSync(CURRENT).flatMap(linesWithAny);
if (untyped.length > 0) {
  console.error(['The public API may not use `any`:', ...untyped].join('\n  '));
  process.exitCode = 1;
}

const undocumented = fs.readdirSync(CURRENT).flatMap(linesWithNoDocComment);
if (undocumented.length > 0) {
  console.error(
    ['These parts of the public API need a doc comment:', ...undocumented].join('\n  '),
  );
  process.exitCode = 1;
}
