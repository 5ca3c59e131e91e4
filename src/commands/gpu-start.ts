import { Failure } from '../common/errors';
import { isStored } from '../gpu/plan/stored';
import { findGpus, warnOfFaults } from '../operations/gpu/lookup';
import { reopenGpus } from '../operations/gpu/reopen';
import { restoreGpus } from '../operations/gpu/restore';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { secondsValue } from '../options/shared';

export const gpuStart = declareCommand({
  name: 'gpu start',
  summary: 'Bring up the stored vGPUs, as is done at boot',
  synopsis: '[-p GPU] [--wait SECONDS] [--boot]',
  details: 'The exit status is 1 if any is missing at the end.',
  options: {
    parent: onlyGpu,
    wait: { value: secondsValue, help: 'Retry what fails for this long' },
    boot: { help: "For a GPU's unit: pass over a GPU that is stopped for maintenance" },
  },
  examples: [['--wait 120', 'Bring up all GPUs, though their driver may not be ready yet']],
  async run(host, { parent, wait, boot }) {
    const { log } = host;
    const found = findGpus(host, parent && [parent]);
    if (!boot) await reopenGpus(host, found);
    const entries = found.filter(isStored);
    for (const { file } of entries) if (file?.settings) warnOfFaults(host, { file, unreadable: [] });
    const addresses = entries.map(({ address }) => address);
    if (addresses.length === 0) log.info('Nothing is stored. `mdevctl gpu set` stores a GPU.');
    if (wait) log.relayEachTextOnce();
    const failures = await restoreGpus(host, addresses, { wait, isBoot: boot });
    for (const failure of failures) log.error(failure);
    if (failures.length > 0) {
      throw new Failure('not all that is stored is running', '`mdevctl doctor` checks the whole host.');
    }
  },
});
