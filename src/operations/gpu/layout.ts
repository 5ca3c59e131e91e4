/** How a GPU's vGPUs stand to a wish, and why the wish cannot be met. It only computes. */
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { PciAddress, TypeId, VfioId } from '../../common/names';
import { counted, quote } from '../../common/text';
import { describeType, describeTypes, findType, type NamedType } from '../../common/type-names';
import { describeVgpu, gigabytesOf } from '../../common/vgpu';
import { isRunning } from './inventory';
import type { Carver, Gpu, Member, Offer } from './kind';
import type { PresentGpu } from './lookup';
import { chooseKept, slotOf, vacantPlaces } from './selection';
import { sizesIn } from './sizes';
import { knownTypes } from './type-names';
import { totalOf, type TypeCount, type Wish } from './wish';

export interface Wanted extends TypeCount {
  /** Undefined until the driver lists it, which may be only once there is room. */
  readonly type: NamedType | undefined;
}

export interface Layout {
  readonly wanted: readonly Wanted[];
  /** Those that count towards the wish. */
  readonly kept: readonly Member[];
  /** Those that --prune removes. */
  readonly dropped: readonly Member[];
  /** Those that are left as they are. */
  readonly others: readonly Member[];
}

function resolve({ address, members }: PresentGpu, counts: readonly TypeCount[], offers: readonly Offer[]): Wanted[] {
  const types = knownTypes(offers, members);
  const wanted = counts.map(({ text, count }) => ({ text, count, type: findType(types, text, address) }));
  for (const [first, second] of groupBy(wanted, ({ type, text }) => type?.id ?? text.toLowerCase()).values()) {
    if (second) throw new Failure(`${quote(first.text)} and ${quote(second.text)} are the same type`, 'Give it once.');
  }
  return wanted;
}

function quotasOf(wanted: readonly Wanted[]): Map<TypeId, number> {
  return new Map(wanted.flatMap(({ type, count }) => (type ? [[type.id, count] as const] : [])));
}

export function layOut(
  state: PresentGpu,
  carver: Carver,
  { counts, prune }: Wish,
  offers: readonly Offer[],
  isHeld: (id: VfioId) => boolean,
): Layout {
  const { gpu, members } = state;
  const wanted = resolve(state, counts, offers);
  const usable = members.filter((member) => carver.canMake(gpu, member));
  const kept = chooseKept(gpu, usable, { quotas: quotasOf(wanted), prune, isHeld });
  const rest = members.filter((member) => !kept.includes(member));
  return { wanted, kept, dropped: prune ? rest : [], others: prune ? [] : rest };
}

/** After the removals. Some of those removed may turn out to be of a type that was named, and get their ids back. */
export function withTypesFrom(state: PresentGpu, layout: Layout, offers: readonly Offer[]): Layout {
  const wanted = resolve(state, layout.wanted, offers);
  const late = wanted.filter((_, index) => !layout.wanted[index]?.type);
  const slots = new Set(layout.kept.map((member) => slotOf(state.gpu, member)));
  const removed = layout.dropped.filter((member) => member.running && !slots.has(slotOf(state.gpu, member)));
  const revived = chooseKept(state.gpu, removed, { quotas: quotasOf(late), prune: true, isHeld: () => false }).map(
    (member) => {
      const name = offers.find(({ id }) => id === member.type)?.name;
      return { ...member, name, running: false, file: undefined };
    },
  );
  return { ...layout, wanted, kept: [...layout.kept, ...revived] };
}

/** For a type that is not known yet, the name is what was typed. */
export function typeOrGuess({ type, text }: Wanted): { id: TypeId | undefined; name: string | undefined } {
  return type ?? { id: undefined, name: text };
}

/** How many of a wanted type have yet to be started. */
export function shortfall({ kept }: Layout, { type, count }: Wanted): number {
  return count - kept.filter((member) => member.running && member.type === type?.id).length;
}

/** Those that are left alone must not stand in the way, now or at boot. */
export function checkOthers(gpu: Gpu, carver: Carver, { kept, others }: Layout): void {
  const misfit = others.find((member) => member.start === 'auto' && !carver.canMake(gpu, member));
  if (misfit) {
    throw new Failure(
      `${describeVgpu(misfit)} is stored for ${gpu.address}, which cannot make it under the interface ${gpu.kind.interface}`,
      'Add --prune to replace it.',
    );
  }
  for (const member of kept.filter(({ running }) => !running)) {
    const squatter = others.find((other) => other.running && slotOf(gpu, other) === slotOf(gpu, member));
    if (!squatter) continue;
    throw new Failure(
      `${describeVgpu(squatter)} runs in the place of the stored ${describeVgpu(member)}`,
      `Run \`mdevctl gpu release ${squatter.id}\`, or add --prune.`,
    );
  }
}

export function checkOneSize({ address }: Gpu, { wanted, others }: Layout): void {
  const named = wanted.map(typeOrGuess);
  const sizes = sizesIn([...named, ...others.filter(({ running, start }) => running || start === 'auto')]);
  if (named.length === 0 || sizes.length < 2) return;
  const pruning = sizesIn(named).length < 2 ? 'Add --prune to remove the others, or --mixed' : 'Add --mixed';
  throw new Failure(
    `${address} would have vGPUs of ${sizes.join(' and ')} GB, and takes one size at a time`,
    `${pruning} to allow several sizes.`,
  );
}

function unknownOn({ address }: Gpu, { text }: Wanted, offers: readonly Offer[], isBusy: boolean): Failure {
  const listed = offers.length > 0 ? `It offers ${describeTypes(offers)}.` : 'It offers no types at present.';
  const hint =
    ' While vGPUs run, it lists only what fits beside them: --prune makes room, and an id such as nvidia-1150 names one that runs.';
  return new Failure(`${address} does not offer the type ${quote(text)}`, isBusy ? listed + hint : listed);
}

export function checkRoom(gpu: Gpu, layout: Layout, offers: readonly Offer[]): void {
  const isBusy = [...layout.kept, ...layout.others].some(isRunning);
  for (const wanted of layout.wanted) {
    const { type } = wanted;
    if (!type) throw unknownOn(gpu, wanted, offers, isBusy && offers.every(({ exact }) => !exact));
    const [needed, most] = [shortfall(layout, wanted), offers.find(({ id }) => id === type.id)?.most ?? 0];
    if (needed <= most) continue;
    throw new Failure(
      `${gpu.address} has room for ${most === 0 ? 'no' : `at most ${most}`} more of ${describeType(type)}, and needs ${needed}`,
      layout.others.some(isRunning)
        ? 'Ask for fewer, or add --prune to remove its other vGPUs.'
        : 'Ask for fewer, or for a smaller type.',
    );
  }
}

export function checkPlaces(gpu: Gpu, { wanted, kept, others }: Layout, places: readonly PciAddress[]): void {
  const needed = totalOf(wanted) - kept.length;
  const { length } = vacantPlaces(gpu, places, [...kept, ...others]);
  if (places.includes(gpu.address) || needed <= length) return;
  throw new Failure(
    `${gpu.address} has ${counted(length, 'free function')}, and needs ${needed}`,
    'Ask for fewer, or add --prune to remove its other vGPUs.',
  );
}

/** sysfs does not give a GPU's memory. The largest type that an empty one offers usually takes all of it. */
export function memoryDoubt({ address }: Gpu, { wanted }: Layout, offers: readonly Offer[]): string | undefined {
  const largest = sizesIn(offers).at(-1) ?? Infinity;
  const total = wanted.reduce((sum, each) => sum + each.count * (gigabytesOf(typeOrGuess(each).name) ?? 0), 0);
  return total > largest
    ? `that ${total} GB fit on ${address}, which is unlikely: its largest type has ${largest} GB`
    : undefined;
}

export function hasSurplus({ wanted, others }: Layout): boolean {
  return others.some(
    (member) => (member.running || member.start === 'auto') && wanted.some(({ type }) => type?.id === member.type),
  );
}
