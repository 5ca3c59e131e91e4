/** Gathers a report. It holds the host's raw answers, so that a later release can draw its own conclusions from them. */
import { version } from '../../package.json';
import { causeOf, Interrupted } from '../common/errors';
import { Log } from '../common/log';
import { isPciAddress, type PciAddress } from '../common/names';
import type { Report as Finding } from '../doctor/causes';
import { examineHost } from '../doctor/examine';
import type { Host } from '../host/host';
import { unmount } from '../system/disk';
import { type Recording, REPORT_FORMAT } from './format';
import { recordHolders } from './holders';
import { recordInstallation } from './installation';
import { readJournal } from './journal';
import { Pseudonyms } from './names';
import { recordNotes } from './notes';
import { askNvidiaSmi, failuresOfCalls, learnFromAnswers } from './nvidia-smi';
import { replay } from './replica/replica';
import { recordScripts } from './scripts';
import { recordStored } from './stored';
import { recordSysfs } from './sysfs';
import { Tree } from './tree';
import { recordVms } from './vms';

/** The parts that are for people. A replica needs none of them. */
export interface Report extends Recording {
  readonly versions: Readonly<Record<string, string>>;
  readonly names: 'kept' | 'replaced';
  readonly unread: readonly string[];
  /** Null if doctor itself failed. */
  readonly findings: readonly Finding[] | null;
  readonly journal: readonly string[];
}

const DAEMONS = ['nvidia-vgpu-mgr', 'nvidia-vgpud'];

/** A broken host is what a report is for, so a part that fails is noted and the rest goes on. */
async function unlessBroken<Result>(
  { unread }: Tree,
  part: string,
  work: () => Result | Promise<Result>,
): Promise<Result | undefined> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    unread.push(`${part}: ${causeOf(error)}`);
    return undefined;
  }
}

/** One that cannot be read any more may still be known to the tool. */
function nvidiaGpus({ pci }: Host, tree: Tree): PciAddress[] {
  const isOne = (address: PciAddress): boolean => {
    try {
      return !pci.has(address, 'physfn') && pci.driver(address) === 'nvidia';
    } catch {
      return false;
    }
  };
  return tree.list('sys/bus/pci/devices').filter(isPciAddress).filter(isOne).sort();
}

const NOWHERE = '/mdevctl-report';

/** Doctor examines the recording. It then knows no real name to give away, and no tool is asked twice. */
async function findingsIn(host: Host, recording: Recording): Promise<Finding[]> {
  try {
    const replica = host.replaying(replay(NOWHERE, recording), new Log('error', () => undefined));
    const { findings } = await examineHost(replica);
    return JSON.parse(JSON.stringify(findings).replaceAll(`${NOWHERE}/`, '/')) as Finding[];
  } finally {
    unmount(NOWHERE);
  }
}

export async function makeReport(host: Host, keepsNames: boolean): Promise<Report> {
  const { machine, tools } = host;
  const tree = new Tree(host.root);
  const names = new Pseudonyms(keepsNames);
  const [clockMs, uptime, kernel] = [machine.clockMs(), machine.uptimeSeconds(), machine.kernelRelease()];

  // First all is read that can hold a name, and then all is written with the names replaced.
  const vms = recordVms(tree, names);
  const holders = recordHolders(host, vms.pids, names);
  const steps = [vms.finish, recordNotes(tree, names), recordStored(tree, names), recordSysfs(tree, names)];
  const hostName = machine.hostName();
  names.addHostName(hostName);
  const gpus = nvidiaGpus(host, tree);
  const calls = gpus.length > 0 ? await askNvidiaSmi(host, gpus) : [];
  const answers = learnFromAnswers(calls, names);
  const journal = await unlessBroken(tree, 'the journal', () => readJournal(host, names));

  for (const step of steps) step();
  recordInstallation(tree, names, kernel);
  const scripts = await unlessBroken(tree, 'the scripts', () => recordScripts(host, names));
  const recording: Recording = {
    format: REPORT_FORMAT,
    machine: {
      name: names.hostName(hostName),
      kernel,
      is_root: machine.isRoot(),
      clock_ms: clockMs,
      uptime_seconds: Number.isNaN(uptime) ? null : uptime,
    },
    daemons: Object.fromEntries(DAEMONS.map((name) => [name, tools.isDaemonRunning(name)])),
    sriov_manage_runs: tools.runsOf('sriov-manage'),
    holders: holders(),
    tool_calls: answers(),
    ...(scripts ?? { scripts: [], script_calls: [] }),
    shared: tree.shared,
    files: tree.top,
  };
  const findings = (await unlessBroken(tree, "doctor's findings", () => findingsIn(host, recording))) ?? null;
  const unread = [
    ...(machine.isRoot() ? [] : ["other users' processes, which only root can see to hold a device"]),
    ...new Set(tree.unread.map((text) => names.inText(text.replaceAll(`${host.root}/`, '/')))),
    ...failuresOfCalls(calls),
  ];
  const { format, ...rest } = recording;
  return {
    format,
    versions: { mdevctl: version, node: process.version, architecture: process.arch, kernel },
    names: keepsNames ? 'kept' : 'replaced',
    unread,
    findings,
    journal: journal?.() ?? [],
    ...rest,
  };
}
