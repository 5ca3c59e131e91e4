/** Names that end up in paths. Each branded type can only be had from its check here. */
import { Failure } from './errors';
import { hasControlCharacter, quote } from './text';

declare const brand: unique symbol;
type Checked<Kind> = string & { readonly [brand]: Kind };

/** Lower case and hyphenated. */
export type Uuid = Checked<'uuid'>;
export type ParentName = Checked<'parent'>;
export type TypeId = Checked<'type'>;
export type AttributeName = Checked<'attribute'>;

declare const pci: unique symbol;

/** As sysfs spells it. A PCI function that is a parent has its address as its name. */
export type PciAddress = ParentName & { readonly [pci]: true };

/** What a VM is given: a mediated device, or a PCI function. */
export type VfioId = Uuid | PciAddress;

/** Spelled out, because V8's interpreter of patterns is slow to count. */
const CANONICAL_UUID = new RegExp(`^${[8, 4, 4, 4, 12].map((digits) => '[0-9a-f]'.repeat(digits)).join('-')}$`);
const LONGEST_FILE_NAME = 255;

export function isUuid(text: string): text is Uuid {
  return CANONICAL_UUID.test(text);
}

/** Accepts any 32 hex digits: in either case, hyphenated or not, bare, in braces or as a URN. */
export function parseUuid(text: string): Uuid | undefined {
  if (isUuid(text)) return text;
  const canonical = text
    .toLowerCase()
    .replace(/^\{(.*)\}$|^urn:uuid:(.*)$/, '$1$2')
    .replace(/^(.{8})(.{4})(.{4})(.{4})(.{12})$/, '$1-$2-$3-$4-$5');
  return isUuid(canonical) ? canonical : undefined;
}

export function generateUuid(): Uuid {
  // Loaded on demand: node:crypto takes longer to load than most commands take to run.
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- import() would make planning asynchronous
  return (require('node:crypto') as { randomUUID(): Uuid }).randomUUID();
}

/** The same for the same text: a UUID of version 8, from its SHA-256. */
export function derivedUuid(text: string): Uuid {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- as in generateUuid
  const crypto = require('node:crypto') as {
    createHash(name: string): { update(text: string): { digest(as: 'hex'): string } };
  };
  const digest = crypto.createHash('sha256').update(text).digest('hex');
  return digest.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5') as Uuid;
}

export function isPciAddress(text: string): text is PciAddress {
  return /^[0-9a-f]{4,8}:[0-9a-f]{2}:[01][0-9a-f]\.[0-7]$/.test(text);
}

/** Accepts an address as sysfs, lspci, nvidia-smi or libvirt spells it, in either case. */
export function parsePciAddress(text: string): PciAddress | undefined {
  const spelled = text.toLowerCase().replace(/^pci_(\w+)_(\w+)_(\w+)_(\w)$/, '$1:$2:$3.$4');
  const [, domain = '0', rest] = /^(?:([0-9a-f]{4,8}):)?([^:]+:[^:]+)$/.exec(spelled) ?? [];
  const address = `${domain.replace(/^0+/, '').padStart(4, '0')}:${rest}`;
  return isPciAddress(address) ? address : undefined;
}

export function parseVfioId(text: string): VfioId | undefined {
  return parseUuid(text) ?? parsePciAddress(text);
}

function componentFault(text: string): string | undefined {
  if (text === '') return 'it is empty';
  if (text.includes('/') || text === '.' || text === '..') return 'it must be a single name, not a path';
  if (hasControlCharacter(text)) return 'it contains a control character';
  if (!text.isWellFormed()) return 'it is not valid Unicode';
  if (Buffer.byteLength(text) > LONGEST_FILE_NAME) return `it is over the limit of ${LONGEST_FILE_NAME} bytes`;
  return undefined;
}

function parentFault(text: string): string | undefined {
  if (text === 'scripts.d') return 'that directory holds scripts';
  return componentFault(text) ?? (text.startsWith('.') ? 'it starts with a dot' : undefined);
}

export function isParentName(text: string): text is ParentName {
  return parentFault(text) === undefined;
}

export function parseParentName(text: string): ParentName {
  if (isParentName(text)) return text;
  throw new Failure(`${quote(text)} cannot be a parent: ${parentFault(text)}`, '`mdevctl types` lists the parents.');
}

export function isTypeId(text: string): text is TypeId {
  return componentFault(text) === undefined;
}

export function parseTypeId(text: string): TypeId {
  if (isTypeId(text)) return text;
  throw new Failure(`${quote(text)} cannot be a type: ${componentFault(text)}`, '`mdevctl types` lists the types.');
}

const LEAVES_DIRECTORY = /^\/|(^|\/)\.\.(\/|$)/;

export function parseAttributeName(text: string): AttributeName {
  if (text !== '' && !LEAVES_DIRECTORY.test(text) && !text.includes('\0') && text.isWellFormed()) {
    return text as AttributeName;
  }
  throw new Failure(
    `${quote(text)} cannot be the name of an attribute`,
    'Give a relative path without "..", such as assign_adapter or nvidia/vgpu_params.',
  );
}
