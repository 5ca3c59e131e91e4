/** Asks NVIDIA's tools and performs the changes of one command. */
import { Failure, failureWhile, PartlyDone } from '../../../common/errors';
import type { PciAddress } from '../../../common/names';
import { someOf } from '../../../common/text';
import type { Vgpu } from '../../../common/vgpu';
import type { Host } from '../../../host/host';
import type { Undo } from '../../../host/retry';
import type { Card } from '../../../sysfs/pci';
import type { Wait } from '../../../system/waiting';
import type { Gpu, Mode } from '../../model';
import { markInstances } from '../../own-instances';
import type { Plan } from '../../plan/changes';
import type { SettingFacts } from '../../settings';
import { ifKnown, isUnknown } from '../../unknown';
import type { Detail, DriverSession, GpuPatience, Task, ToolFacts } from '../driver';
import { awaitVfs, changeVfCount, switchVfs } from '../vfs';
import { GpuInstances, type InstancesByGpu } from './instances';
import { NvidiaModes } from './modes';
import { moveVgpu } from './placement-files';
import { NvidiaScheduler, type SchedulerMemento } from './scheduler';
import { NvidiaSmi, toolFacts } from './smi';
import { awaitOtherRuns, isBeingDisabled, NVIDIA, rebindToNvidia, runSriovManage } from './sriov-manage';
import { NVIDIA_KINDS, startFunction, stopFunction } from './vfio';

function instancesIn(tasks: readonly Task[]): InstancesByGpu {
  return new Map(
    tasks.map(({ plan, changes }) => [
      plan.gpu.address,
      changes.flatMap((each) => ('instance' in each ? each.instance : [])),
    ]),
  );
}

function ownAmong(gpus: readonly Gpu[]): InstancesByGpu {
  return new Map(
    gpus.map(({ address, instances }) => [address, ifKnown(instances)?.filter(({ isOwn }) => isOwn) ?? []]),
  );
}

function explaining<Result>(doing: string, work: Promise<Result>): Promise<Result> {
  return work.catch((error: unknown) => {
    throw failureWhile(`cannot ${doing}`, error);
  });
}

export class NvidiaSession implements DriverSession {
  readonly sharedActions = [
    'mixed',
    'one-size',
    'mig',
    'mig-off',
    'create-instance',
    'complete-instance',
    'destroy-instance',
    'tune',
  ] as const;
  private readonly smi: NvidiaSmi;
  private readonly modes: NvidiaModes;
  private readonly instances: GpuInstances;
  private readonly scheduler: NvidiaScheduler;

  constructor(
    private readonly host: Host,
    private readonly patience: GpuPatience,
  ) {
    this.smi = new NvidiaSmi(host);
    this.modes = new NvidiaModes(host, this.smi, (addresses, work) => this.withoutVfs(addresses, work));
    this.scheduler = new NvidiaScheduler(host);
    this.instances = new GpuInstances(host, this.smi);
  }

  /** The tool can speak only of a card that NVIDIA's driver has. */
  ask(cards: readonly Card[], detail: Detail): Promise<void> {
    return this.smi.ask(
      cards.flatMap(({ address, driver }) => (driver === NVIDIA ? address : [])),
      detail,
    );
  }

  factsOf({ address, driver = 'no driver' }: Card, detail: Detail): ToolFacts {
    if (driver === NVIDIA) return this.smi.factsOf(address, detail);
    return toolFacts({}, { unknown: `it is on ${driver}, so nvidia-smi does not know it` });
  }

  /** A tool that has not told a GPU's mode is not asked for more, and under MIG there is no scheduler. */
  askSettings(gpus: Parameters<DriverSession['askSettings']>[0]): Promise<boolean> {
    const due = gpus.filter(({ address }) => (ifKnown(this.smi.factsOf(address, 'brief').mode) ?? 'mig') !== 'mig');
    return this.scheduler.ask(
      due.map(({ address }) => address),
      due.flatMap(({ address, changing }) => (changing.includes('time_slice_ms') ? address : [])),
    );
  }

  settingsOf(card: Card): SettingFacts {
    const { mode } = this.factsOf(card, 'brief');
    return this.scheduler.factsOf(
      card.address,
      mode === 'mig',
      isUnknown(mode) ? mode : { unknown: 'nvidia-smi was not asked about it' },
    );
  }

  mementoOf({ address, mode }: Gpu): SchedulerMemento | null {
    return mode === 'mig' ? null : this.scheduler.mementoOf(address);
  }

  reinstate({ address }: Gpu, memento: SchedulerMemento): Promise<void> {
    return this.scheduler.reinstate(address, memento);
  }

  forget(): void {
    this.scheduler.forget();
    this.smi.forgetStates();
  }

  awaitTool(): Promise<void> {
    return awaitOtherRuns(this.host, this.patience.toolSeconds);
  }

  whyLeftAlone(address: PciAddress): string | undefined {
    return isBeingDisabled(this.host, address) ? 'someone runs `sriov-manage -d` on it' : undefined;
  }

  startVf(address: PciAddress, vgpu: Vgpu): Promise<void> {
    return startFunction(this.host, address, vgpu);
  }

  stopVf(address: PciAddress, wait: Wait | undefined): Promise<void> {
    return stopFunction(this.host, address, wait);
  }

  async place(plan: Plan, vgpu: Vgpu, mode: Mode, placement: number): Promise<void> {
    const { address } = plan.gpu;
    const instances = mode === 'mig' ? (await this.instances.present([address])).get(address) : undefined;
    await moveVgpu(this.host, plan, vgpu, mode, placement, instances ?? []);
  }

  async perform(tasks: readonly [Task, ...Task[]]): Promise<Undo | undefined> {
    const { host, modes, instances } = this;
    const [
      {
        plan,
        changes: [{ action }],
      },
    ] = tasks;
    const { address, vfs } = plan.gpu;
    const gpus = tasks.map((task) => task.plan.gpu);
    const addresses = gpus.map((gpu) => gpu.address);
    const named = instancesIn(tasks);
    const mark = (some: InstancesByGpu, areOwn: boolean): void =>
      some.forEach((own, gpu) => markInstances(host, gpu, own, areOwn));
    const turn = (what: string): string => {
      host.log.noticeOnce(`Turning ${what} on ${someOf(addresses)}`);
      return `turn ${what} on ${someOf(addresses)}`;
    };
    switch (action) {
      case 'rebind':
        await rebindToNvidia(host, address);
        return void this.forgetAfterRebind(address);
      case 'enable':
        // The VFs stay whatever follows, since taking them away again would rebind the driver for nothing.
        return void (await this.enable(plan));
      case 'disable':
        await this.setVfCount(address, 0);
        return () => this.restoreVfs(address, vfs.total);
      case 'mixed':
      case 'one-size':
        await explaining(
          turn(`${action === 'mixed' ? 'on' : 'off'} mixed-size mode`),
          modes.setMixed(addresses, action === 'mixed'),
        );
        return () => modes.setMixed(addresses, action !== 'mixed');
      case 'mig':
      case 'mig-off':
        return explaining(turn(`${action === 'mig' ? 'on' : 'off'} MIG mode`), modes.setMig(gpus, action === 'mig'));
      case 'create-instance':
        // The mark comes first, so that it is there after a kill.
        mark(named, true);
        await explaining(`create instances on ${someOf(addresses)}`, instances.create(named)).catch(
          (error: unknown) => {
            if (!(error instanceof PartlyDone)) mark(named, false);
            throw error;
          },
        );
        return () => instances.destroy(named).then(() => mark(named, false));
      case 'complete-instance':
        await instances.setCompute(named, true);
        return () => instances.setCompute(named, false);
      case 'destroy-instance':
        await explaining(`destroy instances on ${someOf(addresses)}`, instances.destroy(named));
        mark(named, false);
        return () => instances.create(named).then(() => mark(ownAmong(gpus), true));
      case 'tune': {
        const tunings = tasks.flatMap(({ plan, changes: [change] }) =>
          'tuning' in change ? [[plan.gpu.address, change.tuning] as const] : [],
        );
        return explaining(`set the scheduler of ${someOf(addresses)}`, this.scheduler.tune(new Map(tunings)));
      }
      case 'resize':
      case 'bind':
        throw new Failure(`the driver of ${address} has no way to ${action}`);
    }
  }

  /** sriov-manage destroys the GPU instances that someone has made by hand, so they are made again. */
  private async enable({ gpu, layout }: Plan): Promise<void> {
    const keepsInstances = layout.mode === 'mig' && Boolean(ifKnown(gpu.instances)?.length);
    const instances = await this.instances.present(keepsInstances ? [gpu.address] : []);
    await this.setVfCount(gpu.address, gpu.vfs.total);
    await this.instances.create(instances);
  }

  private forgetAfterRebind(address: PciAddress): void {
    this.smi.forgetAfterRebind(address);
    this.scheduler.forget(address);
  }

  private setVfCount(address: PciAddress, count: number): Promise<void> {
    const { host, patience } = this;
    const attempt = async (card: Card): Promise<void> => {
      // Someone else may have done it meanwhile.
      const isDone = card.functions.length > 0 === count > 0 && host.tools.runsOf('sriov-manage').length === 0;
      if (!isDone) await runSriovManage(host, card, count);
    };
    return changeVfCount(host, address, count, () =>
      switchVfs(host, address, patience.toolSeconds, attempt).finally(() => this.forgetAfterRebind(address)),
    );
  }

  private async restoreVfs(address: PciAddress, count: number): Promise<void> {
    await this.setVfCount(address, count);
    await awaitVfs(this.host, { kinds: NVIDIA_KINDS }, address, this.patience.driverSeconds);
  }

  private withoutVfs<Result>(addresses: readonly PciAddress[], work: () => Promise<Result>): Promise<Result> {
    const [address, ...others] = addresses;
    if (address === undefined) return work();
    return this.host.interrupts.shielded(async () => {
      const count = this.host.pci.card(address)?.functions.length ?? 0;
      await this.setVfCount(address, 0);
      return this.withoutVfs(others, work).finally(() => this.restoreVfs(address, count));
    });
  }
}
