// Whole commands, beside bare Node and upstream.
import { execFileSync } from 'node:child_process';
import { executable, inSandbox, launcher, median, milliseconds, peakMegabytes, printTable, rounds } from './tools.mjs';
import { WORKLOADS } from './workloads.mjs';

function measure(root, { words, reset, upstream: upstreamCommand }, upstream) {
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

export async function timeCommands(upstream, filter) {
  const results = [];
  for (const workload of WORKLOADS.filter(({ name }) => name.includes(filter))) {
    const figures = await inSandbox(workload.gpus, (root, mdevctl) => {
      workload.prepare(root, mdevctl);
      return measure(root, workload, upstream);
    });
    results.push({ name: workload.name, ...figures });
  }
  if (results.length === 0) return;
  const programs = ['`node -e 0`', '`bin/mdevctl`', 'Executable', 'Upstream'];
  const withRatio = (ms, column, [node]) => `${ms.toFixed(1)}${column === 0 ? '' : ` (${(ms / node).toFixed(2)}×)`}`;
  console.log(`Medians of ${rounds} runs, with their ratio to bare Node.\n`);
  printTable(
    ['Time, ms', ...programs],
    results.map(({ name, medians }) => [name, ...medians.map(withRatio)]),
  );
  printTable(
    ['Peak memory, MB', ...programs],
    results.map(({ name, peaks }) => [name, ...peaks.map((peak) => peak.toFixed(0))]),
  );
}
