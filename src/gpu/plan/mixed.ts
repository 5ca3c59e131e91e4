/** Room in mixed mode, where a vGPU needs one of its size's placements and not only memory. */
import { unique } from '../../common/group';
import { type Gpu, mayBeHeld, totalMib } from '../model';
import { ifKnown } from '../unknown';
import { type Arrangement, gigabytes, reservedForStopped, type Sized } from './arrangement';
import { paramsOf } from './layout';
import { pinnedPlacement } from './params';
import { type Occupant, placeAround } from './placement';

/** A driver that cannot move vGPUs gives a new one the first free placement, which a stopped vGPU may need. */
function endangersStopped(gpu: Gpu, vgpus: readonly Sized[]): boolean {
  return (
    gpu.canPlace !== true &&
    unique(vgpus.map(({ mib }) => mib)).length > 1 &&
    vgpus.some(({ vgpu }) => !vgpu.runs) &&
    vgpus.some(({ vgpu, running }) => vgpu.runs && !running && vgpu.start !== 'auto')
  );
}

/** With `restart`, idle vGPUs may move. */
export function arrangeMixed(gpu: Gpu, vgpus: readonly Sized[], restart: boolean): Arrangement {
  const pinOf = ({ vgpu }: Sized): number | undefined => pinnedPlacement(gpu, paramsOf(vgpu));
  const placementOf = (each: Sized): number | undefined =>
    each.running && (ifKnown(each.running.placement) ?? pinOf(each));
  const mayMove = ({ running }: Sized): boolean => restart && !(running && mayBeHeld(running));
  const occupants = vgpus.map((each): Occupant => {
    const { size = each.mib / 1024, starts = [] } = each.type.placements ?? {};
    const allowed = starts.filter((start) => start === (pinOf(each) ?? start));
    return { size, starts: allowed, start: placementOf(each), mayMove: mayMove(each) };
  });
  const starts = placeAround(occupants);
  if (!starts) {
    return {
      misfit: {
        cause: `has ${gigabytes(totalMib(gpu) ?? 0)}, in which mixed mode allows each size only certain places`,
      },
    };
  }
  if (endangersStopped(gpu, vgpus)) return { misfit: reservedForStopped(gpu) };

  // Where nothing tells where a vGPU sits, a small one may be in the way of a larger that comes later.
  const unlocated = vgpus.filter((each) => each.running && placementOf(each) === undefined);
  const largestNew = Math.max(0, ...vgpus.map(({ vgpu, running, mib }) => (vgpu.runs && !running ? mib : 0)));
  const mayBeInTheWay = unlocated.filter(({ mib }) => mib < largestNew);
  const moves = (each: Sized, index: number): boolean =>
    placementOf(each) === undefined
      ? mayBeInTheWay.includes(each) && mayMove(each)
      : placementOf(each) !== starts[index];
  return {
    placements: unlocated.length > 0 ? undefined : new Map(vgpus.map(({ vgpu }, index) => [vgpu, starts[index] ?? 0])),
    moved: vgpus.filter(moves).map(({ vgpu }) => vgpu),
    unchecked: mayBeInTheWay.every(mayMove)
      ? undefined
      : 'the places of its running vGPUs, which its driver does not show',
  };
}
