/** The driver of GPUs that need no vendor's tool: Intel's GVT-g, and Intel's and AMD's SR-IOV. */
import { Failure, takeBack } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { PciAddress } from '../../common/names';
import { type Binding, BINDINGS, isBoundAs } from '../../common/vgpu';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import { isMadeBy } from '../../sysfs/pci';
import { type Gpu, mayBeHeld, type Vfs } from '../model';
import type { DriverSession, GpuDriver, GpuPatience, Task, ToolFacts } from './driver';
import { MDEV, MDEV_PER_FUNCTION } from './mdev';
import { KERNEL_REASONS, obstaclesAmong } from './obstacles';
import { bindFunctions, ONLY_SRIOV, SRIOV, writeVfCount } from './sriov';
import { changeVfCount, refuseIfHeld, switchVfs } from './vfs';

const ONLY_NVIDIA = "That is a feature of NVIDIA's GPUs.";

const FACTS: ToolFacts = {
  ...{ name: null, mode: null, canMix: false, canMig: false, canPlace: false, migAfterReset: false },
  ...{ profiles: [], instances: [], catalogue: { unknown: 'its driver lists no types' } },
};

function noTypes(address: PciAddress): Promise<never> {
  return Promise.reject(new Failure(`${address} takes no type`));
}

class KernelSession implements DriverSession {
  readonly sharedActions = [];
  readonly ask = (): Promise<void> => Promise.resolve();
  readonly factsOf = (): ToolFacts => FACTS;
  readonly forget = (): void => undefined;
  readonly awaitTool = (): Promise<void> => Promise.resolve();
  readonly whyLeftAlone = (): undefined => undefined;
  readonly startVf = noTypes;
  readonly stopVf = noTypes;
  readonly place = (): Promise<void> => Promise.resolve();

  constructor(
    private readonly host: Host,
    private readonly patience: GpuPatience,
  ) {}

  async perform([
    {
      plan,
      changes: [change],
    },
  ]: readonly [Task, ...Task[]]): Promise<Undo | undefined> {
    const { gpu, layout } = plan;
    if (change.action === 'bind') return this.bind(gpu, change.bind);
    if (change.action !== 'enable' && change.action !== 'resize' && change.action !== 'disable') {
      throw new Failure(`the driver of ${gpu.address} has no way to ${change.action}`);
    }
    await this.setVfCount(gpu.address, 'count' in change ? change.count : 0, layout.bind);
    if (change.action === 'enable') return undefined;
    return async () => {
      const wereForVms = gpu.vfs.bindings.every(({ driver }) => driver === 'vfio-pci');
      await this.setVfCount(gpu.address, gpu.vfs.enabled.length, wereForVms ? 'vfio-pci' : undefined);
      await this.restoreBindings(gpu);
    };
  }

  /** The kernel changes the number only by way of 0. If it fails, the number is as it was. */
  private setVfCount(address: PciAddress, count: number, bind: Binding | undefined): Promise<void> {
    const { host, patience } = this;
    const switchTo = (number: number, binding?: Binding): Promise<void> =>
      switchVfs(host, address, patience.toolSeconds, async (card) => {
        // Someone else may have done it meanwhile.
        if (card.functions.length > 0 !== number > 0) await writeVfCount(host, card, number, binding);
      });
    return changeVfCount(host, address, count, async (before) => {
      await switchTo(0);
      try {
        await switchTo(count, bind);
        if (bind !== undefined) await bindFunctions(host, address, host.pci.card(address)?.functions ?? [], bind);
      } catch (error) {
        await takeBack(error, () => host.interrupts.shielded(() => switchTo(0).then(() => switchTo(before))));
        throw error;
      }
    });
  }

  private async bind(gpu: Gpu, bind: Binding): Promise<Undo> {
    const { host } = this;
    const isOnLoan = (id: string): boolean => gpu.vgpus.some((vgpu) => vgpu.id === id && mayBeHeld(vgpu));
    const others = gpu.vfs.enabled.filter((each) => !isBoundAs(host.pci.driver(each), bind) && !isOnLoan(each));
    refuseIfHeld(host, `bind the functions of ${gpu.address} anew`, others);
    try {
      await bindFunctions(host, gpu.address, others, bind);
    } catch (error) {
      await takeBack(error, () => this.restoreBindings(gpu));
      throw error;
    }
    return () => this.restoreBindings(gpu);
  }

  private async restoreBindings({ address, vfs }: Gpu): Promise<void> {
    const { host } = this;
    const addressesOf = (bindings: Vfs['bindings']): PciAddress[] => bindings.map((each) => each.address);
    const changed = vfs.bindings.filter((each) => (host.pci.driver(each.address) ?? null) !== each.driver);
    refuseIfHeld(host, `bind the functions of ${address} as they were`, addressesOf(changed));
    const byBinding = groupBy(changed, ({ driver }) => BINDINGS.find((each) => isBoundAs(driver ?? undefined, each)));
    for (const [bind, group] of byBinding) await bindFunctions(host, address, addressesOf(group), bind);
  }
}

export const KERNEL_DRIVER: GpuDriver = {
  features: {
    ...{ tool: null, hasModes: false, hasParams: false, placementParam: null, typePrefix: '' },
    whatHas: { mixed: ONLY_NVIDIA, mig: ONLY_NVIDIA, params: ONLY_NVIDIA, bind: ONLY_SRIOV },
  },
  kinds: [MDEV_PER_FUNCTION, MDEV, SRIOV],
  unasked: FACTS,
  hasGpuInstance: () => false,
  isBusy: () => false,
  completeCatalogue: (_, types) => types,
  placementOf: () => ({ unknown: 'its driver has no placements' }),
  findObstacles(evidence) {
    const { card, gpu } = evidence;
    const offersNothing = gpu.division ? gpu.ready.length === 0 : isMadeBy(card, 'intel') || isMadeBy(card, 'amd');
    return offersNothing ? obstaclesAmong(KERNEL_REASONS, evidence) : [];
  },
  connect: (host, patience) => new KernelSession(host, patience),
};
