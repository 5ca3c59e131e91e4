/** What `gpu set`, or an entry of a host's file, asks of a GPU. */
import type { Definition, StartMode } from '../../common/device';
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { ParentName, VfioId } from '../../common/names';
import { entriesOf, listedFunctions, type SettingValues } from '../../common/settings';
import { counted, quote } from '../../common/text';
import { findType } from '../../common/type-names';
import type { Binding, StoredInstance, TypeCount } from '../../common/vgpu';
import { type Gpu, hasTypes, type Mode, typeOf, type VgpuType } from '../model';
import { isMigBacked, storedMode, storedSettings } from './layout';
import { MODE_NAMES } from './modes';
import { unknownType } from './problems';
import { presentMode } from './room';
import { lackOf } from './setting-limits';

/** A vGPU that is asked for by its id. */
export interface ExactVgpu {
  readonly id: VfioId;
  readonly parent: ParentName;
  /** As it was typed. */
  readonly type: string;
  readonly params?: string | undefined;
  readonly start: StartMode;
  readonly definition?: Definition | undefined;
}

/** What is not named stays. */
export interface Request {
  readonly counts: readonly TypeCount[];
  readonly vgpus?: readonly ExactVgpu[] | undefined;
  readonly instances?: readonly StoredInstance[] | undefined;
  readonly functions?: number | undefined;
  readonly bind?: Binding | undefined;
  readonly mixed?: boolean | undefined;
  readonly mig?: boolean | undefined;
  readonly params?: string | undefined;
  readonly settings?: SettingValues | undefined;
  readonly restart?: boolean | undefined;
  readonly prune: boolean;
  /** The vGPUs that VMs' configurations name, which a prune keeps before others. */
  readonly isNamedByVm?: ((id: VfioId) => boolean) | undefined;
  /** The request says all that the GPU should have, as an entry of a host's file does. */
  readonly isWhole?: boolean | undefined;
  /** The request is for unlike GPUs, so each takes those of the types that it supports. */
  readonly isForAll?: boolean | undefined;
}

/** The request is not for this kind of GPU, which `--all` therefore passes over. */
export class Unsupported extends Failure {}

export interface ResolvedCount extends TypeCount {
  readonly type: VgpuType;
}

/** Where a tail such as `10C` fits several types, those of the GPU's mode count first. */
export function typeNamed(
  gpu: Gpu,
  text: string,
  { mig, mixed }: Pick<Request, 'mig' | 'mixed'> = {},
): VgpuType | undefined {
  const isMig = mig ?? (mixed ? false : (storedMode(gpu) ?? gpu.mode) === 'mig');
  // A type that a new driver has dropped can still be named, to be removed.
  const inUse = gpu.vgpus.flatMap(({ type, name }) => (type && !typeOf(gpu, type) ? { id: type, name } : []));
  return (
    findType(gpu.catalogue, text, gpu.address, (type) => isMigBacked(type) === isMig) ??
    findType(inUse, text, gpu.address)
  );
}

/** Throws for a type that the GPU is known not to have. */
export function resolveCounts(gpu: Gpu, request: Request): { counts: ResolvedCount[]; unresolved: string[] } {
  const named = request.counts.map((each) => ({ ...each, type: typeNamed(gpu, each.text, request) }));
  for (const [first, second] of groupBy(named, ({ type, text }) => type?.id ?? text.toLowerCase()).values()) {
    if (second) throw new Failure(`${quote(first.text)} and ${quote(second.text)} are the same type`, 'Give it once.');
  }
  const counts = named.flatMap(({ type, ...rest }) => (type ? { ...rest, type } : []));
  const unknown = named.filter(({ type }) => !type);
  if (gpu.otherTypes !== null) {
    return { counts, unresolved: unknown.filter(({ count }) => count !== 0).map(({ text }) => text) };
  }
  if (unknown[0] && (!request.isForAll || counts.length === 0)) {
    const { reason, advice } = unknownType(gpu, unknown[0].text);
    throw new Unsupported(reason, advice, 'unknown-type');
  }
  return { counts, unresolved: [] };
}

/** Throws for an option that this kind of GPU does not have. */
export function checkOptions(gpu: Gpu, request: Request): void {
  const { address, division } = gpu;
  if ((request.counts.length > 0 || request.vgpus?.some(({ definition }) => !definition)) && !hasTypes(gpu)) {
    throw new Unsupported(
      `${address} has no types: each of its functions is a vGPU`,
      `Run \`mdevctl gpu set -p ${address} --functions N\`.`,
    );
  }
  const { hasModes, hasParams, whatHas } = gpu.features;
  if (request.mixed && !hasModes) throw new Unsupported(`${address} has no ${MODE_NAMES.mixed}`, whatHas.mixed);
  if (request.mig && gpu.canMig === false) throw new Unsupported(`${address} has no ${MODE_NAMES.mig}`, whatHas.mig);
  if (request.params && !hasParams) throw new Unsupported(`${address} has no parameters`, whatHas.params);
  if (request.bind !== undefined && division?.functions !== 'any') {
    throw new Unsupported(`${address} has no functions that could be bound to another driver`, whatHas.bind);
  }
  // A card without its driver shows no settings, and the plan gives the true reason.
  const settings = gpu.obstacles.some(({ blocks }) => blocks) ? [] : entriesOf(request.settings ?? {});
  const [lack] = settings.flatMap(([key, value]) => lackOf(gpu, key, value) ?? []);
  if (lack) throw new Unsupported(lack.reason, lack.advice);
}

/** The number that is named, else the stored one, else the enabled one, else all. */
export function functionCountFor(gpu: Gpu, request: Request): number {
  const functions = request.functions ?? listedFunctions(request.settings ?? {})?.count;
  const { address, division } = gpu;
  const { total, enabled } = gpu.vfs;
  if (division?.functions === 'none') {
    if (functions) throw new Unsupported(`${address} is divided without functions`, 'Leave --functions out.');
    return 0;
  }
  const has = `${address} has ${counted(total, 'function')}`;
  if (division?.functions === 'all') {
    if (functions && functions !== total) {
      throw new Unsupported(`${has}, and enables all or none`, 'Leave --functions out, and give TYPE=COUNT.');
    }
    return enabled.length || total;
  }
  const count = functions || storedSettings(gpu)?.functions || enabled.length || total;
  if (count > total) {
    throw new Failure(`${has}, so ${count} is over its limit`, `Ask for ${total} at most, with --functions.`);
  }
  return count;
}

/** `types` are those that the request wants some of. */
export function modeFor(gpu: Gpu, request: Request, types: readonly VgpuType[]): Mode | undefined {
  if (!gpu.features.hasModes) return undefined;
  const { address } = gpu;
  const before = storedMode(gpu) ?? presentMode(gpu) ?? 'one-size';
  const backed = types.find(isMigBacked);
  // Only the tool's catalogue tells the two kinds apart.
  const sliced = gpu.catalogue.some(isMigBacked) ? types.find((type) => !isMigBacked(type)) : undefined;
  if ((backed || request.mig) && (sliced || request.mixed || request.mig === false)) {
    const other = sliced ? `the time-sliced ${sliced.name}` : MODE_NAMES[request.mixed ? 'mixed' : 'one-size'];
    throw new Failure(
      `${address} cannot have both ${backed ? `the MIG-backed ${backed.name}` : MODE_NAMES.mig} and ${other}`,
      'MIG and time slices do not mix on one GPU. Ask for one or the other.',
    );
  }
  if (backed || request.mig) return 'mig';
  if (before === 'mig' && !sliced && !request.mixed && request.mig === undefined) return 'mig';
  if ((before === 'mig' || (gpu.mode === 'mig' && !gpu.file)) && !request.prune) {
    throw new Failure(
      `${address} is in MIG mode, and time slices need it off`,
      'Add --prune, which removes its MIG-backed vGPUs and instances.',
    );
  }
  return (request.mixed ?? before === 'mixed') ? 'mixed' : 'one-size';
}
