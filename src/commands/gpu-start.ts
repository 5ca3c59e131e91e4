import { Failure, PermanentFailure } from '../common/errors';
import type { GpuPatience } from '../gpu/drivers/driver';
import { isStored } from '../gpu/plan/stored';
import { retrying } from '../host/retry';
import { findGpus, warnOfFaults } from '../operations/gpu/lookup';
import { reopenGpus } from '../operations/gpu/reopen';
import { restoreGpus } from '../operations/gpu/restore';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { secondsValue } from '../options/shared';

/** With --wait, each round tries once and lets go of the locks. */
const NO_PATIENCE: GpuPatience = { toolSeconds: 0, driverSeconds: 0 };

export const gpuStart = declareCommand({
  name: 'gpu start',
  summary: 'Bring up the stored vGPUs, as is done at boot',
  synopsis: '[-p GPU] [--wait SECONDS]',
  details: 'The exit status is 1 if any is missing at the end.',
  options: { parent: onlyGpu, wait: { value: secondsValue, help: 'Retry what fails for this long' } },
  examples: [['--wait 120', 'Bring up all GPUs, though their driver may not be ready yet']],
  async run(host, { parent, wait }) {
    const { log } = host;
    const found = findGpus(host, parent && [parent]);
    await reopenGpus(host, found);
    const entries = found.filter(isStored);
    for (const { file } of entries) if (file?.settings) warnOfFaults(host, { file, unreadable: [] });
    let addresses = entries.map(({ address }) => address);
    if (addresses.length === 0) log.info('Nothing is stored. `mdevctl gpu set` stores a GPU.');
    if (wait) log.relayEachTextOnce();
    const final: Failure[] = [];
    // A GPU that has come up is left alone from then on, so that a later release is respected.
    const round = async (): Promise<Failure[]> => {
      if (addresses.length === 0) return [];
      const outcomes = [...(await restoreGpus(host, addresses, wait === undefined ? undefined : NO_PATIENCE))];
      const pending = outcomes.filter(([, failures]) =>
        failures.some((failure) => !(failure instanceof PermanentFailure)),
      );
      final.push(...outcomes.flatMap((outcome) => (pending.includes(outcome) ? [] : outcome[1])));
      addresses = pending.map(([address]) => address);
      return pending.flatMap(([, failures]) => failures);
    };
    const passing = await retrying(host, wait ?? 0, round, {
      beforeWaiting: ([first]) => log.notice(`Trying again for up to ${wait} s: ${first?.reason}`),
    });
    const failures = new Set([...final, ...passing]);
    for (const failure of failures) log.error(failure);
    if (failures.size > 0) {
      throw new Failure('not all that is stored is running', '`mdevctl doctor` checks the whole host.');
    }
  },
});
