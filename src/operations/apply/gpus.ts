/** The part of `apply` that is about GPUs: which entry each one takes, and what that asks of it. */
import { describeDevice, type Device, type DeviceId, deviceKey } from '../../common/device';
import { Failure, failureWhile } from '../../common/errors';
import { groupBy } from '../../common/group';
import { memoized } from '../../common/memo';
import { isPciAddress, isUuid, type ParentName, type PciAddress } from '../../common/names';
import { quote } from '../../common/text';
import { paramsIn } from '../../common/vgpu';
import type { GpuRule } from '../../config/host-file';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import { isPassedThrough, type ObservedGpu, type PresentVgpu, storedDevice } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { plan } from '../../gpu/plan/plan';
import { unreadableFiles } from '../../gpu/plan/problems';
import { clearedLayout } from '../../gpu/plan/removals';
import { type ExactVgpu, typeNamed } from '../../gpu/plan/request';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { accepted, type GpuJob } from '../gpu/job';
import { gpuOfParent, noSuchGpu, warnOfFaults } from '../gpu/lookup';
import { planRequest } from '../gpu/set';

/** With a space at either end, so that only whole words are found in it. */
function wordsOf(name: string): string {
  return ` ${name
    .toLowerCase()
    .match(/[a-z0-9]+/g)
    ?.join(' ')} `;
}

/** Without nvidia-smi, a type such as `NVIDIA L40S-4Q` tells the model's name. */
function modelName({ name, catalogue }: ObservedGpu): string | undefined {
  return ifKnown(name) ?? catalogue.find((type) => type.name)?.name?.replace(/(-\d+)?-\d+[A-Z]+\d?$/, '');
}

function matches(rule: GpuRule, gpu: ObservedGpu): boolean {
  if (rule.address ?? rule.ids) {
    return rule.address === gpu.address || (rule.ids !== undefined && rule.ids === gpu.model);
  }
  const name = modelName(gpu);
  if (name !== undefined) return wordsOf(name).includes(wordsOf(rule.match));
  // To pass over it would leave it undivided in silence, and under --prune clear it.
  if (!isUnknown(gpu.name) || (isPassedThrough(gpu) && !gpu.file)) return false;
  const why = gpu.name.unknown;
  throw new Failure(
    `cannot tell whether ${gpu.address} is a ${quote(rule.match)}: ${why}`,
    `Mend that, or match it by its PCI ids, "${gpu.model}".`,
  );
}

function exactFrom({ uuid, parent, definition }: Device): ExactVgpu {
  return { id: uuid, parent, type: definition.type, start: definition.start, definition };
}

/** An entry's vGPUs, and the definitions under its GPU. One that is in both has its further attributes in the second. */
function exactVgpus(gpu: ObservedGpu, rule: GpuRule, definitions: readonly Device[]): ExactVgpu[] {
  const listed = rule.vgpus.flatMap(({ id, parent = isUuid(id) ? gpu.address : id, type, params }): ExactVgpu[] => {
    const twin = definitions.find((device) => device.uuid === id && device.parent === parent);
    if (!twin) return [{ id, parent, type, params, start: 'auto' }];
    const { definition } = twin;
    const isSameType = type === definition.type || typeNamed(gpu, type)?.id === definition.type;
    if (isSameType && definition.start === 'auto' && (params ?? paramsIn(definition)) === paramsIn(definition)) {
      return [];
    }
    throw new Failure(
      `${describeDevice(twin)} is in both "gpus" and "definitions", and they differ`,
      'Keep one of the two.',
    );
  });
  return [...listed, ...definitions.map(exactFrom)];
}

export class GpuPart implements GpuJob {
  /** Those that an entry has matched, or that are left alone for a fault. All that is under them is decided here. */
  private readonly claimed = new Set<PciAddress>();
  private readonly cleared = new Set<PciAddress>();
  private addresses: readonly PciAddress[] = [];
  private readonly ownerOf = memoized((parent: ParentName) => {
    if (!isPciAddress(parent)) return undefined;
    const { pci } = this.host;
    return pci.has(parent, '')
      ? gpuOfParent(this.host, parent)
      : this.addresses.findLast((gpu) => pci.belongsTo(parent, gpu));
  });
  private readonly definitionsByGpu = memoized(() =>
    groupBy(this.definitions ?? [], ({ parent }) => this.ownerOf(parent)),
  );
  private readonly wantedKeys = memoized(() => new Set(this.definitions?.map(deviceKey)));

  /** `definitions` is the file's other part, if it has that. */
  constructor(
    private readonly host: Host,
    private readonly rules: readonly GpuRule[],
    private readonly definitions: readonly Device[] | undefined,
    private readonly prune: boolean,
  ) {}

  /** Whether this part, and not that of the definitions, sees to a device. Ask once the GPUs have been planned. */
  covers(device: DeviceId): boolean {
    const gpu = this.ownerOf(device.parent);
    return (
      gpu !== undefined &&
      (this.claimed.has(gpu) || (this.cleared.has(gpu) && !this.wantedKeys().has(deviceKey(device))))
    );
  }

  select(): GpuEntry[] {
    const inventory = new Inventory(this.host);
    const entries = inventory.gpus();
    this.addresses = entries.map(({ address }) => address);
    const present = new Set(entries.flatMap(({ address, kind }) => (kind ? address : [])));
    const absent = this.rules.find(({ address }) => address && !present.has(address))?.address;
    if (absent) throw noSuchGpu(this.host, inventory.at(absent));
    const mayMatch = ({ address, card }: GpuEntry): boolean =>
      this.rules.some((rule) => (rule.address ?? address) === address && (rule.ids ?? card?.model) === card?.model);
    return entries.filter((entry) => (entry.kind && mayMatch(entry)) || (this.prune && entry.file));
  }

  planFor(gpu: ObservedGpu): Plan | undefined {
    const { host, prune } = this;
    const { address, model } = gpu;
    const rule = gpu.division && this.rules.find((each) => matches(each, gpu));
    const own = this.definitionsByGpu().get(address) ?? [];
    // Manual definitions belong to the other part, so they stay if that is left out.
    const isLeftAlone = ({ start }: PresentVgpu): boolean => this.definitions === undefined && start === 'manual';
    if (!rule) {
      if (!prune || !gpu.file) return undefined;
      const isReadable = unreadableFiles(gpu).length === 0;
      (isReadable ? this.cleared : this.claimed).add(address);
      warnOfFaults(host, gpu);
      const isSpared = (vgpu: PresentVgpu): boolean =>
        isLeftAlone(vgpu) || own.some(({ uuid, parent }) => uuid === vgpu.id && parent === vgpu.parent);
      return isReadable ? accepted(plan(gpu, clearedLayout(gpu, false, isSpared))) : undefined;
    }
    this.claimed.add(address);
    try {
      if ((rule.model ?? model) !== model) {
        throw new Failure(
          `it is for the model ${rule.model}, and ${address} is a ${model}`,
          'Use "counts" for other cards.',
        );
      }
      const spared = gpu.vgpus.flatMap((vgpu) => (isLeftAlone(vgpu) ? (storedDevice(vgpu) ?? []) : [])).map(exactFrom);
      const exact = exactVgpus(gpu, rule, own);
      const vgpus = [
        ...exact,
        ...spared.filter(({ id, parent }) => !exact.some((each) => each.id === id && each.parent === parent)),
      ];
      return planRequest(host, gpu, { ...rule, vgpus, prune });
    } catch (error) {
      throw failureWhile(`the entry for ${quote(rule.match)}`, error);
    }
  }
}
