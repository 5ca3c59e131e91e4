/** Changes to an XML document that leave every other character of it as it is. */
import { type Element, parseXml } from './xml';

/** An element that is to be written. */
export interface NewElement {
  readonly name: string;
  /** Those that are undefined are left out. */
  readonly attributes?: Readonly<Record<string, string | undefined>>;
  readonly children?: readonly NewElement[];
  /** libvirt writes its own attributes in single quotes, and those of metadata in double ones. */
  readonly quote?: '"';
}

const ENTITIES: Readonly<Record<string, string>> = { '&': 'amp', '<': 'lt', '>': 'gt', '"': 'quot', "'": 'apos' };

/** The result is ASCII, and so fits a document in any encoding. */
function escaped(text: string): string {
  return text.replace(/[&<>"']|[^ -~]/gu, (found) => `&${ENTITIES[found] ?? `#${found.codePointAt(0)}`};`);
}

const ATTRIBUTE = /\s+([^\s=]+)\s*=\s*("[^"]*"|'[^']*')/g;
const SPACE = ' \t\r\n';

/** Changes are collected against the original text, and must not overlap. */
export class XmlEditor {
  readonly root: Element;
  private readonly splices: { from: number; to: number; text: string }[] = [];
  /** One level of indentation. */
  private readonly step: string;

  constructor(private readonly xml: string) {
    this.root = parseXml(xml);
    const [first] = this.root.children;
    const outer = (this.marginOf(this.root) ?? '').replace(/[\r\n]/g, '');
    this.step = ((first && this.marginOf(first)) ?? '').replace(/[\r\n]/g, '').slice(outer.length);
  }

  result(): string {
    let [text, at] = ['', 0];
    for (const splice of this.splices.toSorted((a, b) => a.from - b.from || a.to - b.to)) {
      text += this.xml.slice(at, splice.from) + splice.text;
      at = splice.to;
    }
    return text + this.xml.slice(at);
  }

  /** Undefined removes one. An attribute that has its value already keeps its spelling. */
  setAttributes(element: Element, values: Readonly<Record<string, string | undefined>>): void {
    const start = this.startOf(element);
    const written = [...this.xml.slice(start, element.contentStart).matchAll(ATTRIBUTE)];
    const last = written.at(-1);
    const end = start + (last ? last.index + last[0].length : element.name.length + '<'.length);
    for (const [name, value] of Object.entries(values)) {
      if (element.attributes[name] === value) continue;
      const old = written.find((match) => match[1] === name);
      const quote = (old ?? last)?.[0].at(-1) ?? "'";
      const quoted = `${quote}${escaped(value ?? '')}${quote}`;
      if (!old) {
        this.splice(end, end, ` ${name}=${quoted}`);
        continue;
      }
      const to = start + old.index + old[0].length;
      if (value === undefined) this.splice(start + old.index, to, '');
      else this.splice(to - (old[2] ?? '').length, to, quoted);
    }
  }

  /** With the space before it, so that this undoes `append` and `insertAfter`. */
  remove(element: Element): void {
    this.splice(this.beforeSpace(this.startOf(element)), element.end, '');
  }

  insertAfter(sibling: Element, element: NewElement): void {
    this.splice(sibling.end, sibling.end, this.written(element, this.marginOf(sibling)));
  }

  /** To be called once for a parent. */
  append(parent: Element, elements: readonly NewElement[]): void {
    if (elements.length === 0) return;
    const [outer, last] = [this.marginOf(parent), parent.children.at(-1)];
    const margin = last ? this.marginOf(last) : outer && outer + this.step;
    const text = elements.map((element) => this.written(element, margin)).join('');
    if (parent.end === parent.contentStart) {
      this.splice(parent.end - '/>'.length, parent.end, `>${text}${outer ?? ''}</${parent.name}>`);
    } else {
      const at = this.beforeSpace(this.contentEndOf(parent));
      this.splice(at, at, text);
    }
  }

  /** Whether it holds nothing but these children and space: no other element, no text and no comment. */
  holdsOnly(parent: Element, children: readonly Element[]): boolean {
    let at = parent.contentStart;
    for (const child of children) {
      if (this.beforeSpace(this.startOf(child)) !== at) return false;
      at = child.end;
    }
    return parent.end === at || this.beforeSpace(this.contentEndOf(parent)) === at;
  }

  private splice(from: number, to: number, text: string): void {
    this.splices.push({ from, to, text });
  }

  /** No attribute's value holds a `<`. */
  private startOf({ contentStart }: Element): number {
    return this.xml.lastIndexOf('<', contentStart - 1);
  }

  private contentEndOf({ end }: Element): number {
    return this.xml.lastIndexOf('<', end - 1);
  }

  private beforeSpace(offset: number): number {
    let at = offset;
    while (at > 0 && SPACE.includes(this.xml.charAt(at - 1))) at--;
    return at;
  }

  /** The line end and the indentation before it. Undefined if it does not begin a line. */
  private marginOf(element: Element): string | undefined {
    const start = this.startOf(element);
    return /(\r\n|\r|\n)[ \t]*$/.exec(this.xml.slice(this.beforeSpace(start), start))?.[0];
  }

  private written({ name, attributes = {}, children = [], quote }: NewElement, margin: string | undefined): string {
    const mark = quote ?? "'";
    const pairs = Object.entries(attributes).map(([key, value]) =>
      value === undefined ? '' : ` ${key}=${mark}${escaped(value)}${mark}`,
    );
    const content = children.map((child) => this.written(child, margin && margin + this.step)).join('');
    return `${margin ?? ''}<${name}${pairs.join('')}${content === '' ? '/>' : `>${content}${margin ?? ''}</${name}>`}`;
  }
}
