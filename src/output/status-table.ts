import { hasControlCharacter } from '../common/text';
import type { StatusRow } from '../operations/status';
import { table } from './table';

const NONE = '-';

/** A VM's name, or a process's, may hold anything. */
function oneLine(text: string): string {
  return hasControlCharacter(text) ? JSON.stringify(text) : text;
}

function usedBy({ holders, running }: StatusRow): string {
  if (holders === null) return running ? '?' : NONE;
  return holders.map(({ pid, command, vm }) => `${oneLine(vm ?? command)} (pid ${pid})`).join(', ') || NONE;
}

/** A function is its own parent, so its GPU says more. */
export function statusTable(rows: readonly StatusRow[]): string[] {
  const cellsOf = (row: StatusRow): string[] => [
    row.id,
    row.parent === row.id ? (row.gpu ?? row.parent) : row.parent,
    row.type ?? NONE,
    oneLine(row.name ?? NONE),
    row.start ?? 'no',
    row.running ? 'running' : 'stopped',
    usedBy(row),
  ];
  return table(['ID', 'PARENT', 'TYPE', 'NAME', 'STORED', 'STATE', 'USED BY'], rows.map(cellsOf));
}
