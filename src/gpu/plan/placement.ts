/** Finds places on a card, for vGPUs in mixed mode and for MIG instances alike. */
import { groupBy, sum, unique } from '../../common/group';
import type { Placements } from '../model';

export interface Span {
  readonly start: number;
  readonly size: number;
}

export function overlaps(a: Span, b: Span): boolean {
  return a.start < b.start + b.size && b.start < a.start + a.size;
}

function isFree(start: number, size: number, taken: readonly Span[]): boolean {
  for (const span of taken) if (start < span.start + span.size && span.start < start + size) return false;
  return true;
}

/** Goes along the card once, and remembers each remainder that has failed. Items that are alike are only counted. */
function canAllFit(items: readonly Placements[], taken: readonly Span[]): boolean {
  const kinds = [...groupBy(items, ({ size, starts }) => `${size}:${starts.join()}`).values()].map((alike) => {
    const { size, starts } = alike[0];
    return { size, left: alike.length, starts: new Set(starts.filter((start) => isFree(start, size, taken))) };
  });
  if (kinds.some(({ left, starts }) => left > starts.size)) return false;
  const positions = unique(kinds.flatMap(({ starts }) => [...starts])).sort((a, b) => a - b);
  const end = Math.max(...kinds.map(({ size, starts }) => Math.max(...starts) + size));
  const failed = new Set<string>();
  const fitsFrom = (earliest: number): boolean => {
    const needed = sum(kinds.map(({ size, left }) => size * left));
    const position = positions.find((each) => each >= earliest);
    if (needed === 0) return true;
    if (position === undefined || position + needed > end) return false;
    const state = `${position}:${kinds.map(({ left }) => left).join()}`;
    if (failed.has(state)) return false;
    failed.add(state);
    for (const kind of kinds.filter(({ left, starts }) => left > 0 && starts.has(position))) {
      kind.left--;
      if (fitsFrom(position + kind.size)) return true;
      kind.left++;
    }
    return fitsFrom(position + 1);
  };
  return fitsFrom(-Infinity);
}

/**
 * A start for each item, or undefined if they cannot all fit beside what is taken.
 * The largest choose first, and each takes the first of its starts that leaves room for the rest.
 */
export function place(items: readonly Placements[], taken: readonly Span[]): number[] | undefined {
  const order = items.map((item, index) => ({ item, index }));
  order.sort((a, b) => b.item.size - a.item.size || a.item.starts.length - b.item.starts.length);
  const choose = (looksAhead: boolean): number[] | undefined => {
    const [spans, chosen]: [Span[], number[]] = [[...taken], []];
    for (const [rank, { item, index }] of order.entries()) {
      const { size, starts } = item;
      const rest = looksAhead ? order.slice(rank + 1).map((later) => later.item) : [];
      const start = starts.find(
        (each) => isFree(each, size, spans) && (!looksAhead || canAllFit(rest, [...spans, { start: each, size }])),
      );
      if (start === undefined) return undefined;
      spans.push({ start, size });
      chosen[index] = start;
    }
    return chosen;
  };
  // Taking the first that is free nearly always works, and is what NVIDIA's driver does unasked.
  return choose(false) ?? (canAllFit(items, taken) ? choose(true) : undefined);
}

export interface Occupant extends Placements {
  /** Where it is now, if anywhere. */
  readonly start: number | undefined;
  readonly mayMove: boolean;
}

/** The same for items of which some have a place already. One moves only if the rest cannot fit around it. */
export function placeAround(occupants: readonly Occupant[]): number[] | undefined {
  const spansOf = (some: Iterable<Occupant>): Span[] => [...some].map(({ start = 0, size }) => ({ start, size }));
  const placed = occupants.filter(({ start }) => start !== undefined);
  const finish = (staying: ReadonlySet<Occupant>): number[] | undefined => {
    const starts = place(
      occupants.filter((each) => !staying.has(each)),
      spansOf(staying),
    );
    return starts && occupants.map((each) => (staying.has(each) ? each.start : starts.shift()) ?? 0);
  };
  const undisturbed = finish(new Set(placed));
  const movable = placed.filter(({ mayMove }) => mayMove).sort((a, b) => b.size - a.size);
  if (undisturbed || movable.length === 0) return undisturbed;

  const staying = new Set(placed.filter(({ mayMove }) => !mayMove));
  const restFits = (): boolean =>
    canAllFit(
      occupants.filter((each) => !staying.has(each)),
      spansOf(staying),
    );
  if (!restFits()) return undefined;
  for (const occupant of movable) if (staying.add(occupant) && !restFits()) staying.delete(occupant);
  return finish(staying);
}
