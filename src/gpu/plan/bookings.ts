/** A GPU as it would be if other VMs ran than do now. */
import { groupBy, sum } from '../../common/group';
import type { Vgpu } from '../../common/vgpu';
import { type Gpu, hasTypes, type PresentVgpu, totalMib, typeOf } from '../model';

/** A vGPU that a VM would have if it ran, or that is lent out now. */
export type Booking = Pick<Vgpu, 'id' | 'parent' | 'type'>;

/** The GPU once these vGPUs have been released. Those that are stored stay, and a manual one stops. */
export function released<Seen extends Gpu>(gpu: Seen, isReleased: (vgpu: PresentVgpu) => boolean): Seen {
  if (!gpu.vgpus.some(isReleased)) return gpu;
  const vgpus = gpu.vgpus.flatMap((vgpu): PresentVgpu | [] => {
    if (!isReleased(vgpu)) return vgpu;
    if (hasTypes(gpu) && vgpu.start === undefined) return [];
    return { ...vgpu, claim: undefined, heldBy: null, running: vgpu.running && vgpu.start !== 'manual' };
  });
  // What the driver lists now says nothing of the room that there would be.
  return { ...gpu, vgpus, offers: gpu.catalogue.map(({ id }) => ({ id, available: null })) };
}

/** With the functions and the room of these bookings kept for them, as those of stored vGPUs are. */
export function booked(gpu: Gpu, bookings: readonly Booking[]): Gpu {
  const vacant = new Map(bookings.map((booking) => [booking.id, booking]));
  if (!hasTypes(gpu)) {
    const claim = { owner: '', isVm: true, isPastGrace: false };
    return { ...gpu, vgpus: gpu.vgpus.map((vgpu) => (vacant.has(vgpu.id) ? { ...vgpu, claim } : vgpu)) };
  }
  for (const { id } of gpu.vgpus) vacant.delete(id);
  const stored = { name: undefined, params: '', start: 'auto', running: false, heldBy: null } as const;
  return { ...gpu, vgpus: [...gpu.vgpus, ...[...vacant.values()].map((booking) => ({ ...booking, ...stored }))] };
}

/** How many such GPUs it would take to run all these vGPUs. Where sizes do not mix, each takes a GPU at least. */
export function gpusNeeded(gpu: Gpu, vgpus: readonly Pick<Vgpu, 'type'>[]): number {
  const sizes = vgpus.map(({ type }) => typeOf(gpu, type)?.mib ?? Number.NaN);
  const shares = [...groupBy(sizes, (mib) => mib).values()].map((alike) => sum(alike) / (totalMib(gpu) ?? Number.NaN));
  const needed = sum(gpu.mode === 'one-size' && shares.length > 1 ? shares.map((share) => Math.max(share, 1)) : shares);
  return Number.isNaN(needed) ? vgpus.length / Math.max(gpu.ready.length, 1) : needed;
}
