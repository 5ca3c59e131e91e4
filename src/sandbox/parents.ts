/** The simulated parents whose types all draw on one capacity. NVIDIA's have rules of their own. */
import { rmSync } from 'node:fs';
import type { RunningDevice } from '../common/device';
import type { SysfsPaths } from '../sysfs/paths';
import { namesIn } from '../system/files';
import { kernelError } from './faults';
import {
  type AttributeStyle,
  layOutParent,
  type MdevDriver,
  showInstances,
  typeDirectory,
  type TypeFiles,
} from './tree';

interface SizedType {
  /** How much of the parent's capacity one device takes. */
  readonly size: number;
  readonly files: TypeFiles;
  readonly attributes: ReadonlyMap<string, AttributeStyle>;
}

interface ParentModel {
  readonly capacity: number;
  readonly types: ReadonlyMap<string, SizedType>;
}

function intel(size: number, lowMegabytes: number, highMegabytes: number, resolution: string): SizedType {
  const description = `low_gm_size: ${lowMegabytes}MB\nhigh_gm_size: ${highMegabytes}MB\nresolution: ${resolution}`;
  return { size, files: { device_api: 'vfio-pci', description }, attributes: new Map() };
}

const CRYPTO: SizedType = {
  size: 1,
  files: { device_api: 'vfio-ap', name: 'VFIO AP Passthrough Device' },
  attributes: new Map([
    ['assign_adapter', 'numbers'],
    ['assign_domain', 'numbers'],
    ['assign_control_domain', 'numbers'],
  ]),
};

const MODELS: ReadonlyMap<string, ParentModel> = new Map([
  [
    '0000:00:02.0',
    {
      capacity: 4,
      types: new Map([
        ['i915-GVTg_V5_4', intel(2, 128, 512, '1920x1200')],
        ['i915-GVTg_V5_8', intel(1, 64, 384, '1024x768')],
      ]),
    },
  ],
  ['matrix', { capacity: 65535, types: new Map([['vfio_ap-passthrough', CRYPTO]]) }],
]);

export class SimpleParent implements MdevDriver {
  private constructor(
    private readonly paths: SysfsPaths,
    private readonly name: string,
    private readonly model: ParentModel,
  ) {}

  static named(paths: SysfsPaths, name: string): SimpleParent | undefined {
    const model = MODELS.get(name);
    return model && new SimpleParent(paths, name, model);
  }

  layOut(): void {
    layOutParent(
      this.paths,
      this.name,
      [...this.model.types].map(([type, { files }]) => [type, files]),
    );
    this.publish();
  }

  attributesOf(type: string): ReadonlyMap<string, AttributeStyle> | undefined {
    return this.model.types.get(type)?.attributes;
  }

  admit({ type }: RunningDevice, create: () => void): void {
    if (this.free() < (this.model.types.get(type)?.size ?? 0)) throw kernelError('ENOSPC');
    create();
    this.publish();
  }

  dismiss(uuid: string): void {
    for (const type of this.model.types.keys()) rmSync(`${this.devicesOf(type)}/${uuid}`, { force: true });
    this.publish();
  }

  private devicesOf(type: string): string {
    return `${typeDirectory(this.paths, this.name, type)}/devices`;
  }

  private free(): number {
    const { capacity, types } = this.model;
    return [...types].reduce((left, [type, { size }]) => left - size * namesIn(this.devicesOf(type)).length, capacity);
  }

  private publish(): void {
    const free = this.free();
    for (const [type, { size }] of this.model.types) {
      showInstances(this.paths, this.name, type, Math.floor(free / size));
    }
  }
}
