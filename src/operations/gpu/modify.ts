/** `gpu modify`: one stored vGPU, all or nothing. */
import { warnOfOddParams } from '../../common/vgpu';
import type { GpuEntry } from '../../gpu/inventory';
import { type Modification, planModification } from '../../gpu/plan/modify';
import type { Host } from '../../host/host';
import type { PlanOptions } from '../engine';
import { accepted } from './job';
import { findVgpu, noSuchGpu, refuseIfStopped } from './lookup';
import { doJob } from './runner';
import type { GpuOutcome } from './set';

export async function modifyVgpu(host: Host, modification: Modification, options: PlanOptions): Promise<GpuOutcome> {
  warnOfOddParams(host.log, modification.params);
  const select = (): GpuEntry[] => {
    const { entry } = findVgpu(host, modification.id);
    refuseIfStopped(host, entry.address);
    if (!entry.kind) throw noSuchGpu(host, entry);
    return [entry];
  };
  const outcome = await doJob(
    host,
    { select, planFor: (gpu) => accepted(planModification(gpu, modification)) },
    options,
  );
  return { ...outcome, skipped: [] };
}
