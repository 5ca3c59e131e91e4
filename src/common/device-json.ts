/** The JSON form of a device, which stored files, listings and scripts all share. */
import { type Attribute, type Definition, parseAttribute, type StartMode } from './device';
import { Failure, failureWhile } from './errors';
import { describeJson, isJsonObject } from './json';
import type { TypeId } from './names';
import { quote } from './text';

export interface DefinitionJson {
  readonly mdev_type: TypeId;
  readonly start: StartMode;
  readonly attrs: readonly Readonly<Record<string, string>>[];
}

export function attributeToJson({ name, value }: Attribute): Record<string, string> {
  return { [name]: value };
}

export function definitionToJson({ type, start, attrs }: Definition): DefinitionJson {
  return { mdev_type: type, start, attrs: attrs.map(attributeToJson) };
}

function attributeFromJson(json: unknown): Attribute {
  const members = isJsonObject(json) ? Object.entries(json) : [];
  const [member] = members;
  if (member === undefined || members.length > 1) {
    throw new Failure('an attribute must be an object with exactly one key, such as {"assign_adapter": "5"}');
  }
  const [name, value] = member;
  if (typeof value !== 'string') {
    throw new Failure(`the value of ${quote(name)} must be a string in double quotes, not ${describeJson(value)}`);
  }
  return parseAttribute(name, value);
}

export function attributesFromJson(json: unknown): Attribute[] {
  if (!Array.isArray(json)) throw new Failure(`"attrs" must be an array, not ${describeJson(json)}`);
  return json.map((item, index) => {
    try {
      return attributeFromJson(item);
    } catch (error) {
      throw failureWhile(`attrs[${index}]`, error);
    }
  });
}
