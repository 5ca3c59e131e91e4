import type { GpuEntry } from '../../gpu/inventory';
import type { Host } from '../../host/host';
import { withGpus } from './locking';

/** Ends `gpu stop`, whether or not what is stored can then be brought up. */
export async function reopenGpus(host: Host, entries: readonly GpuEntry[]): Promise<void> {
  const stopped = entries.filter(({ isStopped }) => isStopped);
  if (stopped.length === 0) return;
  await withGpus(host, () => {
    for (const { address } of stopped) {
      if (host.stopMarks.selftestRecord(address) !== undefined) {
        host.log.warn(
          `a self-test of ${address} has not finished, and may have left vGPUs or another mode\n\`mdevctl gpu list -p ${address}\` shows them, and \`mdevctl gpu release ID\` removes a vGPU.`,
        );
      }
      host.stopMarks.set(address, false);
    }
    return Promise.resolve();
  });
}
