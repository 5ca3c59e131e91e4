/** `gpu take`: one transient vGPU, wherever there is room. */
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import { generateUuid, isPciAddress, type PciAddress, type VfioId } from '../../common/names';
import { quote } from '../../common/text';
import { describeType, describeTypes, findType } from '../../common/type-names';
import { Drivers } from '../../gpu/drivers/index';
import type { GpuEntry } from '../../gpu/inventory';
import { type Gpu, hasNoVfsEnabled, offerOf, typeOf, type VgpuType } from '../../gpu/model';
import { observe, observeSysfs } from '../../gpu/observe';
import { layoutForAdding, newVgpu, roomFor, withIds } from '../../gpu/plan/additions';
import { type Plan, problemsOf } from '../../gpu/plan/changes';
import { isPlaced, type PlacedVgpu, storedMode, type WantedVgpu } from '../../gpu/plan/layout';
import { plan } from '../../gpu/plan/plan';
import { asFailure, mismatchedFile, obstacleProblem, unreadableFiles } from '../../gpu/plan/problems';
import { checkOptions, typeNamed } from '../../gpu/plan/request';
import type { Host } from '../../host/host';
import { carryOut } from '../engine';
import { accepted } from './job';
import { withGpus } from './locking';
import { findPresentGpus } from './lookup';
import { findLease } from './removal';
import { runPlans } from './runner';

export interface Taking {
  /** As it was typed. */
  readonly type: string;
  readonly parent: PciAddress | undefined;
  readonly params: string | undefined;
  readonly owner: string | undefined;
}

interface Choice {
  readonly vgpu: PlacedVgpu;
  readonly plan: Plan;
}

function planWith(gpu: Gpu, vgpu: WantedVgpu): Plan {
  const layout = layoutForAdding(gpu);
  return plan(gpu, { ...layout, vgpus: [...layout.vgpus, vgpu] });
}

/** Packing one size on a GPU keeps the empty ones free for other sizes. */
function preference(gpu: Gpu, type: VgpuType): number {
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const isAlike = running.some(
    (vgpu) => vgpu.type === type.id || (type.mib !== undefined && typeOf(gpu, vgpu.type)?.mib === type.mib),
  );
  return isAlike ? running.length + 1 : Math.min(running.length, 1);
}

function typeAmong(gpus: readonly Gpu[], { type, parent }: Taking): VgpuType | undefined {
  return findType(
    gpus.flatMap((gpu) => typeNamed(gpu, type) ?? []),
    type,
    parent ?? 'this host',
  );
}

/** Gives the plans that were refused, if no GPU has room. */
function choose(gpus: readonly Gpu[], type: VgpuType, { params, owner }: Taking): Choice | Plan[] {
  const refused: Plan[] = [];
  const ranked = gpus.filter((gpu) => typeOf(gpu, type.id)).map((gpu) => ({ gpu, rank: preference(gpu, type) }));
  for (const { gpu } of ranked.sort((a, b) => b.rank - a.rank)) {
    checkOptions(gpu, { counts: [], params, prune: false });
    const vgpu = withIds(gpu, layoutForAdding(gpu).vgpus, [newVgpu(type, { params, owner })], generateUuid).at(-1);
    if (!vgpu || !isPlaced(vgpu)) continue;
    const planned = planWith(gpu, vgpu);
    if (problemsOf(planned, 'refused', 'needs-tool').length === 0) return { vgpu, plan: planned };
    refused.push(planned);
  }
  return refused;
}

/** A call of nvidia-smi takes a second, and adds nothing where the driver's list says all that matters. */
function chooseFromSysfs(gpus: readonly Gpu[], taking: Taking): Choice | undefined {
  const isPlain = (gpu: Gpu): boolean =>
    (storedMode(gpu) ?? 'one-size') === 'one-size' &&
    gpu.vgpus.every(({ running, start }) => running || start !== 'auto');
  const type = gpus.every(isPlain) ? typeAmong(gpus, taking) : undefined;
  const choice =
    type &&
    choose(
      gpus.filter((gpu) => offerOf(gpu, type.id)),
      type,
      taking,
    );
  return Array.isArray(choice) ? undefined : choice;
}

function whyNone(gpus: readonly Gpu[], taking: Taking, type: VgpuType | undefined, refused: readonly Plan[]): Failure {
  const where = taking.parent ?? 'this host';
  const [problem] = refused.flatMap((each) => problemsOf(each, 'needs-tool'));
  if (problem) return asFailure(problem);
  const mayHaveIt = (gpu: Gpu): boolean => gpu.otherTypes !== null || typeNamed(gpu, taking.type) !== undefined;
  const dormant = gpus.find((gpu) => hasNoVfsEnabled(gpu) && mayHaveIt(gpu))?.address;
  const enabling = dormant && `\`mdevctl gpu set -p ${dormant}\` enables the functions of that GPU.`;
  const [obstacle] = gpus
    .filter(mayHaveIt)
    .flatMap(({ address, obstacles }) =>
      obstacles.filter(({ blocks }) => blocks).map((each) => obstacleProblem(address, each)),
    );
  if (!type && enabling) return new Failure(`no GPU with functions offers the type ${quote(taking.type)}`, enabling);
  if (!type && obstacle) {
    return new Failure(`${where} does not offer the type ${quote(taking.type)}. ${obstacle.reason}`, obstacle.advice);
  }
  if (!type) {
    const known = [
      ...groupBy(
        gpus.flatMap(({ catalogue }) => catalogue),
        ({ id }) => id,
      ).values(),
    ].map(([first]) => first);
    const caveat = gpus.every(({ otherTypes }) => otherTypes === null)
      ? ''
      : " Without its vendor's tool, a busy GPU lists only the types that still fit.";
    const listed =
      known.length > 0 ? `Its types are ${describeTypes(known)}.` : '`mdevctl gpu types` says why it has none.';
    return new Failure(`${where} does not offer the type ${quote(taking.type)}`, listed + caveat);
  }
  const fitting = gpus.flatMap((gpu) =>
    hasNoVfsEnabled(gpu) ? [] : gpu.catalogue.filter((each) => roomFor(gpu, each) !== 0),
  );
  const others = [...groupBy(fitting, ({ id }) => id).values()]
    .map(([first]) => first)
    .filter(({ id }) => id !== type.id);
  const isReserved = refused.some(({ gpu }) => gpu.vgpus.some(({ start, running }) => start === 'auto' && !running));
  const advice = [
    isReserved && 'Stored vGPUs keep their room while they are stopped.',
    others.length > 0 && `There is room for ${describeTypes(others)}.`,
    enabling,
    obstacle && `${obstacle.reason}.`,
    '`mdevctl status` shows what runs.',
  ];
  return new Failure(
    `${where} has no room for a vGPU of the type ${describeType(type)}`,
    advice.filter(Boolean).join(' '),
  );
}

/** There is no telling what room a file claims that cannot be read, or that is for another card. */
function usableAmong(host: Host, entries: readonly GpuEntry[], { parent }: Taking): { entry: GpuEntry; gpu: Gpu }[] {
  const typed = entries.filter(({ kind }) => kind?.vgpus !== 'function');
  const gpus = observeSysfs(host, typed);
  return typed.flatMap((entry, index) => {
    const gpu = gpus[index];
    const [fault] = gpu ? [...unreadableFiles(gpu), ...mismatchedFile(gpu)].map(asFailure) : [];
    if (fault && parent) throw fault;
    if (fault) host.log.warn(fault.message);
    return gpu && !fault ? { entry, gpu } : [];
  });
}

/** `isNew` is false for a lease that its owner had already. */
export function takeVgpu(host: Host, taking: Taking): Promise<{ id: VfioId; isNew: boolean }> {
  const { parent, owner } = taking;
  return withGpus(host, async (lockHost) => {
    // Only the commands that hold the GPUs' lock change a function, while any may change a mediated device.
    if (host.sysfs.parents().some(isPciAddress)) await lockHost();
    const entries = findPresentGpus(host, parent && [parent]);
    const lease =
      owner === undefined ? undefined : findLease(parent ? findPresentGpus(host, undefined) : entries, owner);
    if (lease) return { id: lease.id, isNew: false };

    const drivers = new Drivers(host);
    const usable = usableAmong(host, entries, taking);
    const isReady = ({ ready }: Gpu): boolean => ready.length > 0;
    let choice = chooseFromSysfs(usable.map(({ gpu }) => gpu).filter(isReady), taking);
    if (!choice) {
      const gpus = await observe(
        drivers,
        usable.map(({ entry }) => entry),
        'full',
      );
      const type = typeAmong(gpus.filter(isReady), taking);
      const found = type ? choose(gpus.filter(isReady), type, taking) : [];
      if (Array.isArray(found)) throw whyNone(gpus, taking, type, found);
      choice = found;
    }
    const { vgpu, plan: first } = choice;
    await carryOut(host, (run) =>
      runPlans({ drivers, run }, { planFor: (gpu) => accepted(planWith(gpu, vgpu)) }, [first]),
    );
    return { id: vgpu.id, isNew: true };
  });
}
