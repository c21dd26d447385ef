// Checks the manual: each ts block compiles against the library's source, and each relative link
// and #anchor resolves.
//
// A block whose first line is a comment such as `// order.entity.ts` is a file of that name, and
// the other blocks of its page can import it. Every page can also import the tutorial's files.
const { existsSync, readdirSync, readFileSync } = require('node:fs');
const path = require('node:path');
const ts = require('typescript');
const { root } = require('../bootstrap');

const TUTORIAL = 'docs/getting-started.md';
const CODE_BLOCK = /^( *)```(\w*).*\r?\n([^]*?)^\1```/gm;
const CODE_SPAN = /`[^`\n]*`/g;
const FILE_NAME = /^ *\/\/ ([\w.-]+\.ts)\r?\n/;
const HEADING = /^#{1,6} +(.*?)\s*$/gm;
const LINK = /(?:\]\(|^\[[^\]\n]+\]: +)([^\s)]+)/gm;
const ABSOLUTE_URL = /^[a-z][a-z+]*:/i;

/** @param {string} page */
const read = (page) => readFileSync(path.join(root, page), 'utf8');

/**
 * @param {string} text
 * @param {number} index
 */
const lineAt = (text, index) => text.slice(0, index).split('\n').length;

/**
 * Replaces each match with spaces, so that the rest keeps its line numbers.
 * @param {string} text
 * @param {RegExp} pattern
 */
const blankOut = (text, pattern) => text.replace(pattern, (match) => match.replace(/./g, ' '));

/**
 * An example is never written to disk, but its path decides which packages and files it finds.
 * @param {string} page
 * @param {string} name
 */
const examplePath = (page, name) =>
  path.join(root, `${page}.examples`, name).replaceAll(path.sep, '/');

/** @param {string} page */
function examplesIn(page) {
  const text = read(page);
  return [...text.matchAll(CODE_BLOCK)]
    .filter(({ 2: language }) => language === 'ts' || language === 'typescript')
    .map(({ 3: code = '', index }) => {
      const line = lineAt(text, index);
      const name = FILE_NAME.exec(code)?.[1] ?? `line-${line}.ts`;
      return { page, line, code, file: examplePath(page, name) };
    });
}

/** @param {Map<string, string>} files The code of each example, by its path. */
function compile(files) {
  const tsconfig = ts.readJsonConfigFile(path.join(root, 'tsconfig.json'), (file) =>
    ts.sys.readFile(file),
  );
  const options = {
    ...ts.parseJsonSourceFileConfigFileContent(tsconfig, ts.sys, root).options,
    moduleDetection: ts.ModuleDetectionKind.Force,
  };
  const folders = new Set([...files.keys()].map((file) => path.posix.dirname(file)));
  /** @param {string} file */
  const codeOf = (file) =>
    folders.has(path.posix.dirname(file))
      ? (files.get(file) ?? files.get(examplePath(TUTORIAL, path.posix.basename(file))))
      : undefined;

  const host = ts.createCompilerHost(options);
  /** @param {string} file */
  host.readFile = (file) => codeOf(file) ?? ts.sys.readFile(file);
  /** @param {string} file */
  host.fileExists = (file) => codeOf(file) !== undefined || ts.sys.fileExists(file);
  /** @param {string} folder */
  host.directoryExists = (folder) => folders.has(folder) || ts.sys.directoryExists(folder);
  return ts.createProgram([...files.keys()], options, host);
}

/**
 * @param {ReturnType<typeof examplesIn>} examples
 * @returns {string[][]} The problems of each example.
 */
function checkExamples(examples) {
  const program = compile(new Map(examples.map(({ file, code }) => [file, code])));
  return examples.map(({ page, line, file }, index) => {
    if (examples.findLastIndex((other) => other.file === file) !== index)
      return [`${page}:${line}: A later block is also named ${path.basename(file)}.`];
    const source = program.getSourceFile(file);
    if (!source) throw new Error(`The example at ${page}:${line} was not compiled.`);
    return [
      ...program.getSyntacticDiagnostics(source),
      ...program.getSemanticDiagnostics(source),
    ].map(({ start = 0, messageText }) => {
      const at = line + 1 + source.getLineAndCharacterOfPosition(start).line;
      return `${page}:${at}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
    });
  });
}

/**
 * The anchors that GitHub gives a page's headings. A repeated one is numbered from 1.
 * @param {string} page
 */
function anchorsIn(page) {
  const anchors = new Set();
  for (const [, heading = ''] of blankOut(read(page), CODE_BLOCK).matchAll(HEADING)) {
    const slug = heading
      .replace(/\]\([^)]*\)/g, '')
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-')
      .toLowerCase();
    let anchor = slug;
    for (let count = 1; anchors.has(anchor); count++) anchor = `${slug}-${count}`;
    anchors.add(anchor);
  }
  return anchors;
}

/**
 * @param {string} page
 * @returns {string[][]} The problems of each relative link.
 */
function checkLinks(page) {
  const prose = blankOut(blankOut(read(page), CODE_BLOCK), CODE_SPAN);
  return [...prose.matchAll(LINK)]
    .filter(({ 1: link = '' }) => !ABSOLUTE_URL.test(link))
    .map(({ 1: link = '', index }) => {
      const [file, anchor] = link.split('#');
      const target = file ? path.posix.join(path.posix.dirname(page), file) : page;
      const at = `${page}:${lineAt(prose, index)}`;
      if (!existsSync(path.join(root, target))) return [`${at}: There is no file ${target}.`];
      if (anchor && target.endsWith('.md') && !anchorsIn(target).has(anchor))
        return [`${at}: ${target} has no heading for #${anchor}.`];
      return [];
    });
}

/**
 * Prints the problems and a count. Finding nothing to check is a failure too.
 * @param {string[][]} results
 * @param {string} outcome
 */
function report(results, outcome) {
  for (const problem of results.flat()) console.error(problem);
  const passed = results.filter((problems) => problems.length === 0).length;
  console.log(`${passed} of ${results.length} ${outcome}.`);
  if (passed === 0 || passed < results.length) process.exitCode = 1;
}

const docs = readdirSync(path.join(root, 'docs'), { recursive: true, encoding: 'utf8' });
const pages = [
  ...['README.md', 'CONTRIBUTING.md'].filter((page) => existsSync(path.join(root, page))),
  ...docs.filter((f) => f.endsWith('.md')).map((f) => `docs/${f.replaceAll(path.sep, '/')}`),
];

report(checkExamples(pages.flatMap(examplesIn)), 'examples compile');
report(pages.flatMap(checkLinks), 'links resolve');
