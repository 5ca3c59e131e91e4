/** Brings up what is stored. Unlike `gpu set`, it keeps whatever it manages to bring up. */
import { type Failure, PermanentFailure } from '../../common/errors';
import { unique } from '../../common/group';
import type { PciAddress } from '../../common/names';
import type { GpuPatience } from '../../gpu/drivers/driver';
import { Drivers } from '../../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import { problemsOf } from '../../gpu/plan/changes';
import { asFailure } from '../../gpu/plan/problems';
import { planRestore } from '../../gpu/plan/stored';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import { type RunOptions, runPlan } from '../engine';
import { endBoot, withOtherDueGpus } from './boot';
import type { GpuJob } from './job';
import { type LockHost, withGpus } from './locking';
import { runJob } from './runner';

export interface Restoring {
  /** For how many seconds to retry what fails. */
  readonly wait: number | undefined;
  /** Whether a GPU's unit asks, and not an administrator. */
  readonly isBoot: boolean;
}

/** With a wait, each round tries once and lets go of the locks. */
const NO_PATIENCE: GpuPatience = { toolSeconds: 0, driverSeconds: 0 };

/** One try at some GPUs, under the lock on them. It gives what went wrong with each. */
async function restore(
  drivers: Drivers,
  lockHost: LockHost,
  addresses: readonly PciAddress[],
): Promise<Map<PciAddress, Failure[]>> {
  const { host } = drivers;
  const refusals = new Map<PciAddress, Failure[]>();
  const failures: [subject: string | undefined, Failure][] = [];
  const leftAlone = new Set<PciAddress>();
  const isWanted = ({ address, card, kind }: GpuEntry): boolean => {
    const why = kind?.functions === 'all' ? drivers.of(card?.model).whyLeftAlone(address) : undefined;
    if (why === undefined) return !leftAlone.has(address);
    leftAlone.add(address);
    refusals.set(address, [
      new PermanentFailure(
        `${address} is left alone, as ${why}`,
        `\`mdevctl gpu start -p ${address}\` brings it back.`,
      ),
    ]);
    return false;
  };
  const job: GpuJob = {
    select() {
      const inventory = new Inventory(host);
      return addresses.map((address) => inventory.at(address)).filter(isWanted);
    },
    planFor(gpu) {
      const planned = planRestore(gpu);
      refusals.set(gpu.address, problemsOf(planned, 'refused', 'needs-tool').map(asFailure));
      return problemsOf(planned, 'needs-tool').length > 0 ? undefined : planned;
    },
  };
  const options: RunOptions = {
    policy: 'keep-what-succeeds',
    onFailure: (failure, subject) => failures.push([subject, failure]),
  };
  const shared = await failuresOf(() => runPlan(host, (run) => runJob({ drivers, run, lockHost }, job), options));
  const ownOf = (address: PciAddress): Failure[] =>
    failures.flatMap(([subject, failure]) => (subject === address ? failure : []));
  return new Map(
    addresses.map((address) => [
      address,
      [...(refusals.get(address) ?? []), ...ownOf(address), ...(leftAlone.has(address) ? [] : shared)],
    ]),
  );
}

/** It holds no lock when it returns. */
async function restoreOnce(
  host: Host,
  addresses: readonly PciAddress[],
  { wait, isBoot }: Restoring,
): Promise<Map<PciAddress, Failure[]>> {
  const drivers = new Drivers(host, wait === undefined ? undefined : NO_PATIENCE);
  let outcomes = new Map<PciAddress, Failure[]>();
  const shared = await failuresOf(() =>
    withGpus(host, async (lockHost) => {
      const some = (chosen: readonly PciAddress[]): Promise<Map<PciAddress, Failure[]>> =>
        restore(drivers, lockHost, chosen);
      outcomes = await (isBoot ? withOtherDueGpus(host, addresses, some) : some(addresses));
    }),
  );
  return new Map(addresses.map((address) => [address, outcomes.get(address) ?? shared]));
}

/** Gives what is still wrong at the end. A GPU that has come up is left alone from then on, so that a later release is respected. */
export async function restoreGpus(
  host: Host,
  addresses: readonly PciAddress[],
  restoring: Restoring,
): Promise<Failure[]> {
  const { wait = 0, isBoot } = restoring;
  const lasting: Failure[] = [];
  let due = addresses;
  const round = async (): Promise<Failure[]> => {
    const outcomes = due.length > 0 ? [...(await restoreOnce(host, due, restoring))] : [];
    const pending = outcomes.filter(([, failures]) =>
      failures.some((failure) => !(failure instanceof PermanentFailure)),
    );
    lasting.push(...outcomes.flatMap((outcome) => (pending.includes(outcome) ? [] : outcome[1])));
    due = pending.map(([address]) => address);
    return pending.flatMap(([, failures]) => failures);
  };
  try {
    const passing = await retrying(host, wait, round, {
      beforeWaiting: ([first]) => host.log.notice(`Trying again for up to ${wait} s: ${first?.reason}`),
    });
    return unique([...lasting, ...passing]);
  } finally {
    if (isBoot) endBoot(host, addresses);
  }
}
