/** Turns the changes of a plan into steps for the engine. */
import type { Change } from '../../common/change';
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { Instance } from '../../gpu/model';
import type { GpuChange, Plan, Stage } from '../../gpu/plan/changes';
import { isPlaced } from '../../gpu/plan/layout';
import { defineStep, modifyStep, undefineStep } from '../device-steps';
import type { Step } from '../engine';
import { requireFile } from '../lookup';
import type { GpuContext } from './functions';
import { GpuSteps } from './gpu-steps';
import { VgpuSteps } from './vgpu-steps';

/** Changes that the kernel or a vendor's tool makes. A driver that has just refused one thing may refuse its undo too. */
function driverStep(change: Change, perform: Step['perform'], along?: readonly Change[]): Step {
  return { change, perform, retriesUndo: true, ...(along?.length && { along }) };
}

export class PlanSteps {
  readonly vgpus: VgpuSteps;
  private readonly gpu: GpuSteps;

  constructor(
    private readonly context: GpuContext,
    readonly plan: Plan,
  ) {
    this.gpu = new GpuSteps(context, plan);
    this.vgpus = new VgpuSteps(context.host, plan, this.gpu.modes);
  }

  /** Ask for a stage only when it is due. */
  async of(stage: Stage): Promise<Step[]> {
    const changes = stage === 'additions' ? await this.additionsInOrder() : this.plan.stages[stage];
    // One call of the tool serves all the instances.
    const batches = groupBy(changes, (change) => ('instance' in change ? change.action : change));
    return [...batches.values()].map(([first, ...along]) => this.stepFor(first, along));
  }

  /** An old driver leaves a new vGPU on the instance with the lowest id, and ids are known only once the instances exist. */
  private async additionsInOrder(): Promise<readonly GpuChange[]> {
    const { instances: created, additions } = this.plan.stages;
    if (created.length === 0 || this.plan.gpu.canPlace === true) return additions;
    const instances = await this.gpu.modes.instances().catch(() => []);
    const ranks = new Map(
      additions.flatMap((change) =>
        change.action === 'start'
          ? [[change.id, instances.find(({ start }) => start === change.placement)?.id ?? 0] as const]
          : [],
      ),
    );
    const rankOf = ({ id }: GpuChange): number =>
      id === this.plan.gpu.address ? Number.MAX_SAFE_INTEGER : (ranks.get(id) ?? 0);
    return additions.toSorted((a, b) => rankOf(a) - rankOf(b));
  }

  private stepFor(change: GpuChange, along: readonly GpuChange[]): Step {
    const { gpu, vgpus } = this;
    const { host } = this.context;
    const instances = [change, ...along].flatMap((each): Instance[] => ('instance' in each ? [each.instance] : []));
    switch (change.action) {
      case 'rebind':
        return driverStep(change, () => gpu.rebind());
      case 'wait':
        // The wait itself comes after the stage, for all GPUs at once.
        return { change, perform: () => Promise.resolve(undefined) };
      case 'enable':
        return driverStep(change, () => gpu.enable(change.count));
      case 'resize':
        return { change, perform: () => gpu.resize(change.count) };
      case 'disable':
        return { change, perform: () => gpu.resize(0) };
      case 'bind':
        return driverStep(change, () => gpu.bind());
      case 'mixed':
      case 'one-size':
        return driverStep(change, () => gpu.setMixed(change.action === 'mixed'));
      case 'mig':
      case 'mig-off':
        return driverStep(change, () => gpu.setMig(change.action === 'mig'));
      case 'create-instance':
        return driverStep(change, () => gpu.createInstances(instances), along);
      case 'complete-instance':
        return driverStep(change, () => gpu.completeInstances(instances), along);
      case 'destroy-instance':
        return driverStep(change, () => gpu.destroyInstances(instances), along);
      case 'start':
        return driverStep(change, () => {
          if (!isPlaced(change.vgpu)) throw new Failure(`${change.id} has no function for a new vGPU`);
          return vgpus.start(change.vgpu, change.placement);
        });
      case 'stop':
        return driverStep(change, () => vgpus.stop(change.vgpu));
      case 'params':
        return driverStep(change, () => vgpus.setParams(change.vgpu));
      case 'define':
        return defineStep(host, change.device, false);
      case 'modify':
        return {
          change,
          perform: () => modifyStep(host, requireFile(host, change.device), change.device, false).perform(),
        };
      case 'undefine':
        return { change, perform: () => undefineStep(host, requireFile(host, change.device), false).perform() };
      case 'store':
        return { change, perform: () => Promise.resolve(gpu.store(change.settings)) };
      case 'forget':
        return { change, perform: () => Promise.resolve(gpu.forget()) };
    }
  }
}
