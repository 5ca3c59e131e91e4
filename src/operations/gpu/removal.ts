/** `gpu clear` and `gpu release`. */
import { Failure, failureWhile } from '../../common/errors';
import type { PciAddress, VfioId } from '../../common/names';
import type { GpuFile } from '../../config/gpu-store';
import { carryOut, changesOf, type PlanOptions, type PlanOutcome, previewThenRun, runPlan, type Step } from '../engine';
import type { Host } from '../../host/host';
import { isRunning } from './inventory';
import { findGpus, findVgpu, requireReadableFiles } from './lookup';
import { gpuChange, refuseUnderVms, removalSteps, stopVgpuStep, storedForm, storeSteps } from './steps';

function forgetStep({ gpuStore }: Host, file: GpuFile): Step {
  return { change: gpuChange('forget', file.address), perform: () => Promise.resolve(gpuStore.remove(file)) };
}

function clearingSteps(host: Host, addresses: readonly PciAddress[] | undefined): Step[] {
  const usage = host.sysfs.usage();
  return findGpus(host, addresses).flatMap((state) => {
    const { address, gpu, file, members } = state;
    requireReadableFiles(state);
    const ids = gpu?.kind.carver ? members.filter(isRunning).map(({ id }) => id) : [];
    refuseUnderVms(`clear ${address}`, ids, (id) => usage.likelyObstacle(id));
    return [...removalSteps(host, gpu?.kind.carver, members), ...(file ? [forgetStep(host, file)] : [])];
  });
}

export function clearGpus(
  host: Host,
  addresses: readonly PciAddress[] | undefined,
  options: PlanOptions,
): Promise<PlanOutcome> {
  const steps = (): Step[] => clearingSteps(host, addresses);
  return previewThenRun(
    host,
    options,
    () => changesOf(steps()),
    () => host.locks.withGpusAndHost(() => runPlan(host, [steps], options)),
  );
}

function releasingSteps(host: Host, id: VfioId, undefine: boolean): Step[] {
  const { state, members } = findVgpu(host, id);
  const { address, gpu, file } = state;
  const carver = gpu?.kind.carver;
  if (gpu && !carver) {
    throw new Failure(
      `${id} cannot be removed alone: the functions of ${address} come and go together`,
      `\`mdevctl gpu set -p ${address} --functions N\` changes their number.`,
    );
  }
  if (undefine) requireReadableFiles(state);
  else if (!members.some(isRunning)) throw new Failure(`${id} is not running`, 'It is stored. --undefine forgets it.');
  if (!undefine) {
    return members.flatMap((member) => (carver && member.running ? stopVgpuStep(host, carver, member) : []));
  }
  const remaining = storedForm(
    state,
    state.members.filter((member) => member.id !== id),
  );
  return [
    ...removalSteps(host, carver, members),
    ...(file?.settings ? storeSteps(host, state, { ...file.settings, ...remaining }) : []),
  ];
}

export async function releaseVgpu(host: Host, id: VfioId, undefine: boolean): Promise<void> {
  // The wait for a VM that is shutting down must not keep every other command waiting too.
  if (findVgpu(host, id).state.gpu?.kind.carver) {
    await host.lifecycle.awaitRelease(id).catch((error: unknown) => {
      throw failureWhile(`cannot release ${id}`, error);
    });
  }
  await host.locks.withGpusAndHost(() => carryOut(host, releasingSteps(host, id, undefine)));
}
