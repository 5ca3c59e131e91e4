/** Where a VM's vGPUs start by default. libvirt lets no hook move one at a cold start, so this decides how often that works. */
import { groupBy, unique } from '../../common/group';
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import { quote, someOf } from '../../common/text';
import { type Gpu, hasTypes, type PresentVgpu } from '../model';
import { booked, type Booking, released } from './bookings';
import { isOfKind, typeFor } from './candidates';
import { choose, isChosen } from './choose';
import { whyNoChoice } from './no-choice';
import { asFailure, conflict } from './problems';
import type { Asked, Circumstances } from './wants';

/** A request that a domain has, with its default. */
export interface Standing {
  readonly type: string;
  readonly params: string;
  readonly spread: boolean;
  readonly id: VfioId;
  /** The GPU that `id` is a function of. */
  readonly gpu: PciAddress | undefined;
}

export interface Default<Own> {
  /** The request that this takes the place of. */
  readonly replaces: Own | undefined;
  /** Its full name, which outlives a driver's ids. */
  readonly type: string;
  /** Undefined for a mediated device that needs a new UUID. */
  readonly id: VfioId | undefined;
}

export interface Neighbourhood<Own extends Standing> extends Pick<Circumstances, 'newUuid' | 'namedAs'> {
  readonly own: readonly Own[];
  /** Whether a claim is this VM's, which it will have given back by its next start. */
  readonly isOwnClaim: (vgpu: PresentVgpu) => boolean;
  /** The requests of the VMs that have no claim now. */
  readonly others: readonly Standing[];
}

function fullNameOn(gpu: Gpu, text: string): string | undefined {
  const type = typeFor(gpu, text);
  return type === null ? (gpu.model ?? undefined) : (type?.name ?? type?.id);
}

/** A domain holds one full name. So of the models that a tail fits, those count first that could serve the VM. */
function fullName(all: readonly Gpu[], { type, gpu: only }: Asked, present: readonly string[]): string {
  const gpus = all.filter(({ address }) => (only ?? address) === address);
  const namesOn = (some: readonly Gpu[]): string[] => unique(some.flatMap((gpu) => fullNameOn(gpu, type) ?? []));
  const usable = gpus.filter(({ ready, isStopped }) => ready.length > 0 && !isStopped);
  const [name = type, ...others] =
    [
      namesOn(gpus).filter((each) => present.includes(each)),
      namesOn(usable.filter(({ file }) => file)),
      namesOn(usable),
    ].find(({ length }) => length > 0) ?? [];
  if (others.length === 0) return name;
  const reason = `this host has several types named ${quote(type)}`;
  throw asFailure(conflict(reason, `Give one of ${someOf([name, ...others].map(quote))}.`, 'unknown-type'));
}

/** Each want takes the place of a request for the same type, or else of the first one that is left. */
function pairUp<Own>(
  types: readonly string[],
  own: readonly Own[],
  typeOf: (each: Own) => string,
): (Own | undefined)[] {
  const left = [...own];
  const take = (at: number): Own | undefined => (at === -1 ? undefined : left.splice(at, 1)[0]);
  return types.map((type) => take(left.findIndex((each) => typeOf(each) === type))).map((same) => same ?? take(0));
}

/** What the other VMs and the leases would have on each GPU, if all ran. */
function bookingsOf(gpus: readonly Gpu[], others: readonly Standing[]): Map<PciAddress, Booking[]> {
  const byGpu = groupBy(others, ({ gpu }) => gpu);
  const bookingsOn = (gpu: Gpu): Booking[] => [
    ...gpu.vgpus.filter(({ claim, start }) => (hasTypes(gpu) ? start === undefined : claim)),
    ...[...groupBy(byGpu.get(gpu.address) ?? [], ({ type }) => type)].flatMap(([text, alike]) => {
      const type = typeFor(gpu, text);
      return type === undefined
        ? []
        : alike.flatMap(({ id }) => (isUuid(id) ? [] : { id, parent: id, type: type?.id }));
    }),
  ];
  return new Map(gpus.map((gpu) => [gpu.address, bookingsOn(gpu)]));
}

/** A default that is as good as any stays where it is, so that a second run changes nothing. Throws why there is none. */
export function chooseDefaults<Own extends Standing>(
  observed: readonly Gpu[],
  asked: readonly Asked[],
  { own, isOwnClaim, others, newUuid, namedAs }: Neighbourhood<Own>,
): Default<Own>[] {
  const gpus = observed.map((gpu) => released(gpu, isOwnClaim));
  const bookings = bookingsOf(gpus, others);
  const isShared = (id: VfioId): boolean =>
    namedAs?.(id) !== undefined || [...bookings.values()].some((some) => some.some((each) => each.id === id));
  const homesOf = ({ id, gpu: home }: Own): Gpu[] =>
    gpus.filter((gpu) => (isUuid(id) ? isOfKind(gpu, id) : gpu.address === home));
  const typeOf = (each: Own): string =>
    homesOf(each).flatMap((gpu) => fullNameOn(gpu, each.type) ?? [])[0] ?? each.type;
  const canStay = (each: Own, { type, gpu: only }: Asked): boolean =>
    namedAs?.(each.id) !== 'own' &&
    own.find(({ id }) => id === each.id) === each &&
    !gpus.some((gpu) => hasTypes(gpu) && gpu.vgpus.some(({ id, start }) => id === each.id && start)) &&
    homesOf(each).some(
      (gpu) =>
        (only ?? gpu.address) === gpu.address &&
        (isUuid(each.id) || gpu.ready.length === 0 || gpu.ready.includes(each.id)) &&
        fullNameOn(gpu, type) === type,
    );

  const types = asked.map((want) => fullName(gpus, want, own.map(typeOf)));
  const paired = pairUp(types, own, typeOf);
  const items = asked.map((given, at) => {
    const [want, replaces] = [{ ...given, type: types[at] ?? given.type }, paired[at]];
    const id = replaces && replaces.spread === want.spread && canStay(replaces, want) ? replaces.id : undefined;
    const isSameType = replaces !== undefined && typeOf(replaces) === want.type;
    return { want, replaces, id, isSameType, ownId: id !== undefined && !isShared(id) ? id : undefined };
  });
  const isUnchanged = items.every(
    ({ want, replaces, id, isSameType }) => id && isSameType && replaces?.params === want.params,
  );
  const unchanged = items.map(({ want, replaces, id }) => ({ replaces, type: want.type, id }));
  if (isUnchanged && items.every(({ ownId }) => ownId)) return unchanged;

  const circumstances = { newUuid, namedAs, isClaimed: true };
  const bookingsOn = ({ address }: Gpu): readonly Booking[] => bookings.get(address) ?? [];
  const withRoom = choose(
    gpus.map((gpu) => booked(gpu, bookingsOn(gpu))),
    items.map(({ want, ownId }) => ({ ...want, id: ownId })),
    circumstances,
  );
  const idle = gpus.map((gpu) => released(gpu, ({ claim, start }) => start === undefined || claim !== undefined));
  const outcome =
    isChosen(withRoom) && withRoom.reclaimed.length === 0
      ? withRoom
      : choose(
          idle,
          items.map(({ want, ownId, isSameType }) => ({ ...want, id: isSameType ? ownId : undefined })),
          { ...circumstances, bookingsOn },
        );
  const sharedNow = items.filter(({ ownId }) => !ownId).length;
  const isBetter = isChosen(outcome) && outcome.placements.filter(({ id }) => isShared(id)).length < sharedNow;
  if (isUnchanged && !isBetter) return unchanged;
  if (!isChosen(outcome)) throw asFailure(whyNoChoice(idle, outcome, true));
  return items.map(({ want, replaces, ownId }, at) => {
    const { id, name = want.type } = outcome.placements[at] ?? {};
    return { replaces, type: name, id: id !== undefined && isUuid(id) ? ownId : id };
  });
}
