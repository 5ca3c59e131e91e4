import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** The folders of src/, from the top. Each may import only those of later rows. */
const LAYERS = [
  ['cli'],
  ['commands'],
  ['report'],
  ['doctor', 'options', 'output', 'sandbox'],
  ['operations'],
  ['gpu'],
  ['host'],
  ['vms'],
  ['sysfs', 'config', 'callouts'],
  ['system'],
  ['common'],
];
const WITHOUT_NODE = ['commands', 'doctor', 'options', 'output', 'operations', 'gpu', 'host', 'common'];

/** Holds a folder of src/ to the one-way flow that docs/architecture.md describes. */
function importRules(folder, row) {
  const notBelow = LAYERS.slice(0, row + 1).flat();
  const patterns = [
    { regex: `^(\\.\\./)+(${notBelow.join('|')})/`, message: 'A folder imports only those below it.' },
    WITHOUT_NODE.includes(folder) && { regex: '^node:', message: 'Leave I/O to the folders that own it.' },
    folder === 'commands' && { regex: '^\\./', message: 'What commands share belongs in src/operations.' },
  ].filter(Boolean);
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

/** The planner only computes. It knows the observed GPU, and the pure functions that compare stored forms. */
const PURE_IMPORTS = {
  regex: '^(?!\\./|\\.\\./(model|settings|unknown)$|(\\.\\./)+(common/|config/(format|gpu-format)$))',
  message: 'The planner imports no I/O and no driver.',
};

const VENDORS = '/nvidia|intel\\b|\\bamd\\b|i915|sriov.manage|smi\\b/i';
const NO_VENDOR = [
  `Identifier[name=${VENDORS}]`,
  `Literal[raw=${VENDORS}]`,
  `TemplateElement[value.raw=${VENDORS}]`,
].map((selector) => ({ selector, message: 'Only a driver, in src/gpu/drivers, knows its vendor.' }));

const READS = '/^(access|exists|l?stat|opendir|readdir|readFile|readlink|realpath)(Sync)?$/';
const NO_DIRECT_READ = {
  selector: `ImportDeclaration[source.value='node:fs'] > ImportSpecifier[imported.name=${READS}]`,
  message: 'Read through src/system/disk.ts, so that a replica can answer, and record the file in src/report.',
};

export default defineConfig(
  { ignores: ['dist'] },
  { languageOptions: { globals: globals.node } },
  js.configs.recommended,
  { files: ['test/**/*.ts'], extends: [typescript.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/switch-exhaustiveness-check': 'error',
      curly: ['error', 'multi-line'],
      eqeqeq: 'error',
    },
  },
  ...LAYERS.flatMap((folders, row) => folders.map((folder) => importRules(folder, row))),
  {
    files: ['src/gpu/plan/**', 'src/gpu/model.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns: [PURE_IMPORTS] }] },
  },
  {
    files: ['src/gpu/plan/**', 'src/gpu/*.ts', 'src/operations/**'],
    rules: { 'no-restricted-syntax': ['error', ...NO_VENDOR] },
  },
  {
    files: ['src/{sysfs,vms,config,system}/**'],
    // These read /proc, or only in the course of a change.
    ignores: ['src/config/{changes,durable}.ts', 'src/system/{disk,files,locks,processes}.ts'],
    rules: { 'no-restricted-syntax': ['error', NO_DIRECT_READ] },
  },
);
