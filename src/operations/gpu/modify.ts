/** `gpu modify`: one stored vGPU, all or nothing. */
import { warnOfOddParams } from '../../common/vgpu';
import type { GpuEntry } from '../../gpu/inventory';
import type { ObservedGpu } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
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
  // After SIGKILL, only this note tells a vGPU that we have stopped from one that the administrator has.
  const note = `${modification.id}.modifying`;
  const wasRunning = host.notes.has(note);
  const isNoted = !options.dryRun && !wasRunning && findVgpu(host, modification.id).vgpu.running;
  if (isNoted) host.notes.write(note, '');
  const planFor = (gpu: ObservedGpu): Plan => accepted(planModification(gpu, { ...modification, wasRunning }));
  const outcome = await doJob(host, { select, planFor }, options).finally(() => isNoted && host.notes.remove(note));
  if (wasRunning && !options.dryRun) host.notes.remove(note);
  return { ...outcome, skipped: [] };
}
