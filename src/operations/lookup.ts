/** From what the user typed to the device and the type that are meant. */
import { compareDevices, type Device, type RunningDevice } from '../common/device';
import { Failure } from '../common/errors';
import {
  isPciAddress,
  isTypeId,
  type ParentName,
  parseTypeId,
  type PciAddress,
  type TypeId,
  type Uuid,
} from '../common/names';
import { findType } from '../common/type-names';
import { type ReadableFile, requireReadable, type StoredFile } from '../config/stored-file';
import { absentParent, dividedGpuAt, findAbsence, nearMiss, parentSpelledOtherwise } from '../sysfs/explain';
import type { Host } from '../host/host';

/** The one file for this UUID, if there is any. */
export function findOnly(host: Host, uuid: Uuid, parent: ParentName | undefined): StoredFile | undefined {
  const files = host.config.find({ uuid, parent });
  if (files.length <= 1) return files[0];
  const parents = files.map((file) => file.parent).join(', ');
  throw new Failure(`${uuid} is defined under several parents: ${parents}`, 'Choose one with --parent.');
}

export function notDefined(host: Host, uuid: Uuid, parent: ParentName | undefined): Failure {
  const elsewhere = host.config.scan({ uuid }).entries.map((entry) => entry.parent);
  const reason = parent === undefined ? `${uuid} is not defined` : `${uuid} is not defined under ${parent}`;
  const lookalike = parent && parentSpelledOtherwise(elsewhere, parent);
  const failure = (advice: string): Failure => new Failure(reason, advice, 'unknown-device');
  if (lookalike) return failure(`Did you mean ${lookalike}?`);
  if (elsewhere.length > 0) return failure(`It is defined under ${elsewhere.join(', ')}.`);
  if (host.sysfs.running(uuid)) return failure(`It is running; \`mdevctl define -u ${uuid}\` defines it.`);
  return failure('`mdevctl list --defined` lists the definitions.');
}

export function notRunning(uuid: Uuid): Failure {
  return new Failure(`${uuid} is not running`, '`mdevctl list` lists the running devices.', 'unknown-device');
}

/** Takes a type's id, or else its unique name or the tail of that. Other text passes as an id: the parent may offer it later. */
export function resolveType({ sysfs }: Host, parent: ParentName, text: string): TypeId {
  if (isTypeId(text) && sysfs.hasType(parent, text)) return text;
  return findType(sysfs.namedTypes(parent), text, parent)?.id ?? parseTypeId(text);
}

/** A definition may come before its hardware, but more often an absence is a typing mistake. */
export function warnIfAbsent({ sysfs, log }: Host, { parent, definition }: Device): void {
  const absence = findAbsence(sysfs, parent, definition.type);
  if (absence) log.warn(absence.message);
}

export function requireFile(host: Host, { uuid, parent }: { uuid: Uuid; parent?: ParentName }): ReadableFile {
  const file = findOnly(host, uuid, parent);
  if (!file) throw notDefined(host, uuid, parent);
  return requireReadable(file);
}

/** A filter that matches nothing because it is misspelled must not look like a parent with nothing on it. */
export function warnOfNearMiss(
  { sysfs, log }: Host,
  parent: ParentName | undefined,
  forGpu: (gpu: PciAddress) => string,
): void {
  const miss = parent === undefined || sysfs.hasParent(parent) ? undefined : nearMiss(sysfs, parent, forGpu);
  if (miss) log.warn(miss.message);
}

/** A GPU that is no parent itself stands for its VFs. An absent parent stands for none, unless another was meant. */
function parentsMeant({ sysfs, log }: Host, parent: ParentName): readonly ParentName[] {
  if (sysfs.hasParent(parent)) return [parent];
  const gpu = isPciAddress(parent) ? dividedGpuAt(sysfs, parent) : undefined;
  if (gpu) return gpu.address === parent ? gpu.functions : [];
  const miss = nearMiss(sysfs, parent, (address) => `For all of its devices, give \`-p ${address}\`.`);
  if (miss) throw miss;
  log.warn(absentParent(sysfs, parent).message);
  return [];
}

/** Sorted. */
export function runningUnder(host: Host, parent: ParentName | undefined): RunningDevice[] {
  const parents = parent && parentsMeant(host, parent);
  return host.sysfs
    .allRunning()
    .filter((device) => parents?.includes(device.parent) ?? true)
    .sort(compareDevices);
}
