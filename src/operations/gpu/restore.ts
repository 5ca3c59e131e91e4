/** Brings up what is stored for a GPU. Unlike `gpu set`, it keeps whatever it manages to bring up. */
import { type Failure, Hopeless } from '../../common/errors';
import { isPciAddress, type ParentName, type PciAddress } from '../../common/names';
import { describeVgpu, largestFirst } from '../../common/vgpu';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { awaitFunctions, changeFunctionCount, enableFunctions, type GpuPatience, lacksFunctions } from './functions';
import { type GpuState, Inventory, isRunning, isUp } from './inventory';
import type { Member, Tuner } from './kind';
import { isPresent, noSuchGpu, otherModel, type PresentGpu, surveyAgain, warnOfFaults } from './lookup';
import { turnOnMixedMode } from './steps';

export function isStored({ file, members }: GpuState): boolean {
  return file !== undefined || members.some(({ start }) => start === 'auto');
}

/** Why nothing will be done for this GPU until the administrator acts. */
export function hopelessFault(state: GpuState): Failure | undefined {
  const fault = state.file?.fault;
  return fault ? new Hopeless(fault.reason, fault.advice) : otherModel(state);
}

export function missingVgpus(host: Host, { members }: GpuState): Member[] {
  return members.filter((member) => member.start === 'auto' && !isUp(host, member)).sort(largestFirst);
}

export function lacksStoredFunctions({ gpu, file }: GpuState): boolean {
  const [enabled, stored] = [gpu?.functions.length ?? 0, file?.settings?.functions ?? 0];
  return gpu?.kind.functions?.adjustable ? enabled < stored : enabled === 0 && stored > 0;
}

export function isRestored(host: Host, state: GpuState): boolean {
  return isPresent(state) && !lacksStoredFunctions(state) && missingVgpus(host, state).length === 0;
}

/** Given if mixed-size mode is stored and no vGPU runs yet, so that the mode must be set before one does. */
export function pendingTuner(state: PresentGpu): Tuner | undefined {
  const isPending = state.file?.settings?.mixed && !otherModel(state) && !state.members.some(isRunning);
  return isPending ? state.gpu.kind.tuner?.(state.gpu) : undefined;
}

async function restoreFunctions(
  host: Host,
  state: PresentGpu,
  { toolSeconds, driverSeconds }: GpuPatience,
): Promise<void> {
  const { address, gpu } = state;
  const count = state.file?.settings?.functions ?? 0;
  if (lacksStoredFunctions(state)) {
    gpu.kind.functions?.checkDriver(gpu);
    if (lacksFunctions(gpu)) await enableFunctions(host, gpu, count, toolSeconds);
    else await changeFunctionCount(host, address, count);
  }
  if (count > 0) await awaitFunctions(host, address, driverSeconds);
}

async function startMissing(host: Host, address: PciAddress): Promise<Failure[]> {
  const state = surveyAgain(host, address);
  const { gpu } = state;
  const { carver } = gpu.kind;
  const missing = missingVgpus(host, state);
  const tuner = pendingTuner(state);
  if (tuner) await turnOnMixedMode(host, gpu, tuner);
  const failures: Failure[] = [];
  for (const vgpu of missing) {
    if (carver?.canMake(gpu, vgpu)) failures.push(...(await failuresOf(() => carver.start(host, vgpu))));
    else {
      failures.push(
        new Hopeless(
          `${address} cannot make the stored ${describeVgpu(vgpu)} under the interface ${gpu.kind.interface}`,
          `\`mdevctl gpu set -p ${address} --prune\`, with its types, replaces it.`,
        ),
      );
    }
    await host.interrupts.check();
  }
  return failures;
}

/** One try. It holds no lock when it returns, so that a GPU which is not ready keeps no other waiting. */
export async function restoreGpu(host: Host, address: PciAddress, patience: GpuPatience): Promise<Failure[]> {
  const look = (): GpuState => {
    const state = new Inventory(host).gpuAt(address);
    warnOfFaults(host, { unreadable: state.unreadable });
    const fault = hopelessFault(state);
    if (fault) throw fault;
    return state;
  };
  const failures: Failure[] = [];
  const restore = async (): Promise<void> => {
    const state = look();
    if (!isPresent(state)) throw noSuchGpu(host, address);
    await restoreFunctions(host, state, patience);
    failures.push(...(await host.locks.withHost(() => startMissing(host, address))));
  };
  const faults = await failuresOf(() => isRestored(host, look()) || host.locks.withGpus(restore));
  return [...failures, ...faults];
}

/** Autostart can reach a parent before the GPU's own unit does, and a vGPU made first would rule out the mode. */
export async function prepareForAutostart(host: Host, parent: ParentName): Promise<void> {
  if (!isPciAddress(parent)) return;
  const address = host.pci.physicalFunction(parent) ?? parent;
  if (!host.gpuStore.read(address)?.settings?.mixed) return;
  await host.locks.withGpus(async () => {
    const state = surveyAgain(host, address);
    const tuner = pendingTuner(state);
    if (tuner) await turnOnMixedMode(host, state.gpu, tuner);
  });
}
