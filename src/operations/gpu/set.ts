/** `gpu set`: one request for some GPUs or all, all or nothing. */
import { Failure } from '../../common/errors';
import { generateUuid, type PciAddress, type VfioId } from '../../common/names';
import { quote } from '../../common/text';
import { warnOfOddParams } from '../../common/vgpu';
import type { GpuEntry } from '../../gpu/inventory';
import { isPassedThrough, type ObservedGpu } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { takesRoom } from '../../gpu/plan/layout';
import { plan } from '../../gpu/plan/plan';
import { asFailure, unreadableFiles } from '../../gpu/plan/problems';
import { type Request, typeNamed, Unsupported } from '../../gpu/plan/request';
import { withRequest } from '../../gpu/plan/with-request';
import type { Host } from '../../host/host';
import type { PlanOptions, PlanOutcome } from '../engine';
import { accepted } from './job';
import { findPresentGpus, NO_GPUS, warnOfFaults } from './lookup';
import { doJob } from './runner';

export interface GpuOutcome extends PlanOutcome {
  /** Why `--all` left some GPUs alone, and so has not done all that was asked. */
  readonly skipped: readonly Failure[];
}

/** Under `--all`, a file that cannot be read keeps only its own GPU from being changed. */
export function readableOnly(entries: readonly GpuEntry[]): { entries: GpuEntry[]; skipped: Failure[] } {
  return {
    entries: entries.filter((entry) => unreadableFiles(entry).length === 0),
    skipped: entries.flatMap(unreadableFiles).map(asFailure),
  };
}

/** Throws if the request is refused. */
export function planRequest({ log, vms }: Host, gpu: ObservedGpu, request: Request): Plan {
  for (const { params } of [request, ...(request.vgpus ?? [])]) warnOfOddParams(log, params);
  const isNamedByVm = request.prune ? (id: VfioId) => Boolean(vms.naming(id)?.length) : undefined;
  const planned = accepted(plan(gpu, withRequest(gpu, { ...request, isNamedByVm }, generateUuid)));
  for (const { text, count } of request.counts) {
    const type = typeNamed(gpu, text, request);
    const kept = planned.layout.vgpus.filter((vgpu) => vgpu.type === type?.id && takesRoom(vgpu));
    const unclaimed = kept.filter(({ from, start }) => !from?.claim || start === 'auto');
    if (count === 'max' && type && kept.length === 0) {
      log.noticeOnce(`${gpu.address} has no room for any ${type.name}.`);
    }
    if (count !== 'max' && unclaimed.length > count) {
      log.noticeOnce(`${gpu.address} keeps more vGPUs than you name. --prune removes the surplus.`);
    }
  }
  return planned;
}

/** A type that no GPU has is a typing mistake, even where the others could be set. */
function checkEachTypeIsUsed(plans: readonly Plan[], request: Request, passedOver: Failure | undefined): void {
  if (plans.length === 0 && passedOver) {
    throw new Failure(`no GPU can be set so. For one, ${passedOver.reason}`, passedOver.advice, passedOver.kind);
  }
  const isUsed = (text: string): boolean =>
    plans.some(({ gpu }) => gpu.otherTypes !== null || typeNamed(gpu, text, request));
  const unused = plans.length > 0 && request.counts.find(({ text }) => !isUsed(text));
  if (unused) {
    throw new Failure(
      `no GPU offers the type ${quote(unused.text)}`,
      '`mdevctl gpu types` lists the types.',
      'unknown-type',
    );
  }
}

export async function setGpus(
  host: Host,
  addresses: readonly PciAddress[] | undefined,
  given: Request,
  options: PlanOptions,
): Promise<GpuOutcome> {
  const isForAll = addresses === undefined;
  const request = { ...given, isForAll };
  let skipped: Failure[] = [];
  let passedOver: Failure | undefined;
  const select = (): GpuEntry[] => {
    const entries = findPresentGpus(host, addresses);
    if (entries.length === 0) throw new Failure('there is no GPU to set', NO_GPUS);
    const readable = readableOnly(entries);
    for (const entry of readable.entries) warnOfFaults(host, entry);
    if (isForAll) ({ skipped } = readable);
    return isForAll ? readable.entries : entries;
  };
  const planFor = (gpu: ObservedGpu): Plan | undefined => {
    try {
      // A card that is passed through whole supports no type.
      const isElsewhere = isPassedThrough(gpu) && !gpu.file && request.counts.length > 0;
      if (isForAll && isElsewhere) throw new Unsupported(`${gpu.address}: ${gpu.obstacles[0]?.cause}`);
      return planRequest(host, gpu, request);
    } catch (error) {
      if (!(error instanceof Unsupported) || !isForAll || gpu.vgpus.some(({ isPaused }) => isPaused)) throw error;
      host.log.info(`Passing over a GPU, as ${error.reason}`);
      // The types of a card that has some say the most about a mistake.
      if (!passedOver || gpu.catalogue.length > 0) passedOver = error;
      return undefined;
    }
  };
  const check = (plans: readonly Plan[]): void => checkEachTypeIsUsed(plans, request, passedOver);
  const outcome = await doJob(host, { select, planFor, check }, options);
  return { ...outcome, skipped };
}
