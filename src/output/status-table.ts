import { oneLine } from '../common/text';
import type { StatusRow } from '../operations/status';
import { columns } from './table';

const NONE = '-';

function usedBy({ holders, running }: StatusRow): string {
  if (holders === null) return running ? '?' : NONE;
  return holders.map(({ pid, command, vm }) => `${oneLine(vm ?? command)} (pid ${pid})`).join(', ') || NONE;
}

/** A function is its own parent, so its GPU says more. The last two columns appear only where they have something to say. */
export function statusTable(rows: readonly StatusRow[]): string[] {
  const [hasVms, hasOwners] = [rows.some((row) => row.named_by?.length), rows.some((row) => row.owner !== null)];
  const cellsOf = (row: StatusRow): string[] => [
    row.id,
    row.parent === row.id ? (row.gpu ?? row.parent) : row.parent,
    row.type ?? NONE,
    oneLine(row.name ?? NONE),
    row.start ?? 'no',
    row.running ? 'running' : 'stopped',
    usedBy(row),
    ...(hasVms ? [row.named_by?.map(oneLine).join(', ') || NONE] : []),
    ...(hasOwners ? [oneLine(row.owner ?? NONE)] : []),
  ];
  return columns([
    [
      'ID',
      'PARENT',
      'TYPE',
      'NAME',
      'STORED',
      'STATE',
      'USED BY',
      ...(hasVms ? ['NAMED BY'] : []),
      ...(hasOwners ? ['OWNER'] : []),
    ],
    ...rows.map(cellsOf),
  ]);
}
