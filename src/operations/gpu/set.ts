/** `gpu set`: checks all GPUs, enables their functions, and then runs one plan for them all. */
import { Failure } from '../../common/errors';
import { memoized } from '../../common/memo';
import type { PciAddress } from '../../common/names';
import { counted } from '../../common/text';
import {
  type Change,
  changesOf,
  type PlanOptions,
  type PlanOutcome,
  previewThenRun,
  runPlan,
  type Stage,
  type Step,
} from '../engine';
import type { Host } from '../../host/host';
import { Carving, type GpuPlan, type PlanContext } from './carving';
import {
  awaitFunctions,
  changeFunctionCount,
  enableFunctions,
  isReady,
  lacksFunctions,
  readyPlaces,
  USUAL_PATIENCE,
} from './functions';
import { isRunning } from './inventory';
import type { Gpu, Member } from './kind';
import { findPresentGpus, NO_GPUS, type PresentGpu, surveyAgain } from './lookup';
import { gpuChange, refuseUnderVms, storedForm, storeSteps } from './steps';
import { checkWish, functionCountFor, type Wish } from './wish';

/** For a GPU whose functions are its vGPUs. */
function functionPlan({ host, wish, usage }: PlanContext, state: PresentGpu): GpuPlan {
  const { address, gpu } = state;
  const [before, count] = [gpu.functions.length, functionCountFor(gpu, wish)];
  if (before !== count) {
    refuseUnderVms(`change the number of functions of ${address}`, gpu.functions, (id) => usage.likelyObstacle(id));
  }
  const resize: Step = {
    change: gpuChange('resize', address, counted(count, 'function')),
    async perform() {
      host.log.notice(`Changing the number of functions of ${address} from ${before} to ${count}`);
      await changeFunctionCount(host, address, count);
      return () => changeFunctionCount(host, address, before);
    },
  };
  return {
    removals: () => (before === count ? [] : [resize]),
    modeChange: () => [],
    additions() {
      const vgpus = surveyAgain(host, address)
        .members.filter(isRunning)
        .map((member): Member => ({ ...member, start: 'auto' }));
      return Promise.resolve(
        storeSteps(host, state, { model: gpu.model, functions: count, mixed: false, ...storedForm(state, vgpus) }),
      );
    },
  };
}

function plansFor(context: PlanContext, states: readonly PresentGpu[]): GpuPlan[] {
  return states.map((state) =>
    state.gpu.kind.carver ? new Carving(context, state, state.gpu.kind.carver) : functionPlan(context, state),
  );
}

/** Every removal comes before any addition, and each stage is planned when it is due. */
function stagesOf(plans: () => readonly GpuPlan[]): Stage[] {
  return [
    () => plans().flatMap((plan) => plan.removals()),
    () => plans().flatMap((plan) => plan.modeChange()),
    async () => (await Promise.all(plans().map((plan) => plan.additions()))).flat(),
  ];
}

function enabling(gpu: Gpu, wish: Wish): Change {
  return gpuChange('enable', gpu.address, counted(functionCountFor(gpu, wish), 'function'));
}

function checkedGpus(host: Host, addresses: readonly PciAddress[] | undefined, wish: Wish): PresentGpu[] {
  const states = findPresentGpus(host, addresses);
  if (states.length === 0) throw new Failure('there is no GPU to set', NO_GPUS);
  for (const state of states) checkWish(state, wish);
  return states;
}

/** All that can be said without changing anything. Throws for what is bound to fail. */
async function preview(
  host: Host,
  states: readonly PresentGpu[],
  wish: Wish,
): Promise<{ changes: Change[]; unchecked: string[] }> {
  const unchecked: string[] = [];
  const isPlannable = ({ gpu }: PresentGpu): boolean => !lacksFunctions(gpu) && readyPlaces(host, gpu) > 0;
  const changes = states
    .filter((state) => !isPlannable(state))
    .flatMap(({ gpu }) => {
      if (wish.counts.length > 0) {
        unchecked.push(`the types of ${gpu.address}, whose driver lists them only once its functions are ready`);
      }
      return [...(lacksFunctions(gpu) ? [enabling(gpu, wish)] : []), gpuChange('store', gpu.address)];
    });
  const context = { host, wish, usage: host.sysfs.usage(), unchecked: (what: string) => void unchecked.push(what) };
  const plans = plansFor(context, states.filter(isPlannable));
  for (const stage of stagesOf(() => plans)) changes.push(...changesOf(await stage()));
  return { changes, unchecked };
}

/** Functions stay enabled whatever follows, since taking them away again would rebind the driver for nothing. */
async function enableAll(
  host: Host,
  states: readonly PresentGpu[],
  wish: Wish,
  onEnabled: (change: Change) => void,
): Promise<void> {
  for (const { gpu } of states.filter((state) => lacksFunctions(state.gpu))) {
    await enableFunctions(host, gpu, functionCountFor(gpu, wish), USUAL_PATIENCE.toolSeconds);
    onEnabled(enabling(gpu, wish));
    await host.interrupts.check();
  }
  for (const { address } of states) await awaitFunctions(host, address, USUAL_PATIENCE.driverSeconds);
}

/** The caller holds the lock on the GPUs. */
async function enableAndCarve(
  host: Host,
  states: readonly PresentGpu[],
  wish: Wish,
  { onMade }: PlanOptions,
): Promise<PlanOutcome> {
  const enabled: Change[] = [];
  if (states.some(({ gpu }) => !isReady(host, gpu))) await preview(host, states, wish);
  await enableAll(host, states, wish, (change) => {
    enabled.push(change);
    onMade([change]);
  });
  const addresses = states.map(({ address }) => address);
  const plans = memoized(() => plansFor({ host, wish, usage: host.sysfs.usage() }, checkedGpus(host, addresses, wish)));
  const { inEffect, failed } = await host.locks.withHost(() => runPlan(host, stagesOf(plans), { onMade }));
  return { inEffect: [...enabled, ...inEffect], failed };
}

export function setGpus(
  host: Host,
  addresses: readonly PciAddress[] | undefined,
  wish: Wish,
  options: PlanOptions,
): Promise<PlanOutcome> {
  const states = (): PresentGpu[] => checkedGpus(host, addresses, wish);
  const plannedChanges = async (): Promise<Change[]> => {
    const { changes, unchecked } = await preview(host, states(), wish);
    if (options.dryRun) for (const what of unchecked) host.log.warn(`could not check ${what}`);
    return changes;
  };
  return previewThenRun(host, options, plannedChanges, () =>
    host.locks.withGpus(() => enableAndCarve(host, states(), wish, options)),
  );
}
