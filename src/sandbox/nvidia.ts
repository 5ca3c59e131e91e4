/** NVIDIA's driver on one simulated GPU. All its state is in files, so that any process can take it up. */
import { existsSync, linkSync, mkdirSync, rmSync, unlinkSync, writeFileSync } from 'node:fs';
import type { RunningDevice } from '../common/device';
import type { SysfsPaths } from '../sysfs/paths';
import { readLink, readValue } from '../sysfs/read';
import { namesIn } from '../system/files';
import { driverBranch, kernelError, maybeFailCreation, setting, strikes } from './faults';
import type { NvidiaModel, TypeModel } from './models';
import {
  type DriverState,
  freeSeats,
  listedCount,
  type Occupant,
  placementInInstance,
  POLICIES,
  type Scheduler,
} from './nvidia-rules';
import {
  addVfioDevice,
  type AttributeStyle,
  layOutParent,
  type MdevDriver,
  parentDirectory,
  putFile,
  removeVfioDevice,
  showInstances,
  swapFile,
  swapLink,
} from './tree';

const STATE = '.state';
/** Has an entry ID@PARENT@TYPE@SEAT[@INNER] for each vGPU, which spares reading all the functions. */
const LEDGER = '.ledger';
/** What the `nvidia` link of each function without a type leads to. One write changes the list for them all. */
const VACANT = '.vacant';
const LIST_HEADER = 'ID    : vGPU Name\n';
const LONGEST_PARAMS = 1004;
export const TIME_SLICE_NS = { least: 1_000_000, most: 30_000_000 };
const MDEV_ATTRIBUTES = new Map<string, AttributeStyle>([['nvidia/vgpu_params', 'text']]);

interface Entry extends Occupant {
  readonly id: string;
  readonly parent: string;
}

function putTypeFiles(directory: string, number: string, params: string): void {
  mkdirSync(directory, { recursive: true });
  swapFile(`${directory}/current_vgpu_type`, `${number}\n`);
  swapFile(`${directory}/creatable_vgpu_types`, LIST_HEADER);
  swapFile(`${directory}/vgpu_params`, `${params}\n`);
}

export class SimulatedNvidia implements MdevDriver {
  readonly model: NvidiaModel;
  private readonly directory: string;

  /** `functions` gives those that are enabled. */
  constructor(
    private readonly paths: SysfsPaths,
    readonly address: string,
    model: NvidiaModel,
    private readonly functions: () => readonly string[],
  ) {
    this.directory = parentDirectory(paths, address);
    const shift = setting(paths, 'renumber');
    this.model = shift
      ? { ...model, types: model.types.map((type) => ({ ...type, number: type.number + shift })) }
      : model;
  }

  get state(): DriverState {
    return JSON.parse(readValue(`${this.directory}/${STATE}`) ?? '') as DriverState;
  }

  get isIdle(): boolean {
    return this.entries().length === 0;
  }

  get vgpuIds(): string[] {
    return this.entries().map(({ id }) => id);
  }

  /** False as before nvidia-vgpud has run. */
  get hasTypes(): boolean {
    return setting(this.paths, 'no_types') === 0;
  }

  /** As the driver finds a GPU when it binds: the MIG mode is all that is left. */
  bind(mig: boolean, migAfterReset = mig): void {
    mkdirSync(`${this.directory}/${LEDGER}`, { recursive: true });
    if (this.model.vgpus === 'nvidia-vfio') putFile(`${this.directory}/${VACANT}/current_vgpu_type`, '0\n');
    if (this.model.vgpus === 'mdev') this.takeUp(this.address);
    this.save({ mixed: false, mig, migAfterReset, instances: [] });
  }

  /** Gives a function, or a GPU that has none, the files that vGPUs are made through. */
  takeUp(parent: string): void {
    if (this.model.vgpus === 'nvidia-vfio') {
      return swapLink(`${parentDirectory(this.paths, parent)}/nvidia`, `../${this.address}/${VACANT}`);
    }
    const filesOf = ({ name, gigabytes, most }: TypeModel): Record<string, string> => ({
      device_api: 'vfio-pci',
      name,
      description: `num_heads=4, framebuffer=${gigabytes * 1024}M, max_instance=${most}`,
    });
    layOutParent(
      this.paths,
      parent,
      this.model.types.map((type) => [`nvidia-${type.number}`, filesOf(type)]),
    );
  }

  setMixed(mixed: boolean): void {
    const { state } = this;
    const isExcluded = state.mig || (mixed && state.scheduler?.policy === POLICIES.fixedShare);
    if (strikes(this.paths, 'fail_mixed') || isExcluded) throw kernelError('ENOTSUP');
    if (!this.isIdle) throw kernelError('EBUSY');
    this.save({ ...state, mixed });
  }

  setInstanceMixed(id: number, mixed: boolean): void {
    const { state } = this;
    if (this.model.generation !== 'blackwell' || driverBranch(this.paths) < 580) throw kernelError('ENOTSUP');
    if (!state.instances.some((each) => each.id === id)) throw kernelError('ENOENT');
    if (this.entries().some(({ seat }) => seat === id)) throw kernelError('EBUSY');
    this.save({ ...state, instances: state.instances.map((each) => (each.id === id ? { ...each, mixed } : each)) });
  }

  setScheduler(scheduler: Scheduler): void {
    const { state } = this;
    const { policy, sliceNs = TIME_SLICE_NS.least } = scheduler;
    if (state.mig || !this.isIdle || (state.mixed && policy === POLICIES.fixedShare)) throw kernelError('ENOTSUP');
    const isKnown = Object.values(POLICIES).some((each) => each === policy);
    if (!(isKnown && sliceNs >= TIME_SLICE_NS.least && sliceNs <= TIME_SLICE_NS.most)) throw kernelError('EINVAL');
    if (strikes(this.paths, 'fail_scheduler')) return;
    this.save({ ...state, scheduler: policy === POLICIES.bestEffort ? undefined : scheduler });
  }

  /** EAGAIN means that the change is pending. */
  setMig(on: boolean): void {
    const { state, model } = this;
    if (model.profiles.length === 0) throw kernelError('ENOTSUP');
    if (on === state.mig) return this.save({ ...state, migAfterReset: on });
    const needsFunctionsOff = !on && model.generation === 'blackwell' && this.functions().length > 0;
    if (!this.isIdle || state.instances.length > 0 || needsFunctionsOff) throw kernelError('EBUSY');
    const isPending = model.generation === 'ampere' && setting(this.paths, 'no_reset') > 0;
    this.save(
      isPending ? { ...state, migAfterReset: on } : { mixed: false, mig: on, migAfterReset: on, instances: [] },
    );
    if (isPending) throw kernelError('EAGAIN');
  }

  /** As on real cards, ids do not follow the starts, and differ from one card to the next. */
  createInstance(profile: number, start: number, compute: boolean): void {
    const { state } = this;
    const sizeOf = (wanted: number): number => this.model.profiles.find(({ id }) => id === wanted)?.size ?? 0;
    if (!this.model.profiles.some(({ id, starts }) => id === profile && starts.includes(start))) {
      throw kernelError('EINVAL');
    }
    if (
      state.instances.some((each) => each.start < start + sizeOf(profile) && start < each.start + sizeOf(each.profile))
    ) {
      throw kernelError('ENOSPC');
    }
    maybeFailCreation(this.paths, 'instance');
    const id = 1 + ((start * 5 + 3 + Number.parseInt(this.address.slice(5, 7), 16)) % 13);
    this.save({ ...state, instances: [...state.instances, { id, profile, start, compute }] });
  }

  /** With `compute` undefined, the instance itself is destroyed. */
  changeInstance(id: number, compute: boolean | undefined): void {
    const { state } = this;
    const found = state.instances.find((each) => each.id === id);
    if (!found || (compute === false && !found.compute)) throw kernelError('ENOENT');
    if (compute && found.compute) throw kernelError('EEXIST');
    if (this.entries().some(({ seat }) => seat === id) || (compute === undefined && found.compute)) {
      throw kernelError('EBUSY');
    }
    const others = state.instances.filter((each) => each !== found);
    this.save({ ...state, instances: compute === undefined ? others : [...others, { ...found, compute }] });
  }

  attributesOf(type: string): ReadonlyMap<string, AttributeStyle> | undefined {
    return this.typeNumbered(type.slice('nvidia-'.length)) && MDEV_ATTRIBUTES;
  }

  admit({ uuid, parent, type: id }: RunningDevice, create: () => void): void {
    const [type, entries, state] = [this.typeNumbered(id.slice('nvidia-'.length)), this.entries(), this.state];
    const isOccupied = parent !== this.address && entries.some((entry) => entry.parent === parent);
    const seat = type && this.firstSeat(state, entries, type);
    if (!type || seat === undefined || isOccupied) throw kernelError('ENOSPC');
    create();
    const seatFile = this.seatFile(state);
    if (seatFile) writeFileSync(`${this.paths.device(uuid)}/${seatFile}`, `${seat}\n`);
    this.enter({ id: uuid, parent, type, seat }, entries, state);
  }

  dismiss(id: string): void {
    const entries = this.entries();
    const entry = entries.find((each) => each.id === id);
    if (!entry) return;
    unlinkSync(this.pathOf(entry));
    this.publish(
      entries.filter((each) => each !== entry),
      this.state,
    );
  }

  /** The link `nvidia` changes in one step, and the ledger errs towards room, so a kill leaves a usable GPU. */
  setType(address: string, number: string, isHeld: () => boolean): void {
    const own = parentDirectory(this.paths, address);
    if (!/^\d+$/.test(number)) throw kernelError('EINVAL');
    if (this.isVacant(address) === (number === '0')) throw kernelError('EPERM');
    if (number === '0') {
      if (isHeld()) throw kernelError('EPERM');
      if (strikes(this.paths, 'fail_clear')) throw kernelError('EBUSY');
      this.dismiss(address);
      this.takeUp(address);
      rmSync(`${own}/.own`, { force: true, recursive: true });
      removeVfioDevice(this.paths, address);
      return rmSync(this.paths.vfioGroup(address), { force: true });
    }
    const [type, entries, state] = [this.typeNumbered(number), this.entries(), this.state];
    const seat = type && this.firstSeat(state, entries, type);
    if (!type || seat === undefined) throw kernelError('EIO');
    maybeFailCreation(this.paths);
    writeFileSync(this.paths.vfioGroup(address), '');
    addVfioDevice(this.paths, address);
    const seatFile = this.seatFile(state);
    if (seatFile) {
      putTypeFiles(`${own}/.own`, number, '');
      swapFile(`${own}/.own/${seatFile.slice('nvidia/'.length)}`, `${seat}\n`);
    } else if (!existsSync(`${this.directory}/.${number}/vgpu_params`)) {
      // Functions of one type share its files until they differ, since making files is what takes the time.
      putTypeFiles(`${this.directory}/.${number}`, number, '');
    }
    swapLink(`${own}/nvidia`, seatFile ? '.own' : `../${this.address}/.${number}`);
    this.enter({ id: address, parent: address, type, seat }, entries, state);
  }

  setParams(address: string, text: string, isHeld: () => boolean): void {
    if (this.isVacant(address)) throw kernelError('ENXIO');
    if (isHeld()) throw kernelError('EPERM');
    if (Buffer.byteLength(text) > LONGEST_PARAMS) throw kernelError('E2BIG');
    const own = parentDirectory(this.paths, address);
    putTypeFiles(`${own}/.own`, readValue(`${own}/nvidia/current_vgpu_type`) ?? '', text);
    swapLink(`${own}/nvidia`, '.own');
  }

  /** A write to placement_id or gpu_instance_id, whose path is `directory` and `name`. */
  move(id: string, directory: string, name: string, text: string): void {
    const [entries, state] = [this.entries(), this.state];
    const entry = entries.find((each) => each.id === id);
    if (!entry || name !== this.seatFile(state)) throw kernelError('ENXIO');
    const others = entries.filter((each) => each !== entry);
    if (!freeSeats(this.model, state, others, entry.type).includes(Number(text))) throw kernelError('EIO');
    unlinkSync(this.pathOf(entry));
    swapFile(`${directory}/${name}`, `${text}\n`);
    this.enter({ ...entry, seat: Number(text) }, others, state);
  }

  /** Shows in sysfs what there is room for. */
  publish(entries = this.entries(), state = this.state): void {
    const { paths, model } = this;
    const { hasTypes } = this;
    const counts = model.types.map((type) => [type, hasTypes ? listedCount(model, state, entries, type) : 0] as const);
    if (model.vgpus === 'nvidia-vfio') {
      const path = `${this.directory}/${VACANT}/creatable_vgpu_types`;
      let list = LIST_HEADER;
      for (const [{ number, name }, count] of counts) if (count > 0) list += `${String(number).padEnd(5)} : ${name}\n`;
      if (list.trim() !== readValue(path)) swapFile(path, list);
      return;
    }
    for (const parent of model.vgpus === 'mdev' ? [this.address] : this.functions()) {
      const limit = parent === this.address ? Infinity : Number(!entries.some((entry) => entry.parent === parent));
      for (const [{ number }, count] of counts) {
        showInstances(paths, parent, `nvidia-${number}`, Math.min(count, limit));
      }
    }
  }

  private firstSeat(state: DriverState, entries: readonly Entry[], type: TypeModel): number | undefined {
    return this.hasTypes ? freeSeats(this.model, state, entries, type)[0] : undefined;
  }

  private seatFile({ mig, mixed }: DriverState): string | undefined {
    if (!(mig || mixed) || driverBranch(this.paths) < 570) return undefined;
    return mig ? 'nvidia/gpu_instance_id' : 'nvidia/placement_id';
  }

  private save(state: DriverState): void {
    swapFile(`${this.directory}/${STATE}`, JSON.stringify(state));
    this.publish(this.entries(), state);
  }

  private typeNumbered(number: string | undefined): TypeModel | undefined {
    const wanted = Number(number);
    return this.model.types.find((type) => type.number === wanted);
  }

  private isVacant(address: string): boolean {
    return readLink(`${parentDirectory(this.paths, address)}/nvidia`)?.endsWith(VACANT) ?? true;
  }

  private entries(): Entry[] {
    return namesIn(`${this.directory}/${LEDGER}`).flatMap((name) => {
      const fields = name.split('@');
      const type = this.typeNumbered(fields[2]);
      const inner = fields[4] === undefined ? undefined : Number(fields[4]);
      return type ? { id: fields[0] ?? '', parent: fields[1] ?? '', type, seat: Number(fields[3]), inner } : [];
    });
  }

  private pathOf({ id, parent, type, seat, inner }: Entry): string {
    return `${this.directory}/${LEDGER}/${id}@${parent}@${type.number}@${seat}${inner === undefined ? '' : `@${inner}`}`;
  }

  /** A further name for a file is quicker to make than a file. */
  private enter(entered: Entry, others: readonly Entry[], state: DriverState): void {
    const { seat, type } = entered;
    const isAmongMixed = state.instances.some(({ id, mixed }) => id === seat && mixed);
    const neighbours = isAmongMixed ? others.filter((other) => other.seat === seat) : undefined;
    const entry = { ...entered, inner: neighbours && placementInInstance(neighbours, type) };
    linkSync(`${this.directory}/class`, this.pathOf(entry));
    this.publish([...others, entry], state);
  }
}
