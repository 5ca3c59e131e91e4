import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

const LOWER_FOLDERS = ['sysfs', 'config', 'callouts'];

/** Holds a folder of src/ to the one-way flow that docs/architecture.md describes. */
function mayNotImport(folder, folders, modules = []) {
  const patterns = [
    ...folders.map((name) => ({ regex: `^(\\.\\./)+${name}/` })),
    ...modules.map((regex) => ({ regex })),
  ];
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

export default defineConfig(
  { ignores: ['dist'] },
  { languageOptions: { globals: globals.node } },
  js.configs.recommended,
  { files: ['bin/*'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['bin/mdevctl', 'bin/lsmdev'] },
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
  mayNotImport('commands', ['cli'], ['^node:']),
  ...LOWER_FOLDERS.map((folder) => mayNotImport(folder, ['cli', 'commands', ...LOWER_FOLDERS])),
  mayNotImport('system', ['cli', 'commands', ...LOWER_FOLDERS]),
  mayNotImport('common', ['cli', 'commands', 'system', ...LOWER_FOLDERS], ['^node:']),
);
