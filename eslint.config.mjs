import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';
import importRules from './scripts/checks/import-rules.js';

const LIBRARY = 'libs/tenancy/src';

/** The library's parts, lowest first. Each may import only from those before it. */
const LAYERS = [
  'errors.ts',
  'deadline.ts',
  'defined.ts',
  'each-in-parallel.ts',
  'loop.ts',
  'maybe-promise.ts',
  'pool-size.ts',
  'warn-once.ts',
  'tenants/',
  'context/',
  'coordination/',
  'engines/',
  'scoping/',
  'pools/',
  'placement/',
  'sessions/',
  'typeorm/',
  'sources/',
  'provisioning/',
  'transfer/',
  'fleet/',
  'inbound/',
  'queues/',
  'module/',
  'tenancy.module.ts',
  'index.ts',
  'integrations/',
  'cli/',
];

export default defineConfig(
  globalIgnores(['dist', 'build', 'coverage']),
  js.configs.recommended,
  {
    files: ['**/*.ts', 'scripts/**/*.js', `${LIBRARY}/**/*.mjs`],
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
        [
          'document',
          'window',
          'sessionStorage',
          'location',
          'fetch',
          'FormData',
          'Option',
          'setTimeout',
          'clearTimeout',
        ].map((name) => [name, 'readonly']),
      ),
    },
  },
  {
    files: [`${LIBRARY}/**/*.ts`],
    ignores: ['**/*.spec.ts'],
    plugins: { imports: importRules },
    rules: {
      'imports/one-way': ['error', { root: `${import.meta.dirname}/${LIBRARY}`, layers: LAYERS }],
      'imports/no-cycle': 'error',
      'no-restricted-syntax': [
        'error',
        {
          selector: 'Property[key.name="trusted"][value.value=true]',
          message: 'Grant trust through asTenant(), in context/context.ts.',
        },
      ],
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
