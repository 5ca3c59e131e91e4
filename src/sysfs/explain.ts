/** Why a parent cannot take a device, in words that `start`, `define`, `apply` and `doctor` share. */
import type { RunningDevice } from '../common/device';
import { causeOf, errorCode, Failure, failureWhile } from '../common/errors';
import type { ParentName, TypeId } from '../common/names';
import { someOf } from '../common/text';
import { describeTypes } from '../common/type-names';
import type { Sysfs } from './sysfs';

/** The one of `parents` whose name differs from this one in letter case alone. */
export function parentInOtherCase(parents: readonly ParentName[], parent: ParentName): ParentName | undefined {
  return parents.find((other) => other !== parent && other.toLowerCase() === parent.toLowerCase());
}

export function absentParent(sysfs: Sysfs, parent: ParentName): Failure {
  const reason = `the parent ${parent} is not present`;
  const parents = sysfs.parents();
  const lookalike = parentInOtherCase(parents, parent);
  if (lookalike) return new Failure(reason, `Names are case-sensitive: did you mean ${lookalike}?`);
  if (parents.length === 0) return new Failure(reason, 'This host has no parents. `mdevctl doctor` looks for why.');
  return new Failure(reason, `The parents on this host are ${someOf(parents)}. Check the name, and load its driver.`);
}

export function unknownType(sysfs: Sysfs, parent: ParentName, type: TypeId): Failure {
  const offered = sysfs.namedTypes(parent);
  return new Failure(
    `${parent} does not offer the type ${type}`,
    offered.length > 0 ? `Its types are ${describeTypes(offered)}.` : 'It offers no types at present.',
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
  );
}

/** An Ansible role in public use matches the first three words. */
export function alreadyRunning({ uuid, parent, type }: RunningDevice): Failure {
  return new Failure(
    `Device already exists: it is running on ${parent} with type ${type}`,
    `To start it afresh, first run \`mdevctl stop -u ${uuid}\`.`,
  );
}

export const SEE_DMESG = "See `dmesg` for the driver's reason.";

/** Explains the error from a write to sysfs. */
export function refusal(what: string, error: unknown): Failure {
  if (error instanceof Failure) return error;
  if (errorCode(error) === 'EACCES') return failureWhile(`sysfs refused ${what}`, error);
  return new Failure(`the driver refused ${what}: ${causeOf(error)}`, SEE_DMESG);
}
