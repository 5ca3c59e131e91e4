/** What is assumed of a GPU's VFs. */
import { isPciAddress } from '../../common/names';
import { counted, someOf } from '../../common/text';
import { type Binding, isBoundAs } from '../../common/vgpu';
import { notTried, ok, type Verdict, wrong } from '../../gpu/drivers/assumption';
import { hasTypes, type ObservedGpu } from '../../gpu/model';
import { planEmptying, planTrial } from '../../gpu/plan/trials';
import type { Host } from '../../host/host';
import type { Assumption } from './assumption';

/** A refusal that is expected is not worth asking again for. */
const NO_PATIENCE = { toolSeconds: 0, driverSeconds: 0 };

/** VFs that are meant for VMs must not go to the host's driver, not even for a moment. */
function bindingToKeep({ file, vfs }: ObservedGpu): Binding | undefined {
  const isForVms = file?.settings?.bind === 'vfio-pci' || vfs.bindings.some(({ isVfio }) => isVfio);
  return isForVms ? 'vfio-pci' : undefined;
}

/** Without one of these links, nothing tells which VM holds a vGPU. */
export function judgeVfioNodes({ sysfs, pci }: Host, { vgpus }: ObservedGpu): Verdict {
  const usage = sysfs.usage();
  const nameless = vgpus.filter(
    ({ id }) => usage.groupNode(id) === undefined && !(isPciAddress(id) && pci.has(id, 'vfio-dev')),
  );
  return nameless.length === 0
    ? ok('sysfs names the VFIO node of a vGPU')
    : wrong('an iommu_group or a vfio-dev for each vGPU', `${someOf(nameless.map(({ id }) => id))} has neither`);
}

export const FUNCTIONS_APPEAR: Assumption = {
  name: 'functions-appear',
  try: (bench) =>
    bench.trial(async (turn) => {
      if (turn.gpu.division?.functions === 'none') return notTried('it uses no functions');
      const { total } = turn.gpu.vfs;
      const bind = hasTypes(turn.gpu) ? undefined : bindingToKeep(turn.observed);
      // That VFs offer no types shows once they are there, and is for `types-appear` to tell.
      await turn.make((gpu) => planTrial({ ...gpu, obstacles: [] }, { functions: total, bind }));
      const { length } = turn.gpu.ready;
      const functions = counted(total, 'function');
      return length === total ? ok(`${functions} are ready`) : wrong(`${functions} to be ready`, `${length} are`);
    }),
};

export const BINDING: Assumption = {
  name: 'binding',
  after: FUNCTIONS_APPEAR.name,
  try: (bench) =>
    bench.trial(async (turn) => {
      if (hasTypes(turn.gpu)) return notTried('its driver enables all functions or none, and binds them itself');
      await turn.make((gpu) => planTrial(gpu, { functions: gpu.vfs.total, bind: 'vfio-pci' }));
      const { bindings } = turn.gpu.vfs;
      const stray = bindings.find((each) => !isBoundAs(each, 'vfio-pci'));
      return stray
        ? wrong('each function to be bound for VMs', `${stray.address} is on ${stray.driver ?? 'no driver'}`)
        : ok(`its functions went to ${bindings[0]?.driver}`);
    }),
};

export const FUNCTION_COUNT: Assumption = {
  name: 'function-count',
  after: BINDING.name,
  try: (bench) =>
    bench.trial(async (turn) => {
      const { total } = turn.gpu.vfs;
      // One too many is asked for while there are none, so that its refusal has nothing to put back.
      for (const count of [0, total + 1, 1, total]) {
        const refusal = await turn.offer(
          (gpu) => planTrial(gpu, { functions: count, bind: 'vfio-pci' }),
          count > total ? NO_PATIENCE : undefined,
        );
        const { length } = turn.gpu.vfs.enabled;
        if (count > total && !refusal) return wrong(`at most ${total} functions`, `the driver made ${length}`);
        if (count <= total && (refusal || length !== count)) {
          return wrong(counted(count, 'function'), refusal?.reason ?? `there are ${length}`);
        }
      }
      return ok(`it makes 1 and ${total}, and refuses ${total + 1}`);
    }),
};

/** It comes last, as it leaves the VFs off. */
export const FUNCTION_ADDRESSES: Assumption = {
  name: 'function-addresses',
  after: FUNCTIONS_APPEAR.name,
  try: (bench, found) =>
    bench.trial(async (turn) => {
      const { address, vfs } = turn.gpu;
      if (found.functions > 0 && hasTypes(turn.gpu)) return notTried('its functions were on, and stay on');
      await turn.make((gpu) => planEmptying(gpu, { functions: 0, ...(gpu.mode === 'mixed' && { mode: 'one-size' }) }));
      const unclaimed = vfs.enabled.filter((each) => !turn.host.pci.belongsTo(each, address));
      return unclaimed.length === 0
        ? ok(`with its functions off, all ${vfs.enabled.length} addresses still count as its own`)
        : wrong("its functions on the GPU's bus, or in its sriov_offset range", `they include ${someOf(unclaimed)}`);
    }),
};
