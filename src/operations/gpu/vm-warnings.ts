/** Warns of the vGPUs that a plan takes away from VMs whose configurations name them. */
import type { VfioId } from '../../common/names';
import { oneLine, someOf } from '../../common/text';
import { describeVgpu } from '../../common/vgpu';
import { changesIn, type Plan } from '../../gpu/plan/changes';
import type { Host } from '../../host/host';

export function warnIfNamed({ vms, log }: Host, id: VfioId, fate: string): void {
  const names = vms.naming(id) ?? [];
  if (names.length > 0) log.warn(`${fate}, and the VM ${someOf(names.map(oneLine))} names it`);
}

export function warnOfVms(host: Host, plan: Plan): void {
  const { gpu, layout } = plan;
  if (layout.isTrial) return;
  if (
    !changesIn(plan).some(({ action }) =>
      ['stop', 'modify', 'undefine', 'store', 'forget', 'resize', 'disable'].includes(action),
    )
  ) {
    return;
  }
  const kept = new Set(layout.vgpus.map(({ from }) => from));
  const functions = gpu.vfs.enabled.slice(0, layout.functions);
  for (const vgpu of gpu.vgpus) {
    const stays =
      vgpu.type === undefined
        ? layout.functions === undefined || (layout.isStopped && vgpu.start) || functions.some((id) => id === vgpu.id)
        : kept.has(vgpu);
    const successor = layout.vgpus.find(({ id }) => id === vgpu.id);
    if (stays || (successor && successor.type === vgpu.type)) continue;
    const fate = successor ? `gets the type ${successor.name ?? successor.type}` : 'is removed';
    warnIfNamed(host, vgpu.id, `${describeVgpu(vgpu)} ${fate}`);
  }
}
