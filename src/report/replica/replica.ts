/** A replica is a sandbox that holds one file, the report. That answers for the host, and every change is refused. */
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { failureWhile } from '../../common/errors';
import { fileInput, type Input } from '../../config/read';
import type { StandIn } from '../../host/host';
import { isSandbox, makeSandboxDirectory } from '../../sandbox/sandbox';
import { mount, replicaRefusal, unmount } from '../../system/disk';
import type { Machine } from '../../system/machine';
import { type Recording, REPORT_BYTES } from '../format';
import { parseReport } from '../read';
import { RecordedDisk } from './disk';
import { recordedScripts, RecordedTools } from './tools';

const REPORT_FILE = 'mdevctl-report.json';

function recordedMachine(root: string, { machine, holders }: Recording): Machine {
  const byPid = new Map(holders.map((holder) => [holder.pid, holder]));
  const openFiles = holders.flatMap(({ pid, open }) =>
    open.map((path, at) => ({ pid, descriptor: String(at), path: path.startsWith('/') ? root + path : path })),
  );
  return {
    processes: {
      openFiles: () => openFiles,
      // The report has each DRM node under the name that it had on the host.
      deviceNumber: () => 0,
      nameOf: (pid) => byPid.get(pid)?.name,
      commandLine: (pid) => byPid.get(pid)?.args ?? [],
      ownLineage: () => [],
    },
    isRoot: () => machine.is_root,
    hostName: () => machine.name,
    kernelRelease: () => machine.kernel,
    clockMs: () => machine.clock_ms,
    uptimeSeconds: () => machine.uptime_seconds ?? NaN,
  };
}

function refuse(): never {
  throw replicaRefusal();
}

/** Has a recording answer for the files under `root`, and gives what stands in for the rest of the host. */
export function replay(root: string, recording: Recording): StandIn {
  mount(root, new RecordedDisk(root, recording));
  return {
    root,
    machine: recordedMachine(root, recording),
    tools: new RecordedTools(recording),
    scripts: recordedScripts(root, recording),
    kernel: { create: refuse, setAttribute: refuse, remove: refuse, setPciAttribute: refuse, bind: refuse },
  };
}

function load(input: Input): { bytes: Buffer; recording: Recording } {
  try {
    const bytes = input.read(REPORT_BYTES);
    return { bytes, recording: parseReport(bytes) };
  } catch (error) {
    throw failureWhile(`cannot use ${input.label}`, error, 'It must be what `mdevctl report` has printed, whole.');
  }
}

/** Undefined for any root that is no replica. */
export function openReplica(root: string): StandIn | undefined {
  unmount(root);
  const path = join(root, REPORT_FILE);
  return isSandbox(root) && existsSync(path) ? replay(root, load(fileInput(path)).recording) : undefined;
}

/** Returns its absolute path. A report that is refused leaves nothing behind. */
export function createReplica(directory: string, input: Input): string {
  const { bytes } = load(input);
  return makeSandboxDirectory(directory, (root) =>
    writeFileSync(join(root, REPORT_FILE), bytes, { flag: 'wx', mode: 0o644 }),
  );
}
