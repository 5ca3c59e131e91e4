import { appendFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import type { Attribute, RunningDevice } from '../common/device';
import type { PciAddress, Uuid } from '../common/names';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import { namesIn } from '../system/files';
import type { Locks } from '../system/locks';
import type { Simulation } from '../sysfs/kernel';
import type { SysfsPaths } from '../sysfs/paths';
import { kernelError, maybeFailCreation } from './faults';
import { SimulatedGpu } from './gpu';
import { SIMULATED_PARENTS } from './hardware';
import { parentDirectory, type Pool, publishInstances, putFile, putLink, soleParent, typeDirectory } from './tree';

/** Does to a directory of plain files what the kernel does to sysfs. A device exists while its link on the bus does. */
export class SimulatedKernel implements Simulation {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly locks: Locks,
  ) {}

  create({ uuid, parent, type }: RunningDevice): Promise<void> {
    return this.exclusively(() => {
      const { paths } = this;
      const pool = this.poolOf(parent);
      const kind = pool?.model.types.get(type);
      if (!pool || !kind) throw kernelError('ENOENT');
      if (existsSync(paths.device(uuid))) throw kernelError('EEXIST');
      // A create or a remove that was killed may have left pieces.
      this.erase(uuid);
      if (pool.room()(parent, kind.size) === 0) throw kernelError('ENOSPC');
      maybeFailCreation(paths);

      const directory = `${parentDirectory(paths, parent)}/${uuid}`;
      for (const name of ['remove', ...kind.attributes.keys()]) putFile(`${directory}/${name}`, '');
      putLink(`${directory}/mdev_type`, typeDirectory(paths, parent, type));
      // Holding this file open stands for a VM that uses the device.
      putFile(paths.vfioGroup(uuid), '');
      putLink(`${directory}/iommu_group`, `${paths.sys}/kernel/iommu_groups/${uuid}`);
      putLink(`${typeDirectory(paths, parent, type)}/devices/${uuid}`, directory);
      putLink(paths.device(uuid), directory);
      publishInstances(paths, pool);
    });
  }

  setAttribute({ uuid, parent, type }: RunningDevice, { name, value }: Attribute): void {
    const style = this.poolOf(parent)?.model.types.get(type)?.attributes.get(name);
    if (style === undefined) throw kernelError('ENOENT');
    const line = `${value.replace(/\n$/, '')}\n`;
    if (style === 'numbers' && !/^(0x[0-9a-f]+|[0-9]+)\n$/i.test(line)) throw kernelError('EINVAL');
    (style === 'numbers' ? appendFileSync : writeFileSync)(`${this.paths.device(uuid)}/${name}`, line);
  }

  remove(uuid: Uuid): Promise<void> {
    return this.exclusively(() => {
      if (!existsSync(this.paths.device(uuid))) throw kernelError('ENOENT');
      this.erase(uuid);
    });
  }

  /** Whoever changes a GPU holds the lock on the GPUs, so this needs none of its own. */
  setPciAttribute(address: PciAddress, name: string, value: string): void {
    const isCount = name === 'sriov_numvfs';
    const gpu = isCount ? SimulatedGpu.at(this.paths, address) : SimulatedGpu.owning(this.paths, address);
    if (!gpu) throw kernelError('ENOENT');
    if (isCount) gpu.setFunctionCount(Number(value));
    else if (name === PARAMS_ATTRIBUTE) gpu.setParams(address, value);
    else gpu.setType(address, value);
  }

  private poolOf(parent: string): Pool | undefined {
    const model = SIMULATED_PARENTS.get(parent);
    return model ? soleParent(this.paths, parent, model) : SimulatedGpu.owning(this.paths, parent)?.mdevPool();
  }

  private erase(uuid: Uuid): void {
    const directoryUnder = (parent: string): string => `${parentDirectory(this.paths, parent)}/${uuid}`;
    const parents = namesIn(this.paths.parents).filter((parent) => existsSync(directoryUnder(parent)));
    // Instances are given back first, so that a kill cannot leave a parent looking full.
    for (const parent of parents) this.releaseInstance(uuid, parent);
    rmSync(this.paths.device(uuid), { force: true });
    rmSync(this.paths.vfioGroup(uuid), { force: true });
    for (const parent of parents) rmSync(directoryUnder(parent), { force: true, recursive: true });
  }

  private releaseInstance(uuid: Uuid, parent: string): void {
    const pool = this.poolOf(parent);
    if (!pool) return;
    for (const type of pool.model.types.keys()) {
      rmSync(`${typeDirectory(this.paths, parent, type)}/devices/${uuid}`, { force: true });
    }
    publishInstances(this.paths, pool);
  }

  private exclusively(change: () => void): Promise<void> {
    return this.locks.withNamed('simulated-kernel', () => Promise.resolve(change()));
  }
}
