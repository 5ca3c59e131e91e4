/** Records which VM names what. Each file is written anew from the few settings that bear on devices, and nothing else. */
import { errorCode, Failure } from '../common/errors';
import { sizeLimit, VM_FILE_BYTES } from '../common/limits';
import { isUuid, parseUuid, type VfioId } from '../common/names';
import { disk } from '../system/disk';
import { decode } from '../vms/encoding';
import { Excerpts } from '../vms/excerpt';
import { domainOf, hostdevsOf, REQUEST_NAMESPACE, requestListsOf } from '../vms/libvirt';
import { propertiesOf } from '../vms/proxmox';
import { devicesInArguments } from '../vms/qemu-arguments';
import { ACTIVE_DOMAINS_DIRECTORY, DOMAINS_DIRECTORY } from '../vms/vms';
import { childNamed, type Element, parseXml } from '../vms/xml';
import type { Pseudonyms } from './names';
import type { Tree } from './tree';

/** Gives a file's new text, once all names are known. */
type Rewrite = () => string;

function escaped(text: string): string {
  return text.replace(/[&<>'\r\n\t]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function asArgument(id: VfioId): string {
  return isUuid(id) ? `vfio-pci,sysfsdev=/sys/bus/mdev/devices/${id}` : `vfio-pci,host=${id}`;
}

/** Such attributes as the element has of `keys`. Those of `ownWords` are anyone's text. */
function attributesOf(
  { attributes }: Element,
  keys: readonly string[],
  ownWords: readonly string[] = [],
  names?: Pseudonyms,
): string {
  let text = '';
  for (const key of keys) {
    const value = attributes[key];
    if (value !== undefined) {
      text += ` ${key}='${escaped(names && ownWords.includes(key) ? names.inText(value) : value)}'`;
    }
  }
  return text;
}

const HOSTDEV_KEYS = ['mode', 'type', 'managed', 'model', 'display'];
const ADDRESS_KEYS = ['uuid', 'domain', 'bus', 'slot', 'function'];
const REQUEST_KEYS = ['alias', 'type', 'params', 'policy'];

function hostdevXml(hostdev: Element, names: Pseudonyms): string {
  const [address, alias] = [childNamed(childNamed(hostdev, 'source'), 'address'), childNamed(hostdev, 'alias')];
  const source = address ? `<source><address${attributesOf(address, ADDRESS_KEYS)}/></source>` : '';
  const named = alias ? `<alias${attributesOf(alias, ['name'], ['name'], names)}/>` : '';
  return `    <hostdev${attributesOf(hostdev, HOSTDEV_KEYS)}>${source}${named}</hostdev>\n`;
}

/** It is indented as libvirt would, which is the quick kind to read. */
function reduceDomain(domain: Element, names: Pseudonyms): Rewrite {
  const { name, uuid, numaNodes, devices } = domainOf(domain);
  names.addName('vm', name);
  if (uuid) names.addVmUuid(uuid);
  return () => {
    const requests = requestListsOf(domain)
      .flatMap((list) => list.requests)
      .map((request) => `<vgpu${attributesOf(request, REQUEST_KEYS, ['alias', 'params'], names)}/>`);
    const hostdevs = hostdevsOf(domain).map((hostdev) => hostdevXml(hostdev, names));
    const args = devices.flatMap(({ id, via }) => (via === 'argument' ? `<qemu:arg value='${asArgument(id)}'/>` : []));
    const children = [
      `<name>${escaped(names.name(name))}</name>`,
      uuid && `<uuid>${names.identifier(uuid)}</uuid>`,
      requests.length > 0 && `<metadata><vgpus xmlns='${REQUEST_NAMESPACE}'>${requests.join('')}</vgpus></metadata>`,
      numaNodes.length > 0 && `<numatune><memory nodeset='${numaNodes.join()}'/></numatune>`,
      `<devices>\n${hostdevs.join('')}  </devices>`,
      args.length > 0 && `<qemu:commandline>${args.join('')}</qemu:commandline>`,
    ];
    const namespace = args.length > 0 ? " xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'" : '';
    return `<domain type='kvm'${namespace}>\n  ${children.filter(Boolean).join('\n  ')}\n</domain>\n`;
  };
}

function keptProperties(
  text: string,
  defaultKey: string,
  keys: readonly string[],
  hide: (key: string, value: string) => string,
): string {
  const kept = [...propertiesOf(text, defaultKey)].filter(([key]) => keys.includes(key));
  return kept.map(([key, value]) => `${key}=${hide(key, value)}`).join();
}

const HOSTPCI_KEYS = ['host', 'mapping', 'mdev', 'driver', 'pcie', 'x-vga'];

/** What is kept of one setting of a Proxmox VM or container, if anything. */
function reduceSetting(key: string, value: string, names: Pseudonyms): Rewrite | undefined {
  if (key === 'name' || key === 'hostname') {
    names.addName('vm', value);
    return () => names.name(value);
  }
  if (key === 'onboot') return () => value;
  if (/^hostpci\d+$/.test(key)) {
    return () =>
      keptProperties(value, 'host', HOSTPCI_KEYS, (own, text) => (own === 'mapping' ? names.inText(text) : text));
  }
  if (/^dev\d+$/.test(key) && value.includes('/dev/dri/')) {
    return () => keptProperties(value, 'path', ['path'], (_, text) => text);
  }
  if (key !== 'args' && key !== 'smbios1') return undefined;
  const uuid = parseUuid(/(?:^|[\s,])-?uuid[= ] *([\w-]+)/.exec(value)?.[1] ?? '');
  if (uuid) names.addVmUuid(uuid);
  if (key === 'smbios1') return uuid && (() => `uuid=${names.identifier(uuid)}`);
  const devices = devicesInArguments(value).map((id) => `-device ${asArgument(id)}`);
  return () => [...devices, ...(uuid ? [`-uuid ${names.identifier(uuid)}`] : [])].join(' ');
}

function reduceGuest(text: string, names: Pseudonyms): Rewrite {
  let isSnapshot = false;
  const kept = text.split(/\r\n?|\n/).flatMap((untrimmed): Rewrite | [] => {
    const line = untrimmed.trim();
    if (line.startsWith('[')) {
      const [pending] = /^\[(?:pve:)?PENDING]/i.exec(line) ?? [];
      isSnapshot = pending === undefined;
      return isSnapshot ? [] : () => `${pending}\n`;
    }
    const [, key = '', value = ''] = /^([\w-]+)\s*:\s*(.*)/.exec(line) ?? [];
    const reduced = isSnapshot ? undefined : reduceSetting(key, value, names);
    return reduced ? () => `${key}: ${reduced()}\n` : [];
  });
  return () => kept.map((line) => line()).join('');
}

function reduceMappings(text: string, names: Pseudonyms): Rewrite {
  const kept = text.split(/\r\n?|\n/).flatMap((line): Rewrite | [] => {
    const [, entry] = /^\s*map\s+(.*)/.exec(line) ?? [];
    if (entry === undefined) return /^[^\s#]\S*\s*$/.test(line) ? () => `${names.inText(line.trim())}\n` : [];
    names.addHostName(propertiesOf(entry, '').get('node') ?? '');
    return () =>
      `\tmap ${keptProperties(entry, '', ['node', 'path', 'id'], (key, value) => (key === 'node' ? names.hostName(value) : value))}\n`;
  });
  return () => kept.map((line) => line()).join('');
}

class VmRecorder {
  readonly steps: (() => void)[] = [];
  /** The processes of Proxmox's running VMs. */
  readonly pids: number[] = [];
  private readonly buffer = Buffer.allocUnsafeSlow(VM_FILE_BYTES + 1);

  constructor(
    private readonly tree: Tree,
    private readonly names: Pseudonyms,
  ) {}

  recordAll(): void {
    const { tree, names } = this;
    const excerpts = new Excerpts();
    for (const [path, as] of this.namedAfterDomains(DOMAINS_DIRECTORY)) {
      this.reduce(path, as, (text) => reduceDomain(excerpts.of(text) ?? parseXml(text), names));
    }
    for (const directory of [`${DOMAINS_DIRECTORY}/autostart`, ACTIVE_DOMAINS_DIRECTORY]) {
      for (const [, as] of this.namedAfterDomains(directory)) this.steps.push(() => tree.put(as(), null));
    }
    for (const directory of ['etc/pve/qemu-server', 'etc/pve/lxc']) {
      for (const name of this.listed(directory, '.conf')) {
        const as = (): string => `${directory}/${/^\d+\.conf$/.test(name) ? name : names.fileName(name)}`;
        this.reduce(`${directory}/${name}`, as, (text) => reduceGuest(text, names));
      }
    }
    const mappings = 'etc/pve/mapping/pci.cfg';
    this.reduce(
      mappings,
      () => mappings,
      (text) => reduceMappings(text, names),
    );
    for (const name of this.listed('run/qemu-server', '.pid').filter((each) => /^\d+\.pid$/.test(each))) {
      const path = `run/qemu-server/${name}`;
      tree.copy(path, path, () => `${this.pids[this.pids.push(Number(disk.text(tree.pathOf(path)))) - 1]}\n`);
    }
    for (const name of this.listed('sys/fs/cgroup/lxc', '')) {
      if (/^\d+$/.test(name)) tree.directory(`sys/fs/cgroup/lxc/${name}`);
    }
  }

  private listed(directory: string, suffix: string): string[] {
    return this.tree
      .list(directory)
      .filter((name) => name.endsWith(suffix) && !name.startsWith('.'))
      .sort();
  }

  /** Each file's path, and what gives its path in the report. */
  private namedAfterDomains(directory: string): [string, () => string][] {
    return this.listed(directory, '.xml').map((name) => {
      const stem = name.slice(0, -'.xml'.length);
      this.names.addName('vm', stem);
      return [`${directory}/${name}`, () => `${directory}/${this.names.name(stem)}.xml`];
    });
  }

  private reduce(path: string, as: () => string, reduce: (text: string) => Rewrite): void {
    const { tree, buffer } = this;
    let rewrite: Rewrite;
    try {
      const length = disk.readInto(tree.pathOf(path), buffer);
      if (length > VM_FILE_BYTES) throw new Failure(`it is larger than ${sizeLimit(VM_FILE_BYTES)}`);
      rewrite = reduce(decode(buffer.subarray(0, length)).text);
    } catch (error) {
      if (errorCode(error) === 'ENOENT') return;
      rewrite = () => {
        // The parser's complaint may quote the file.
        throw error instanceof Failure ? new Failure(this.names.inText(error.reason)) : error;
      };
    }
    this.steps.push(() => tree.put(as(), tree.attempt(as(), rewrite)));
  }
}

/** `finish` writes the files, for when all names are known. */
export function recordVms(tree: Tree, names: Pseudonyms): { pids: number[]; finish: () => void } {
  const recorder = new VmRecorder(tree, names);
  recorder.recordAll();
  return { pids: recorder.pids, finish: () => recorder.steps.forEach((step) => step()) };
}
