import type { Script } from '../callouts/discovery';
import { compareDevices, type RunningDevice } from '../common/device';
import { groupBy } from '../common/group';
import { memoized, memoizedFor } from '../common/memo';
import { isPciAddress, isUuid, type ParentName, type Uuid, type VfioId } from '../common/names';
import type { Scan } from '../config/store';
import { inspectFile, isReadable, type ReadableFile, type UnreadableFile } from '../config/stored-file';
import { Inventory } from '../gpu/inventory';
import type { ObservedGpu } from '../gpu/model';
import { observeWithoutTools } from '../gpu/observe';
import type { Plan } from '../gpu/plan/changes';
import { planRestore } from '../gpu/plan/stored';
import type { Host } from '../host/host';
import { observeForReport } from '../operations/gpu/listing';
import type { Claim } from '../sysfs/claims';
import type { Usage } from '../sysfs/in-use';
import type { Vm } from '../vms/vm';

/** What `-u` or `--vm` asks about. Neither is set for the whole host. */
export interface Focus {
  readonly id?: VfioId | undefined;
  readonly vmName?: string | undefined;
}

/** The host, read once for all the checks. */
export interface Survey extends Pick<Scan, 'strays' | 'unlistable'> {
  readonly host: Host;
  readonly focus: Focus;
  /** Those that `--vm` names. */
  readonly vmsInFocus: readonly Vm[];
  readonly parents: readonly ParentName[];
  /** Every card, whether or not it can be divided, and every stored GPU. */
  readonly cards: readonly ObservedGpu[];
  /** Those that can be divided, are stored or are stopped. */
  readonly gpus: readonly ObservedGpu[];
  /** The card that has this address, or has a function with it, be that enabled or not. */
  readonly gpuAt: (address: string) => ObservedGpu | undefined;
  /** What `gpu start` would do. */
  readonly restoring: (gpu: ObservedGpu) => Plan;
  readonly definitions: readonly ReadableFile[];
  readonly definitionsOf: (id: VfioId) => readonly ReadableFile[];
  readonly unreadable: readonly UnreadableFile[];
  readonly running: ReadonlyMap<Uuid, RunningDevice>;
  readonly claims: () => readonly Claim[];
  readonly usage: Usage;
  readonly scripts: readonly Script[];
}

/** A name comes before a VMID or a UUID. */
function vmsNamed(vms: readonly Vm[], text: string | undefined): Vm[] {
  if (text === undefined) return [];
  const byName = vms.filter(({ name }) => name === text);
  return byName.length > 0 ? byName : vms.filter(({ number, uuid }) => number === text || uuid === text.toLowerCase());
}

function finderAmong({ pci }: Host, cards: readonly ObservedGpu[]): Survey['gpuAt'] {
  const hasFunctions = ({ vfs, file, model }: ObservedGpu): boolean =>
    vfs.total > 0 || (file !== null && (model === null || Boolean(file.settings?.functions)));
  return memoized((address: string) =>
    isPciAddress(address)
      ? (cards.find((gpu) => gpu.address === address) ??
        cards.find((gpu) => hasFunctions(gpu) && pci.belongsTo(address, gpu.address)))
      : undefined,
  );
}

/** With `only`, it runs no tool and reads no other definition, so that it cannot judge a GPU. */
export async function takeSurvey(host: Host, focus: Focus, only?: Uuid): Promise<Survey> {
  const { config, sysfs, callouts } = host;
  // The checks report what these would warn of.
  const [found, vms] = host.log.muted(() => [new Inventory(host, only).all(), host.vms.all()] as const);
  const cards = only === undefined ? await observeForReport(host, found) : observeWithoutTools(host, found);
  const { entries, strays, unlistable } = config.scan({ uuid: only });
  const files = entries
    .sort(compareDevices)
    .map(inspectFile)
    .filter((file) => file !== undefined);
  const definitions = files.filter(isReadable);
  const byUuid = memoized(() => groupBy(definitions, ({ uuid }) => uuid));
  return {
    ...{ host, focus, cards, definitions, unlistable },
    vmsInFocus: vmsNamed(vms, focus.vmName),
    strays: strays.sort(),
    parents: sysfs.parents(),
    gpus: cards.filter(({ division, file, isStopped }) => division ?? file ?? isStopped),
    gpuAt: finderAmong(host, cards),
    restoring: memoizedFor(planRestore),
    definitionsOf: (id) => (isUuid(id) && byUuid().get(id)) || [],
    unreadable: files.filter((file): file is UnreadableFile => !isReadable(file)),
    running: new Map(sysfs.allRunning().map((device) => [device.uuid, device])),
    claims: memoized(() => host.claims.all()),
    usage: sysfs.usage(),
    // A dot file, such as .keep, was never meant to run.
    scripts: callouts.installed().filter(({ name, obstacle }) => !(obstacle && name.startsWith('.'))),
  };
}
