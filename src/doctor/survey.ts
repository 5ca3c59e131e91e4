import type { Script } from '../callouts/discovery';
import { compareDevices, type RunningDevice } from '../common/device';
import { isUuid, type ParentName, type Uuid, type VfioId } from '../common/names';
import type { Scan } from '../config/store';
import { inspectFile, isReadable, type ReadableFile, type UnreadableFile } from '../config/stored-file';
import { Inventory } from '../gpu/inventory';
import type { ObservedGpu } from '../gpu/model';
import { observeWithoutTools } from '../gpu/observe';
import type { Host } from '../host/host';
import { observeForReport } from '../operations/gpu/listing';
import type { Usage } from '../sysfs/in-use';

/** The host, read once for all the checks. */
export interface Survey extends Pick<Scan, 'strays' | 'unlistable'> {
  readonly host: Host;
  readonly parents: readonly ParentName[];
  /** Every card, whether or not it can be divided, and every stored GPU. */
  readonly cards: readonly ObservedGpu[];
  /** Those that can be divided or are stored. */
  readonly gpus: readonly ObservedGpu[];
  readonly definitions: readonly ReadableFile[];
  readonly unreadable: readonly UnreadableFile[];
  readonly running: ReadonlyMap<Uuid, RunningDevice>;
  readonly usage: Usage;
  readonly scripts: readonly Script[];
}

/** For one device, it runs no tool, and with a UUID it has no other definition. */
export async function takeSurvey(host: Host, id?: VfioId): Promise<Survey> {
  const { config, sysfs, callouts } = host;
  const uuid = id !== undefined && isUuid(id) ? id : undefined;
  // The checks report what the inventory would warn of.
  const found = host.log.muted(() => new Inventory(host, uuid).all());
  host.log.muted(() => host.vms.all());
  const cards = id === undefined ? await observeForReport(host, found) : observeWithoutTools(host, found);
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
    cards,
    gpus: cards.filter(({ division, file }) => division ?? file),
    definitions: files.filter(isReadable),
    unreadable: files.filter((file): file is UnreadableFile => !isReadable(file)),
    running: new Map(sysfs.allRunning().map((device) => [device.uuid, device])),
    usage: sysfs.usage(),
    // A dot file, such as .keep, was never meant to run.
    scripts: callouts.installed().filter(({ name, obstacle }) => !(obstacle && name.startsWith('.'))),
  };
}
