import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, renameSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, resolve } from 'node:path';

export const rounds = Number(process.env.ROUNDS ?? 31);
export const launcher = resolve('bin/mdevctl');
export const executable = resolve('dist/mdevctl');

/** It is bare, because variables such as NODE_EXTRA_CA_CERTS slow every start of Node. */
export const environment = (root) => ({ PATH: `${dirname(process.execPath)}:/usr/bin:/bin`, MDEVCTL_ENV_ROOT: root });

export function inRoot(root, [program, ...args]) {
  const options = { cwd: root, env: environment(root), encoding: 'utf8', maxBuffer: Infinity };
  return execFileSync(program, args, { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
}

/** A shell holds the stopwatch: starting a process from Node would add milliseconds to every figure. */
export function milliseconds(root, command) {
  const stopwatch = 'began=$EPOCHREALTIME; "$@" >/dev/null || exit; echo "$began $EPOCHREALTIME"';
  const [began, ended] = inRoot(root, ['bash', '--norc', '-c', stopwatch, 'bash', ...command]).split(' ');
  return (ended - began) * 1000;
}

export function peakMegabytes(root, command) {
  inRoot(root, ['bash', '--norc', '-c', 'command time -f %M -o peak "$@" >/dev/null', 'bash', ...command]);
  return (Number(readFileSync(`${root}/peak`, 'utf8')) * 1024) / 1e6;
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

// Nothing is deleted until the end: for minutes after a deletion, ext4 without a journal is slow to make files.
const scratch = mkdtempSync(`${tmpdir()}/mdevctl-bench-`);
process.on('exit', () => rmSync(scratch, { recursive: true }));

/** Takes out of a sandbox those of the paths that it has. */
export function setAside(root, ...paths) {
  for (const path of paths.filter((each) => existsSync(`${root}/${each}`))) {
    renameSync(`${root}/${path}`, `${mkdtempSync(`${scratch}/used-`)}/tree`);
  }
}

/** `gpus` is as for `sandbox --gpus`. `work` gets the root, and a way to run mdevctl on it. */
export async function inSandbox(gpus, work) {
  const root = mkdtempSync(`${scratch}/host-`);
  inRoot(root, [launcher, 'sandbox', root, ...(gpus ? ['--gpus', gpus] : [])]);
  return work(root, (...words) => inRoot(root, [launcher, ...words]));
}

export function printTable(header, rows) {
  const all = [header, header.map(() => '---'), ...rows.map((row) => header.map((_, at) => row[at] ?? ''))];
  console.log(all.map((cells) => `| ${cells.join(' | ')} |`).join('\n'), '\n');
}
