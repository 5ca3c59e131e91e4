/** An XML document as a tree of elements that know where they stand in its text. */
import type * as Saxes from 'saxes';
import { causeOf, Failure } from '../common/errors';

export interface Element {
  /** As it is written, with its prefix. */
  readonly name: string;
  readonly attributes: Readonly<Record<string, string | undefined>>;
  readonly children: Element[];
  /** Its own, without that of its children. */
  text: string;
  /** The offset just after its start tag. */
  readonly contentStart: number;
  /** The offset just after its end tag. That is `contentStart` for `<a/>`. */
  end: number;
}

export function emptyElement(name: string, text = '', children: Element[] = []): Element {
  return { name, attributes: {}, children, text, contentStart: 0, end: 0 };
}

/** The parser expands no entity that a document declares. */
export function parseXml(xml: string): Element {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded only when there is a domain to read
  const parser = new (require('saxes') as typeof Saxes).SaxesParser();
  const outside: Element[] = [];
  let current = emptyElement('');
  const onText = (text: string): void => void (current.text += text);
  parser.on('opentag', ({ name, attributes }) => {
    const element = { name, attributes, children: [], text: '', contentStart: parser.position, end: 0 };
    current.children.push(element);
    outside.push(current);
    current = element;
  });
  parser.on('closetag', () => {
    current.end = parser.position;
    current = outside.pop() ?? current;
  });
  parser.on('text', onText);
  parser.on('cdata', onText);
  try {
    parser.write(xml).close();
  } catch (error) {
    throw new Failure(`it is not valid XML (${causeOf(error)})`);
  }
  return current.children[0] ?? current;
}

export function childrenNamed(parent: Element | undefined, name: string): Element[] {
  return parent?.children.filter((child) => child.name === name) ?? [];
}

export function childNamed(parent: Element | undefined, name: string): Element | undefined {
  return parent?.children.find((child) => child.name === name);
}

/** With its colon, or empty. */
export function prefixOf({ name }: Element): string {
  return name.slice(0, name.indexOf(':') + 1);
}

export function localName({ name }: Element): string {
  return name.slice(name.indexOf(':') + 1);
}

/** `ancestors` go from its parent outwards. */
export function namespaceOf(element: Element, ancestors: readonly Element[]): string | undefined {
  const prefix = prefixOf(element);
  const declaration = prefix === '' ? 'xmlns' : `xmlns:${prefix.slice(0, -1)}`;
  return [element, ...ancestors].find(({ attributes }) => declaration in attributes)?.attributes[declaration];
}
