/** What is said to scripts, and how their answers are read. */
import type { Attribute, Device } from '../common/device';
import { attributesFromJson, definitionToJson } from '../common/device-json';
import { Failure } from '../common/errors';
import { describeJson, isJsonObject, parseJson } from '../common/json';

const ACTIONS = ['start', 'stop', 'define', 'undefine', 'modify', 'attributes', 'capabilities'] as const;
const EVENTS = ['pre', 'post', 'notify', 'get', 'live'] as const;

export type Action = (typeof ACTIONS)[number];
export type CommandAction = Exclude<Action, 'attributes' | 'capabilities'>;
export type State = 'none' | 'success' | 'failure';

/** The exit status by which a script says that a device is not its concern. */
export const NOT_MINE = 2;

export interface Call {
  readonly event: (typeof EVENTS)[number];
  readonly action: Action;
  readonly state: State;
  readonly device: Device;
}

/** Exactly these and no more: IBM's ap-check rejects any other argument. */
export function argumentsOf({ event, action, state, device }: Call): string[] {
  return ['-t', device.definition.type, '-e', event, '-a', action, '-s', state, '-u', device.uuid, '-p', device.parent];
}

export function inputOf({ event, action, device }: Call): string {
  if (action === 'capabilities') return JSON.stringify({ provides: { version: 2, actions: ACTIONS, events: EVENTS } });
  return event === 'get' || event === 'notify' ? '' : JSON.stringify(definitionToJson(device.definition));
}

/** ap-check, written in C, prints its string's terminator too. */
function trimOutput(stdout: string): string {
  let end = stdout.length;
  while (end > 0 && /[\s\0]/.test(stdout.charAt(end - 1))) end--;
  return stdout.slice(0, end).trimStart();
}

export interface Capabilities {
  readonly actions: readonly string[];
  readonly events: readonly string[];
}

function isStringArray(json: unknown): json is string[] {
  return Array.isArray(json) && json.every((item) => typeof item === 'string');
}

/** Undefined for any other output, which makes the script an unversioned one. */
export function parseCapabilities(stdout: string): Capabilities | undefined {
  let json: unknown;
  try {
    json = parseJson(trimOutput(stdout));
  } catch {
    return undefined;
  }
  if (!isJsonObject(json) || !isJsonObject(json.supports)) return undefined;
  const { version, actions, events } = json.supports;
  return Number.isInteger(version) && isStringArray(actions) && isStringArray(events) ? { actions, events } : undefined;
}

export function unknownCapabilities({ actions, events }: Capabilities): string[] {
  const unknown = (given: readonly string[], known: readonly string[]): string[] =>
    given.filter((name) => !known.includes(name));
  return [...unknown(actions, ACTIONS), ...unknown(events, EVENTS)];
}

/** The part of the call that the script does not list, if any. */
export function missingCapability({ actions, events }: Capabilities, { action, event }: Call): string | undefined {
  if (!actions.includes(action)) return `the action "${action}"`;
  return events.includes(event) ? undefined : `the event "${event}"`;
}

export function parseAttributes(stdout: string): Attribute[] {
  const text = trimOutput(stdout);
  const json = text === '' ? null : parseJson(text);
  if (json === null || JSON.stringify(json) === '[{}]') return [];
  if (!Array.isArray(json)) throw new Failure(`expected a JSON array, not ${describeJson(json)}`);
  return attributesFromJson(json);
}
