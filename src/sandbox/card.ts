/** A simulated GPU and its functions. All its state is in its files. */
import { existsSync, linkSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import type { PciAddress } from '../common/names';
import { namesIn } from '../system/files';
import { Usage } from '../sysfs/in-use';
import type { SysfsPaths } from '../sysfs/paths';
import { readLink, readValue } from '../sysfs/read';
import { kernelError, maybeFailCreation, strikes } from './faults';
import { SIMULATED_CARDS, type SimulatedCard } from './hardware';
import {
  layOutParent,
  parentDirectory,
  type Pool,
  publishInstances,
  putFile,
  putLink,
  sizesOn,
  sum,
  swapFile,
  swapLink,
} from './tree';

const MIXED = '.mixed';
/** Has an entry FUNCTION@SIZE for each function that has a type, which spares reading them all. */
const LEDGER = '.ledger';
/** What the `nvidia` link of each function without a type leads to. One write changes the list for them all. */
const VACANT = '.vacant';
const LIST_HEADER = 'ID    : vGPU Name\n';

export function layOutCard(paths: SysfsPaths, address: string, { model, driver, totalFunctions }: SimulatedCard): void {
  const directory = parentDirectory(paths, address);
  const [vendor, device] = model.split(':');
  const sriov = totalFunctions > 0 && { sriov_totalvfs: totalFunctions, sriov_numvfs: 0 };
  for (const [name, value] of Object.entries({
    class: '0x030200',
    vendor: `0x${vendor}`,
    device: `0x${device}`,
    ...sriov,
  })) {
    putFile(`${directory}/${name}`, `${value}\n`);
  }
  mkdirSync(`${paths.sys}/bus/pci/drivers/${driver}`, { recursive: true });
  putLink(`${directory}/driver`, `${paths.sys}/bus/pci/drivers/${driver}`);
  putLink(`${paths.pciDevices}/${address}`, directory);
}

function putTypeFiles(directory: string, number: string, params: string): void {
  mkdirSync(directory, { recursive: true });
  swapFile(`${directory}/current_vgpu_type`, `${number}\n`);
  swapFile(`${directory}/creatable_vgpu_types`, LIST_HEADER);
  swapFile(`${directory}/vgpu_params`, `${params}\n`);
}

export class SimulatedGpu {
  private readonly directory: string;

  private constructor(
    private readonly paths: SysfsPaths,
    readonly address: string,
    readonly card: SimulatedCard,
  ) {
    this.directory = parentDirectory(paths, address);
  }

  /** It is known by its PCI ids, so a copy of a GPU's directory at another address is one more GPU. */
  static at(paths: SysfsPaths, address: string): SimulatedGpu | undefined {
    const device = readValue(`${parentDirectory(paths, address)}/device`)?.slice('0x'.length);
    const card = [...SIMULATED_CARDS.values()].find(({ model }) => model.endsWith(`:${device}`));
    return card && new SimulatedGpu(paths, address, card);
  }

  static owning(paths: SysfsPaths, address: string): SimulatedGpu | undefined {
    const link = readLink(`${parentDirectory(paths, address)}/physfn`);
    return link === undefined ? undefined : SimulatedGpu.at(paths, basename(link));
  }

  get enabled(): number {
    return Number(readValue(`${this.directory}/sriov_numvfs`));
  }

  /** As in the kernel, a number that is not 0 can be changed only to 0. */
  setFunctionCount(count: number): void {
    if (!(count <= this.card.totalFunctions)) throw kernelError('EINVAL');
    if (count === this.enabled) return;
    if (count > 0 && this.enabled > 0) throw kernelError('EBUSY');
    this.removeFunctions();
    for (const [index, address] of this.functionAddresses(count).entries()) this.addFunction(index, address);
    if (count > 0) this.publish();
    swapFile(`${this.directory}/sriov_numvfs`, `${count}\n`);
  }

  setMixed(on: boolean): void {
    if (this.sizes().length > 0) throw kernelError('EBUSY');
    if (on) writeFileSync(`${this.directory}/${MIXED}`, '');
    else rmSync(`${this.directory}/${MIXED}`, { force: true });
    this.publish();
  }

  /** For a GPU whose functions are parents. Each takes one device. */
  mdevPool(): Pool | undefined {
    const model = this.card.pool;
    if (model?.through !== 'mdev') return undefined;
    const room = (): ((parent: string, size: number) => number) => {
      const fits = this.fitting();
      return (parent, size) => Number(fits(size) && sizesOn(this.paths, parent, model).length === 0);
    };
    return { parents: this.functionAddresses(this.card.totalFunctions), model, room };
  }

  /** The link `nvidia` changes in one step, and the bookkeeping errs towards room, so a kill leaves a usable GPU. */
  setType(address: string, number: string): void {
    const link = `${parentDirectory(this.paths, address)}/nvidia`;
    if (!/^\d+$/.test(number)) throw kernelError('EINVAL');
    if (this.isVacant(address) === (number === '0')) throw kernelError('EPERM');
    if (number === '0') {
      if (new Usage(this.paths).obstacle(address as PciAddress)) throw kernelError('EPERM');
      if (strikes(this.paths, 'fail_clear')) throw kernelError('EBUSY');
      const entries = namesIn(`${this.directory}/${LEDGER}`).filter((name) => name.startsWith(`${address}@`));
      for (const entry of entries) rmSync(`${this.directory}/${LEDGER}/${entry}`);
      this.publish();
      swapLink(link, `../${this.address}/${VACANT}`);
      rmSync(this.paths.vfioGroup(address), { force: true });
      return;
    }
    const size = this.card.pool?.types.get(`nvidia-${number}`)?.size;
    if (size === undefined || !this.fitting()(size)) throw kernelError('EIO');
    maybeFailCreation(this.paths);
    // Functions of one type share its files until they get parameters, since making files is what takes the time.
    if (!existsSync(`${this.directory}/.${number}/vgpu_params`)) {
      putTypeFiles(`${this.directory}/.${number}`, number, '');
    }
    writeFileSync(this.paths.vfioGroup(address), '');
    swapLink(link, `../${this.address}/.${number}`);
    linkSync(`${this.directory}/.${number}/vgpu_params`, `${this.directory}/${LEDGER}/${address}@${size}`);
    this.publish();
  }

  setParams(address: string, text: string): void {
    if (this.isVacant(address)) throw kernelError('ENXIO');
    const own = parentDirectory(this.paths, address);
    putTypeFiles(own, readValue(`${own}/nvidia/current_vgpu_type`) ?? '', text);
    swapLink(`${own}/nvidia`, '.');
  }

  private isVacant(address: string): boolean {
    return readLink(`${parentDirectory(this.paths, address)}/nvidia`)?.endsWith(VACANT) ?? true;
  }

  private functionAddresses(count: number): string[] {
    const bus = this.address.slice(0, -'00.0'.length);
    const spell = (number: number): string => `${bus}${(number >> 3).toString(16).padStart(2, '0')}.${number & 7}`;
    return Array.from({ length: count }, (_, index) => spell(this.card.offset + index));
  }

  private addFunction(index: number, address: string): void {
    const { paths, card } = this;
    const directory = parentDirectory(paths, address);
    mkdirSync(directory);
    symlinkSync(`../${address}`, `${this.directory}/virtfn${index}`);
    symlinkSync(`../${this.address}`, `${directory}/physfn`);
    symlinkSync(`../../../kernel/iommu_groups/${address}`, `${directory}/iommu_group`);
    symlinkSync(`../../../devices/simulated/${address}`, `${paths.pciDevices}/${address}`);
    if (!card.pool) writeFileSync(paths.vfioGroup(address), '');
    else if (card.pool.through === 'mdev') layOutParent(paths, address, card.pool);
    else symlinkSync(`../${this.address}/${VACANT}`, `${directory}/nvidia`);
  }

  /** Also those that a killed run left half made. */
  private removeFunctions(): void {
    const { paths } = this;
    for (const [index, address] of this.functionAddresses(this.card.totalFunctions).entries()) {
      const directory = parentDirectory(paths, address);
      if (!existsSync(directory)) continue;
      const links = [
        `${paths.pciDevices}/${address}`,
        `${paths.parents}/${address}`,
        `${this.directory}/virtfn${index}`,
      ];
      for (const path of [...links, paths.vfioGroup(address), directory]) {
        rmSync(path, { force: true, recursive: true });
      }
    }
    rmSync(`${this.directory}/${MIXED}`, { force: true });
  }

  private sizes(): number[] {
    const { pool, totalFunctions } = this.card;
    if (pool?.through === 'mdev') {
      return this.functionAddresses(totalFunctions).flatMap((each) => sizesOn(this.paths, each, pool));
    }
    return namesIn(`${this.directory}/${LEDGER}`).map((entry) => Number(entry.slice(entry.indexOf('@') + 1)));
  }

  private fitting(): (size: number) => boolean {
    const sizes = this.sizes();
    const free = (this.card.pool?.capacity ?? 0) - sum(sizes);
    const mixed = existsSync(`${this.directory}/${MIXED}`);
    return (size) => size <= free && (mixed || (sizes[0] ?? size) === size);
  }

  private publish(): void {
    const pool = this.mdevPool();
    if (pool) publishInstances(this.paths, pool);
    if (this.card.pool?.through !== 'nvidia-vfio') return;
    const vacant = `${this.directory}/${VACANT}`;
    const shown = readValue(`${vacant}/creatable_vgpu_types`);
    if (shown === undefined) {
      mkdirSync(`${this.directory}/${LEDGER}`, { recursive: true });
      putFile(`${vacant}/current_vgpu_type`, '0\n');
    }
    const fits = this.fitting();
    let list = LIST_HEADER;
    for (const [id, { size, files }] of this.card.pool.types) {
      if (fits(size)) list += `${id.slice('nvidia-'.length).padEnd(5)} : ${files.name}\n`;
    }
    if (list.trim() !== shown) swapFile(`${vacant}/creatable_vgpu_types`, list);
  }
}
