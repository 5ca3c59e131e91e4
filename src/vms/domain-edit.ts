/** Changes to a libvirt domain's requests and their devices. All else in it stays byte for byte. */
import { Failure } from '../common/errors';
import { isUuid, type VfioId } from '../common/names';
import { quote } from '../common/text';
import { aliasOf, hostdevsOf, REQUEST_NAMESPACE, requestListsOf, requestOf, sourceOf } from './libvirt';
import type { VgpuRequest } from './vm';
import { childNamed, childrenNamed, type Element, prefixOf } from './xml';
import { type NewElement, XmlEditor } from './xml-edit';

export interface WantedVgpu {
  /** That of a request which the domain has, whose `<hostdev>` then keeps its place in the guest. */
  readonly alias?: string | undefined;
  readonly request: VgpuRequest;
  readonly id: VfioId;
  readonly isManaged: boolean;
}

type Attributes = Record<string, string | undefined>;

const PREFIX = 'mdevctl';
/** libvirt writes `<metadata>` after these. */
const BEFORE_METADATA = ['name', 'uuid', 'hwuuid', 'genid', 'title', 'description'];

function addressAttributes(id: VfioId): Attributes {
  const [domain, bus, slot, func] = isUuid(id) ? [] : id.split(/[:.]/).map((part) => `0x${part}`);
  return { uuid: isUuid(id) ? id : undefined, domain, bus, slot, function: func };
}

function sourceElement(id: VfioId): NewElement {
  return { name: 'source', children: [{ name: 'address', attributes: addressAttributes(id) }] };
}

function setSource(editor: XmlEditor, hostdev: Element, id: VfioId): void {
  if (sourceOf(hostdev) === id) return;
  const source = childNamed(hostdev, 'source');
  const address = childNamed(source, 'address');
  if (address) editor.setAttributes(address, addressAttributes(id));
  else if (source) editor.append(source, sourceElement(id).children ?? []);
  else editor.append(hostdev, [sourceElement(id)]);
}

/** Moves the `<hostdev>` elements with these aliases to other devices of the same kind, mdev or function. */
export function withAddresses(xml: string, addresses: ReadonlyMap<string, VfioId>): string {
  const editor = new XmlEditor(xml);
  for (const hostdev of hostdevsOf(editor.root)) {
    const id = addresses.get(aliasOf(hostdev) ?? '');
    if (id !== undefined) setSource(editor, hostdev, id);
  }
  return editor.result();
}

function kindAttributes({ id, isManaged }: WantedVgpu): Attributes {
  const [type, model] = isUuid(id) ? ['mdev', 'vfio-pci'] : ['pci', undefined];
  return { type, managed: isManaged ? 'yes' : 'no', model };
}

function updateHostdev(editor: XmlEditor, hostdev: Element, wanted: WantedVgpu): void {
  const { type, managed = 'no', display } = hostdev.attributes;
  const kind = kindAttributes(wanted);
  // libvirt adds display='off' to each mdev, and its older schemas do not allow that on a function.
  if (type !== kind.type) editor.setAttributes(hostdev, { ...kind, display: display === 'off' ? undefined : display });
  else if (managed !== kind.managed) editor.setAttributes(hostdev, { managed: kind.managed });
  setSource(editor, hostdev, wanted.id);
}

function requestAttributes({ type, params, spread }: VgpuRequest): Attributes {
  return { type, params: params || undefined, policy: spread ? 'spread' : undefined };
}

function updateRequest(editor: XmlEditor, element: Element, request: VgpuRequest): void {
  const [before, after] = [requestAttributes(requestOf(element)), requestAttributes(request)];
  if (![undefined, 'pack'].includes(element.attributes.policy)) before.policy = element.attributes.policy;
  editor.setAttributes(element, Object.fromEntries(Object.entries(after).filter(([key, to]) => before[key] !== to)));
}

function addRequests(editor: XmlEditor, added: readonly (WantedVgpu & { alias: string })[]): void {
  const { root } = editor;
  const list = requestListsOf(root)[0]?.list;
  const requests = added.map(({ alias, request }): NewElement => ({
    name: `${list ? prefixOf(list) : `${PREFIX}:`}vgpu`,
    attributes: { alias, ...requestAttributes(request) },
    quote: '"',
  }));
  const attributes = { [`xmlns:${PREFIX}`]: REQUEST_NAMESPACE };
  const newList: NewElement = { name: `${PREFIX}:vgpus`, attributes, children: requests, quote: '"' };
  const metadata = childNamed(root, 'metadata');
  const before = root.children.findLast(({ name }) => BEFORE_METADATA.includes(name));
  if (list) editor.append(list, requests);
  else if (metadata) editor.append(metadata, [newList]);
  else if (before) editor.insertAfter(before, { name: 'metadata', children: [newList] });
}

function addHostdevs(editor: XmlEditor, added: readonly (WantedVgpu & { alias: string })[]): void {
  const hostdevs = added.map((wanted) => ({
    name: 'hostdev',
    attributes: { mode: 'subsystem', ...kindAttributes(wanted) },
    children: [sourceElement(wanted.id), { name: 'alias', attributes: { name: wanted.alias } }],
  }));
  const devices = childNamed(editor.root, 'devices');
  if (devices) editor.append(devices, hostdevs);
  else editor.append(editor.root, [{ name: 'devices', children: hostdevs }]);
}

/** A `<metadata>` that held nothing else goes too. */
function removeRequestLists(editor: XmlEditor): void {
  const lists = requestListsOf(editor.root).map(({ list }) => list);
  const metadata = childNamed(editor.root, 'metadata');
  if (!metadata || lists.length === 0) return;
  for (const element of editor.holdsOnly(metadata, lists) ? [metadata] : lists) editor.remove(element);
}

/** libvirt keeps an alias only if it starts with `ua-`. */
function* freeAliases(domain: Element): Generator<string, never> {
  const used = new Set(childrenNamed(domain, 'devices').flatMap(({ children }) => children.map(aliasOf)));
  for (let number = 0; ; number++) if (!used.has(`ua-vgpu${number}`)) yield `ua-vgpu${number}`;
}

/** Makes the domain ask for exactly these vGPUs. Any other request goes, with its `<hostdev>`. */
export function withRequests(xml: string, wanted: readonly WantedVgpu[]): string {
  const editor = new XmlEditor(xml);
  const hostdevs = hostdevsOf(editor.root);
  const aliasesSeen = new Set<string | undefined>([undefined]);
  const kept = new Set<WantedVgpu>();
  for (const element of requestListsOf(editor.root).flatMap(({ requests }) => requests)) {
    const { alias } = element.attributes;
    const [hostdev, second] = aliasesSeen.has(alias) ? [] : hostdevs.filter((each) => aliasOf(each) === alias);
    aliasesSeen.add(alias);
    if (second) {
      throw new Failure(`two <hostdev> elements have the alias ${quote(alias ?? '')}`, 'Remove or rename one of them.');
    }
    const vgpu = wanted.find((each) => each.alias === alias);
    if (vgpu && hostdev) {
      kept.add(vgpu);
      updateRequest(editor, element, vgpu.request);
      updateHostdev(editor, hostdev, vgpu);
    } else {
      if (wanted.length > 0) editor.remove(element);
      if (hostdev) editor.remove(hostdev);
    }
  }
  const aliases = freeAliases(editor.root);
  const added = wanted.filter((vgpu) => !kept.has(vgpu)).map((vgpu) => ({ ...vgpu, alias: aliases.next().value }));
  if (wanted.length === 0) removeRequestLists(editor);
  if (added.length > 0) for (const add of [addRequests, addHostdevs]) add(editor, added);
  return editor.result();
}
