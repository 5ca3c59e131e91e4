/**
 * Without a JIT the parser needs a millisecond for every 3 kB, and a host may have a thousand domains. libvirt indents
 * what it writes, which lets native searches cut a file down to the elements that matter. Many of those are the same
 * in many domains, and are parsed once.
 */
import { REQUEST_NAMESPACE } from './libvirt';
import { type Element, emptyElement, parseXml } from './xml';

/** The file is not laid out as libvirt lays it out. */
class Irregular extends Error {}

/** The parts of a text from each `open` to the `close` after it. */
function partsOf(text: string, open: string, close: string): string[] {
  const parts: string[] = [];
  for (let from = text.indexOf(open); from !== -1; from = text.indexOf(open, from + 1)) {
    const to = text.indexOf(close, from);
    if (to === -1) throw new Irregular();
    parts.push(text.slice(from, to + close.length));
  }
  return parts;
}

/** A child of `<domain>`, provided that nothing else in the file looks like it. */
function section(body: string, name: string): string | undefined {
  const from = body.indexOf(`<${name}`);
  if (from === -1) return undefined;
  const to = body.indexOf(`</${name}>`, from);
  if (to === -1 || !body.startsWith('\n  ', from - 3) || body.includes(`<${name}`, from + 1)) throw new Irregular();
  return body.slice(from, to + name.length + '</>'.length);
}

/** V8 keeps a whole string alive for the sake of a slice of it, which here would be every domain's file. */
function detached(slice: string): string {
  return Buffer.from(slice).toString();
}

export class Excerpts {
  private readonly parsed = new Map<string, Element>();

  /** Undefined for a file that must be parsed whole. */
  of(xml: string): Element | undefined {
    const body = xml.startsWith('<!--') ? xml.slice(xml.indexOf('-->\n') + '-->\n'.length).trimStart() : xml;
    if (!body.startsWith('<domain ') || !body.endsWith('\n</domain>\n')) return undefined;
    if (body.includes('<!') || body.includes('<?')) return undefined;
    try {
      return { ...this.startTag(body), children: this.sections(body) };
    } catch {
      return undefined;
    }
  }

  private sections(body: string): Element[] {
    const metadata = body.includes(REQUEST_NAMESPACE) || body.includes('&#') ? section(body, 'metadata') : undefined;
    const commandline = body.includes('commandline') ? (section(body, 'qemu:commandline') ?? '') : undefined;
    const sections = [emptyElement('devices', '', this.hostdevs(body))];
    for (const name of ['name', 'uuid']) {
      const text = section(body, name);
      if (text !== undefined) sections.push(this.textElement(name, text));
    }
    for (const text of [metadata, section(body, 'numatune'), commandline]) {
      if (text !== undefined) sections.push(this.parse(text));
    }
    return sections;
  }

  private hostdevs(body: string): Element[] {
    const hostdevs = partsOf(section(body, 'devices') ?? '', '\n    <hostdev ', '</hostdev>');
    if (hostdevs.length !== partsOf(body, '<hostdev', '>').length) throw new Irregular();
    return hostdevs.map((text) => {
      const sources = partsOf(text, '<source', '</source>').map((source) =>
        this.parse(source.replaceAll('>\n        <', '><').replaceAll('>\n      <', '><')),
      );
      const aliases = partsOf(text, '<alias', '>').map((alias) => this.parse(alias));
      return { ...this.startTag(text), children: sources.concat(aliases) };
    });
  }

  private startTag(text: string): Element {
    return this.parse(`${text.slice(0, text.indexOf('>'))}/>`);
  }

  /** Text without markup or entities needs no parser. */
  private textElement(name: string, element: string): Element {
    const text = element.slice(name.length + '<>'.length, -name.length - '</>'.length);
    const isPlain = element.startsWith(`<${name}>`) && !text.includes('<') && !text.includes('&');
    return isPlain ? emptyElement(name, detached(text)) : this.parse(element);
  }

  private parse(text: string): Element {
    let element = this.parsed.get(text);
    if (!element) {
      const own = detached(text);
      this.parsed.set(own, (element = parseXml(own)));
    }
    return element;
  }
}
