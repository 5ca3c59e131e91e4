/** The part of a plan that is about a GPU's mode, and its MIG instances. */
import { type Gpu, type Instance, isSameInstance, type Mode } from '../model';
import { ifKnown } from '../unknown';
import type { Arrangement } from './arrangement';
import { type GpuChange, onGpu } from './changes';
import type { Layout } from './layout';
import { conflict, type Problem, underHolders } from './problems';
import { changesMode, presentMode } from './room';

export const MODE_NAMES: Readonly<Record<Mode, string>> = {
  'one-size': 'one-size mode',
  mixed: 'mixed-size mode',
  mig: 'MIG mode',
};

/** Why the GPU cannot be put into the layout's mode. A change of mode stops every vGPU. */
export function modeRefusals(gpu: Gpu, layout: Layout): Problem[] {
  const [{ address }, mode, instances] = [gpu, ifKnown(gpu.mode), ifKnown(gpu.instances)];
  if (!changesMode(gpu, layout) || !mode || !layout.mode) return [];
  const wanted = MODE_NAMES[layout.mode];
  if ((layout.mode === 'mixed' && gpu.canMix === false) || (layout.mode === 'mig' && gpu.canMig === false)) {
    return [conflict(`${address} has no ${wanted}`, gpu.features.whatHas[layout.mode])];
  }
  const kept = new Set(layout.vgpus.map(({ from }) => from));
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const held = underHolders(`put ${address} into ${wanted}`, running);
  if (held.length > 0) return held;
  const onlyWhile = (what: string, advice: string): Problem[] => [
    conflict(`${address} is in ${MODE_NAMES[mode]}, and can go into ${wanted} only while it ${what}`, advice),
  ];
  if (!layout.prune && instances?.length) {
    return onlyWhile('has no instances', 'Add --prune to `mdevctl gpu set`, which removes them.');
  }
  if (layout.restart || !running.some((vgpu) => kept.has(vgpu))) return [];
  return onlyWhile(
    'runs no vGPU',
    'Add --restart to `mdevctl gpu set`, which stops the vGPUs for a moment. They keep their ids.',
  );
}

/** MIG is set before the functions are, and mixed mode after them. */
export function planMode(gpu: Gpu, layout: Layout): Record<'mixedOff' | 'mig' | 'mixedOn', GpuChange[]> {
  const [present, wanted] = [presentMode(gpu), layout.mode ?? presentMode(gpu)];
  const change = (isDue: boolean, action: 'mixed' | 'one-size' | 'mig' | 'mig-off'): GpuChange[] =>
    isDue && present !== undefined ? [{ action, ...onGpu(gpu) }] : [];
  // A change that someone has left pending would take the stored layout's mode away at the next boot.
  const isPendingOtherwise =
    layout.mode !== undefined && layout.file !== 'keep' && gpu.migAfterReset === (wanted !== 'mig');
  return {
    mixedOff: change(present === 'mixed' && wanted !== 'mixed', 'one-size'),
    mig: change((present === 'mig') !== (wanted === 'mig') || isPendingOtherwise, wanted === 'mig' ? 'mig' : 'mig-off'),
    mixedOn: change(present !== 'mixed' && wanted === 'mixed', 'mixed'),
  };
}

/** An instance is made only when a vGPU is to run on it. */
export function planInstances(
  gpu: Gpu,
  layout: Layout,
  arrangement: Arrangement,
): Record<'destroy' | 'create', GpuChange[]> {
  const present = ifKnown(gpu.instances) ?? [];
  const staysInMig = (layout.mode ?? gpu.mode) === 'mig';
  const planned = staysInMig ? arrangement.instances : [];
  if (!planned) return { destroy: [], create: [] };
  const change = (action: `${'create' | 'complete' | 'destroy'}-instance`, instance: Instance): GpuChange => ({
    ...{ action, instance },
    ...onGpu(gpu, `${instance.name} at ${instance.start}`),
  });
  const create = planned.flatMap((instance) => {
    const found = present.find((each) => isSameInstance(each, instance));
    if (!instance.vgpus.some(({ runs }) => runs)) return [];
    if (!found) return change('create-instance', instance);
    // A guest may remove the compute instance of its own vGPU.
    const isInUse = instance.vgpus.some(({ from }) => from?.running);
    return found.hasCompute === false && !isInUse ? change('complete-instance', instance) : [];
  });
  const unwanted = present.filter((instance) => !planned.some((each) => isSameInstance(each, instance)));
  return { destroy: unwanted.map((instance) => change('destroy-instance', instance)), create };
}
