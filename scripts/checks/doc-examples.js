// Compiles each ts block of README.md and docs/ as a file of its own, against the library's source.
const { readdirSync, readFileSync } = require('node:fs');
const path = require('node:path');
const ts = require('typescript');
const { root } = require('../bootstrap');

const BLOCK = /^( *)```(?:ts|typescript)\b.*\r?\n([^]*?)^\1```/gm;

/** @param {string} page */
function examplesIn(page) {
  const text = readFileSync(path.join(root, page), 'utf8');
  return [...text.matchAll(BLOCK)].map(({ 2: code = '', index }) => {
    const line = text.slice(0, index).split('\n').length;
    // It is never written, but its folder decides which packages it finds.
    const file = path.join(root, `${page}.${line}.ts`).replaceAll(path.sep, '/');
    return { page, line, file, code };
  });
}

const docs = readdirSync(path.join(root, 'docs'), { recursive: true, encoding: 'utf8' });
const pages = ['README.md', ...docs.filter((f) => f.endsWith('.md')).map((f) => `docs/${f}`)];
const examples = new Map(pages.flatMap(examplesIn).map((example) => [example.file, example]));

const tsconfig = ts.readJsonConfigFile(path.join(root, 'tsconfig.json'), (f) => ts.sys.readFile(f));
const options = {
  ...ts.parseJsonSourceFileConfigFileContent(tsconfig, ts.sys, root).options,
  moduleDetection: ts.ModuleDetectionKind.Force,
};
const host = ts.createCompilerHost(options);
/** @param {string} file */
host.readFile = (file) => examples.get(file)?.code ?? ts.sys.readFile(file);
const program = ts.createProgram([...examples.keys()], options, host);

let failed = 0;
for (const { page, line, file } of examples.values()) {
  const source = program.getSourceFile(file);
  if (!source) throw new Error(`The example at ${page}:${line} was not compiled.`);
  const problems = [
    ...program.getSyntacticDiagnostics(source),
    ...program.getSemanticDiagnostics(source),
  ];
  for (const { start = 0, messageText } of problems) {
    const at = line + 1 + source.getLineAndCharacterOfPosition(start).line;
    console.error(`${page}:${at}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`);
  }
  if (problems.length > 0) failed++;
}
console.log(`${examples.size - failed} of ${examples.size} examples compile.`);
process.exitCode = failed > 0 || examples.size === 0 ? 1 : 0;
