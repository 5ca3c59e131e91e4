// Builds dist/mdevctl from dist/js and the Node that runs this script, then proves that it works without Node.
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);
const { default: sea } = require('@yao-pkg/pkg/lib-es5/sea');
const { version } = require('../package.json');

const dist = fileURLToPath(new URL('../dist', import.meta.url));
const scratch = join(dist, 'scratch');
const candidate = join(scratch, 'mdevctl');

/** Node's licence covers the libraries inside it too, and must go wherever the executable goes. */
function nodeLicence() {
  const prefix = dirname(dirname(process.execPath));
  const places = ['LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/node/LICENSE', 'share/licenses/nodejs/LICENSE'];
  const found = places.map((place) => join(prefix, place)).find(existsSync);
  if (!found) throw new Error(`Node's licence is in none of these places under ${prefix}: ${places.join(', ')}`);
  return found;
}

async function inject() {
  const node = join(scratch, 'node');
  // Stripping after the injection would damage the executable.
  execFileSync('strip', ['-o', node, process.execPath]);
  const bundles = readdirSync(join(dist, 'js')).filter((name) => /\.(js|cache)$/.test(name) && !/^from-/.test(name));
  // pkg runs `npx postject` from its temporary directory, and npx finds our copy only from inside the project.
  process.env.TMPDIR = scratch;
  await sea(join(dist, 'js/from-executable.js'), {
    nodePath: node,
    targets: [{ nodeRange: `node${process.versions.node}`, platform: 'linux', arch: process.arch, output: candidate }],
    seaConfig: { assets: Object.fromEntries(bundles.map((name) => [name, join(dist, 'js', name)])) },
  });
}

/** When the injection fails, pkg reports success and leaves a bare Node. */
function prove() {
  const root = join(scratch, 'host');
  const expect = (args, wanted) => {
    const printed = execFileSync(candidate, args, { env: { PATH: '', MDEVCTL_ENV_ROOT: root }, encoding: 'utf8' });
    if (!printed.includes(wanted)) throw new Error(`\`mdevctl ${args.join(' ')}\` printed ${JSON.stringify(printed)}`);
  };
  expect(['--version'], `mdevctl ${version}`);
  expect(['--help'], 'start-parent-mdevs');
  expect(['sandbox', root], 'MDEVCTL_ENV_ROOT');
  expect(['start', '-p', '0000:3b:00.0', '-t', 'nvidia-222'], '\n');
  expect(['list'], '0000:3b:00.0 nvidia-222');
}

if (process.config.variables.node_shared) {
  throw new Error('This Node is a shared library, which the executable would still need. Use a build from nodejs.org.');
}
rmSync(scratch, { recursive: true, force: true });
mkdirSync(scratch);
try {
  copyFileSync(nodeLicence(), join(dist, 'NODE-LICENSE'));
  await inject();
  prove();
  renameSync(candidate, join(dist, 'mdevctl'));
  console.log('Built and ran dist/mdevctl');
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
