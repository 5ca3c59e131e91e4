/**
 * The program is built into a few bundles, each with a V8 code cache beside it. A command loads only the bundles that
 * it needs, and compiles little of them.
 */
import { Script } from 'node:vm';
import type * as Main from '../main';

/** Libraries that have a bundle of their own, which is loaded when the program first asks for it. */
export const LIBRARIES = ['execa', 'jsonc-parser', 'yargs'];

/** Gives a file of the build by name, or undefined if there is none. */
export type ReadFile = (name: string) => Buffer | undefined;

/** The build wraps each bundle in a function of this form. */
type Bundle = (module: { exports: unknown }, require: (name: string) => unknown) => void;

/** A cache is good for one build of Node. With any other, the bundle is compiled as usual. */
export function cacheName(bundle: string): string {
  return `${bundle}.${process.version}-${process.arch}.cache`;
}

/** The build passes `onCompiled`, to save the caches. */
export function loadMain(
  readFile: ReadFile,
  requireBuiltin: (name: string) => unknown,
  onCompiled?: (bundle: string, script: Script) => void,
): typeof Main {
  const loaded = new Map<string, unknown>();
  const load = (bundle: string): unknown => {
    if (loaded.has(bundle)) return loaded.get(bundle);
    // Bundles are ASCII, and latin1 is the quickest way to decode that.
    const source = readFile(`${bundle}.js`)?.toString('latin1');
    if (source === undefined) throw new Error(`${bundle}.js is missing from this installation of mdevctl`);
    const script = new Script(source, { filename: `${bundle}.js`, cachedData: readFile(cacheName(bundle)) });
    onCompiled?.(bundle, script);
    const module = { exports: {} };
    (script.runInThisContext() as Bundle)(module, (name) => (LIBRARIES.includes(name) ? load : requireBuiltin)(name));
    loaded.set(bundle, module.exports);
    return module.exports;
  };
  return load('main') as typeof Main;
}
