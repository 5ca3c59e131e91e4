// Loading execa does work for features that mdevctl never uses, which every command with a script would pay for.
import { readFileSync } from 'node:fs';

/** By file, the text to replace and its replacement. A new execa that lacks the text fails the build. */
const EDITS = {
  // Only for passing Node's streams to a child. Creating them also makes pipes that we share non-blocking.
  'execa/lib/utils/standard-stream.js': ['[process.stdin, process.stdout, process.stderr]', '[]'],
  // Only for messages to a child that is Node too.
  'execa/lib/ipc/ipc-input.js': [
    "import {serialize} from 'node:v8';",
    "const serialize = (value) => require('node:v8').serialize(value);",
  ],
  // A table that execa does not import.
  'human-signals/build/src/main.js': ['=getSignalsByNumber()', '=/* @__PURE__ */getSignalsByNumber()'],
};

export const trimExeca = {
  name: 'trim-execa',
  setup(build) {
    for (const [file, [text, replacement]] of Object.entries(EDITS)) {
      build.onLoad({ filter: new RegExp(`node_modules/${file}$`) }, ({ path }) => {
        const source = readFileSync(path, 'utf8');
        if (!source.includes(text)) throw new Error(`${file} no longer contains ${text}`);
        return { contents: source.replace(text, replacement) };
      });
    }
    // Each import of node:process would copy its hundred properties.
    build.onResolve({ filter: /^node:process$/ }, () => ({ path: 'process', namespace: 'global' }));
    build.onLoad({ filter: /^/, namespace: 'global' }, () => ({
      contents: 'export default process; export const { execPath, execArgv, hrtime, platform } = process;',
    }));
  },
};
