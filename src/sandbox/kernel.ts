import { appendFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Attribute, RunningDevice } from '../common/device';
import type { PciAddress, Uuid, VfioId } from '../common/names';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import { Usage } from '../sysfs/in-use';
import type { Simulation } from '../sysfs/kernel';
import type { SysfsPaths } from '../sysfs/paths';
import { readLink } from '../sysfs/read';
import type { Locks } from '../system/locks';
import { now } from '../system/waiting';
import { SimulatedCard } from './card';
import { kernelError, maybeFailCreation } from './faults';
import { SimpleParent } from './parents';
import { type MdevDriver, parentDirectory, putFile, putLink, swapFile, typeDirectory } from './tree';

const SEAT_FILES = ['nvidia/placement_id', 'nvidia/gpu_instance_id'];

/** A real driver knows its holders. We must search /proc for them, so one search serves for this long. */
const HOLDERS_MS = 100;

/** Does to a directory of plain files what the kernel does to sysfs. A device exists while its link on the bus does. */
export class SimulatedKernel implements Simulation {
  private holders: { readonly usage: Usage; readonly since: number } | undefined;

  constructor(
    private readonly paths: SysfsPaths,
    private readonly locks: Locks,
  ) {}

  create(device: RunningDevice): Promise<void> {
    return this.exclusively(() => {
      const { paths } = this;
      const { uuid, parent, type } = device;
      const driver = this.driverOf(parent);
      const attributes = driver?.attributesOf(type);
      if (!driver || !attributes) throw kernelError('ENOENT');
      if (existsSync(paths.device(uuid))) throw kernelError('EEXIST');
      // A create or a remove that was killed may have left pieces.
      this.erase(uuid, parent);
      driver.admit(device, () => {
        maybeFailCreation(paths);
        const directory = `${parentDirectory(paths, parent)}/${uuid}`;
        for (const name of ['remove', ...attributes.keys()]) putFile(`${directory}/${name}`, '');
        putLink(`${directory}/mdev_type`, typeDirectory(paths, parent, type));
        // Holding this file open stands for a VM that uses the device.
        putFile(paths.vfioGroup(uuid), '');
        putLink(`${directory}/iommu_group`, `${paths.sys}/kernel/iommu_groups/${uuid}`);
        putLink(`${typeDirectory(paths, parent, type)}/devices/${uuid}`, directory);
        putLink(paths.device(uuid), directory);
      });
    });
  }

  setAttribute({ uuid, parent, type }: RunningDevice, { name, value }: Attribute): void {
    const nvidia = SEAT_FILES.includes(name) ? SimulatedCard.behind(this.paths, parent)?.nvidia : undefined;
    if (nvidia) return nvidia.move(uuid, this.paths.device(uuid), name, value);
    const style = this.driverOf(parent)?.attributesOf(type)?.get(name);
    if (style === undefined) throw kernelError('ENOENT');
    const line = `${value.replace(/\n$/, '')}\n`;
    if (style === 'numbers' && !/^(0x[0-9a-f]+|[0-9]+)\n$/i.test(line)) throw kernelError('EINVAL');
    (style === 'numbers' ? appendFileSync : writeFileSync)(`${this.paths.device(uuid)}/${name}`, line);
  }

  remove(uuid: Uuid): Promise<void> {
    return this.exclusively(() => {
      const link = readLink(this.paths.device(uuid));
      if (link === undefined) throw kernelError('ENOENT');
      this.erase(uuid, basename(dirname(link)));
    });
  }

  /** Whoever changes a GPU holds the lock on the GPUs, so this needs none of its own. */
  setPciAttribute(address: PciAddress, name: string, value: string): void {
    const card = this.cardBehind(address);
    const { nvidia, xe } = card;
    const directory = parentDirectory(this.paths, address);
    const isHeld = (): boolean => this.isHeld(address);
    if (name === 'driver/unbind') card.unbind(address);
    else if (name === 'driver_override' || name === 'sriov_drivers_autoprobe') {
      swapFile(`${directory}/${name}`, `${value}\n`);
    } else if (!nvidia && name === 'sriov_numvfs') card.setFunctionCount(Number(value));
    else if (xe && name.startsWith('sriov_admin/')) xe.write(name, value);
    else if (nvidia && name === 'nvidia/current_vgpu_type') nvidia.setType(address, value, isHeld);
    else if (nvidia && name === PARAMS_ATTRIBUTE) nvidia.setParams(address, value, isHeld);
    else if (nvidia && SEAT_FILES.includes(name)) nvidia.move(address, directory, name, value);
    else throw kernelError('ENOENT');
  }

  bind(address: PciAddress, driver: string | undefined): void {
    const card = this.cardBehind(address);
    if (driver === undefined) card.probe(address);
    else card.bind(address, driver);
  }

  private cardBehind(address: PciAddress): SimulatedCard {
    const card = SimulatedCard.behind(this.paths, address);
    if (!card) throw kernelError('ENOENT');
    return card;
  }

  private isHeld(id: VfioId): boolean {
    if (!this.holders || now() - this.holders.since > HOLDERS_MS) {
      this.holders = { usage: new Usage(this.paths), since: now() };
    }
    return this.holders.usage.likelyObstacle(id) !== undefined;
  }

  private driverOf(parent: string): MdevDriver | undefined {
    return SimpleParent.named(this.paths, parent) ?? SimulatedCard.behind(this.paths, parent)?.nvidia;
  }

  /** The room is given back first, so that a kill cannot leave a parent looking full. */
  private erase(uuid: Uuid, parent: string): void {
    const { paths } = this;
    const directory = `${parentDirectory(paths, parent)}/${uuid}`;
    if (!existsSync(directory)) return;
    this.driverOf(parent)?.dismiss(uuid);
    const type = basename(readLink(`${directory}/mdev_type`) ?? '');
    for (const path of [
      `${typeDirectory(paths, parent, type)}/devices/${uuid}`,
      paths.device(uuid),
      paths.vfioGroup(uuid),
    ]) {
      rmSync(path, { force: true });
    }
    rmSync(directory, { force: true, recursive: true });
  }

  private exclusively(change: () => void): Promise<void> {
    return this.locks.withNamed('simulated-kernel', () => Promise.resolve(change()));
  }
}
