/** Where a vGPU sits. From driver 570 a file of the vGPU tells, and a write moves it. An older driver does neither. */
import { Failure } from '../../../common/errors';
import { groupBy } from '../../../common/group';
import { type AttributeName, parseAttributeName } from '../../../common/names';
import { type Vgpu, vgpuKey } from '../../../common/vgpu';
import type { Host } from '../../../host/host';
import { SEE_DMESG } from '../../../sysfs/explain';
import { type DriverFacts, type Mode, type PresentInstance, typeOf, vgpusPerInstance } from '../../model';
import type { Plan } from '../../plan/changes';
import { isPlaced } from '../../plan/layout';
import { ifKnown, type OrUnknown } from '../../unknown';
import { writeVgpuAttribute } from '../attributes';

function placementAttribute(mode: Mode): AttributeName {
  return parseAttributeName(mode === 'mig' ? 'nvidia/gpu_instance_id' : 'nvidia/placement_id');
}

export function hasGpuInstance({ sysfs, deviceNotes }: Host, { id, type }: Vgpu): boolean {
  return (
    sysfs.attribute(id, placementAttribute('mig')) !== undefined || deviceNotes.read(id, type).placement !== undefined
  );
}

export function readPlacement(
  { sysfs, deviceNotes }: Host,
  { id, type }: Vgpu,
  mode: Mode,
  { instances }: DriverFacts,
): OrUnknown<number> {
  const shown = Number.parseInt(sysfs.attribute(id, placementAttribute(mode)) ?? '');
  const unknown = { unknown: 'its driver does not show it' };
  if (mode !== 'mig') return Number.isNaN(shown) ? unknown : shown;
  return (
    ifKnown(instances)?.find((each) => each.id === shown)?.start ?? deviceNotes.read(id, type).placement ?? unknown
  );
}

/** An older driver puts a new vGPU on the GPU instance of its profile that has room and the lowest id. */
function noteInstance(
  { deviceNotes }: Host,
  { gpu, layout }: Plan,
  vgpu: Vgpu,
  instances: readonly PresentInstance[],
): void {
  const others = groupBy([...gpu.vgpus, ...layout.vgpus.filter(isPlaced)], vgpuKey).values();
  const noted = groupBy(
    [...others].map(([first]) => first),
    ({ id, type }) => deviceNotes.read(id, type).placement,
  );
  const type = typeOf(gpu, vgpu.type);
  const [profile, perInstance] = [type?.profile, type ? vgpusPerInstance(gpu, type) : 1];
  const hasRoom = ({ start }: PresentInstance): boolean => {
    const sharers = noted.get(start) ?? [];
    return sharers.length < perInstance && sharers.every((other) => typeOf(gpu, other.type)?.mib === type?.mib);
  };
  const lowest = instances.toSorted((a, b) => a.id - b.id).find((each) => each.profile === profile && hasRoom(each));
  deviceNotes.add(vgpu.id, vgpu.type, { placement: lowest?.start });
}

/** The driver gives a new vGPU the first placement that is free, which need not be the planned one. */
export async function moveVgpu(
  host: Host,
  plan: Plan,
  vgpu: Vgpu,
  mode: Mode,
  placement: number,
  instances: readonly PresentInstance[],
): Promise<void> {
  const attribute = placementAttribute(mode);
  const wanted = String(instances.find(({ start }) => start === placement)?.id ?? placement);
  const shown = (): string | undefined => host.sysfs.attribute(vgpu.id, attribute);
  if (shown() === undefined) return mode === 'mig' ? noteInstance(host, plan, vgpu, instances) : undefined;
  if (shown() !== wanted) await writeVgpuAttribute(host, vgpu, attribute, wanted);
  if (shown() !== wanted) {
    throw new Failure(`the driver took ${wanted} for ${attribute}, but does not show it`, SEE_DMESG, 'driver');
  }
}
