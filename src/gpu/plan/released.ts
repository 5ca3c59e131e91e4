import { type Gpu, hasTypes, type PresentVgpu } from '../model';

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
