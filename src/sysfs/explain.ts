/** Why a parent cannot take a device, in words that `start`, `define`, `apply` and `doctor` share. */
import type { RunningDevice } from '../common/device';
import { causeOf, errorCode, Failure, failureWhile } from '../common/errors';
import { type ParentName, parsePciAddress, type TypeId } from '../common/names';
import { someOf } from '../common/text';
import { describeTypes } from '../common/type-names';
import type { Sysfs } from './sysfs';

/** libvirt's names for s390's parents are ap_matrix and such as css_0_0_0100. */
function respelled(name: string): string {
  return (
    parsePciAddress(name) ??
    name
      .toLowerCase()
      .replace(/^ap_/, '')
      .replace(/^css_(\w+)_(\w+)_(\w+)$/, '$1.$2.$3')
  );
}

/** The one of `parents` that this name stands for, in another letter case or as another tool spells it. */
export function parentSpelledOtherwise(parents: readonly ParentName[], parent: ParentName): ParentName | undefined {
  const meant = respelled(parent);
  return parents.find((other) => other !== parent && other.toLowerCase() === meant);
}

/** What was probably meant by a name that is no parent. */
export function nearMiss(sysfs: Sysfs, parent: ParentName, parents = sysfs.parents()): string | undefined {
  const lookalike = parentSpelledOtherwise(parents, parent);
  if (lookalike) return `Did you mean ${lookalike}?`;
  const address = parsePciAddress(parent);
  const card = address && sysfs.pci.card(sysfs.pci.physicalFunction(address) ?? address);
  if (!card?.totalFunctions) return undefined;
  const command = `\`mdevctl gpu set -p ${card.address}\``;
  const functions = card.functions.filter((each) => parents.includes(each));
  if (functions.length === 0) return `The GPU ${card.address} is divided into functions, which ${command} does.`;
  return `The parents on this GPU are its functions, such as ${functions[0]}. ${command} picks them for you.`;
}

export function absentParent(sysfs: Sysfs, parent: ParentName): Failure {
  const failure = (advice: string): Failure =>
    new Failure(`the parent ${parent} is not present`, advice, 'unknown-device');
  const parents = sysfs.parents();
  const suggestion = nearMiss(sysfs, parent, parents);
  if (suggestion !== undefined) return failure(suggestion);
  if (parents.length === 0) return failure('This host has no parents. `mdevctl doctor` looks for why.');
  return failure(`The parents on this host are ${someOf(parents)}. Check the name, and load its driver.`);
}

export function unknownType(sysfs: Sysfs, parent: ParentName, type: TypeId): Failure {
  const offered = sysfs.namedTypes(parent);
  return new Failure(
    `${parent} does not offer the type ${type}`,
    offered.length > 0 ? `Its types are ${describeTypes(offered)}.` : 'It offers no types at present.',
    'unknown-type',
  );
}

/** Why the parent or the type is not there, if one is not. */
export function findAbsence(sysfs: Sysfs, parent: ParentName, type: TypeId): Failure | undefined {
  if (sysfs.hasType(parent, type)) return undefined;
  return sysfs.hasParent(parent) ? unknownType(sysfs, parent, type) : absentParent(sysfs, parent);
}

/** Devices of every type are named, because they draw on the same hardware. */
export function noInstances(sysfs: Sysfs, parent: ParentName, type: TypeId): Failure {
  const occupants = sysfs
    .allRunning()
    .filter((device) => device.parent === parent)
    .map((device) => `${device.uuid} (${device.type})`)
    .sort();
  return new Failure(
    `${parent} has no available instances of ${type}`,
    occupants.length > 0
      ? `It is running ${someOf(occupants, 16)}. Stop one with \`mdevctl stop -u UUID\`.`
      : `Nothing runs on it, so its driver rules this type out. \`mdevctl types -p ${parent}\` shows what it allows.`,
    'no-room',
  );
}

/** Upstream's three phrases. An Ansible role in public use takes the last for success. */
export function alreadyRunning({ uuid, parent, type }: RunningDevice, wanted: Partial<RunningDevice>): Failure {
  const phrase =
    (wanted.parent ?? parent) !== parent
      ? 'Device exists under different parent'
      : (wanted.type ?? type) !== type
        ? 'Device exists with different type'
        : 'Device already exists';
  return new Failure(
    `${phrase}: it is running on ${parent} with type ${type}`,
    `To start it afresh, first run \`mdevctl stop -u ${uuid}\`.`,
  );
}

export const SEE_DMESG = "See `dmesg` for the driver's reason.";

/** Explains the error from a write to sysfs. */
export function refusal(what: string, error: unknown): Failure {
  if (error instanceof Failure) return error;
  if (errorCode(error) === 'EACCES') return failureWhile(`sysfs refused ${what}`, error);
  return new Failure(`the driver refused ${what}: ${causeOf(error)}`, SEE_DMESG, 'driver');
}
