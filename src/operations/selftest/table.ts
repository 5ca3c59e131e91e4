/** All that `gpu selftest` tries, in its order, which keeps the changes of mode few. */
import { type DriverAssumption, notTried, type Verdict } from '../../gpu/drivers/assumption';
import type { GpuDriver } from '../../gpu/drivers/driver';
import { hasTypes, type ObservedVgpu } from '../../gpu/model';
import { oneTypeOfEachSize } from '../../gpu/plan/trials';
import type { Assumption } from './assumption';
import type { Bench, Turn } from './bench';
import { CATALOGUE, MEMORY, MIG_MODE, MIXED_MODE, SAME_OFFERS, TYPES_APPEAR } from './catalogue-trials';
import { BINDING, FUNCTION_ADDRESSES, FUNCTION_COUNT, FUNCTIONS_APPEAR, judgeVfioNodes } from './function-trials';
import { addOne, FIRST_PLACEMENT, LOWEST_INSTANCE, MOVE_INSTANCE, MOVE_PLACEMENT } from './placement-trials';
import {
  LIST_FOLLOWS_ROOM,
  MIG_LAYOUTS,
  MIG_ROOM,
  MIXED_LAYOUTS,
  MIXED_ROOM,
  ONE_SIZE_LAYOUTS,
  ONE_SIZE_ROOM,
} from './room-trials';
import { FUNCTION_MEMORY, SCHEDULING } from './setting-trials';

function withOneVgpu(
  bench: Bench,
  judge: (turn: Turn, vgpu: ObservedVgpu) => Promise<Verdict> | Verdict,
): Promise<Verdict> {
  return bench.trialIn('one-size', async (turn) => {
    const [type] = oneTypeOfEachSize(turn.gpu);
    return type && turn.gpu.offers.length > 0
      ? judge(turn, await addOne(turn, type))
      : notTried('it offers no time-sliced type');
  });
}

const VFIO_NODE: Assumption = {
  name: 'vfio-node',
  async try(bench) {
    const judge = ({ host, gpu }: Turn): Verdict =>
      gpu.vgpus.length > 0 ? judgeVfioNodes(host, gpu) : notTried('it has no functions');
    return (await bench.trial(({ gpu }) => hasTypes(gpu))) ? withOneVgpu(bench, judge) : bench.trial(judge);
  },
};

function ofDriver(assumption: DriverAssumption): Assumption {
  const { name } = assumption;
  if ('whyNotTried' in assumption) return { name, try: () => notTried(assumption.whyNotTried) };
  if ('tryOnGpu' in assumption) {
    return { name, try: (bench) => bench.trial(({ specimen }) => assumption.tryOnGpu(specimen)) };
  }
  return {
    name,
    after: TYPES_APPEAR.name,
    try: (bench) => withOneVgpu(bench, ({ specimen }, vgpu) => assumption.tryOnVgpu(specimen, vgpu)),
  };
}

export function assumptionsOf({ assumptions }: GpuDriver): Assumption[] {
  return [
    ...[FUNCTIONS_APPEAR, BINDING, FUNCTION_COUNT, FUNCTION_MEMORY, TYPES_APPEAR, MIG_MODE, SCHEDULING, MIXED_MODE],
    ...[CATALOGUE, SAME_OFFERS, MEMORY, ONE_SIZE_ROOM, ONE_SIZE_LAYOUTS, LIST_FOLLOWS_ROOM, VFIO_NODE],
    { name: 'holders', try: () => notTried('it needs a VM') },
    ...assumptions.map(ofDriver),
    ...[MIXED_ROOM, MIXED_LAYOUTS, FIRST_PLACEMENT, MOVE_PLACEMENT],
    ...[MIG_ROOM, MIG_LAYOUTS, LOWEST_INSTANCE, MOVE_INSTANCE],
    FUNCTION_ADDRESSES,
  ];
}
