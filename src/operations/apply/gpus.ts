/** The part of `apply` that is about GPUs: which entry each one takes, and what that asks of it. */
import { describeDevice, type Device, type DeviceId, deviceKey } from '../../common/device';
import { Failure, failureWhile } from '../../common/errors';
import { groupBy } from '../../common/group';
import { memoized } from '../../common/memo';
import { isPciAddress, isTypeId, isUuid, type ParentName, type PciAddress } from '../../common/names';
import { quote } from '../../common/text';
import { paramsIn } from '../../common/vgpu';
import type { GpuRule, ListedVgpu } from '../../config/host-file';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import { type ObservedGpu, type PresentVgpu, storedDevice } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { plan } from '../../gpu/plan/plan';
import { unreadableFiles } from '../../gpu/plan/problems';
import { clearedLayout } from '../../gpu/plan/removals';
import { type ExactVgpu, typeNamed } from '../../gpu/plan/request';
import { presentIdOf } from '../../gpu/renumbering';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { accepted, type GpuJob } from '../gpu/job';
import { gpuOfParent, noSuchGpu, refuseIfStopped, warnOfFaults } from '../gpu/lookup';
import { planRequest } from '../gpu/set';
import { matches, nearlyMatches } from './matching';

function exactFrom({ uuid, parent, definition }: Device): ExactVgpu {
  return { id: uuid, parent, type: definition.type, start: definition.start, definition };
}

/** An export from before an upgrade has the old driver's id for a type, beside its name. */
function typeMeant(gpu: ObservedGpu, { id, type, name }: ListedVgpu): string {
  if (!isTypeId(type) || !type.startsWith(gpu.features.typePrefix)) return type;
  if (gpu.otherTypes === null) return presentIdOf(gpu.catalogue, type, name);
  return gpu.vgpus.find((vgpu) => vgpu.id === id && vgpu.storedType === type)?.type ?? type;
}

/** Where each VF takes one mediated device, the GPU itself is no parent. */
function parentMeant({ address, division, vfs }: ObservedGpu, { id, parent }: ListedVgpu): PciAddress {
  if (!isUuid(id)) return id;
  if (division?.functions !== 'all' || division.vgpus === 'typed-function' || (parent ?? address) !== address) {
    return parent ?? address;
  }
  throw new Failure(
    `the vGPU ${id} needs a "parent", which on ${address} is one of its functions${vfs.enabled[0] ? `, such as ${vfs.enabled[0]}` : ''}`,
    '`mdevctl export` gives each vGPU with its "parent". With "counts" in place of "vgpus", the functions are chosen for you.',
  );
}

/** An entry's vGPUs, and the definitions under its GPU. One that is in both has its further attributes in the second. */
function exactVgpus(gpu: ObservedGpu, rule: GpuRule, definitions: readonly Device[]): ExactVgpu[] {
  const listed = rule.vgpus.flatMap((vgpu): ExactVgpu[] => {
    const [{ id, params }, parent, type] = [vgpu, parentMeant(gpu, vgpu), typeMeant(gpu, vgpu)];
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
  /** Why it cannot be told whether a GPU is as the file says. */
  readonly doubts = new Map<PciAddress, string>();
  /** Those that an entry has matched, or that are left alone for a fault. All that is under them is decided here. */
  private readonly claimed = new Set<PciAddress>();
  /** Those that no entry matches. The definitions under them that the file names are the other part's. */
  private readonly unmatched = new Set<PciAddress>();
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
      (this.claimed.has(gpu) || (this.unmatched.has(gpu) && !this.wantedKeys().has(deviceKey(device))))
    );
  }

  select(): GpuEntry[] {
    const inventory = new Inventory(this.host);
    const entries = inventory.gpus();
    this.addresses = entries.map(({ address }) => address);
    const present = new Set(entries.flatMap(({ address, kind }) => (kind ? address : [])));
    const absent = this.rules.find(({ address }) => address && !present.has(address))?.address;
    if (absent) refuseIfStopped(this.host, absent);
    if (absent) throw noSuchGpu(this.host, inventory.at(absent));
    const mayMatch = ({ address, card }: GpuEntry): boolean =>
      this.rules.some((rule) => (rule.address ?? address) === address && (rule.ids ?? card?.model) === card?.model);
    return entries.filter((entry) => (entry.kind && mayMatch(entry)) || (entry.file && (this.prune || !entry.kind)));
  }

  planFor(gpu: ObservedGpu): Plan | undefined {
    const { host, prune } = this;
    const { address, model } = gpu;
    const rule = gpu.division && this.rules.find((each) => matches(each, gpu));
    if (!rule) return gpu.file && (prune || !gpu.division) ? this.planUnmatched(gpu) : undefined;
    const own = this.definitionsByGpu().get(address) ?? [];
    this.claimed.add(address);
    try {
      if ((rule.model ?? model) !== model) {
        throw new Failure(
          `it is for the model ${rule.model}, and ${address} is a ${model}`,
          'Use "counts" for other cards.',
        );
      }
      const spared = gpu.vgpus
        .flatMap((vgpu) => (this.isLeftAlone(vgpu) ? (storedDevice(vgpu) ?? []) : []))
        .map(exactFrom);
      const exact = exactVgpus(gpu, rule, own);
      const vgpus = [
        ...exact,
        ...spared.filter(({ id, parent }) => !exact.some((each) => each.id === id && each.parent === parent)),
      ];
      const planned = planRequest(host, gpu, { ...rule, vgpus, prune, isWhole: true });
      const doubt =
        planned.problems[0]?.reason ??
        (isUnknown(gpu.mode) ? `on ${address}, could not check its mode: ${gpu.mode.unknown}` : undefined);
      if (doubt !== undefined) this.doubts.set(address, doubt);
      return planned;
    } catch (error) {
      throw failureWhile(`the entry for ${quote(rule.match)}`, error);
    }
  }

  /** Manual definitions belong to the other part, so they stay if that is left out. */
  private isLeftAlone({ start }: PresentVgpu): boolean {
    return this.definitions === undefined && start === 'manual';
  }

  private planUnmatched(gpu: ObservedGpu): Plan | undefined {
    const { log } = this.host;
    const { address } = gpu;
    warnOfFaults(this.host, gpu);
    const [fault] = unreadableFiles(gpu);
    (fault ? this.claimed : this.unmatched).add(address);
    if (fault) return void this.doubts.set(address, fault.reason);
    if (!gpu.division) {
      const reason = `${address} is stored, but ${gpu.model === null ? 'its card is gone' : 'its card offers no vGPUs just now'}, so it is left as it is`;
      log.warn(`${reason}\n\`mdevctl doctor\` looks for why, and \`mdevctl gpu clear -p ${address}\` forgets it.`);
      return void this.doubts.set(address, reason);
    }
    refuseIfStopped(this.host, address);
    const near = this.rules.find((rule) => nearlyMatches(rule, gpu));
    const hint = near
      ? `. The entry ${quote(near.match)} nearly does, but this GPU's name is ${quote(ifKnown(gpu.name) ?? '')}`
      : '';
    log.warn(`--prune clears ${address}, as no entry matches it${hint}`);
    const own = this.definitionsByGpu().get(address) ?? [];
    const isSpared = (vgpu: PresentVgpu): boolean =>
      vgpu.claim !== undefined ||
      this.isLeftAlone(vgpu) ||
      own.some(({ uuid, parent }) => uuid === vgpu.id && parent === vgpu.parent);
    return accepted(plan(gpu, clearedLayout(gpu, false, isSpared)));
  }
}
