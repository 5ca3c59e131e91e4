// Builds dist/js: the program, the libraries that it loads on demand, a code cache for each, and two entry points.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { build } from 'esbuild';
import { collectLicences } from './licences.mjs';

const project = fileURLToPath(new URL('..', import.meta.url));
const outdir = `${project}dist/js`;
const inputs = new Set();

async function bundle(name, options) {
  const { metafile } = await build({
    absWorkingDir: project,
    outfile: `${outdir}/${name}.js`,
    bundle: true,
    platform: 'node',
    target: 'node20',
    format: 'cjs',
    mainFields: ['module', 'main'],
    // Turns import() into a require() at the same place, which spares us Node's slower ES module loader.
    supported: { 'dynamic-import': false },
    // yargs asks for its own location to find translations and configuration files, and we use neither.
    define: { 'import.meta.url': '"file:///nonexistent/mdevctl/lib/platform/shim.js"' },
    minifyWhitespace: true,
    legalComments: 'none',
    metafile: true,
    logLevel: 'warning',
    ...options,
  });
  for (const input of Object.keys(metafile.inputs)) inputs.add(input);
}

const entry = (path) => ({ entryPoints: [path] });
const library = (contents) => ({ stdin: { contents, resolveDir: project } });

rmSync(outdir, { recursive: true, force: true });
await bundle('bundles', entry('src/launch/bundles.ts'));
const { LIBRARIES, cacheName, compileBundle } = createRequire(import.meta.url)(`${outdir}/bundles.js`);
rmSync(`${outdir}/bundles.js`);

await Promise.all([
  bundle('from-files', entry('src/launch/from-files.ts')),
  bundle('from-executable', entry('src/launch/from-executable.ts')),
  bundle('main', { ...entry('src/main.ts'), external: LIBRARIES }),
  bundle('execa', library("export { execa } from 'execa';")),
  bundle('yargs', library("export { default } from 'yargs';")),
]);

for (const name of ['main', ...LIBRARIES]) {
  const source = readFileSync(`${outdir}/${name}.js`);
  if (source.some((byte) => byte > 0x7f)) throw new Error(`${name}.js is not ASCII, which its loader relies on`);
  // V8 compiles a function at its first call, and would leave all of them out of the cache. It accepts a cache only
  // under the flags that were set when the cache was made, so the flag is put back first.
  setFlagsFromString('--no-lazy');
  const script = compileBundle(name, source);
  setFlagsFromString('--lazy');
  writeFileSync(`${outdir}/${cacheName(name)}`, script.createCachedData());
}

writeFileSync(`${outdir}/THIRD-PARTY-LICENSES`, collectLicences(project, inputs));
