/** The refusal of a layout that does not fit. */
import { groupBy } from '../../common/group';
import { someOf } from '../../common/text';
import { describeOwner, type Gpu } from '../model';
import type { Misfit } from './arrangement';
import { type Layout, takesRoom, type WantedVgpu } from './layout';
import { type Problem, refused } from './problems';
import { fits, mostThatFit } from './room';

function describeCounts(vgpus: readonly WantedVgpu[]): string {
  const counts = [...groupBy(vgpus, ({ type }) => type).values()].map(
    (alike) => `${alike.length} × ${alike[0].name ?? alike[0].type}`,
  );
  return counts.length > 1 ? `${counts.slice(0, -1).join(', ')} and ${counts.at(-1)}` : (counts[0] ?? 'none');
}

function claimsInTheWay(gpu: Gpu, layout: Layout): string | undefined {
  const claimed = layout.vgpus.flatMap(({ from, runs }) =>
    runs && from?.claim ? { id: from.id, claim: from.claim } : [],
  );
  const without = { ...layout, vgpus: layout.vgpus.filter(({ from }) => !from?.claim) };
  if (!claimed[0] || !fits(gpu, without)) return undefined;
  const owners = someOf(claimed.map(({ id, claim }) => `${id} by ${describeOwner(claim)}`));
  return `Claimed vGPUs are in the way: ${owners}. \`mdevctl gpu release ${claimed[0].id}\` ends such a claim.`;
}

/** The mildest one. */
function optionThatHelps(gpu: Gpu, layout: Layout): string | undefined {
  if (layout.prune || layout.file === 'keep') return undefined;
  if (!layout.restart && fits(gpu, { ...layout, restart: true })) {
    return 'With --restart, idle vGPUs are moved to make room.';
  }
  if (fits(gpu, { ...layout, restart: true, prune: true })) {
    return 'With --prune, instances without a vGPU are removed to make room.';
  }
  return layout.vgpus.some(({ from }) => from) ? '--prune removes the vGPUs that you do not name.' : undefined;
}

/** Says what was asked, what the card has, and the most that would fit. */
export function noRoom(gpu: Gpu, layout: Layout, { cause, advice, mayPass }: Misfit): Problem {
  const origin = mayPass ? 'passing' : 'conflict';
  if (advice !== undefined) {
    return refused(
      origin,
      `${gpu.address} ${cause}`,
      [claimsInTheWay(gpu, layout), advice].filter(Boolean).join(' '),
      'no-room',
    );
  }
  const reason = `there is no room for ${describeCounts(layout.vgpus.filter(takesRoom))}: ${gpu.address} ${cause}`;
  let fitting = layout.vgpus.filter(({ from }) => from);
  for (const added of groupBy(
    layout.vgpus.filter(({ from }) => !from),
    ({ type }) => type,
  ).values()) {
    const withSome = (count: number): Layout => ({ ...layout, vgpus: [...fitting, ...added.slice(0, count)] });
    fitting = [...withSome(mostThatFit(gpu, added.length, withSome)).vgpus];
  }
  const hints = [
    fits(gpu, { ...layout, vgpus: fitting })
      ? `The most that would fit is ${describeCounts(fitting.filter(takesRoom))}.`
      : 'Ask for fewer.',
    claimsInTheWay(gpu, layout),
    optionThatHelps(gpu, layout),
  ];
  return refused(origin, reason, hints.filter(Boolean).join(' '), 'no-room');
}
