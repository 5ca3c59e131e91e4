// Started by bench/run.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { cpus, release, tmpdir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { WORKLOADS } from './workloads.mjs';

const [upstream, upstreamVersion, filter] = process.argv.slice(2);
const rounds = Number(process.env.ROUNDS ?? 31);
const launcher = resolve('bin/mdevctl');
const executable = resolve('dist/mdevctl');

/** The environment is bare, because variables such as NODE_EXTRA_CA_CERTS slow every start of Node. */
function inRoot(root, [program, ...args]) {
  const env = { PATH: `${dirname(process.execPath)}:/usr/bin:/bin`, MDEVCTL_ENV_ROOT: root };
  return execFileSync(program, args, { cwd: root, env, encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'] });
}

/** A shell holds the stopwatch: starting a process from Node would add milliseconds to every figure. */
function milliseconds(root, command) {
  const stopwatch = 'began=$EPOCHREALTIME; "$@" >/dev/null || exit; echo "$began $EPOCHREALTIME"';
  const [began, ended] = inRoot(root, ['bash', '--norc', '-c', stopwatch, 'bash', ...command]).split(' ');
  return (ended - began) * 1000;
}

function peakMegabytes(root, command) {
  inRoot(root, ['bash', '--norc', '-c', 'command time -f %M -o peak "$@" >/dev/null', 'bash', ...command]);
  return (Number(readFileSync(`${root}/peak`, 'utf8')) * 1024) / 1e6;
}

const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

function measure(root, { words, reset, upstream: upstreamCommand }) {
  const commands = [
    ['node', '-e', '0'],
    [launcher, ...words],
    [executable, ...words],
    ...(upstreamCommand === null ? [] : [upstreamCommand?.(upstream) ?? [upstream, ...words]]),
  ];
  const fresh = (gauge) => (command) => {
    reset?.(root);
    // Otherwise one program's fsync would pay for what another left unwritten.
    execFileSync('sync', ['--file-system', root]);
    return gauge(root, command);
  };
  // This pass also warms the page cache.
  const peaks = commands.map(fresh(peakMegabytes));
  // The order rotates, so that no program always runs in the wake of the same other.
  const times = Array.from({ length: rounds }, (_, round) => {
    const row = [];
    for (const column of commands.keys()) {
      const at = (column + round) % commands.length;
      row[at] = fresh(milliseconds)(commands[at]);
    }
    return row;
  });
  return { peaks, medians: commands.map((_, column) => median(times.map((round) => round[column]))) };
}

function inSandbox(workload) {
  const root = mkdtempSync(`${tmpdir()}/mdevctl-bench-`);
  try {
    inRoot(root, [launcher, 'sandbox', root]);
    workload.prepare(root, (...words) => inRoot(root, [launcher, ...words]));
    return measure(root, workload);
  } finally {
    rmSync(root, { recursive: true });
  }
}

function printTable(title, rows) {
  const header = [title, '`node -e 0`', '`bin/mdevctl`', 'Executable', 'Upstream'];
  console.log(
    [header, header.map(() => '---'), ...rows.map((row) => header.map((_, at) => row[at] ?? ''))]
      .map((cells) => `| ${cells.join(' | ')} |`)
      .join('\n'),
    '\n',
  );
}

console.log(
  `${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}, upstream ${upstreamVersion}.`,
);
console.log(`Medians of ${rounds} runs, with their ratio to bare Node.\n`);

const results = WORKLOADS.filter(({ name }) => name.includes(filter)).map((workload) => ({
  name: workload.name,
  ...inSandbox(workload),
}));
const withRatio = (ms, column, [node]) => `${ms.toFixed(1)}${column === 0 ? '' : ` (${(ms / node).toFixed(2)}×)`}`;
printTable(
  'Time, ms',
  results.map(({ name, medians }) => [name, ...medians.map(withRatio)]),
);
printTable(
  'Peak memory, MB',
  results.map(({ name, peaks }) => [name, ...peaks.map((peak) => peak.toFixed(0))]),
);
