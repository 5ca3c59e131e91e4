/** Performs the changes to a GPU as a whole: its functions, its mode, its instances and its file. */
import { Failure, failureWhile, Postponed, takeBack } from '../../common/errors';
import { groupBy } from '../../common/group';
import { BINDINGS, isBoundAs } from '../../common/vgpu';
import type { GpuSettings } from '../../config/gpu-format';
import { NvidiaModes } from '../../gpu/drivers/nvidia/modes';
import { rebindToNvidia } from '../../gpu/drivers/nvidia/sriov-manage';
import { bindFunctions } from '../../gpu/drivers/sriov';
import { type Gpu, type Instance, mayBeHeld } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { storedMode } from '../../gpu/plan/layout';
import { ifKnown } from '../../gpu/unknown';
import type { Undo } from '../engine';
import { awaitFunctions, type GpuContext, refuseIfHeld, setFunctionCount } from './functions';

/** Each method makes one change, and gives its undo unless the change is meant to stay. */
export class GpuSteps {
  readonly modes: NvidiaModes;
  private readonly gpu: Gpu;

  constructor(
    private readonly context: GpuContext,
    private readonly plan: Plan,
  ) {
    this.gpu = plan.gpu;
    this.modes = new NvidiaModes(context.host, context.smi, plan.gpu.address);
  }

  async rebind(): Promise<undefined> {
    await rebindToNvidia(this.context.host, this.gpu.address);
    this.context.smi.forgetAfterRebind(this.gpu.address);
  }

  /** Functions stay whatever follows, since taking them away again would rebind the driver for nothing. */
  async enable(count: number): Promise<undefined> {
    const { gpu, plan } = this;
    // sriov-manage destroys the instances that someone has made by hand.
    const instances = plan.layout.mode === 'mig' && ifKnown(gpu.instances)?.length ? await this.modes.instances() : [];
    await setFunctionCount(this.context, gpu.address, count, plan.layout.bind);
    if (instances.length > 0) await this.modes.create(instances);
  }

  async resize(count: number): Promise<Undo> {
    const { context, gpu } = this;
    await setFunctionCount(context, gpu.address, count, this.plan.layout.bind);
    return async () => {
      const drivers = gpu.vfs.bindings.map(({ driver }) => driver);
      const wereForVms = gpu.division?.functions === 'any' && drivers.every((driver) => driver === 'vfio-pci');
      await setFunctionCount(context, gpu.address, gpu.vfs.enabled.length, wereForVms ? 'vfio-pci' : undefined);
      await awaitFunctions(context, gpu.address);
      if (gpu.division?.functions === 'any') await this.restoreBindings();
    };
  }

  async bind(): Promise<Undo> {
    const { host } = this.context;
    const { address, vfs } = this.gpu;
    const { bind = 'host' } = this.plan.layout;
    const isOnLoan = (id: string): boolean => this.gpu.vgpus.some((vgpu) => vgpu.id === id && mayBeHeld(vgpu));
    const others = vfs.enabled.filter((each) => !isBoundAs(host.pci.driver(each), bind) && !isOnLoan(each));
    refuseIfHeld(host, `bind the functions of ${address} anew`, others);
    try {
      await bindFunctions(host, address, others, bind);
    } catch (error) {
      await takeBack(error, () => this.restoreBindings());
      throw error;
    }
    return () => this.restoreBindings();
  }

  async setMixed(on: boolean): Promise<Undo> {
    const what = `${on ? 'on' : 'off'} mixed-size mode on ${this.gpu.address}`;
    this.context.host.log.noticeOnce(`Turning ${what}`);
    await this.modes.setMixed(on).catch((error: unknown) => {
      throw failureWhile(`cannot turn ${what}`, error);
    });
    return () => this.modes.setMixed(!on);
  }

  async setMig(on: boolean): Promise<Undo> {
    const { address, mode } = this.gpu;
    const [what, wasOn] = [`${on ? 'on' : 'off'} MIG mode on ${address}`, mode === 'mig'];
    this.context.host.log.noticeOnce(`Turning ${what}`);
    const isPending = await this.switchMig(on).catch((error: unknown) => {
      throw failureWhile(`cannot turn ${what}`, error);
    });
    if (isPending) throw await this.postponed(on);
    return async () => {
      if (await this.switchMig(wasOn)) throw new Postponed('the change back is pending until a reboot');
    };
  }

  async createInstances(instances: readonly Instance[]): Promise<Undo> {
    await this.modes.create(instances).catch((error: unknown) => {
      throw failureWhile(`cannot create instances on ${this.gpu.address}`, error);
    });
    return () => this.modes.destroy(instances);
  }

  async completeInstances(instances: readonly Instance[]): Promise<Undo> {
    await this.modes.setCompute(instances, true);
    return () => this.modes.setCompute(instances, false);
  }

  async destroyInstances(instances: readonly Instance[]): Promise<Undo> {
    await this.modes.destroy(instances).catch((error: unknown) => {
      throw failureWhile(`cannot destroy instances on ${this.gpu.address}`, error);
    });
    return () => this.modes.create(instances);
  }

  store(settings: GpuSettings): Undo {
    const { address } = this.gpu;
    const file = this.context.host.gpuStore.read(address);
    if (file?.fault) throw file.fault;
    // udev's helper hears only of GPUs that have a file, so it may not know that this one has functions by now.
    if (!file) this.context.host.notes.remove(`${address}.empty`);
    return this.context.host.gpuStore.write(address, file, settings);
  }

  forget(): Undo | undefined {
    const file = this.context.host.gpuStore.read(this.gpu.address);
    return file && this.context.host.gpuStore.remove(file);
  }

  private async restoreBindings(): Promise<void> {
    const { host } = this.context;
    const { address, vfs } = this.gpu;
    const changed = vfs.bindings
      .map((each) => [each.address, each.driver ?? undefined] as const)
      .filter(([each, driver]) => host.pci.driver(each) !== driver);
    refuseIfHeld(
      host,
      `bind the functions of ${address} as they were`,
      changed.map(([each]) => each),
    );
    for (const [bind, group] of groupBy(changed, ([, driver]) => BINDINGS.find((each) => isBoundAs(driver, each)))) {
      await bindFunctions(
        host,
        address,
        group.map(([each]) => each),
        bind,
      );
    }
  }

  /** True if the change stays pending. Some cards refuse it while they have functions, which then go for a moment. */
  private async switchMig(on: boolean): Promise<boolean> {
    const { context, gpu } = this;
    let result = await this.modes.setMig(on);
    const count = context.host.pci.card(gpu.address)?.functions.length ?? 0;
    if (result.kind === 'in-use' && count > 0) {
      await context.host.interrupts.shielded(async () => {
        await setFunctionCount(context, gpu.address, 0, undefined);
        try {
          result = await this.modes.setMig(on);
        } finally {
          await setFunctionCount(context, gpu.address, count, undefined);
          await awaitFunctions(context, gpu.address);
        }
      });
    }
    if (result.kind === 'in-use') throw result.failure;
    return result.kind === 'pending';
  }

  /** A pending change would take the mode away from a layout that is stored for the old one, at the next boot. */
  private async postponed(on: boolean): Promise<Failure> {
    const { address } = this.gpu;
    const reason = `the driver has left the change of MIG mode on ${address} pending`;
    const stored = storedMode(this.gpu);
    if (stored === undefined || (stored === 'mig') === on) {
      return new Postponed(reason, `A reboot will turn MIG ${on ? 'on' : 'off'}. Run this command again then.`);
    }
    await takeBack(new Failure(reason), () => this.modes.setMig(!on).then(() => undefined));
    return new Postponed(
      `${reason}. That was cancelled, so that the next boot can restore what is stored`,
      `To change the mode, run \`mdevctl gpu clear -p ${address}\` and then this command, reboot, and run this command again.`,
    );
  }
}
