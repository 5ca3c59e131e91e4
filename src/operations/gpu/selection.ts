/** Which of a GPU's present vGPUs count towards a wish. */
import type { PciAddress, TypeId, VfioId } from '../../common/names';
import type { Vgpu } from '../../common/vgpu';
import type { Card } from '../../sysfs/pci';
import type { Member } from './kind';

/** A function takes one vGPU. The GPU itself takes many, but each id once. */
export function slotOf({ address }: Card, { id, parent }: Vgpu): string {
  return parent === address ? id : parent;
}

/** The places that have room for one more. */
export function vacantPlaces(
  card: Card,
  places: readonly PciAddress[],
  occupants: readonly { parent: string }[],
): PciAddress[] {
  const occupied = new Set(occupants.map(({ parent }) => parent));
  return places.filter((place) => place === card.address || !occupied.has(place));
}

/** A stored vGPU comes before any other, since a VM's configuration may name it. */
function claim({ start, running }: Member): number {
  return (start === 'auto' ? 2 : 0) + Number(running);
}

export interface Criteria {
  readonly quotas: ReadonlyMap<TypeId, number>;
  /** Whether those that are not chosen are removed. If not, they keep their places. */
  readonly prune: boolean;
  readonly isHeld: (id: VfioId) => boolean;
}

export function chooseKept(card: Card, members: readonly Member[], { quotas, prune, isHeld }: Criteria): Member[] {
  const left = new Map(quotas);
  const claimed = new Set<string>();
  const ranked = members.map((member) => ({
    member,
    rank: claim(member) + (prune && member.running && isHeld(member.id) ? 4 : 0),
  }));
  return ranked
    .sort((a, b) => b.rank - a.rank)
    .map(({ member }) => member)
    .filter((member) => {
      const slot = slotOf(card, member);
      const quota = member.type === undefined ? 0 : (left.get(member.type) ?? 0);
      const isKept = member.type !== undefined && quota > 0 && !claimed.has(slot);
      if (isKept) left.set(member.type, quota - 1);
      if (isKept || !prune) claimed.add(slot);
      return isKept;
    });
}
