/** The devices that a libvirt domain names, and the vGPUs that it asks for. */
import { Failure } from '../common/errors';
import { parsePciAddress, parseUuid, type Uuid, type VfioId } from '../common/names';
import { hasControlCharacter, quote } from '../common/text';
import { devicesInArguments } from './qemu-arguments';
import type { NamedDevice, VgpuRequest, Vm } from './vm';
import { childNamed, childrenNamed, type Element, localName, namespaceOf, parseXml } from './xml';

export const REQUEST_NAMESPACE = 'urn:mdevctl-ts:vgpus:1';

/** The kernel's own limit. */
const MOST_NUMA_NODES = 1024;

/** As libvirt reads a number: hexadecimal behind 0x, octal behind 0, and otherwise decimal. */
function hexadecimal(text = '0', digits: number): string {
  const number = text[1] !== 'x' && /^\s*0\d+\s*$/.test(text) ? Number.parseInt(text, 8) : Number(text);
  return number.toString(16).padStart(digits, '0');
}

/** libvirt allows hyphens and spaces anywhere in one. */
function uuidOf(text: string): Uuid | undefined {
  return parseUuid(text) ?? parseUuid(text.trim()) ?? parseUuid(text.replace(/[-\s]/g, ''));
}

/** A USB device's address has a bus too, so only these two types count. */
export function hostdevsOf(domain: Element): Element[] {
  return childrenNamed(domain, 'devices')
    .flatMap((devices) => childrenNamed(devices, 'hostdev'))
    .filter(({ attributes: { type } }) => type === 'pci' || type === 'mdev');
}

export function aliasOf(device: Element): string | undefined {
  return childNamed(device, 'alias')?.attributes.name;
}

/** An `<address>` outside `<source>` is the guest's. */
export function sourceOf(hostdev: Element): VfioId | undefined {
  const address = childNamed(childNamed(hostdev, 'source'), 'address');
  if (!address) return undefined;
  const { uuid, domain, bus, slot, function: func } = address.attributes;
  if (uuid !== undefined) return uuidOf(uuid);
  return parsePciAddress(
    `${hexadecimal(domain, 4)}:${hexadecimal(bus, 2)}:${hexadecimal(slot, 2)}.${hexadecimal(func, 1)}`,
  );
}

/** A `<vgpus>` of our namespace, and its `<vgpu>` elements. */
export interface RequestList {
  readonly list: Element;
  readonly requests: readonly Element[];
}

export function requestListsOf(domain: Element): RequestList[] {
  const metadata = childNamed(domain, 'metadata');
  const ours = (parent: Element, name: string, ...ancestors: Element[]): Element[] =>
    parent.children.filter(
      (child) => localName(child) === name && namespaceOf(child, [parent, ...ancestors]) === REQUEST_NAMESPACE,
    );
  if (!metadata) return [];
  return ours(metadata, 'vgpus', domain).map((list) => ({ list, requests: ours(list, 'vgpu', metadata, domain) }));
}

export function requestOf({ attributes: { type = '', params = '', policy } }: Element): VgpuRequest {
  return { type: type.trim(), params, spread: policy?.trim() === 'spread' };
}

function faultOf(request: Element, all: readonly Element[], hostdevs: readonly Element[]): string | undefined {
  const { alias, type = '', params = '', policy = '' } = request.attributes;
  if (!alias) return 'a request for a vGPU has no alias';
  const [hostdev, second] = hostdevs.filter((each) => aliasOf(each) === alias);
  const problem =
    (type.trim() === '' && 'names no type') ||
    (all.some((other) => other !== request && other.attributes.alias === alias) && 'is there twice') ||
    (!['', 'pack', 'spread'].includes(policy.trim()) && `has the policy ${quote(policy)}, and not pack or spread`) ||
    (params !== '' && hasControlCharacter(params) && 'has a control character in its parameters') ||
    (!hostdev && 'has no <hostdev> with that alias') ||
    (second && 'has two <hostdev> elements with that alias') ||
    (hostdev && sourceOf(hostdev) === undefined && 'has a <hostdev> without a valid address in its <source>');
  return problem ? `the request ${quote(alias)} ${problem}` : undefined;
}

/** One that is there twice counts once. */
function salvaged(requests: readonly Element[]): VgpuRequest[] {
  const byAlias = new Map(requests.map((request) => [request.attributes.alias || request, requestOf(request)]));
  return [...byAlias.values()]
    .filter(({ type }) => type !== '')
    .map((request) => (hasControlCharacter(request.params) ? { ...request, params: '' } : request));
}

/** Such as `0-3,^2,6`. */
function nodesIn(nodeset: string): number[] {
  const nodes = new Set<number>();
  for (const part of nodeset.replace(/\s/g, '').split(',')) {
    const [, excluded, first, last = first] = /^(\^?)(\d+)(?:-(\d+))?$/.exec(part) ?? [];
    for (let node = Number(first); node <= Math.min(Number(last), MOST_NUMA_NODES); node++) {
      if (excluded) nodes.delete(node);
      else nodes.add(node);
    }
  }
  return [...nodes];
}

function numaNodesOf(domain: Element): number[] {
  const settings = childNamed(domain, 'numatune')?.children;
  if (!settings) return [];
  return [...new Set(settings.flatMap(({ attributes }) => nodesIn(attributes.nodeset ?? '')))].sort((a, b) => a - b);
}

function argumentDevices(domain: Element): NamedDevice[] {
  return domain.children
    .flatMap((child) => (child.name.endsWith('commandline') ? child.children : []))
    .flatMap((child) => (localName(child) === 'arg' ? devicesInArguments(child.attributes.value ?? '') : []))
    .map((id) => ({ id, via: 'argument' }));
}

export function domainOf(domain: Element): Vm {
  const name = domain.name === 'domain' ? childNamed(domain, 'name')?.text : undefined;
  if (!name) throw new Failure('it has no <domain> with a <name>');
  const hostdevs = hostdevsOf(domain);
  const asked = requestListsOf(domain).flatMap(({ requests }) => requests);
  const faults: string[] = [];
  const sound = asked.filter((request) => {
    const fault = faultOf(request, asked, hostdevs);
    if (fault !== undefined && !faults.includes(fault)) faults.push(fault);
    return fault === undefined;
  });
  const devices = hostdevs.flatMap((hostdev): NamedDevice | [] => {
    const [id, alias] = [sourceOf(hostdev), aliasOf(hostdev)];
    if (id === undefined) return [];
    const request = sound.find(({ attributes }) => attributes.alias === alias);
    const isManaged = hostdev.attributes.managed === 'yes';
    return { id, via: 'hostdev', isManaged, alias, request: request && requestOf(request) };
  });
  const uuid = childNamed(domain, 'uuid');
  return {
    name,
    manager: 'libvirt',
    uuid: uuid && uuidOf(uuid.text),
    startsAtBoot: false,
    numaNodes: numaNodesOf(domain),
    devices: devices.concat(argumentDevices(domain)),
    faults,
    ...(faults.length > 0 && { brokenRequests: salvaged(asked.filter((request) => !sound.includes(request))) }),
  };
}

export function parseDomain(xml: string): Vm {
  return domainOf(parseXml(xml));
}
