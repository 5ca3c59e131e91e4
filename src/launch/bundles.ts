/**
 * The program is built into a few bundles, each with a V8 code cache beside it. A command loads only the bundles that
 * it needs, and compiles none of them.
 */
import { Script } from 'node:vm';
import type * as Main from '../main';

/** Libraries that have a bundle of their own, which `await import()` loads. */
export const LIBRARIES = ['execa', 'yargs'];

/** Gives a file of the build by name, or undefined if there is none. */
export type ReadFile = (name: string) => Buffer | undefined;

/** A cache is good for one build of Node. With any other, the bundle is compiled as usual. */
export function cacheName(bundle: string): string {
  return `${bundle}.${process.version}-${process.arch}.cache`;
}

export function compileBundle(bundle: string, source: Buffer, cachedData?: Buffer): Script {
  // Bundles are ASCII, and latin1 is the quickest way to decode that.
  const wrapped = `(function (module, require) {${source.toString('latin1')}\n})`;
  return new Script(wrapped, { filename: `${bundle}.js`, cachedData });
}

export function loadMain(readFile: ReadFile, requireBuiltin: (name: string) => unknown): typeof Main {
  const loaded = new Map<string, unknown>();
  const requireAny = (name: string): unknown => (LIBRARIES.includes(name) ? load(name) : requireBuiltin(name));
  const load = (bundle: string): unknown => {
    if (loaded.has(bundle)) return loaded.get(bundle);
    const source = readFile(`${bundle}.js`);
    if (!source) throw new Error(`${bundle}.js is missing from this installation of mdevctl`);
    const script = compileBundle(bundle, source, readFile(cacheName(bundle)));
    const module = { exports: {} };
    (script.runInThisContext() as (module: object, require: unknown) => void)(module, requireAny);
    loaded.set(bundle, module.exports);
    return module.exports;
  };
  return load('main') as typeof Main;
}
