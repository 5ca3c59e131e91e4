/** Brings up what is stored. Unlike `gpu set`, it keeps whatever it manages to bring up. */
import { type Failure, PermanentFailure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { isBeingDisabled } from '../../gpu/drivers/nvidia/sriov-manage';
import { Inventory } from '../../gpu/inventory';
import type { ObservedGpu } from '../../gpu/model';
import { type Plan, problemsOf } from '../../gpu/plan/changes';
import { asFailure } from '../../gpu/plan/problems';
import { planRestore } from '../../gpu/plan/stored';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { inTurn, type Run, runPlan } from '../engine';
import type { GpuPatience } from './functions';
import { gpuContext, type GpuJob, stagesOf } from './job';

/** One try at some GPUs. It holds no lock when it returns, and gives what went wrong with each. */
export async function restoreGpus(
  host: Host,
  addresses: readonly PciAddress[],
  patience: GpuPatience,
): Promise<Map<PciAddress, Failure[]>> {
  const refusals = new Map<PciAddress, Failure[]>();
  const failures = new Map(addresses.map((address): [PciAddress, Failure[]] => [address, []]));
  /** Those on which a step has failed that the later ones need. */
  const givenUp = new Set<PciAddress>();
  const fail = (address: PciAddress, failed: readonly Failure[], givesUp: boolean): void => {
    failures.get(address)?.push(...failed);
    if (givesUp && failed.length > 0) givenUp.add(address);
  };
  let current: Run | undefined;
  const job: GpuJob = {
    select() {
      const inventory = new Inventory(host);
      const entries = addresses.map((address) => inventory.at(address));
      for (const { address } of entries.filter(
        ({ driver, address }) => driver?.functions === 'all' && isBeingDisabled(host, address),
      )) {
        const advice = `\`mdevctl gpu start -p ${address}\` brings it back.`;
        if (!givenUp.has(address)) {
          fail(
            address,
            [new PermanentFailure(`${address} is left alone, as someone runs \`sriov-manage -d\` on it`, advice)],
            true,
          );
        }
      }
      return entries.filter(({ address }) => !givenUp.has(address));
    },
    planFor(gpu: ObservedGpu): Plan | undefined {
      if (givenUp.has(gpu.address) || current?.hasGivenUpOn(gpu.address)) return undefined;
      const planned = planRestore(gpu);
      refusals.set(gpu.address, problemsOf(planned, 'refused', 'needs-tool').map(asFailure));
      return problemsOf(planned, 'needs-tool').length > 0 ? undefined : planned;
    },
  };
  const run = async (lockHost: () => Promise<void>): Promise<void> => {
    const steps = stagesOf(gpuContext(host, patience), job, { lockHost, atOnce: false });
    const onFailure = (failure: Failure, subject: string | undefined): void =>
      void failures.get(subject as PciAddress)?.push(failure);
    await runPlan(host, (run) => inTurn(steps)((current = run)), { policy: 'keep-what-succeeds', onFailure });
  };
  const shared = await failuresOf(() => host.locks.withGpusThenHost(run));
  return new Map(
    addresses.map((address) => [
      address,
      [...(refusals.get(address) ?? []), ...(failures.get(address) ?? []), ...(givenUp.has(address) ? [] : shared)],
    ]),
  );
}
