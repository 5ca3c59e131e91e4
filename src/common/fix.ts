/** A fix is one line for a shell: steps joined by `&&`, and perhaps a comment. It has no word left to fill in. */
import { unique } from './group';
import { oneLine } from './text';

const REMARK = '  # ';
const BY_HAND = 'no command mends this: ';

export function remarked(command: string, remark: string): string {
  return `${command}${REMARK}${oneLine(remark)}`;
}

/** For what takes a person, a reboot or other hardware. `command` is the one that shows most. */
export function byHand(command: string, whatToDo: string): string {
  return remarked(command, BY_HAND + whatToDo);
}

/** A name in quotes may hold anything, so separators count only outside them. */
const QUOTED_OR_SEPARATOR = /'[^']*'|"(?:'[^']*'|[^"])*"|\\.| && | {2}# /g;

function partsOf(fix: string): { steps: string[]; remark: string } {
  const steps: string[] = [];
  let from = 0;
  for (const { 0: found, index } of fix.matchAll(QUOTED_OR_SEPARATOR)) {
    if (found !== ' && ' && found !== REMARK) continue;
    steps.push(fix.slice(from, index));
    from = index + found.length;
    if (found === REMARK) return { steps, remark: fix.slice(from) };
  }
  return { steps: [...steps, fix.slice(from)].filter(Boolean), remark: '' };
}

export function isByHand(fix: string): boolean {
  return fix.includes(BY_HAND) && partsOf(fix).remark.startsWith(BY_HAND);
}

/** One fix after another, with each step once. It ends at one that takes a person, as the rest would only fail. */
export function inTurn(...fixes: readonly string[]): string {
  const parts = fixes.slice(0, fixes.findIndex(isByHand) + 1 || undefined).map(partsOf);
  const remarks = parts.map(({ remark }) => remark).filter(Boolean);
  const remark = remarks.at(-1)?.startsWith(BY_HAND) ? remarks.at(-1) : unique(remarks).join('; ');
  const command = unique(parts.flatMap(({ steps }) => steps)).join(' && ');
  return remark ? remarked(command, remark) : command;
}
