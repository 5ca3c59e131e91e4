/** A simulated card on the PCI bus: its functions, and which driver has each. */
import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import type { SysfsPaths } from '../sysfs/paths';
import { readLink, readValue } from '../sysfs/read';
import { kernelError, setting } from './faults';
import { type CardModel, cardModels } from './models';
import { SimulatedNvidia } from './nvidia';
import { addVfioDevice, parentDirectory, putFile, putLink, removeVfioDevice, swapFile, swapLink } from './tree';
import { SimulatedXe } from './xe';

export class SimulatedCard {
  readonly nvidia: SimulatedNvidia | undefined;
  readonly xe: SimulatedXe | undefined;
  private readonly directory: string;

  constructor(
    private readonly paths: SysfsPaths,
    readonly address: string,
    readonly model: CardModel,
  ) {
    this.directory = parentDirectory(paths, address);
    this.nvidia = model.nvidia && new SimulatedNvidia(paths, address, model.nvidia, () => this.functions());
    this.xe = model.driver === 'xe' ? new SimulatedXe(paths, address, model.totalFunctions) : undefined;
  }

  /** It is known by its PCI ids, so a copy of a GPU's directory at another address is one more GPU. */
  static at(paths: SysfsPaths, address: string): SimulatedCard | undefined {
    const device = readValue(`${parentDirectory(paths, address)}/device`)?.slice('0x'.length);
    const model = Object.values(cardModels()).find(({ ids }) => ids.endsWith(`:${device}`));
    return model && new SimulatedCard(paths, address, model);
  }

  /** The card at this address, or the one that it is a function of. Each card has a bus to itself. */
  static behind(paths: SysfsPaths, address: string): SimulatedCard | undefined {
    return SimulatedCard.at(paths, `${address.slice(0, -'00.0'.length)}00.0`);
  }

  layOut(numaNode: number): void {
    const { ids, driver, totalFunctions } = this.model;
    const [vendor, device] = ids.split(':');
    const sriov = totalFunctions > 0 && { sriov_totalvfs: totalFunctions, sriov_numvfs: 0, sriov_drivers_autoprobe: 1 };
    const files = {
      class: '0x030200',
      vendor: `0x${vendor}`,
      device: `0x${device}`,
      modalias: this.modalias(),
      numa_node: numaNode,
      ...sriov,
    };
    for (const [name, value] of Object.entries(files)) putFile(`${this.directory}/${name}`, `${value}\n`);
    mkdirSync(`${this.paths.sys}/bus/pci/drivers/${driver}`, { recursive: true });
    this.link(this.address, driver);
    putLink(`${this.paths.pciDevices}/${this.address}`, this.directory);
    this.nvidia?.bind(false);
    this.xe?.bind();
  }

  functions(count = Number(readValue(`${this.directory}/sriov_numvfs`) ?? 0)): string[] {
    const bus = this.address.slice(0, -'00.0'.length);
    const spell = (number: number): string => `${bus}${(number >> 3).toString(16).padStart(2, '0')}.${number & 7}`;
    return Array.from({ length: count }, (_, index) => spell(this.model.offset + index));
  }

  driverOf(address = this.address): string | undefined {
    const link = readLink(`${parentDirectory(this.paths, address)}/driver`);
    return link && basename(link);
  }

  /** As in the kernel, a number that is not 0 can be changed only to 0. */
  setFunctionCount(count: number): void {
    const { length } = this.functions();
    if (!(count <= this.model.totalFunctions)) throw kernelError('EINVAL');
    if (count === length) return;
    if (count > 0 && length > 0) throw kernelError('EBUSY');
    swapFile(`${this.directory}/sriov_numvfs`, '0\n');
    this.removeFunctions();
    if (count === 0) return this.xe?.disable(length);
    this.xe?.provision(count);
    if (setting(this.paths, 'no_mmio')) {
      this.xe?.release(count);
      throw kernelError('ENOMEM');
    }
    const driver = this.probes() ? this.model.driver : undefined;
    for (const [index, address] of this.functions(count).entries()) this.addFunction(index, address, driver);
    swapFile(`${this.directory}/sriov_numvfs`, `${count}\n`);
  }

  unbind(address: string): void {
    if (this.driverOf(address) === undefined) throw kernelError('ENOENT');
    const directory = parentDirectory(this.paths, address);
    for (const name of ['driver', 'drm']) rmSync(`${directory}/${name}`, { force: true, recursive: true });
    if (!this.nvidia) removeVfioDevice(this.paths, address);
  }

  bind(address: string, driver: string): void {
    if (this.driverOf(address) !== undefined) throw kernelError('EBUSY');
    // xe leaves a function that has no memory without a driver.
    if (
      driver === 'xe' &&
      this.xe?.hasMemory(this.functions(this.model.totalFunctions).indexOf(address) + 1) === false
    ) {
      return;
    }
    this.link(address, driver);
    if (address !== this.address && (driver === 'i915' || driver === 'xe')) this.addRenderNode(address);
    if (driver.endsWith('vfio-pci')) addVfioDevice(this.paths, address);
    if (address === this.address && driver === 'nvidia') {
      this.nvidia?.bind(this.nvidia.state.mig, this.nvidia.state.migAfterReset);
    }
  }

  /** A write to drivers_probe, which succeeds whether or not a driver takes the function. */
  probe(address: string): void {
    const override = readValue(`${parentDirectory(this.paths, address)}/driver_override`);
    const driver = override || (this.probes() ? this.model.driver : undefined);
    const isLoaded = existsSync(`${this.paths.sys}/bus/pci/drivers/${driver}`);
    if (driver !== undefined && isLoaded && this.driverOf(address) === undefined) this.bind(address, driver);
  }

  private modalias(): string {
    const [vendor, device] = this.model.ids.toUpperCase().split(':');
    return `pci:v0000${vendor}d0000${device}sv0000${vendor}sd00000000bc03sc02i00`;
  }

  private probes(): boolean {
    return readValue(`${this.directory}/sriov_drivers_autoprobe`) !== '0';
  }

  private link(address: string, driver: string): void {
    swapLink(`${parentDirectory(this.paths, address)}/driver`, `../../../bus/pci/drivers/${driver}`);
  }

  /** Holding the file under dev/dri open stands for a container that uses the function. */
  private addRenderNode(address: string): void {
    const node = `renderD${Number.parseInt(address.slice(5, 7), 16) * 8 + Number(address.at(-1))}`;
    mkdirSync(`${parentDirectory(this.paths, address)}/drm/${node}`, { recursive: true });
    putFile(`${this.paths.root}/dev/dri/${node}`, '');
  }

  private addFunction(index: number, address: string, driver: string | undefined): void {
    const { paths, nvidia } = this;
    const directory = parentDirectory(paths, address);
    mkdirSync(directory);
    symlinkSync(`../${address}`, `${this.directory}/virtfn${index}`);
    symlinkSync(`../${this.address}`, `${directory}/physfn`);
    symlinkSync(`../../../kernel/iommu_groups/${address}`, `${directory}/iommu_group`);
    symlinkSync(`../../../devices/simulated/${address}`, `${paths.pciDevices}/${address}`);
    if (nvidia) {
      symlinkSync('../../../bus/pci/drivers/nvidia', `${directory}/driver`);
      return nvidia.takeUp(address);
    }
    writeFileSync(paths.vfioGroup(address), '');
    writeFileSync(`${directory}/modalias`, `${this.modalias()}\n`);
    if (driver !== undefined) this.bind(address, driver);
  }

  /** Also those that a killed run left half made. */
  private removeFunctions(): void {
    const { paths } = this;
    for (const [index, address] of this.functions(this.model.totalFunctions).entries()) {
      const directory = parentDirectory(paths, address);
      if (!existsSync(directory)) continue;
      if (!this.nvidia) removeVfioDevice(paths, address);
      const links = [
        `${paths.pciDevices}/${address}`,
        `${paths.parents}/${address}`,
        `${this.directory}/virtfn${index}`,
      ];
      for (const path of [...links, paths.vfioGroup(address), directory]) {
        rmSync(path, { force: true, recursive: true });
      }
    }
  }
}
