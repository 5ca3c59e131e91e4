/** `gpu clear`. */
import type { Failure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import type { GpuEntry } from '../../gpu/inventory';
import { plan } from '../../gpu/plan/plan';
import { clearedLayout } from '../../gpu/plan/removals';
import type { Host } from '../../host/host';
import type { PlanOptions } from '../engine';
import { accepted } from './job';
import { findGpus } from './lookup';
import { doJob } from './runner';
import { type GpuOutcome, readableOnly } from './set';

export async function clearGpus(
  host: Host,
  addresses: readonly PciAddress[] | undefined,
  disable: boolean,
  options: PlanOptions,
): Promise<GpuOutcome> {
  let skipped: Failure[] = [];
  const select = (): GpuEntry[] => {
    const readable = readableOnly(findGpus(host, addresses));
    if (addresses && readable.skipped[0]) throw readable.skipped[0];
    ({ skipped } = readable);
    return readable.entries;
  };
  const outcome = await doJob(
    host,
    { select, planFor: (gpu) => accepted(plan(gpu, clearedLayout(gpu, disable))) },
    options,
  );
  return { ...outcome, skipped };
}
