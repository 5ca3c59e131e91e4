// Builds dist/mdevctl from dist/js and the pinned Node, then proves that it works without Node.
// MDEVCTL_NODE names another Node to build it from, for an architecture that has no pinned one.
import { execFileSync, spawnSync } from 'node:child_process';
import { copyFileSync, cpSync, mkdirSync, readdirSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);
const { default: sea } = require('@yao-pkg/pkg/lib-es5/sea');
const { version } = require('../package.json');

const dist = fileURLToPath(new URL('../dist', import.meta.url));
const scratch = join(dist, 'scratch');
const candidate = join(scratch, 'mdevctl');

const output = (program, args, options) => execFileSync(program, args, { encoding: 'utf8', ...options }).trim();

const node = realpathSync(process.env.MDEVCTL_NODE || output(join(dist, '../scripts/fetch-node')));
const nodeVersion = output(node, ['-p', 'process.versions.node']);
// pkg makes the executable's contents with the `node` on PATH, and `tune` the code caches.
process.env.PATH = `${dirname(node)}:${process.env.PATH}`;

function checkNode() {
  if (Number.parseInt(nodeVersion) < 26) throw new Error(`The executable needs Node 26 or later, not ${nodeVersion}.`);
  if (output(node, ['-p', 'process.config.variables.node_shared']) === 'true') {
    throw new Error(
      'This Node is a shared library, which the executable would still need. Use a build from nodejs.org.',
    );
  }
}

/** The bundles and their code caches for this Node, by the names that src/launch/bundles.ts asks for. */
function assets() {
  const js = join(scratch, 'js');
  cpSync(join(dist, 'js'), js, { recursive: true });
  execFileSync(join(js, 'tune'), { stdio: 'inherit' });
  const names = readdirSync(js, { recursive: true }).filter(
    (name) => name.includes(nodeVersion) || /^(?!from-|recorder).*\.js$/.test(name),
  );
  return Object.fromEntries(names.map((name) => [name, join(js, name)]));
}

/** The flags that bin/mdevctl would give this Node, and with which the caches are made. */
function nodeFlags() {
  const env = { mdevctl_bundles: join(dist, 'js'), mdevctl_node_path: dirname(node) };
  return output('/bin/sh', ['-c', '. "$mdevctl_bundles/node.sh" && echo "$mdevctl_flags"'], { env }).split(' ');
}

async function inject() {
  const stripped = join(scratch, 'node');
  // Stripping after the injection would damage the executable.
  execFileSync('strip', ['-o', stripped, node]);
  // pkg runs `npx postject` from its temporary directory, and npx finds our copy only from inside the project.
  process.env.TMPDIR = scratch;
  await sea(join(dist, 'js/from-executable.js'), {
    nodePath: stripped,
    targets: [{ nodeRange: `node${nodeVersion}`, platform: 'linux', arch: process.arch, output: candidate }],
    // "none" makes Node ignore NODE_OPTIONS, which stays in the environment for scripts.
    seaConfig: { assets: assets(), execArgv: nodeFlags(), execArgvExtension: 'none' },
  });
}

/** When the injection fails, pkg reports success and leaves a bare Node. */
function prove() {
  const root = join(scratch, 'host');
  const env = { MDEVCTL_ENV_ROOT: root, NODE_OPTIONS: '--no-such-flag', NODE_DEBUG: 'mdevctl' };
  const expect = (args, wanted) => {
    const { status, stdout, stderr } = spawnSync(candidate, args, { env, encoding: 'utf8' });
    if (status === 0 && stdout.includes(wanted) && !stderr.includes('code cache')) return;
    throw new Error(`\`mdevctl ${args.join(' ')}\` ended with ${status}: ${stdout}${stderr}`);
  };
  expect(['--version'], `mdevctl ${version}`);
  expect(['--help'], 'start-parent-mdevs');
  expect(['sandbox', root], 'MDEVCTL_ENV_ROOT');
  expect(['start', '-p', '0000:3b:00.0', '-t', 'nvidia-222'], '\n');
  expect(['list'], '0000:3b:00.0 nvidia-222');
}

checkNode();
rmSync(scratch, { recursive: true, force: true });
mkdirSync(scratch);
try {
  // Node's licence covers the libraries inside it too, and must go wherever the executable goes.
  copyFileSync(join(node, '../../LICENSE'), join(dist, 'NODE-LICENSE'));
  await inject();
  prove();
  renameSync(candidate, join(dist, 'mdevctl'));
  console.log(`Built and ran dist/mdevctl, with Node ${nodeVersion}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
