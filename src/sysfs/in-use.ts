/** Whether a VM or a container has a device open. Removing such a device blocks in the kernel, beyond SIGKILL. */
import { constants, fstatSync } from 'node:fs';
import { basename, join } from 'node:path';
import { errorCode } from '../common/errors';
import { groupBy } from '../common/group';
import type { VfioId } from '../common/names';
import { disk } from '../system/disk';
import { namesIn, unlessMissing, withOpenFile } from '../system/files';
import { type Machine, THIS_MACHINE } from '../system/machine';
import { describeHolders, type Holder, type OpenFile, ownersOf } from '../system/processes';
import type { SysfsPaths } from './paths';
import { readLink } from './read';

/** What /proc shows for a descriptor that came from a group. It does not say of which device. */
const NAMELESS_DEVICE = 'anon_inode:[vfio-device]';

/**
 * A VFIO group can be open only once, and not while its device is open by its own node. Without a real node, as in a
 * container or a sandbox, there is no telling. SELinux lets libvirt's children open the node for reading only.
 */
function probe(node: string): 'free' | 'busy' | 'unknown' {
  try {
    return withOpenFile(node, constants.O_RDONLY | constants.O_NONBLOCK, (descriptor) =>
      fstatSync(descriptor).isCharacterDevice() ? 'free' : 'unknown',
    );
  } catch (error) {
    return errorCode(error) === 'EBUSY' ? 'busy' : 'unknown';
  }
}

const DRM_MAJOR = 226;
const FIRST_RENDER_MINOR = 128;

/** What sysfs calls the node of /dev/dri that is open. A container may have it under another name. */
function drmNodeName(number: number): string | undefined {
  if (((number >> 8) & 0xfff) !== DRM_MAJOR) return undefined;
  const minor = (number & 0xff) | ((number >>> 12) & ~0xff);
  return `${minor < FIRST_RENDER_MINOR ? 'card' : 'renderD'}${minor}`;
}

/** Who uses devices at one moment. It searches /proc once at most, and only when it has to. */
export class Usage {
  /** As /proc spells it. */
  private readonly dev: string;
  private readonly directory: string;
  private filesByPath: Map<string, OpenFile[]> | undefined;

  constructor(
    private readonly paths: SysfsPaths,
    private readonly machine: Machine = THIS_MACHINE,
  ) {
    this.dev = join(unlessMissing(() => disk.realPath(paths.root)) ?? paths.root, 'dev');
    this.directory = `${this.dev}/vfio`;
  }

  /** Opens no node, so it cannot get in the way of a VM that is starting. Null without root, who alone sees them all. */
  holders(id: VfioId): Holder[] | null {
    return this.machine.isRoot() ? this.visibleHolders(id) : null;
  }

  /** For planning, which must disturb no VM either: it opens a node only if /proc has a holder that it cannot place. */
  likelyObstacle(id: VfioId): string | undefined {
    return describeHolders(this.visibleHolders(id)) || (this.suspects().length > 0 ? this.obstacle(id) : undefined);
  }

  /** Names whoever a removal of the device would have to wait for. Undefined if it is free. */
  obstacle(id: VfioId): string | undefined {
    const onTheHost = describeHolders(this.ownersOf(this.openingDrm(id)));
    if (onTheHost !== '') return onTheHost;
    const group = this.groupNode(id);
    const state = group === undefined ? 'unknown' : probe(group);
    if (state === 'free') return undefined;
    const reserved = this.isReservedByCaller(group);
    const holders = describeHolders(
      this.ownersOf([...(reserved ? [] : this.opening(group)), ...this.openingDevice(id)]),
    );
    if (holders !== '' || reserved || state === 'unknown') return holders || undefined;
    const suspected = describeHolders(this.ownersOf(this.suspects()));
    return suspected ? `what is probably ${suspected}` : `a process that has ${group} open`;
  }

  /** The processes that have NVIDIA's own nodes open, and so keep its driver from letting go of a GPU. */
  nvidiaClients(): Holder[] {
    const nodes = [...this.files()].filter(([path]) => path.startsWith(`${this.dev}/nvidia`));
    return this.ownersOf(nodes.flatMap(([, files]) => files));
  }

  /** No VM can open a device that has no IOMMU group. */
  groupNode(id: VfioId): string | undefined {
    const link = readLink(`${this.paths.vfioDevice(id)}/iommu_group`);
    return link === undefined ? undefined : `${this.directory}/${basename(link)}`;
  }

  /** Every open descriptor of a VFIO, DRM or NVIDIA node. A DRM node has the path that it has on the host. */
  openNodes(): OpenFile[] {
    return [...this.files().values()].flat();
  }

  private ownersOf(files: readonly OpenFile[]): Holder[] {
    return ownersOf(files, this.machine.processes);
  }

  private visibleHolders(id: VfioId): Holder[] {
    if (this.files().size === 0) return [];
    return this.ownersOf([...this.opening(this.groupNode(id)), ...this.openingDevice(id), ...this.openingDrm(id)]);
  }

  private files(): Map<string, OpenFile[]> {
    if (this.filesByPath) return this.filesByPath;
    const prefixes = ['vfio', 'dri/', 'nvidia'].map((name) => `${this.dev}/${name}`);
    const { processes } = this.machine;
    const named = processes.openFiles().map((file) => {
      const node = file.path.includes('/dri/') ? drmNodeName(processes.deviceNumber(file)) : undefined;
      return node === undefined ? file : { ...file, path: `${this.dev}/dri/${node}` };
    });
    const matters = ({ path }: OpenFile): boolean =>
      path === NAMELESS_DEVICE || prefixes.some((prefix) => path.startsWith(prefix));
    return (this.filesByPath = groupBy(named.filter(matters), (file) => file.path));
  }

  private opening(node: string | undefined): OpenFile[] {
    return node === undefined ? [] : (this.files().get(node) ?? []);
  }

  /** With iommufd, a VM opens the device's own node, and the kernel may have no group nodes at all. */
  private openingDevice(id: VfioId): OpenFile[] {
    const names = namesIn(`${this.paths.vfioDevice(id)}/vfio-dev`);
    return names.flatMap((name) => this.opening(`${this.directory}/devices/${name}`));
  }

  /** A function that the host's own driver has is a GPU like any other, for containers and desktops. */
  private openingDrm(id: VfioId): OpenFile[] {
    return namesIn(`${this.paths.vfioDevice(id)}/drm`).flatMap((name) => this.opening(`${this.dev}/dri/${name}`));
  }

  /** libvirt opens the group itself before it calls us, to keep VMs away. A group alone does not block a removal. */
  private isReservedByCaller(group: string | undefined): boolean {
    const lineage = this.machine.processes.ownLineage();
    const isCallers = (file: OpenFile): boolean => lineage.includes(file.pid);
    return this.opening(group).some(isCallers) && !this.opening(NAMELESS_DEVICE).some(isCallers);
  }

  /** A process that closed the group and kept the device shows no name for it, so it can only be suspected. */
  private suspects(): OpenFile[] {
    if (!this.files().has(NAMELESS_DEVICE)) return [];
    const groups = this.openNodes().filter(({ path }) => /^\d+$/.test(basename(path)));
    return this.opening(NAMELESS_DEVICE).filter(({ pid }) => !groups.some((group) => group.pid === pid));
  }
}
