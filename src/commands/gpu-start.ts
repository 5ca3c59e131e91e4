import { Failure } from '../common/errors';
import { type GpuPatience, USUAL_PATIENCE } from '../operations/gpu/functions';
import { findGpus } from '../operations/gpu/lookup';
import { isStored, restoreGpu } from '../operations/gpu/restore';
import { retrying } from '../host/retry';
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
    const addresses = findGpus(host, parent && [parent])
      .filter(isStored)
      .map(({ address }) => address);
    if (addresses.length === 0) log.info('Nothing is stored. `mdevctl gpu set` stores a GPU.');
    if (wait) log.relayEachTextOnce();
    const round = async (): Promise<Failure[]> => {
      const failures: Failure[] = [];
      for (const address of addresses) {
        failures.push(...(await restoreGpu(host, address, wait === undefined ? USUAL_PATIENCE : NO_PATIENCE)));
      }
      return failures;
    };
    const failures = await retrying(host, wait ?? 0, round, {
      beforeWaiting: ([first]) => log.notice(`Trying again for up to ${wait} s: ${first?.reason}`),
    });
    for (const failure of failures) log.error(failure.message);
    if (failures.length > 0) {
      throw new Failure('not all that is stored is running', '`mdevctl doctor` checks the whole host.');
    }
  },
});
