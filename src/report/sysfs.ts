/**
 * Records sysfs. Only the files that are named here are read: many others are large, or wake or reset a device when they
 * are read, or hold a serial number.
 */
import { basename, dirname, resolve } from 'node:path';
import { errorCode } from '../common/errors';
import { disk } from '../system/disk';
import type { DetailedEntry, Entry } from './format';
import type { Pseudonyms } from './names';
import { newDirectory, type Tree } from './tree';

const OF_OTHER_DEVICES = ['class', 'vendor', 'device', 'driver', 'physfn'];
const DEVICE_VALUES = new Set([
  ...['class', 'vendor', 'device', 'subsystem_vendor', 'subsystem_device', 'revision'],
  ...['modalias', 'numa_node', 'driver_override', 'boot_vga'],
  ...['totalvfs', 'numvfs', 'offset', 'stride', 'vf_device', 'drivers_autoprobe'].map((name) => `sriov_${name}`),
]);
const DEVICE_LINKS = /^(driver|physfn|virtfn\d+|iommu_group|mdev_type)$/;
const NVIDIA_VALUES = ['creatable_vgpu_types', 'current_vgpu_type', 'vgpu_params', 'gpu_instance_id', 'placement_id'];
const TYPE_VALUES = ['name', 'description', 'device_api', 'available_instances'];
const XE_VALUES = ['vram_quota', 'exec_quantum_ms', 'preempt_timeout_us', 'sched_priority'];
const XE_MEMORY_FILES = ['tile0/vram_mm', 'tile1/vram_mm', 'vram0_mm'];

const MODULES = /^(mdev|vfio.*|kvmgt|nvidia.*|nouveau|i915|xe|xe_vfio_pci|amdgpu|gim|pci_pf_stub|apparmor)$/;
const MODULE_VALUES = ['version', 'parameters/enable_gvt', 'parameters/max_vfs', 'parameters/enabled'];

const INTEL = '0x8086';
const GPU_CLASS = /^0x(03|12)/;
const MOST_LINKS = 40;
/** sysfs gives a page at most, and a page is 64 KiB on some machines. */
const PAGE_BYTES = 65_536;

/** A link to a place outside a sandbox's root gets this in front. */
const OUTSIDE = 'outside';

class SysfsRecorder {
  /** The directories that hold vgpu_params, whose text is anyone's. */
  readonly withParams: Record<string, Entry>[] = [];
  private readonly realRoot: string;
  private readonly realPaths = new Map<string, string | undefined>([['', '']]);
  private readonly recorded = new Set<string>();
  /** The modules of the drivers that devices are bound to. */
  private readonly drivers = new Set<string>();
  private readonly page = Buffer.allocUnsafeSlow(PAGE_BYTES);

  constructor(
    private readonly tree: Tree,
    private readonly names: Pseudonyms,
  ) {
    this.realRoot = disk.exists(tree.root) ? disk.realPath(tree.root) : tree.root;
  }

  recordAll(): void {
    for (const bus of ['bus/mdev/devices', 'bus/pci/devices', 'class/mdev_bus']) {
      for (const path of this.children(`sys/${bus}`)) this.device(path, bus !== 'bus/pci/devices');
    }
    for (const path of ['bus/pci/drivers', 'bus/mdev/drivers', 'class/iommu', 'kernel/iommu_groups']) {
      this.namesOnly(`sys/${path}`);
    }
    for (const path of this.children('sys/bus/pci/drivers', /vfio/)) this.follow(`${path}/module`);
    const isOfInterest = (name: string): boolean => MODULES.test(name) || this.drivers.has(name);
    for (const path of this.children('sys/module', { test: isOfInterest })) {
      const module = this.follow(path);
      if (module === undefined) continue;
      this.namesOnly(`${module}/parameters`);
      for (const name of MODULE_VALUES) this.file(`${module}/${name}`);
    }
    for (const path of this.children('sys/bus', MODULES)) this.follow(path);
    this.file('sys/kernel/uevent_seqnum');
    this.file('sys/fs/selinux/enforce');
  }

  /** Records the links on the way to a path, and gives the path without them. Undefined if it leads nowhere. */
  private follow(path: string, links = 0): string | undefined {
    if (this.realPaths.has(path)) return this.realPaths.get(path);
    const above = this.follow(path.slice(0, Math.max(path.lastIndexOf('/'), 0)), links);
    const real = above === undefined ? undefined : this.step(above, basename(path), links);
    this.realPaths.set(path, real);
    return real;
  }

  private step(above: string, name: string, links: number): string | undefined {
    const { tree } = this;
    const path = above === '' ? name : `${above}/${name}`;
    try {
      const status = disk.linkStatus(tree.pathOf(path));
      if (status?.isDirectory()) tree.directory(path);
      if (!status?.isSymbolicLink()) return status && path;
      const link = this.linkAt(path);
      tree.put(path, { link });
      return links < MOST_LINKS ? this.follow(resolve(`/${above}`, link).slice(1), links + 1) : undefined;
    } catch (error) {
      if (errorCode(error) !== 'ENOTDIR') tree.directory(above).failure ??= tree.failure(above, error);
      return undefined;
    }
  }

  /** An absolute target is given from the root, whose own path is no part of a report. */
  private linkAt(path: string): string {
    const link = disk.link(this.tree.pathOf(path));
    if (!link.startsWith('/') || this.realRoot === '/') return link;
    const root = [this.tree.root, this.realRoot].find((each) => link.startsWith(`${each}/`));
    return root === undefined ? `/${OUTSIDE}/${basename(link)}` : link.slice(root.length);
  }

  private children(path: string, wanted?: Pick<RegExp, 'test'>): string[] {
    const real = this.follow(path);
    const order = { inDirectoryOrder: path === 'sys/bus/mdev/devices' };
    const names = real === undefined ? [] : this.tree.list(real, order).filter((name) => wanted?.test(name) ?? true);
    for (const name of names) this.names.addCommonText(name);
    return names.map((name) => `${real}/${name}`);
  }

  private namesOnly(path: string): void {
    for (const child of this.children(path)) this.tree.directory(dirname(child)).entries[basename(child)] ??= null;
  }

  private file(path: string): void {
    const real = this.follow(path);
    if (real !== undefined) this.tree.put(real, this.value(real));
  }

  private value(path: string): Entry | undefined {
    return this.tree.attempt(path, () => {
      const text = this.page.toString('utf8', 0, disk.readInto(this.tree.pathOf(path), this.page));
      if (!path.endsWith('/vgpu_params')) this.names.addCommonText(text);
      return text;
    });
  }

  /** The entries of a directory that is no link, each as `entryOf` gives it. */
  private directory(path: string, entryOf: (name: string, path: string) => Entry | undefined): Entry | undefined {
    const directory = newDirectory();
    const listed = this.tree.attempt(path, () => {
      for (const name of disk.names(this.tree.pathOf(path))) {
        const entry = entryOf(name, `${path}/${name}`);
        if (entry !== undefined) directory.entries[name] = entry;
      }
      return directory;
    });
    return listed && { ...directory, ...(listed as DetailedEntry) };
  }

  private values(path: string, wanted: readonly string[]): Entry | undefined {
    return this.directory(path, (name, file) => (wanted.includes(name) ? this.value(file) : null));
  }

  /** A claim is tied to its device by an inode, and so is the note that a driver has refused to make VFs. */
  private inodeAt(path: string): number {
    return disk.linkStatus(this.tree.pathOf(path))?.ino ?? 0;
  }

  private device(link: string, isMediated: boolean): void {
    const { tree } = this;
    const path = this.follow(link);
    if (path === undefined || this.recorded.has(path)) return;
    this.recorded.add(path);
    const directory = tree.directory(path);
    const names = tree.list(path).filter((name) => !name.startsWith('.'));
    const pciClass = names.includes('class') ? this.value(`${path}/class`) : undefined;
    const isOurs =
      isMediated || typeof pciClass !== 'string' || GPU_CLASS.test(pciClass) || names.includes('mdev_supported_types');
    if (isOurs) tree.attempt(path, () => void (directory.inode = this.inodeAt(path)));
    for (const name of names) {
      if (!isOurs && !OF_OTHER_DEVICES.includes(name)) continue;
      // A mediated device's `vendor` is a directory of its driver's attributes.
      const isUnread = name === 'vendor' && pciClass === undefined;
      const entry = isUnread ? null : this.deviceEntry(name, `${path}/${name}`);
      // The devices behind a bridge, and a parent's running devices, are directories of their own here.
      if (entry !== undefined) directory.entries[name] ??= entry;
    }
    if (directory.entries.vendor === `${INTEL}\n` && isOurs && names.includes('sriov_totalvfs')) {
      this.xeMemory(basename(path));
    }
  }

  private deviceEntry(name: string, path: string): Entry | undefined {
    if (DEVICE_VALUES.has(name)) return this.value(path);
    if (DEVICE_LINKS.test(name)) return this.tree.attempt(path, () => this.deviceLink(name, path));
    switch (name) {
      case 'nvidia':
        return this.nvidia(path);
      case 'mdev_supported_types':
        return this.directory(path, (id, type) => this.mdevType(id, type));
      case 'sriov_admin':
        return this.xeSettings(path);
      case 'vfio-dev':
        return this.directory(path, (_, node) => ({ ...newDirectory(), inode: this.inodeAt(node) }));
      case 'drm':
        return this.values(path, []);
      default:
        return null;
    }
  }

  private deviceLink(name: string, path: string): Entry {
    const status = name.startsWith('virtfn') ? undefined : disk.linkStatus(this.tree.pathOf(path));
    if (status && !status.isSymbolicLink()) return null;
    const link = this.linkAt(path);
    if (name === 'mdev_type') this.names.addCommonText(basename(link));
    if (name !== 'driver') return { link };
    this.driver(resolve(`/${dirname(path)}`, link).slice(1));
    return { link, inode: status?.ino ?? 0 };
  }

  /** Its directory's inode tells one load of a driver from the next. */
  private driver(path: string): void {
    this.drivers.add(basename(path).replaceAll('-', '_'));
    const real = this.follow(path);
    if (real !== undefined) this.tree.directory(real).inode ??= this.inodeAt(real);
  }

  private nvidia(path: string): Entry | undefined {
    const directory = this.values(path, NVIDIA_VALUES);
    if (typeof directory === 'object' && directory?.entries) this.withParams.push(directory.entries);
    return directory;
  }

  private mdevType(id: string, path: string): Entry | undefined {
    this.names.addCommonText(id);
    const directory = this.values(path, TYPE_VALUES);
    return typeof directory === 'object' && directory !== null ? this.tree.share(directory) : directory;
  }

  /** It has a `profile` for the PF and for each VF, and the write-only `.bulk_profile`. */
  private xeSettings(path: string): Entry | undefined {
    return this.directory(path, (name, owner) =>
      name.startsWith('.')
        ? this.values(owner, [])
        : this.directory(owner, (part, profile) => (part === 'profile' ? this.values(profile, XE_VALUES) : null)),
    );
  }

  /** Only debugfs tells the card's memory, in the first lines of a long list of its blocks. */
  private xeMemory(address: string): void {
    for (const name of XE_MEMORY_FILES) {
      const path = this.follow(`sys/kernel/debug/dri/${address}/${name}`);
      const entry = path === undefined ? undefined : this.value(path);
      const firstLines = (text: string): string => text.split(/(?<=\n)/, 16).join('');
      if (path !== undefined) this.tree.put(path, typeof entry === 'string' ? firstLines(entry) : entry);
    }
  }
}

/** Returns the step that hides names in it, for when they are all known. */
export function recordSysfs(tree: Tree, names: Pseudonyms): () => void {
  const recorder = new SysfsRecorder(tree, names);
  recorder.recordAll();
  return () => {
    for (const entries of recorder.withParams) {
      if (typeof entries.vgpu_params === 'string') entries.vgpu_params = names.inText(entries.vgpu_params);
    }
  };
}
