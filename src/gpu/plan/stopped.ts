/** A GPU that `gpu stop` has taken out of service. Things may be removed from it, and nothing is made on it. */
import type { Gpu } from '../model';
import type { Layout } from './layout';
import { conflict, type Problem } from './problems';
import { changesMode } from './room';

/** Empty for a GPU that is in service. */
export function stoppedRefusals({ address, isStopped }: Pick<Gpu, 'address' | 'isStopped'>): Problem[] {
  const advice = `\`mdevctl gpu start -p ${address}\` puts it back into service.`;
  return isStopped ? [conflict(`${address} is stopped for maintenance`, advice, 'stopped')] : [];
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
