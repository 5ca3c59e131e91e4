/** What is assumed of a GPU's VFs. */
import { isPciAddress } from '../../common/names';
import { counted, someOf } from '../../common/text';
import { isBoundAs } from '../../common/vgpu';
import { notTried, ok, type Verdict, wrong } from '../../gpu/drivers/assumption';
import { hasTypes, type ObservedGpu } from '../../gpu/model';
import type { Layout } from '../../gpu/plan/layout';
import { planTrial } from '../../gpu/plan/trials';
import type { Host } from '../../host/host';
import type { Assumption } from './assumption';
import { NotTried, type Turn } from './bench';

/** A refusal that is expected is not worth asking again for. */
const NO_PATIENCE = { toolSeconds: 0, driverSeconds: 0 };

/** VFs without types are made for VMs, so that no desktop on the host opens them meanwhile. */
function withVfs(gpu: ObservedGpu, functions: number): Partial<Layout> {
  return { functions, bind: hasTypes(gpu) ? undefined : 'vfio-pci' };
}

function setVfs(turn: Turn, count: number): Promise<void> {
  return turn.make((gpu) => planTrial(gpu, withVfs(gpu, count)));
}

function requireVfs({ division }: ObservedGpu): void {
  if (division?.functions === 'none') throw new NotTried('it uses no functions');
}

function requirePlainVfs(gpu: ObservedGpu): void {
  requireVfs(gpu);
  if (hasTypes(gpu)) throw new NotTried('its driver enables all functions or none, and binds them itself');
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
      requireVfs(turn.gpu);
      const { total } = turn.gpu.vfs;
      await setVfs(turn, total);
      const { length } = turn.gpu.ready;
      const functions = counted(total, 'function');
      return length === total ? ok(`${functions} are ready`) : wrong(`${functions} to be ready`, `${length} are`);
    }),
};

export const FUNCTION_COUNT: Assumption = {
  name: 'function-count',
  after: FUNCTIONS_APPEAR.name,
  try: (bench) =>
    bench.trial(async (turn) => {
      requirePlainVfs(turn.gpu);
      const { total } = turn.gpu.vfs;
      for (const count of [total + 1, 1, total]) {
        const refusal = await turn.offer(
          (gpu) => planTrial(gpu, withVfs(gpu, count)),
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

export const BINDING: Assumption = {
  name: 'binding',
  after: FUNCTIONS_APPEAR.name,
  try: (bench) =>
    bench.trial((turn) => {
      requirePlainVfs(turn.gpu);
      const { bindings } = turn.gpu.vfs;
      const stray = bindings.find((each) => !isBoundAs(each, 'vfio-pci'));
      return stray
        ? wrong('each function to be bound for VMs', `${stray.address} is on ${stray.driver ?? 'no driver'}`)
        : ok(`its functions went to ${bindings[0]?.driver}`);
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
      await turn.make((gpu) => planTrial(gpu, { functions: 0, mode: found.mode ?? undefined }));
      const unclaimed = vfs.enabled.filter((each) => !turn.host.pci.belongsTo(each, address));
      return unclaimed.length === 0
        ? ok(`with its functions off, all ${vfs.enabled.length} addresses still count as its own`)
        : wrong("its functions on the GPU's bus, or in its sriov_offset range", `they include ${someOf(unclaimed)}`);
    }),
};
