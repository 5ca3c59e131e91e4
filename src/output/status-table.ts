import { spellSize } from '../common/settings';
import { oneLine } from '../common/text';
import type { StatusRow } from '../operations/status';
import { columns } from './table';

const NONE = '-';

function usedBy({ holders, running }: StatusRow): string {
  if (holders === null) return running ? '?' : NONE;
  return holders.map(({ pid, command, vm }) => `${oneLine(vm ?? command)} (pid ${pid})`).join(', ') || NONE;
}

/** A function is its own parent, so its GPU says more. The last three columns appear only where they have something to say. */
export function statusTable(rows: readonly StatusRow[]): string[] {
  const [hasVms, hasOwners] = [rows.some((row) => row.named_by?.length), rows.some((row) => row.owner !== null)];
  // A type's name tells its size.
  const hasSizes = rows.some((row) => row.type === null && row.memory_mib !== null);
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
    ...(hasSizes ? [row.memory_mib === null ? NONE : spellSize(row.memory_mib)] : []),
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
      ...(hasSizes ? ['MEMORY'] : []),
    ],
    ...rows.map(cellsOf),
  ]);
}
