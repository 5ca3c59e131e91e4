import type { GpuEntry } from '../../gpu/inventory';
import type { Host } from '../../host/host';
import { withGpus } from './locking';

/** Ends `gpu stop`, whether or not what is stored can then be brought up. */
export async function reopenGpus(host: Host, entries: readonly GpuEntry[]): Promise<void> {
  const stopped = entries.filter(({ isStopped }) => isStopped);
  if (stopped.length === 0) return;
  await withGpus(host, () => {
    for (const { address } of stopped) host.stopMarks.set(address, false);
    return Promise.resolve();
  });
}
