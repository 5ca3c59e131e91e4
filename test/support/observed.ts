/** GPUs as plain data, for tests of the planner as a function. */
import { withPlacements } from '../../src/gpu/drivers/nvidia/placements';
import { anyUuid } from '../../src/gpu/plan/additions';
import { problemsOf } from '../../src/gpu/plan/changes';
import { plan } from '../../src/gpu/plan/plan';
import { withRequest } from '../../src/gpu/plan/with-request';
import { NO_SETTINGS } from '../../src/gpu/settings';
import { cardModels } from '../../src/sandbox/models';
import { mixedPlacements } from '../../src/sandbox/nvidia-rules';
import { functionOf } from './gpus';
import { L40S } from './host';

export const UNKNOWN = { unknown: 'nothing tells' };
const FEATURES = {
  tool: 'the tool',
  hasModes: true,
  hasParams: true,
  placementParam: 'pin',
  typePrefix: 'nvidia-',
  whatHas: {},
};

export const modelOf = (card) => cardModels()[card].nvidia;
export const tailOf = ({ name }) => name.replace(/.*?(DC|[A-Z]\d+[SL]?)-/, '');
export const typeOf = (card, tail) => modelOf(card).types.find((type) => tailOf(type) === tail);

/**
 * A card with all its functions, under `nvidia-vfio`. Each of `vgpus` has a `tail` such as `4Q`, is stored and runs unless
 * it says otherwise, and gets the next function. Without `listsPlacements`, the catalogue is as an old driver gives it.
 */
export function observed(
  card,
  { vgpus = [], instances = [], mode = 'one-size', listsPlacements = true, ...rest } = {},
) {
  const model = modelOf(card);
  const enabled = Array.from({ length: 32 }, (_, index) => functionOf(L40S, index));
  const known = vgpus.map(({ tail, ...vgpu }, index) => {
    const { number, name } = typeOf(card, tail);
    return {
      id: enabled[index],
      parent: enabled[index],
      type: `nvidia-${number}`,
      name,
      params: '',
      start: 'auto',
      running: true,
      heldBy: null,
      ...(mode !== 'one-size' && vgpu.running !== false && { placement: UNKNOWN }),
      ...vgpu,
    };
  });
  const catalogue = model.types.map((type) => ({
    ...{
      id: `nvidia-${type.number}`,
      name: type.name,
      mib: type.gigabytes * 1024,
      maxInstances: type.most,
      profile: type.backing?.profile,
    },
    ...(listsPlacements && { perInstance: type.backing?.sharers }),
    ...(listsPlacements &&
      !type.backing && { placements: { size: type.gigabytes, starts: mixedPlacements(model, type) } }),
  }));
  const present = instances.map(([name, start], id) => {
    const { id: profile, size } = model.profiles.find((each) => each.name === name);
    return { id, profile, name, start, size, hasCompute: true };
  });
  return {
    ...{
      address: L40S,
      model: cardModels()[card].ids,
      kernelDriver: 'nvidia',
      features: FEATURES,
      file: null,
      migAfterReset: mode === 'mig',
      isLeftOnPfStub: false,
      isStopped: false,
      numaNode: null,
      settings: NO_SETTINGS,
    },
    division: { interface: 'nvidia-vfio', functions: 'all', vgpus: 'typed-function' },
    vfs: { total: 32, enabled, bindings: [], awaited: 0, wereDisabledByHand: false, isBindingUnfinished: false },
    ...{
      ready: enabled,
      catalogue: withPlacements(cardModels()[card].ids, catalogue),
      otherTypes: null,
      offers: [],
      obstacles: [],
      unreadable: [],
      foreign: [],
    },
    ...{
      mode,
      canMix: true,
      canPlace: true,
      canMig: model.profiles.length > 0,
      profiles: model.profiles,
      instances: present,
      vgpus: known,
    },
    ...rest,
  };
}

/** `words` are as for `gpu set`. */
export function planned(gpu, words) {
  const all = words.split(' ').filter(Boolean);
  const counts = all
    .filter((word) => word.includes('='))
    .map((word) => word.split('='))
    .map(([text, count]) => ({ text, count: count === 'max' ? count : Number(count) }));
  const flag = (name) => all.includes(`--${name}`) || (all.includes('--one-size') ? false : undefined);
  const result = plan(
    gpu,
    withRequest(
      gpu,
      {
        counts,
        prune: all.includes('--prune'),
        restart: all.includes('--restart'),
        isNamedByVm: (id) => gpu.vgpus.some((vgpu) => vgpu.id === id && vgpu.namedBy),
        mixed: flag('mixed'),
        mig: flag('mig'),
      },
      anyUuid,
    ),
  );
  return { ...result, refusals: problemsOf(result, 'refused') };
}

/** Tries every start for every item. Each is `{size, starts}`, and `taken` has `{start, size}`. */
export function fitsByBruteForce(items, taken = []) {
  const search = (index, spans, previous) => {
    const item = items[index];
    if (!item) return true;
    // Items that are alike need be tried in one order only.
    const starts = item.starts.filter((start) => item !== items[index - 1] || start > previous);
    const isFree = (start) => spans.every((span) => start + item.size <= span.start || span.start + span.size <= start);
    return starts.some((start) => isFree(start) && search(index + 1, [...spans, { start, size: item.size }], start));
  };
  return search(0, taken, -1);
}
