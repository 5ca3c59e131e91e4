/** What is assumed of the types that an empty GPU lists, and of its modes. */
import { unique } from '../../common/group';
import { counted, someOf } from '../../common/text';
import { describeType } from '../../common/type-names';
import { notTried, ok, wrong } from '../../gpu/drivers/assumption';
import { hasTypes, type Mode, offerOf, totalMib, typeOf } from '../../gpu/model';
import { gigabytes } from '../../gpu/plan/arrangement';
import { MODE_NAMES } from '../../gpu/plan/modes';
import { typesBySize } from '../../gpu/plan/trials';
import type { Assumption } from './assumption';
import { NotTried } from './bench';

export const TYPES_APPEAR: Assumption = {
  name: 'types-appear',
  try: (bench) =>
    bench.trial(({ gpu }) => {
      if (!hasTypes(gpu)) throw new NotTried('its functions have no types');
      if (gpu.ready.length === 0) throw new NotTried('it has no function that is ready');
      const { catalogue, obstacles } = gpu;
      const obstacle = obstacles.find(({ blocks }) => blocks);
      return obstacle || catalogue.length === 0
        ? wrong('types', obstacle ? `${obstacle.cause}. Try: ${obstacle.fix}` : 'it lists none')
        : ok(`it has ${counted(catalogue.length, 'type')}, under the interface ${gpu.division?.interface}`);
    }),
};

/** Into the mode and out of it, or the other way round for a GPU that is in it. */
function modeSwitch(name: string, mode: Mode): Assumption {
  return {
    name,
    after: TYPES_APPEAR.name,
    async try(bench, found) {
      const whyNot = await bench.trial(({ gpu }) => bench.whyNotIn(gpu, mode));
      if (whyNot !== undefined) return notTried(whyNot);
      const modes: Mode[] = found.mode === mode ? ['one-size', mode] : [mode, 'one-size'];
      for (const each of modes) await bench.trialIn(each, () => undefined);
      return ok(`${MODE_NAMES[mode]} went on and off, and read back each time`);
    },
  };
}

export const MIG_MODE = modeSwitch('mig-mode', 'mig');
export const MIXED_MODE = modeSwitch('mixed-mode', 'mixed');

export const CATALOGUE: Assumption = {
  name: 'catalogue',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('one-size', ({ gpu, entry }) => {
      const sliced = typesBySize(gpu).flat();
      const unlisted = sliced.filter(({ id }) => !offerOf(gpu, id));
      const differing = entry.listing().types.filter((listed) => {
        const { name, mib, maxInstances, profile } = typeOf(gpu, listed.id) ?? {};
        const isAlike =
          (listed.name ?? name) === name &&
          (listed.mib ?? mib) === mib &&
          (listed.maxInstances ?? maxInstances) === maxInstances;
        const isUnknownToTool = gpu.features.tool !== null && mib === undefined;
        return listed.isOffered && (!isAlike || isUnknownToTool || profile !== undefined);
      });
      const expected = 'the empty GPU to offer just the time-sliced types of its catalogue';
      if (unlisted.length > 0) return wrong(expected, `it does not offer ${someOf(unlisted.map(describeType))}`);
      if (differing.length > 0) return wrong(expected, `the two disagree on ${someOf(differing.map(describeType))}`);
      return ok(`the empty GPU offers all ${counted(sliced.length, 'time-sliced type')} of its catalogue`);
    }),
};

export const SAME_OFFERS: Assumption = {
  name: 'same-offers',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('one-size', ({ host, gpu: { ready }, entry: { kind } }) => {
      if (ready.length < 2) return notTried('it uses no functions');
      const lists = ready.map((each) =>
        kind
          ?.list(host, [each])
          .types.flatMap(({ id, isOffered }) => (isOffered ? id : []))
          .join(),
      );
      const odd = ready.filter((_, index) => lists[index] !== lists[0]);
      return odd.length === 0
        ? ok(`all ${ready.length} vacant functions offer the same types`)
        : wrong('all vacant functions to offer the same types', `${someOf(odd)} and ${ready[0]} differ`);
    }),
};

export const MEMORY: Assumption = {
  name: 'memory',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trial(({ gpu }) => {
      const total = totalMib(gpu);
      if (total === undefined) return notTried('its types do not give their sizes');
      const excess = typesBySize(gpu)
        .flat()
        .filter(({ mib = 0, maxInstances = 0 }) => mib * maxInstances > total);
      const sums = unique(excess.map(({ mib = 0, maxInstances }) => `${maxInstances} of ${gigabytes(mib)}`));
      return excess.length === 0
        ? ok(`it has ${gigabytes(total)}, and no type's maximum needs more`)
        : wrong(`${gigabytes(total)} in all`, `its catalogue allows ${someOf(sums)}`);
    }),
};
