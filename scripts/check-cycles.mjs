// Fails if files of src/ import each other, directly or through others. An import of types alone does not count.
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const ENTRY = 'src/main.ts';

const { metafile } = await build({
  absWorkingDir: fileURLToPath(new URL('..', import.meta.url)),
  entryPoints: [ENTRY],
  bundle: true,
  platform: 'node',
  packages: 'external',
  external: ['*?raw'],
  write: false,
  metafile: true,
  logLevel: 'error',
});

const finished = new Set();

function visit(file, importers) {
  if (importers.includes(file)) {
    console.error(`Import cycle: ${[...importers.slice(importers.indexOf(file)), file].join(' -> ')}`);
    process.exitCode = 1;
  } else if (!finished.has(file)) {
    for (const { path } of metafile.inputs[file]?.imports ?? []) visit(path, [...importers, file]);
    finished.add(file);
  }
}

visit(ENTRY, []);
