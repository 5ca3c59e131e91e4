/** Why a parent cannot take a device, in words that `start`, `define`, `apply` and `doctor` share. */
import type { RunningDevice } from '../common/device';
import { causeOf, errorCode, Failure, failureWhile } from '../common/errors';
import { isPciAddress, type ParentName, parsePciAddress, type PciAddress, type TypeId } from '../common/names';
import { someOf } from '../common/text';
import { describeTypes } from '../common/type-names';
import type { Card } from './pci';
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

function notPresent(parent: ParentName, advice: string): Failure {
  return new Failure(`the parent ${parent} is not present`, advice, 'unknown-device');
}

/** The GPU with SR-IOV that has this address, or has an enabled VF with it. */
export function dividedGpuAt({ pci }: Sysfs, address: PciAddress): Card | undefined {
  const card = pci.card(pci.physicalFunction(address) ?? address);
  return card?.totalFunctions ? card : undefined;
}

function whereVgpusAre(sysfs: Sysfs, { address, driver, functions }: Card): string {
  const set = `\`mdevctl gpu set -p ${address}\``;
  const parent = functions.find((each) => sysfs.hasParent(each));
  if (parent) return `The parents on this GPU are its functions, such as ${parent}. ${set} picks them for you.`;
  if (functions.length > 0) {
    return `Its functions offer no mediated devices. ${set} makes vGPUs of the functions themselves.`;
  }
  if (driver === undefined) return 'No driver is bound to it. `mdevctl doctor` looks for why.';
  return `Its vGPUs need its functions, and none is enabled. ${set} enables them.`;
}

/**
 * For a name that is no parent, but stands for something on this host: a parent spelled otherwise, a GPU, or its VF.
 * `forGpu` says how to do for a whole GPU what the user has asked of a parent.
 */
export function nearMiss(sysfs: Sysfs, parent: ParentName, forGpu?: (gpu: PciAddress) => string): Failure | undefined {
  const lookalike = parentSpelledOtherwise(sysfs.parents(), parent);
  if (lookalike) return notPresent(parent, `Did you mean ${lookalike}?`);
  const address = parsePciAddress(parent);
  const card = address && dividedGpuAt(sysfs, address);
  if (!card) return undefined;
  const subject = `${address === card.address ? '' : `the function ${address} of `}the GPU ${card.address}`;
  const advice = [whereVgpusAre(sysfs, card), ...(forGpu ? [forGpu(card.address)] : [])];
  return new Failure(`${subject} is not itself a parent of mediated devices`, advice.join('\n'), 'unknown-device');
}

/** A GPU whose driver has not made it a parent, or a VF that is not enabled. */
function absenceOnGpu({ pci }: Sysfs, address: PciAddress): Failure | undefined {
  if (pci.card(address)) {
    const advice = '`mdevctl doctor` looks for why.';
    return new Failure(`the GPU ${address} offers no mediated devices`, advice, 'unknown-device');
  }
  const gpu = pci
    .cards()
    .find((card) => card.totalFunctions > 0 && card.functions.length === 0 && pci.belongsTo(address, card.address));
  if (!gpu || pci.has(address)) return undefined;
  return notPresent(
    address,
    `The GPU ${gpu.address} has no functions enabled. \`mdevctl gpu set -p ${gpu.address}\` enables them, ` +
      'and `mdevctl gpu start` does so for a GPU that is stored.',
  );
}

export function absentParent(sysfs: Sysfs, parent: ParentName, forGpu?: (gpu: PciAddress) => string): Failure {
  const address = parsePciAddress(parent);
  const explained = nearMiss(sysfs, parent, forGpu) ?? (address && absenceOnGpu(sysfs, address));
  if (explained) return explained;
  const parents = sysfs.parents();
  if (parents.length === 0) return notPresent(parent, 'This host has no parents. `mdevctl doctor` looks for why.');
  return notPresent(parent, `The parents on this host are ${someOf(parents)}. Check the name, and load its driver.`);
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

/** Devices of every type are named, and those of a GPU's other VFs, because they draw on the same hardware. */
function whoHasTheRoom(sysfs: Sysfs, parent: ParentName, type: TypeId): string {
  const gpu = isPciAddress(parent) ? dividedGpuAt(sysfs, parent) : undefined;
  const siblings: readonly ParentName[] = gpu?.functions.filter((each) => each !== parent) ?? [];
  const withRoom = siblings.find((each) => sysfs.availableInstances(each, type));
  const sharing = withRoom ? [parent] : [parent, ...siblings];
  const occupants = sysfs.allRunning().filter((device) => sharing.includes(device.parent));
  const named = someOf(occupants.map((device) => `${device.uuid} (${device.type})`).sort(), 16);
  const stopOne = 'Stop one with `mdevctl stop -u UUID`.';
  if (withRoom) {
    return `${occupants.length > 0 ? `It is running ${named}. ` : ''}The function ${withRoom} of the same GPU has room.`;
  }
  if (occupants.length > 0) {
    return `${gpu && siblings.length > 0 ? `Its GPU ${gpu.address}` : 'It'} is running ${named}. ${stopOne}`;
  }
  const listing = gpu ? `gpu types -p ${gpu.address}` : `types -p ${parent}`;
  return `Nothing runs on it, so its driver rules this type out. \`mdevctl ${listing}\` shows what it allows.`;
}

export function noInstances(sysfs: Sysfs, parent: ParentName, type: TypeId): Failure {
  return new Failure(`${parent} has no available instances of ${type}`, whoHasTheRoom(sysfs, parent, type), 'no-room');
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
