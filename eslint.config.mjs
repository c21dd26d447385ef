import path from 'node:path';
import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';

const LIBRARY = 'libs/tenancy/src';

/** The library's parts, lowest first. Each may import only from those before it. */
const LAYERS = [
  'errors.ts',
  'deadline.ts',
  'defined.ts',
  'maybe-promise.ts',
  'pool-size.ts',
  'tenants/',
  'context/',
  'engines/',
  'pools/',
  'placement/',
  'sessions/',
  'typeorm/',
  'sources/',
  'provisioning/',
  'inbound/',
  'module/',
  'tenancy.module.ts',
  'index.ts',
  'integrations/',
  'cli/',
];

const layerOf = (file) => LAYERS.findIndex((layer) => `${file}/`.startsWith(layer));

const importsGoOneWay = {
  meta: {
    messages: {
      upward:
        '{{from}} may not import from {{to}}, which is built on it. Move what they share down.',
    },
  },
  create(context) {
    const library = path.join(import.meta.dirname, LIBRARY);
    const inLibrary = (file) => path.relative(library, file).replaceAll(path.sep, '/');
    const from = layerOf(inLibrary(context.filename));

    function check({ source }) {
      if (from === -1 || !source?.value?.startsWith('.')) return;
      const target = inLibrary(path.resolve(path.dirname(context.filename), source.value));
      const to = Math.max(layerOf(target), layerOf(`${target || 'index'}.ts`));
      if (to <= from) return;
      const data = { from: LAYERS[from], to: LAYERS[to] };
      context.report({ node: source, messageId: 'upward', data });
    }
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check,
    };
  },
};

export default defineConfig(
  globalIgnores(['dist', 'build', 'coverage']),
  js.configs.recommended,
  {
    files: ['**/*.ts', 'scripts/**/*.js'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname },
    },
    rules: {
      eqeqeq: ['error', 'smart'],
      'no-undef': 'off',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ['**/*.js'],
    languageOptions: {
      sourceType: 'commonjs',
      globals: { console: 'readonly', process: 'readonly' },
    },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  {
    files: ['apps/gateway/public/*.mjs'],
    languageOptions: {
      globals: Object.fromEntries(
        ['document', 'location', 'fetch', 'FormData', 'Option', 'setTimeout', 'clearTimeout'].map(
          (name) => [name, 'readonly'],
        ),
      ),
    },
  },
  {
    files: [`${LIBRARY}/**/*.ts`],
    ignores: ['**/*.spec.ts'],
    plugins: { layers: { rules: { 'one-way': importsGoOneWay } } },
    rules: {
      'layers/one-way': 'error',
      'no-restricted-imports': [
        'error',
        { name: 'nestjs-typeorm-tenancy', message: 'Inside the library, import by relative path.' },
      ],
    },
  },
  {
    files: ['**/*.spec.ts', 'test/**/*.ts'],
    rules: {
      '@typescript-eslint/no-unsafe-argument': 'off',
      '@typescript-eslint/no-unsafe-assignment': 'off',
      '@typescript-eslint/no-unsafe-call': 'off',
      '@typescript-eslint/no-unsafe-member-access': 'off',
      '@typescript-eslint/no-unsafe-return': 'off',
    },
  },
);
