// Builds dist/js: the program, the libraries that it loads on demand, a code cache for each, and what starts them.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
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
    // For libvirt's hook, whose file has no extension.
    loader: { '': 'text' },
    minifyWhitespace: true,
    legalComments: 'none',
    metafile: true,
    logLevel: 'warning',
    ...options,
  });
  for (const input of Object.keys(metafile.inputs)) inputs.add(input);
}

/** A bundle for src/launch/bundles.ts to load. */
async function loadableBundle(name, options) {
  await bundle(name, { ...options, banner: { js: '(function (module, require) {' }, footer: { js: '})' } });
  const source = readFileSync(`${outdir}/${name}.js`);
  if (source.some((byte) => byte >= 0x80)) throw new Error(`${name}.js is not ASCII, which its loader relies on`);
  const digest = createHash('sha256').update(source).digest('hex').slice(0, 16);
  writeFileSync(`${outdir}/${name}.js`, `//${digest}\n${source}`);
}

const entry = (path) => ({ entryPoints: [path] });
const library = (contents) => ({ stdin: { contents, resolveDir: project }, minify: true });

rmSync(outdir, { recursive: true, force: true });
await bundle('bundles', entry('src/launch/bundles.ts'));
const { LIBRARIES, PARTS } = createRequire(import.meta.url)(`${outdir}/bundles.js`);

await Promise.all([
  bundle('from-files', entry('src/launch/from-files.ts')),
  bundle('from-executable', entry('src/launch/from-executable.ts')),
  bundle('recorder', entry('src/launch/recorder.ts')),
  ...['main', ...Object.keys(PARTS)].map((name) =>
    loadableBundle(name, { ...entry(`src/${name}.ts`), external: LIBRARIES }),
  ),
  loadableBundle('execa', library("export { execa } from 'execa';")),
  loadableBundle('jsonc-parser', library("export { parseTree, printParseErrorCode, visit } from 'jsonc-parser';")),
  loadableBundle('saxes', library("export { SaxesParser } from 'saxes';")),
  loadableBundle('yargs', library("export { default } from 'yargs';")),
]);

rmSync(`${outdir}/bundles.js`);
writeFileSync(`${outdir}/THIRD-PARTY-LICENSES`, collectLicences(project, inputs));
for (const name of ['node.sh', 'tune']) copyFileSync(`${project}src/launch/${name}`, `${outdir}/${name}`);
execFileSync(`${outdir}/tune`, { env: { PATH: `${dirname(process.execPath)}:${process.env.PATH}` }, stdio: 'inherit' });
