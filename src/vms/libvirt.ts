/** The devices that a libvirt domain names. */
import type * as Saxes from 'saxes';
import { causeOf, Failure } from '../common/errors';
import { parsePciAddress, parseUuid, type VfioId } from '../common/names';
import type { NamedDevice, Vm } from './vm';

/** As libvirt reads a number: hexadecimal behind 0x, octal behind 0, and otherwise decimal. */
function hexadecimal(text = '0', digits: number): string {
  const number = /^0\d+$/.test(text) ? Number.parseInt(text, 8) : Number(text);
  return number.toString(16).padStart(digits, '0');
}

function deviceAt({ uuid, domain, bus, slot, function: func }: Readonly<Record<string, string>>): VfioId | undefined {
  if (uuid !== undefined) return parseUuid(uuid.trim());
  return parsePciAddress(
    `${hexadecimal(domain, 4)}:${hexadecimal(bus, 2)}:${hexadecimal(slot, 2)}.${hexadecimal(func, 1)}`,
  );
}

const HOSTDEV = '/domain/devices/hostdev';

/** The parser expands no entity that a document declares. */
export function parseDomain(xml: string): Vm {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded only when there is a domain to read
  const parser = new (require('saxes') as typeof Saxes).SaxesParser();
  const devices: NamedDevice[] = [];
  const paths = [''];
  let name = '';
  let isOurKind = false;
  const onText = (text: string): void => {
    if (paths.at(-1) === '/domain/name') name += text;
  };
  parser.on('opentag', ({ name: tag, attributes }) => {
    // Nothing that we look for lies deeper, and a path for every level would grow with the square of the depth.
    const path = paths.length > 5 ? '' : `${paths.at(-1)}/${tag}`;
    paths.push(path);
    // A USB device's address has a bus too.
    if (path === HOSTDEV) isOurKind = ['pci', 'mdev'].includes(attributes.type ?? '');
    const id = isOurKind && path === `${HOSTDEV}/source/address` ? deviceAt(attributes) : undefined;
    if (id !== undefined) devices.push({ id });
  });
  parser.on('closetag', () => paths.pop());
  parser.on('text', onText);
  parser.on('cdata', onText);
  try {
    parser.write(xml).close();
  } catch (error) {
    throw new Failure(`it is not valid XML (${causeOf(error)})`);
  }
  if (name === '') throw new Failure('it has no <domain> with a <name>');
  return { name, devices };
}

/** The parts of a text from each `open` to the `close` after it. */
function partsOf(text: string, open: string, close: string): string[] {
  const parts: string[] = [];
  for (let from = text.indexOf(open); from !== -1; from = text.indexOf(open, from + 1)) {
    parts.push(text.slice(from, text.indexOf(close, from) + close.length));
  }
  return parts;
}

/**
 * Without a JIT the parser needs a millisecond for every 3 kB, and a host may have a thousand domains. libvirt indents
 * what it writes, which lets native searches cut a file down to the elements that matter. Any other file stays whole.
 */
export function excerptOf(xml: string): string {
  const body = xml.startsWith('<!--') ? xml.slice(xml.indexOf('-->\n') + '-->\n'.length).trimStart() : xml;
  const isPlain =
    body.startsWith('<domain ') && body.endsWith('\n</domain>\n') && !body.includes('<!') && !body.includes('<?');
  const [names, devices] = [partsOf(body, '\n  <name>', '</name>'), partsOf(body, '\n  <devices>\n', '\n  </devices>')];
  const hostdevs = partsOf(devices[0] ?? '', '\n    <hostdev ', '</hostdev>');
  const hasThemAll = hostdevs.length === partsOf(body, '<hostdev', '>').length;
  if (!isPlain || names.length !== 1 || devices.length !== 1 || !hasThemAll) return xml;
  const cut = hostdevs.map(
    (text) => `${partsOf(text, '<hostdev', '>')[0]}${partsOf(text, '<source', '</source>').join('')}</hostdev>`,
  );
  return `<domain>${names.join('')}<devices>${cut.join('').replace(/\n */g, ' ').replaceAll('> <', '><')}</devices></domain>`;
}
