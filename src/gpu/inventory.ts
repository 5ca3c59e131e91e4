/** What is stored and what runs, put side by side. */
import { asRunning, type RunningDevice } from '../../common/device';
import { groupBy } from '../../common/group';
import { memoized } from '../../common/memo';
import type { ParentName, PciAddress, TypeId, Uuid } from '../../common/names';
import { compareBytes } from '../../common/text';
import type { Vgpu } from '../../common/vgpu';
import type { GpuFile } from '../../config/gpu-store';
import { isReadable, type UnreadableFile } from '../../config/stored-file';
import type { Card } from '../../sysfs/pci';
import type { Host } from '../../host/host';
import type { Gpu, Member } from './kind';
import { asGpu } from './kinds/index';
import { paramsIn } from './mediated';
import { findTypeName } from './type-names';

/** An address that has a GPU, a GPU's file, or both. */
export interface GpuState {
  readonly address: PciAddress;
  /** Of whatever card is there, even one that cannot be divided. */
  readonly model: string | undefined;
  readonly gpu: Gpu | undefined;
  readonly file: GpuFile | undefined;
  /** Sorted by parent and id. Where another type runs than is stored, an id is there twice. */
  readonly members: readonly Member[];
  /** Definitions under the GPU that cannot be read. */
  readonly unreadable: readonly UnreadableFile[];
}

export function compareMembers(a: Pick<Vgpu, 'id' | 'parent'>, b: Pick<Vgpu, 'id' | 'parent'>): number {
  return compareBytes(a.parent, b.parent) || compareBytes(a.id, b.id);
}

export function isRunning({ running }: Member): boolean {
  return running;
}

/** Running, and not left without its parameters by a start that was killed. */
export function isUp({ unfinished }: Host, { id, running }: Member): boolean {
  return running && !unfinished.has(id);
}

/** A stored device counts as running only if its id, parent and type all match. */
function merge(stored: readonly Member[], running: readonly Vgpu[]): Member[] {
  const keyOf = ({ id, parent, type }: Vgpu): string => `${parent}/${id}/${type}`;
  const unclaimed = new Map(running.map((vgpu) => [keyOf(vgpu), vgpu]));
  const members = stored.map((member) => ({ ...member, running: unclaimed.delete(keyOf(member)) }));
  for (const vgpu of unclaimed.values()) members.push({ ...vgpu, start: undefined, running: true });
  return members.sort(compareMembers);
}

/** One look at the host. It reads each thing once, and only when asked. */
export class Inventory {
  readonly cards = memoized(() => this.host.pci.cards());
  private readonly entries = memoized(() =>
    groupBy(this.host.config.entries({ uuid: this.only }), (entry) => entry.parent),
  );
  private readonly running = memoized(() => groupBy(this.host.sysfs.allRunning(), (device) => device.parent));
  private readonly nameOf = memoized((model: string, type: TypeId) =>
    findTypeName(this.host, this.cards(), model, type),
  );

  /** With `only`, no other definition is read. */
  constructor(
    private readonly host: Host,
    private readonly only?: Uuid,
  ) {}

  /** Those that are present or stored, sorted by address. */
  gpus(): GpuState[] {
    const cards = new Map(this.cards().map((card) => [card.address, card]));
    const addresses = [...new Set([...cards.keys(), ...this.host.gpuStore.addresses()])].sort();
    return addresses.map((address) => this.stateOf(address, cards.get(address))).filter(({ gpu, file }) => gpu ?? file);
  }

  gpuAt(address: PciAddress): GpuState {
    return this.stateOf(address, this.host.pci.card(address));
  }

  /** The parents that have a mediated device, stored or running. */
  parents(): ParentName[] {
    return [...new Set([...this.entries().keys(), ...this.running().keys()])];
  }

  /** The mediated devices under these parents. */
  mediated(parents: readonly ParentName[]): Pick<GpuState, 'members' | 'unreadable'> {
    const { config, sysfs } = this.host;
    const files = parents
      .flatMap((parent) => this.entries().get(parent) ?? [])
      .flatMap((entry) => config.read(entry) ?? []);
    const nameOf = memoized((parent: ParentName, type: TypeId) => sysfs.typeName(parent, type));
    const vgpuOf = ({ uuid, parent, type }: RunningDevice): Vgpu => ({
      id: uuid,
      parent,
      type,
      name: nameOf(parent, type),
      params: undefined,
    });
    const stored = files.filter(isReadable).map((file): Member => {
      const { start } = file.definition;
      return { ...vgpuOf(asRunning(file)), params: paramsIn(file.definition), start, running: false, file };
    });
    const running = parents.flatMap((parent) => this.running().get(parent) ?? []).map(vgpuOf);
    return {
      members: merge(stored, running),
      unreadable: files.filter((file): file is UnreadableFile => !isReadable(file)),
    };
  }

  private stateOf(address: PciAddress, card: Card | undefined): GpuState {
    const gpu = card && asGpu(this.host, card);
    const file = this.host.gpuStore.read(address);
    const { members, unreadable } = this.mediated([
      ...new Set([address, ...(gpu?.functions ?? []), ...(file?.settings?.parents ?? [])]),
    ]);
    const stored = (file?.settings?.vgpus ?? []).map((vgpu): Member => ({
      ...vgpu,
      params: vgpu.params ?? '',
      start: 'auto',
      running: false,
    }));
    const functions = merge(stored, gpu?.kind.runningFunctions?.(this.host, gpu) ?? []).map((member) =>
      gpu && member.type && member.name === undefined
        ? { ...member, name: this.nameOf(gpu.model, member.type) }
        : member,
    );
    return {
      address,
      model: card?.model,
      gpu,
      file,
      members: [...members, ...functions].sort(compareMembers),
      unreadable,
    };
  }
}
