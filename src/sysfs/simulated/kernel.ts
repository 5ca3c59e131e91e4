import { appendFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import type { Attribute, RunningDevice } from '../../common/device';
import type { Uuid } from '../../common/names';
import type { Locks } from '../../system/locks';
import type { Kernel } from '../kernel';
import type { SysfsPaths } from '../paths';
import { SIMULATED_PARENTS, type SimulatedParent } from './hardware';
import { freeCapacity, parentDirectory, publishInstances, putFile, putLink, typeDirectory } from './tree';

const ERRORS = {
  EEXIST: 'file already exists',
  EINVAL: 'invalid argument',
  ENOENT: 'no such file or directory',
  ENOSPC: 'no space left on device',
};

function kernelError(code: keyof typeof ERRORS): Error {
  return Object.assign(new Error(`${code}: ${ERRORS[code]}`), { code });
}

/** Does to a directory of plain files what the kernel does to sysfs. A device exists while its link on the bus does. */
export class SimulatedKernel implements Kernel {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly locks: Locks,
  ) {}

  create({ uuid, parent, type }: RunningDevice): Promise<void> {
    return this.exclusively(() => {
      const { paths } = this;
      const model = SIMULATED_PARENTS.get(parent);
      const kind = model?.types.get(type);
      if (!model || !kind) throw kernelError('ENOENT');
      if (existsSync(paths.device(uuid))) throw kernelError('EEXIST');
      // A create or a remove that was killed may have left pieces.
      this.erase(uuid);
      if (freeCapacity(paths, parent, model) < kind.size) throw kernelError('ENOSPC');

      const directory = `${parentDirectory(paths, parent)}/${uuid}`;
      for (const name of ['remove', ...kind.attributes.keys()]) putFile(`${directory}/${name}`, '');
      putLink(`${directory}/mdev_type`, typeDirectory(paths, parent, type));
      // Holding this file open stands for a VM that uses the device.
      putFile(paths.vfioGroup(uuid), '');
      putLink(`${directory}/iommu_group`, `${paths.sys}/kernel/iommu_groups/${uuid}`);
      putLink(`${typeDirectory(paths, parent, type)}/devices/${uuid}`, directory);
      putLink(paths.device(uuid), directory);
      publishInstances(paths, parent, model);
    });
  }

  setAttribute({ uuid, parent, type }: RunningDevice, { name, value }: Attribute): void {
    const style = SIMULATED_PARENTS.get(parent)?.types.get(type)?.attributes.get(name);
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

  private erase(uuid: Uuid): void {
    // Instances are given back first, so that a kill cannot leave a parent looking full.
    for (const [parent, model] of SIMULATED_PARENTS) this.releaseInstance(uuid, parent, model);
    rmSync(this.paths.device(uuid), { force: true });
    rmSync(this.paths.vfioGroup(uuid), { force: true });
    for (const parent of SIMULATED_PARENTS.keys()) {
      rmSync(`${parentDirectory(this.paths, parent)}/${uuid}`, { force: true, recursive: true });
    }
  }

  private releaseInstance(uuid: Uuid, parent: string, model: SimulatedParent): void {
    if (!existsSync(`${parentDirectory(this.paths, parent)}/${uuid}`)) return;
    for (const type of model.types.keys()) {
      rmSync(`${typeDirectory(this.paths, parent, type)}/devices/${uuid}`, { force: true });
    }
    publishInstances(this.paths, parent, model);
  }

  private exclusively(change: () => void): Promise<void> {
    return this.locks.withNamed('simulated-kernel', () => Promise.resolve(change()));
  }
}
