// V8 compiles a function at its first call, and caches only what it has compiled. So the caches are made by running the
// usual commands. They come out half the size of complete ones, and loading a cache takes time in proportion.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

const UUID = '00000000-0000-4000-8000-000000000001';
const RECORDER = fileURLToPath(new URL('code-cache-recorder.cjs', import.meta.url));

export function writeCodeCaches(outdir) {
  const root = mkdtempSync(`${dirname(outdir)}/sandbox-`);
  const run = (...words) => {
    const env = { PATH: process.env.PATH, MDEVCTL_ENV_ROOT: root, OUTDIR: outdir };
    const { status, stderr } = spawnSync(process.execPath, [RECORDER, ...words], { env, encoding: 'utf8' });
    if (status !== 0) throw new Error(`The build cannot run \`mdevctl ${words.join(' ')}\`: ${stderr}`);
  };
  try {
    run('sandbox', root);
    mkdirSync(`${root}/etc/mdevctl.d/matrix`);
    writeFileSync(`${root}/etc/mdevctl.d/matrix/${UUID}`, '{"mdev_type": "t", "start": "auto", "attrs": [{"a": "1"}]}');
    writeFileSync(`${root}/usr/lib/mdevctl/scripts.d/callouts/agree`, '#!/bin/sh\n', { mode: 0o755 });
    run('modify', '-u', UUID, '--manual');
    run('list', '-d', '--dumpjson');
    run('list');
    writeFileSync(`${root}/etc/mdevctl.d/matrix/${UUID}`, '{');
    run('list', '-d');
    run('--help');
  } finally {
    rmSync(root, { recursive: true });
  }
}
