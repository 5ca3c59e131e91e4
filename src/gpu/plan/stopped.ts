/** A GPU that `gpu stop` has taken out of service. Things may be removed from it, and nothing is made on it. */
import { describeOwner, type Gpu, isStale, type ObservedVgpu } from '../model';
import { type GpuChange, onGpu } from './changes';
import type { Layout } from './layout';
import { conflict, type Problem } from './problems';
import { changesMode } from './room';

/** Empty for a GPU that is in service. */
export function stoppedRefusals({ address, isStopped }: Pick<Gpu, 'address' | 'isStopped'>): Problem[] {
  const advice = `\`mdevctl gpu start -p ${address}\` puts it back into service.`;
  return isStopped ? [conflict(`${address} is stopped for maintenance`, advice, 'stopped')] : [];
}

/** A VM's start must not undo an administrator's preparations for an upgrade. Their own `gpu start` or `gpu set` may. */
export function disabledByHand({ address, vfs }: Gpu): Problem[] {
  const reason = `${address} is left alone, as someone has turned its functions off`;
  const advice = `\`mdevctl gpu start -p ${address}\` brings it back.`;
  return vfs.wereDisabledByHand ? [conflict(reason, advice, 'stopped')] : [];
}

/** Whether the layout has a vGPU, VFs or a mode that the GPU lacks now. */
export function makesSomething(gpu: Gpu, layout: Layout): boolean {
  const { vgpus, functions = 0, mode } = layout;
  return (
    vgpus.some(({ runs, from }) => runs && !from?.running) ||
    (functions > 0 && functions !== gpu.vfs.enabled.length) ||
    (changesMode(gpu, layout) && mode !== 'one-size')
  );
}

/** Who needs a vGPU: the VM or container that has it open, the owner of its lease, or a VM that is within its grace. */
export function userOf(vgpu: ObservedVgpu): string | null {
  return vgpu.heldBy ?? (vgpu.claim && !isStale(vgpu) ? describeOwner(vgpu.claim) : null);
}

/** The mark comes before all other changes, and goes after them. */
export function planMark(gpu: Gpu, { isStopped = gpu.isStopped }: Layout): Record<'close' | 'reopen', GpuChange[]> {
  return {
    close: isStopped && !gpu.isStopped ? [{ action: 'close', ...onGpu(gpu, 'to new vGPUs') }] : [],
    reopen: !isStopped && gpu.isStopped ? [{ action: 'reopen', ...onGpu(gpu) }] : [],
  };
}
