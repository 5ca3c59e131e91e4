/** Turns the changes of a plan into steps for the engine. */
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { PciAddress } from '../../common/names';
import type { GpuSettings } from '../../config/gpu-format';
import type { Task } from '../../gpu/drivers/driver';
import type { Drivers } from '../../gpu/drivers/index';
import { type CommonChange, isCommonChange, type Plan, type Stage } from '../../gpu/plan/changes';
import { isPlaced } from '../../gpu/plan/layout';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import { defineStep, modifyStep, undefineStep } from '../device-steps';
import { changesOf, type Step } from '../engine';
import { requireFile } from '../lookup';
import { VgpuSteps } from './vgpu-steps';

function store({ gpuStore, notes }: Host, address: PciAddress, settings: GpuSettings): Undo {
  const file = gpuStore.read(address);
  if (file?.fault) throw file.fault;
  // udev's helper hears only of GPUs that have a file, so it may not know that this one has VFs by now.
  if (!file) notes.remove(`${address}.empty`);
  return gpuStore.write(address, file, settings);
}

/** `force` goes ahead even if a callout script refuses. */
async function performCommon(
  drivers: Drivers,
  plan: Plan,
  change: CommonChange,
  force: boolean,
): Promise<Undo | undefined> {
  const { host } = drivers;
  const { address } = plan.gpu;
  const vgpus = new VgpuSteps(drivers, plan, force);
  switch (change.action) {
    case 'wait':
      // The wait itself comes after the stage, for all GPUs at once.
      return undefined;
    case 'start':
      if (!isPlaced(change.vgpu)) throw new Failure(`${address} has no function for a new vGPU`, undefined, 'no-room');
      return vgpus.start(change.vgpu, change.placement);
    case 'stop':
      return vgpus.stop(change.vgpu);
    case 'params':
      return vgpus.setParams(change.vgpu);
    case 'define':
      return defineStep(host, change.device, force).perform();
    case 'modify':
      return modifyStep(host, requireFile(host, change.device), change.device, force).perform();
    case 'undefine':
      return undefineStep(host, requireFile(host, change.device), force).perform();
    case 'close':
    case 'reopen':
      host.stopMarks.set(address, change.action === 'close');
      return () => host.stopMarks.set(address, change.action !== 'close');
    case 'store':
      return store(host, address, change.settings);
    case 'forget': {
      const file = host.gpuStore.read(address);
      return file && host.gpuStore.remove(file);
    }
  }
}

/** A step for one GPU. `task` is there if its driver can do the same for other GPUs in the same call. */
interface Due {
  readonly step: Step;
  readonly task?: Task | undefined;
}

/** A driver that has just refused one thing may refuse an undo too, so most undos are retried. */
const UNDONE_ONCE = ['resize', 'disable', 'define', 'modify', 'undefine', 'store', 'forget'];

function dueOf(drivers: Drivers, plan: Plan, stage: Stage, force: boolean): Due[] {
  const session = drivers.of(plan.gpu.model);
  // One call of the tool serves all the instances of a GPU.
  const batches = groupBy(plan.stages[stage], (change) => ('instance' in change ? change.action : change));
  return [...batches.values()].map(([change, ...along]) => {
    const common = {
      ...{ change, subject: plan.gpu.address, isPrerequisite: stage !== 'additions' },
      ...(along.length > 0 && { along }),
      ...(!UNDONE_ONCE.includes(change.action) && { retriesUndo: true as const }),
    };
    if (isCommonChange(change)) {
      return { step: { ...common, perform: () => performCommon(drivers, plan, change, force) } };
    }
    const task: Task = { plan, changes: [change, ...along.flatMap((each) => (isCommonChange(each) ? [] : each))] };
    const step = { ...common, perform: () => session.perform([task]) };
    return { step, task: session.sharedActions.includes(change.action) ? task : undefined };
  });
}

function sharedStep(drivers: Drivers, [first, ...others]: readonly [Due & { task: Task }, ...Due[]]): Step {
  if (others.length === 0) return first.step;
  const parts = [first, ...others].map(({ step }) => step);
  const perform = (): Promise<Undo | undefined> =>
    drivers.of(first.task.plan.gpu.model).perform([first.task, ...others.flatMap(({ task }) => task ?? [])]);
  return { ...first.step, along: changesOf(parts).slice(1), parts, perform };
}

/** Each GPU's steps keep their order. One that can be shared waits until the other GPUs have got as far as they can alone. */
export function stepsOfStage(drivers: Drivers, plans: readonly Plan[], stage: Stage, force: boolean): Step[] {
  const queues = plans.map((plan) => dueOf(drivers, plan, stage, force));
  const steps: Step[] = [];
  for (;;) {
    for (const queue of queues) {
      const alone = queue.findIndex(({ task }) => task);
      steps.push(...queue.splice(0, alone === -1 ? queue.length : alone).map(({ step }) => step));
    }
    const leader = queues.find(({ length }) => length > 0)?.shift();
    if (!leader?.task) return steps;
    const { step, task } = leader;
    const isAlike = ([next]: readonly Due[]): boolean =>
      next?.step.change.action === step.change.action &&
      next.task?.plan.gpu.features.tool === task.plan.gpu.features.tool;
    steps.push(sharedStep(drivers, [{ step, task }, ...queues.filter(isAlike).flatMap((queue) => queue.splice(0, 1))]));
  }
}
