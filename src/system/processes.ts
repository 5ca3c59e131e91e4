/** What /proc says about other processes. Any of them may exit, or be another user's, so nothing here throws. */
import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { oneLine } from '../common/text';

export interface ProcessStatus {
  readonly pid: number;
  readonly name: string;
  readonly parentPid: number;
  /** With the pid, this tells a process from a later one that reuses its number. */
  readonly startTime: string;
}

export interface OpenFile {
  readonly pid: number;
  readonly descriptor: string;
  readonly path: string;
}

function attempt<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Undefined for a process that has exited, whether or not it has been reaped. */
export function processStatus(pid: number | 'self'): ProcessStatus | undefined {
  const stat = attempt(() => readFileSync(`/proc/${pid}/stat`, 'utf8'));
  if (stat === undefined) return undefined;
  // The name may itself hold spaces and parentheses.
  const nameEnd = stat.lastIndexOf(')');
  const fields = stat.slice(nameEnd + 2).split(' ');
  if (fields[0] === 'Z') return undefined;
  return {
    pid: Number.parseInt(stat),
    name: stat.slice(stat.indexOf('(') + 1, nameEnd),
    parentPid: Number(fields[1]),
    startTime: fields[19] ?? '',
  };
}

/** /proc counts in hundredths of a second on every architecture that we run on. */
const TICKS_PER_SECOND = 100;

/** Since this process was forked. Node's own clock leaves out the time that it took to load, which is long at boot. */
export function secondsSinceFork(): number {
  const uptime = Number.parseFloat(attempt(() => readFileSync('/proc/uptime', 'utf8')) ?? '');
  return uptime - Number(processStatus('self')?.startTime) / TICKS_PER_SECOND || process.uptime();
}

/** The process, its parent, and so on up to init. */
export function lineageOf(pid: number | 'self'): number[] {
  const status = processStatus(pid);
  return status ? [status.pid, ...lineageOf(status.parentPid)] : [];
}

function allProcesses(): number[] {
  return (attempt(() => readdirSync('/proc')) ?? []).map(Number).filter(Number.isInteger);
}

/** The kernel keeps this much of a process's name. */
const NAME_LENGTH = 15;

export function isAnyProcessNamed(name: string): boolean {
  return allProcesses().some((pid) => processStatus(pid)?.name === name.slice(0, NAME_LENGTH));
}

function commandLine(pid: number): string[] {
  return (attempt(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8')) ?? '').split('\0');
}

const SHELL = /^(ba|da)?sh$/;

/** The arguments of each process that runs this shell script, directly or as a shell's operand. */
export function runsOfScript(name: string): string[][] {
  return allProcesses().flatMap((pid) => {
    const command = processStatus(pid)?.name ?? '';
    const words = command === name || SHELL.test(command) ? commandLine(pid) : [];
    const at = words.slice(0, 3).findIndex((word) => basename(word) === name && !/\s/.test(word));
    return at === -1 ? [] : [words.slice(at + 1).filter(Boolean)];
  });
}

export function openFiles(pids: readonly number[] = allProcesses()): OpenFile[] {
  return pids.flatMap((pid) =>
    (attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? []).flatMap((descriptor) => {
      const path = attempt(() => readlinkSync(`/proc/${pid}/fd/${descriptor}`));
      return path === undefined ? [] : [{ pid, descriptor, path }];
    }),
  );
}

function deviceNumber({ pid, descriptor }: OpenFile): number {
  return attempt(() => statSync(`/proc/${pid}/fd/${descriptor}`).rdev) ?? 0;
}

export function holdsLock({ pid, descriptor }: OpenFile): boolean {
  return /^lock:/m.test(attempt(() => readFileSync(`/proc/${pid}/fdinfo/${descriptor}`, 'utf8')) ?? '');
}

/** What it takes to tell who holds a device. */
export interface ProcessTable {
  openFiles(): OpenFile[];
  /** The number of the device that a descriptor leads to, whatever a container calls it. 0 for a plain file. */
  deviceNumber(file: OpenFile): number;
  /** Undefined for a process that has exited. */
  nameOf(pid: number): string | undefined;
  commandLine(pid: number): readonly string[];
  /** This process, its parent, and so on up to init. */
  ownLineage(): number[];
}

export const LIVE_PROCESSES: ProcessTable = {
  openFiles,
  deviceNumber,
  nameOf: (pid) => processStatus(pid)?.name,
  commandLine,
  ownLineage: () => lineageOf('self'),
};

/** A process that has something open. */
export interface Holder {
  readonly pid: number;
  readonly command: string;
  readonly vm: string | null;
}

/** QEMU's `-name`: `guest=NAME,…` from libvirt, and `NAME,…` from Proxmox. A doubled comma is a comma. */
export function vmNameIn(words: readonly string[]): string | null {
  const at = words.findIndex((word) => word === '-name' || word === '--name');
  const settings = (at === -1 ? undefined : words[at + 1])?.match(/(?:[^,]|,,)+/g) ?? [];
  const guest = settings.find((setting) => setting.startsWith('guest='))?.slice('guest='.length);
  const name = guest ?? (settings[0]?.includes('=') ? undefined : settings[0]);
  return name?.replaceAll(',,', ',') || null;
}

/** The processes that have these files open. */
export function ownersOf(files: readonly OpenFile[], processes = LIVE_PROCESSES): Holder[] {
  return [...new Set(files.map((file) => file.pid))].flatMap((pid) => {
    const command = processes.nameOf(pid);
    return command === undefined ? [] : { pid, command, vm: vmNameIn(processes.commandLine(pid)) };
  });
}

/** Such as `process 812 (qemu-system-x86, VM desk-7)`. */
export function describeHolders(holders: readonly Holder[]): string {
  return holders
    .map(({ pid, command, vm }) => `process ${pid} (${oneLine(command)}${vm === null ? '' : `, VM ${oneLine(vm)}`})`)
    .join(', ');
}
