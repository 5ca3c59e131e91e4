/**
 * The program is built into a few bundles, each with a V8 code cache beside it. A command loads only the bundles that
 * it needs, and compiles little of them. NODE_DEBUG=mdevctl names each bundle that goes without its cache.
 */
import { debuglog } from 'node:util';
import { Script } from 'node:vm';
import type * as Main from '../main';
import { sparingly } from './lazy-builtins';

/** Libraries that have a bundle of their own, which is loaded when the program first asks for it. */
export const LIBRARIES = ['execa', 'jsonc-parser', 'saxes', 'yargs'];

/** The parts of the program that have a bundle of their own, each named after its file in src, with their commands. */
export const PARTS = {
  'for-libvirt': ['types', 'list', 'define', 'modify', 'undefine', 'start', 'stop'],
  'for-gpus': ['status', 'gpu list', 'gpu types', 'gpu set', 'gpu take', 'gpu release', 'vm prepare', 'vm release'],
};

function bundleFor([first, second]: readonly string[]): string {
  const isCalled = (command: string): boolean =>
    command.includes(' ') ? command === `${first} ${second}` : command === first;
  return Object.entries(PARTS).find(([, commands]) => commands.some(isCalled))?.[0] ?? 'main';
}

/** Gives a file of the build by name, or undefined if there is none. */
export type ReadFile = (name: string) => Buffer | undefined;

/** The build wraps each bundle in a function of this form. */
type Bundle = (module: { exports: unknown }, require: (name: string) => unknown) => void;

/**
 * A cache is good for one text of a bundle, one build of Node and one set of V8 flags. V8 checks the last two, but of
 * the text only its length, so the name has the digest with which the build begins each bundle.
 */
function cacheName(bundle: string, source: string): string {
  const digest = source.slice('//'.length, source.indexOf('\n'));
  return `cache/${bundle}.${digest}.${process.version}-${process.arch}`;
}

/** The recorder passes `onCompiled`, to save the caches. */
export function launch(
  [invokedAs = 'mdevctl', ...words]: readonly string[],
  readFile: ReadFile,
  requireBuiltin: (name: string) => unknown,
  onCompiled?: (cacheName: string, script: Script) => void,
): void {
  const loaded = new Map<string, unknown>();
  const load = (bundle: string): unknown => {
    if (loaded.has(bundle)) return loaded.get(bundle);
    // Bundles are ASCII, and latin1 is the quickest way to decode that.
    const source = readFile(`${bundle}.js`)?.toString('latin1');
    if (source === undefined) throw new Error(`${bundle}.js is missing from this installation of mdevctl`);
    const cache = cacheName(bundle, source);
    const script = new Script(source, { filename: `${bundle}.js`, cachedData: readFile(cache) });
    if (script.cachedDataRejected !== false) debuglog('mdevctl')('no usable code cache in %s', cache);
    onCompiled?.(cache, script);
    const module = { exports: {} };
    const builtin = bundle === 'execa' ? sparingly(requireBuiltin) : requireBuiltin;
    (script.runInThisContext() as Bundle)(module, (name) => (LIBRARIES.includes(name) ? load : builtin)(name));
    loaded.set(bundle, module.exports);
    return module.exports;
  };
  const program = load(bundleFor(words)) as typeof Main;
  void program.main(invokedAs, words);
}
