// Started by bench/run.
import { cpus, release } from 'node:os';
import { timeCommands } from './commands.mjs';
import { countCalls, timeLargeFiles, timeScaling } from './growth.mjs';
import { timeReport } from './report.mjs';
import { soak, timeRequests } from './rpc.mjs';
import { timeHook } from './vms.mjs';

const [upstream, upstreamVersion, filter] = process.argv.slice(2);
const PARTS = {
  scaling: timeScaling,
  calls: countCalls,
  files: timeLargeFiles,
  report: timeReport,
  hook: timeHook,
  rpc: timeRequests,
  soak,
};

console.log(
  `${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}, upstream ${upstreamVersion}.\n`,
);
if (!(filter in PARTS)) await timeCommands(upstream, filter);
for (const [name, part] of Object.entries(PARTS)) if (filter === '' || filter === name) await part(upstream);
