import type { Script } from '../callouts/discovery';
import { compareDevices, type RunningDevice } from '../common/device';
import type { ParentName, Uuid } from '../common/names';
import type { Scan } from '../config/store';
import { inspectFile, isReadable, type ReadableFile, type UnreadableFile } from '../config/stored-file';
import { readyPlaces } from '../operations/gpu/functions';
import { type GpuState, Inventory } from '../operations/gpu/inventory';
import { asGpu } from '../operations/gpu/kinds/index';
import type { Host } from '../host/host';
import type { Usage } from '../sysfs/in-use';
import { type Card, isMadeBy } from '../sysfs/pci';

/** The host, read once for all the checks. */
export interface Survey extends Pick<Scan, 'strays' | 'unlistable'> {
  readonly host: Host;
  readonly parents: readonly ParentName[];
  readonly gpus: readonly GpuState[];
  /** Cards of the vendors that make vGPUs, on which none can be made just now. */
  readonly idleCards: readonly Card[];
  readonly definitions: readonly ReadableFile[];
  readonly unreadable: readonly UnreadableFile[];
  readonly running: ReadonlyMap<Uuid, RunningDevice>;
  readonly usage: Usage;
  readonly scripts: readonly Script[];
}

function isIdle(host: Host, card: Card): boolean {
  const gpu = asGpu(host, card);
  if (gpu) return readyPlaces(host, gpu) === 0;
  return isMadeBy(card, 'nvidia') || isMadeBy(card, 'intel') || isMadeBy(card, 'amd');
}

/** With a `uuid`, it has no other definition. */
export function takeSurvey(host: Host, uuid?: Uuid): Survey {
  const { config, sysfs, callouts } = host;
  const inventory = new Inventory(host, uuid);
  const { entries, strays, unlistable } = config.scan({ uuid });
  const files = entries
    .sort(compareDevices)
    .map(inspectFile)
    .filter((file) => file !== undefined);
  return {
    host,
    strays: strays.sort(),
    unlistable,
    parents: sysfs.parents(),
    // The checks report what the inventory would warn of.
    gpus: host.log.muted(() => inventory.gpus()),
    idleCards: inventory.cards().filter((card) => isIdle(host, card)),
    definitions: files.filter(isReadable),
    unreadable: files.filter((file): file is UnreadableFile => !isReadable(file)),
    running: new Map(sysfs.allRunning().map((device) => [device.uuid, device])),
    usage: sysfs.usage(),
    // A dot file, such as .keep, was never meant to run.
    scripts: callouts.installed().filter(({ name, obstacle }) => !(obstacle && name.startsWith('.'))),
  };
}
