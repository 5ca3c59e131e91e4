/** From what the user typed to the type that is meant. */
import { Failure } from './errors';
import { groupBy } from './group';
import type { TypeId } from './names';
import { quote, someOf } from './text';

export interface NamedType {
  readonly id: TypeId;
  readonly name: string | undefined;
}

function spaced(text: string): string {
  return text.replaceAll('_', ' ');
}

function folded(text: string): string {
  return spaced(text).toLowerCase();
}

function endsInWords(name: string, text: string): boolean {
  const start = name.length - text.length;
  return text !== '' && /[ -]/.test(name.charAt(start - 1)) && folded(name.slice(start)) === folded(text);
}

/** From the most literal reading to the least. The first that fits any type decides. */
const READINGS: readonly ((type: NamedType, text: string) => boolean)[] = [
  ({ id }, text) => id === text,
  ({ name }, text) => name !== undefined && spaced(name) === spaced(text),
  ({ id, name }, text) => [id, name].some((known) => known !== undefined && folded(known) === folded(text)),
  ({ id }, text) => /^(0x[0-9a-f]+|\d+)$/i.test(text) && id === `nvidia-${Number(text)}`,
  ({ name }, text) => name !== undefined && endsInWords(name, text),
];

export function describeType({ id, name }: NamedType): string {
  return name === undefined ? id : `${id} (${name})`;
}

/** An NVIDIA card offers a few dozen types, and the one that was meant may be any of them. */
export function describeTypes(types: readonly NamedType[]): string {
  return someOf(types.map(describeType), 64);
}

/**
 * Takes an id, a name, or the tail of a name after a space or a hyphen. `owner` is who has these types.
 * Where the text fits several, those that `isPreferred` count first.
 */
export function findType<Type extends NamedType>(
  types: readonly Type[],
  text: string,
  owner: string,
  isPreferred: (type: Type) => boolean = () => true,
): Type | undefined {
  for (const fits of READINGS) {
    const fitting = types.filter((type) => fits(type, text));
    const byId = groupBy(fitting.some(isPreferred) ? fitting.filter(isPreferred) : fitting, (type) => type.id);
    const matches = [...byId.values()].map(([first]) => first);
    if (matches.length === 1) return matches[0];
    if (matches.length > 1) {
      throw new Failure(
        `${owner} has several types named ${quote(text)}`,
        `Give one of the ids ${describeTypes(matches)}.`,
      );
    }
  }
  return undefined;
}
