/** Room in mixed mode, where a vGPU needs one of its size's placements and not only memory. */
import { type Gpu, mayBeHeld, type Placements, totalMib } from '../model';
import { ifKnown } from '../unknown';
import { type Arrangement, gigabytes, type Sized } from './arrangement';
import { type Occupant, placeAround } from './placement';

const MOST_PLACEMENTS = 16;

/** Blackwell's PCI ids begin here. */
const FIRST_UNROUNDED = 0x2900;

/** The catalogue's word wins. NVIDIA's rule serves where it has none. */
function placementsOf(gpu: Gpu, { type, mib, maxInstances }: Sized): Placements {
  if (type.placements) return type.placements;
  const [region, size] = [(totalMib(gpu) ?? 0) / 1024, mib / 1024];
  if (Number.parseInt(gpu.model?.slice(-4) ?? '', 16) >= FIRST_UNROUNDED) {
    return {
      size,
      starts: Array.from({ length: maxInstances }, (_, index) => Math.floor((region * index) / maxInstances)),
    };
  }
  const count = Math.min(2 ** Math.floor(Math.log2(maxInstances)), MOST_PLACEMENTS);
  const width = region / count;
  const startOf = (index: number): number => (index % 2 === 0 ? index * width : (index + 1) * width - size);
  return { size, starts: Array.from({ length: count }, (_, index) => Math.floor(startOf(index))) };
}

export function arrangeMixed(gpu: Gpu, vgpus: readonly Sized[], prune: boolean): Arrangement {
  const mayMove = ({ running }: Sized): boolean => prune && !(running && mayBeHeld(running));
  const placementOf = ({ running }: Sized): number | undefined => ifKnown(running?.placement);
  const occupants = vgpus.map((each): Occupant => ({
    ...placementsOf(gpu, each),
    start: placementOf(each),
    mayMove: mayMove(each),
  }));
  const starts = placeAround(occupants);
  if (!starts) {
    return {
      misfit: {
        cause: `has ${gigabytes(totalMib(gpu) ?? 0)}, in which mixed mode allows each size only certain places`,
      },
    };
  }
  // Before driver 570 nothing tells where a vGPU sits, and a small one may be in the way of a larger that comes later.
  const largestNew = Math.max(0, ...vgpus.map(({ vgpu, running, mib }) => (vgpu.runs && !running ? mib : 0)));
  const mayBeInTheWay = vgpus.filter(
    ({ running, mib }) => running && ifKnown(running.placement) === undefined && mib < largestNew,
  );
  const moves = (each: Sized, index: number): boolean =>
    placementOf(each) === undefined
      ? mayBeInTheWay.includes(each) && mayMove(each)
      : placementOf(each) !== starts[index];
  const areAnyUnknown = vgpus.some(({ running }) => running && ifKnown(running.placement) === undefined);
  return {
    placements: areAnyUnknown ? undefined : new Map(vgpus.map(({ vgpu }, index) => [vgpu, starts[index] ?? 0])),
    moved: vgpus.filter(moves).map(({ vgpu }) => vgpu),
    unchecked: mayBeInTheWay.every(mayMove)
      ? undefined
      : 'the places of its running vGPUs, which its driver does not show',
  };
}
