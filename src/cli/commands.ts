import { apply } from '../commands/apply';
import { define } from '../commands/define';
import { doctor } from '../commands/doctor';
import { exportCommand } from '../commands/export';
import { gpuClear } from '../commands/gpu-clear';
import { gpuHostdev } from '../commands/gpu-hostdev';
import { gpuList } from '../commands/gpu-list';
import { gpuModify } from '../commands/gpu-modify';
import { gpuRelease } from '../commands/gpu-release';
import { gpuSelftest } from '../commands/gpu-selftest';
import { gpuSet } from '../commands/gpu-set';
import { gpuStart } from '../commands/gpu-start';
import { gpuStop } from '../commands/gpu-stop';
import { gpuTake } from '../commands/gpu-take';
import { gpuTypes } from '../commands/gpu-types';
import { list } from '../commands/list';
import { modify } from '../commands/modify';
import { report } from '../commands/report';
import { sandbox } from '../commands/sandbox';
import { start } from '../commands/start';
import { startParentMdevs } from '../commands/start-parent-mdevs';
import { startParents } from '../commands/start-parents';
import { status } from '../commands/status';
import { stop } from '../commands/stop';
import { types } from '../commands/types';
import { undefine } from '../commands/undefine';
import { vmClear } from '../commands/vm-clear';
import { vmIncoming } from '../commands/vm-incoming';
import { vmList } from '../commands/vm-list';
import { vmPrepare } from '../commands/vm-prepare';
import { vmRelease } from '../commands/vm-release';
import { vmSet } from '../commands/vm-set';
import { vmStart } from '../commands/vm-start';
import { wait } from '../commands/wait';
import type { Command } from '../options/command';
import { rpcCommand } from './rpc/command';

/** In the order in which help shows them. */
export const COMMANDS: readonly Command[] = [
  status,
  types,
  list,
  define,
  modify,
  undefine,
  start,
  stop,
  exportCommand,
  apply,
  doctor,
  report,
  gpuList,
  gpuTypes,
  gpuSet,
  gpuModify,
  gpuStop,
  gpuClear,
  gpuTake,
  gpuRelease,
  gpuStart,
  gpuHostdev,
  gpuSelftest,
  startParentMdevs,
  startParents,
  wait,
  vmList,
  vmSet,
  vmClear,
  vmStart,
  vmPrepare,
  vmIncoming,
  vmRelease,
  rpcCommand(() => COMMANDS),
  sandbox,
];

/** Commands that tell about the program and not the host, by name and summary. */
export const META_COMMANDS = [
  ['help', 'Show the help of a command'],
  ['version', 'Show the version'],
] as const;

/** The commands whose names are this word and another. */
export function commandsInGroup(word: string | undefined): Command[] {
  return COMMANDS.filter(({ name }) => name.startsWith(`${word} `));
}

/** The words that may name a command, first on the line or behind a group's word. */
export function commandWords(group?: string): string[] {
  if (group !== undefined) return commandsInGroup(group).map(({ name }) => name.slice(group.length + 1));
  return [...new Set(COMMANDS.map(({ name }) => name.replace(/ .*/, ''))), ...META_COMMANDS.map(([name]) => name)];
}
