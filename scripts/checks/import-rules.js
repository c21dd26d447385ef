// Two ESLint rules for the library's relative imports. Both count type imports, which the no-cycle
// rule of eslint-plugin-import leaves out.
const { existsSync, readFileSync, statSync } = require('node:fs');
const path = require('node:path');
const ts = require('typescript');

/** @typedef {import('eslint').Rule.RuleModule} Rule */
/** @typedef {import('eslint').Rule.RuleContext} RuleContext */
/** @typedef {import('estree').Node} Node */

/** @type {(from: string, specifier: string) => string | undefined} */
function resolve(from, specifier) {
  if (!specifier.startsWith('.')) return undefined;
  const base = path.resolve(path.dirname(from), specifier);
  return [`${base}.ts`, path.join(base, 'index.ts')].find((file) => existsSync(file));
}

/**
 * Calls `check` with each file that the linted one imports.
 * @type {(context: RuleContext, check: (target: string, node: Node) => void) => import('eslint').Rule.RuleListener}
 */
function onEachImport(context, check) {
  /** @param {{ source?: Node | null }} node */
  const visit = ({ source }) => {
    if (source?.type !== 'Literal') return;
    const target = resolve(context.filename, String(source.value));
    if (target) check(target, source);
  };
  return {
    ImportDeclaration: visit,
    ImportExpression: visit,
    ExportAllDeclaration: visit,
    ExportNamedDeclaration: visit,
  };
}

/** @type {Map<string, { modifiedAt: number, imports: string[] }>} */
const parsed = new Map();

/** @param {string} file */
function importsOf(file) {
  const modifiedAt = statSync(file).mtimeMs;
  const known = parsed.get(file);
  if (known?.modifiedAt === modifiedAt) return known.imports;
  const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
  const imports = importedFiles.flatMap(({ fileName }) => resolve(file, fileName) ?? []);
  parsed.set(file, { modifiedAt, imports });
  return imports;
}

/**
 * The shortest chain of imports from one file to another.
 * @type {(from: string, to: string) => string[] | undefined}
 */
function chainBetween(from, to) {
  const chains = new Map([[from, [from]]]);
  for (const [file, chain] of chains) {
    if (file === to) return chain;
    for (const next of importsOf(file)) if (!chains.has(next)) chains.set(next, [...chain, next]);
  }
  return undefined;
}

/** @type {Rule} */
const noCycle = {
  meta: {
    messages: {
      cycle: 'This import leads back here: {{chain}}. Move what they share into a file of its own.',
    },
  },
  create: (context) =>
    onEachImport(context, (target, node) => {
      const chain = chainBetween(target, context.filename)?.map((file) => path.basename(file));
      if (chain) context.report({ node, messageId: 'cycle', data: { chain: chain.join(' -> ') } });
    }),
};

/** @type {Rule} */
const oneWay = {
  meta: {
    schema: false,
    messages: {
      upward:
        '{{from}} may not import from {{to}}, which is built on it. Move what they share down.',
    },
  },
  create(context) {
    /** @type {unknown} */
    const options = context.options[0];
    const { root, layers } = /** @type {{ root: string, layers: string[] }} */ (options);
    /** @param {string} file */
    const layerOf = (file) => {
      const inLibrary = path.relative(root, file).replaceAll(path.sep, '/');
      return layers.findIndex((layer) => inLibrary.startsWith(layer));
    };
    const from = layerOf(context.filename);
    return onEachImport(context, (target, node) => {
      const to = layerOf(target);
      if (to > from)
        context.report({
          node,
          messageId: 'upward',
          data: { from: layers[from] ?? 'A file in no layer', to: layers[to] },
        });
    });
  },
};

module.exports = { rules: { 'no-cycle': noCycle, 'one-way': oneWay } };
