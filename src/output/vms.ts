/** What the `vm` commands print. */
import { lines, oneLine } from '../common/text';
import type { Output } from '../host/host';
import type { VmRow } from '../operations/vm/list';
import type { DomainChange } from '../operations/vm/requests';
import { type AskingDevice, isAsking, type Vm } from '../vms/vm';
import { columns } from './table';

const NONE = '-';

function describe({ id, request: { type, params, spread } }: AskingDevice): string {
  return `${id} (${[type, params, spread ? 'spread' : ''].filter(Boolean).map(oneLine).join(', ')})`;
}

function changeLines({ before, after }: DomainChange): string[] {
  const [name, old, now] = [oneLine(after.name), before.devices.filter(isAsking), after.devices.filter(isAsking)];
  const removed = old.filter(({ alias }) => !now.some((device) => device.alias === alias));
  return [
    ...before.faults.map((fault) => `mend ${name}, in which ${fault}`),
    ...removed.map((device) => `remove ${describe(device)} from ${name}`),
    ...now.flatMap((device) => {
      const was = old.find(({ alias }) => alias === device.alias);
      if (!was) return `add ${describe(device)} to ${name}`;
      const isSame = describe(was) === describe(device) && was.isManaged === device.isManaged;
      return isSame ? [] : `change ${describe(was)} to ${describe(device)} in ${name}`;
    }),
  ];
}

/** The domain itself if it was given as a file, and otherwise a line for each change. */
export function printDomainChange(output: Output, change: DomainChange): void {
  if (change.file) output.printFile(change.file.xml, change.file.bytes);
  else output.print(lines(changeLines(change)));
}

export function startedLines({ name, devices }: Vm): string[] {
  const vgpus = devices.filter(isAsking).map(describe);
  return [`start ${oneLine(name)}${vgpus.length > 0 ? ` with ${vgpus.join(' and ')}` : ''}`];
}

function outlook({ running, can_start: canStart, needs_vm_start: needsVmStart, reason }: VmRow): string {
  if (running) return NONE;
  if (canStart) return needsVmStart ? 'by `vm start`' : 'yes';
  return `${canStart === null ? 'unknown' : 'no'}: ${oneLine(reason ?? '')}`;
}

/** One line for each device. */
export function vmTable(rows: readonly VmRow[]): string[] {
  const cellsOf = (row: VmRow): string[][] =>
    (row.devices.length > 0 ? row.devices : [undefined]).map((device, at) => [
      oneLine(row.name),
      device?.asks === false ? 'names' : 'asks for',
      oneLine(device?.name ?? device?.type ?? NONE),
      device?.id ?? NONE,
      device?.gpu ?? NONE,
      ...(at === 0 ? [row.running ? 'running' : 'shut off', outlook(row)] : []),
    ]);
  return columns([['VM', 'HOW', 'TYPE', 'ID', 'GPU', 'STATE', 'CAN START'], ...rows.flatMap(cellsOf)]);
}
