import { spellSize } from '../common/settings';
import { oneLine } from '../common/text';
import type { StatusRow } from '../operations/status';
import { columns } from './table';

const NONE = '-';

function usedBy({ holders, running }: StatusRow): string {
  if (holders === null) return running ? '?' : NONE;
  return holders.map(({ pid, command, vm }) => `${oneLine(vm ?? command)} (pid ${pid})`).join(', ') || NONE;
}

/** A function is its own parent, so its GPU says more. The last four columns appear only where they have something to say. */
export function statusTable(rows: readonly StatusRow[]): string[] {
  const [hasVms, hasOwners] = [rows.some((row) => row.named_by?.length), rows.some((row) => row.owner !== null)];
  // A type's name tells its size.
  const hasSizes = rows.some((row) => row.type === null && row.memory_mib !== null);
  const hasParams = rows.some((row) => row.params);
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
    ...(hasParams ? [oneLine(row.params || NONE)] : []),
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
      ...(hasParams ? ['PARAMS'] : []),
    ],
    ...rows.map(cellsOf),
  ]);
}
