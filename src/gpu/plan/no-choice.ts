/** Says why a vGPU that is wanted found no place, and what to do. */
import { groupBy, unique } from '../../common/group';
import { isUuid } from '../../common/names';
import { quote } from '../../common/text';
import { describeType, describeTypes } from '../../common/type-names';
import { describeVgpu } from '../../common/vgpu';
import {
  describeOwner,
  type Gpu,
  hasNoVfsEnabled,
  hasTypes,
  isStale,
  mayBeHeld,
  type PresentVgpu,
  type VgpuType,
} from '../model';
import { ifKnown } from '../unknown';
import { roomFor } from './additions';
import { isOfKind, typeFor } from './candidates';
import type { NoChoice } from './choose';
import { isMigBacked, storedMode } from './layout';
import { conflict, obstacleProblem, type Problem, refused } from './problems';
import { stoppedRefusals } from './stopped';
import type { Asked } from './wants';

function distinctTypes(types: readonly VgpuType[]): VgpuType[] {
  return [...groupBy(types, ({ id }) => id).values()].map(([first]) => first);
}

/** `gpu set` turns MIG on for such a type, but choosing never changes a GPU's mode. */
function lacksMigFor(gpu: Gpu, type: VgpuType): boolean {
  return isMigBacked(type) && (storedMode(gpu) ?? ifKnown(gpu.mode) ?? 'mig') !== 'mig';
}

function describeOccupant({ claim, start, heldBy, ...vgpu }: PresentVgpu): string {
  if (claim) return `${describeOwner(claim)} has claimed it`;
  if (typeof heldBy === 'string') return `it is in use by ${heldBy}`;
  return start ? 'a stored vGPU has it' : `it runs ${describeVgpu(vgpu)}`;
}

/** What keeps a want from the very id that it must have. */
function aboutFixedId(gpus: readonly Gpu[], { id, isIdFixed }: Asked): Problem | undefined {
  if (!isIdFixed || id === undefined) return undefined;
  const gpu = gpus.find(({ vgpus }) => vgpus.some((vgpu) => vgpu.id === id));
  const occupant = gpu?.vgpus.find(
    (vgpu) => vgpu.id === id && !isStale(vgpu) && (hasTypes(gpu) || vgpu.claim || mayBeHeld(vgpu)),
  );
  if (occupant) {
    return conflict(`${id} is taken, as ${describeOccupant(occupant)}`, '`mdevctl status` shows what runs.', 'in-use');
  }
  const mayHaveIt =
    isUuid(id) || gpus.some((each) => each.isStopped || hasNoVfsEnabled(each) || each.ready.includes(id));
  return mayHaveIt
    ? undefined
    : conflict(`no GPU of this host has the function ${id} ready`, '`mdevctl doctor` looks for why.', 'unknown-device');
}

function unknownEverywhere(gpus: readonly Gpu[], where: string, text: string): Problem {
  const unlisted = gpus.find((gpu) => hasTypes(gpu) && gpu.otherTypes && gpu.ready.length > 0)?.otherTypes;
  const ids = unique(gpus.flatMap((gpu) => (gpu.division && !hasTypes(gpu) ? (gpu.model ?? []) : [])));
  const known = distinctTypes(gpus.flatMap(({ catalogue }) => catalogue));
  const advice = [
    known.length > 0 && `Its types are ${describeTypes(known)}.`,
    ids.length > 0 && `For a function that has no type, give its GPU's PCI ids: ${ids.join(', ')}.`,
    known.length + ids.length === 0 && '`mdevctl gpu types` says why it has none.',
  ]
    .filter(Boolean)
    .join(' ');
  if (!unlisted) {
    return conflict(`${where} does not offer the type ${quote(text)}`, advice, 'unknown-type');
  }
  const reason = `${where} does not offer the type ${quote(text)} just now: either it does not fit beside the vGPUs that run, or there is no such type`;
  return refused(
    'passing',
    reason,
    `A busy GPU lists only the types that still fit, and ${unlisted.unknown}. \`mdevctl gpu types\` shows what fits.`,
  );
}

function aboutAsked(
  all: readonly Gpu[],
  want: Asked,
  { isForOthers, problems }: NoChoice,
  isClaimed: boolean,
): Problem {
  const gpus = all.filter((gpu) => (want.gpu ?? gpu.address) === gpu.address && isOfKind(gpu, want.id));
  const where = want.gpu ?? 'this host';
  const mayHaveIt = gpus.filter(
    (gpu) => typeFor(gpu, want.type) !== undefined || (gpu.otherTypes !== null && hasTypes(gpu)),
  );
  const having = mayHaveIt.filter(
    (gpu) => typeFor(gpu, want.type) !== undefined && gpu.ready.length > 0 && !gpu.isStopped,
  );
  const [stopped] = mayHaveIt.flatMap(stoppedRefusals);
  const off = mayHaveIt.find((gpu) => hasNoVfsEnabled(gpu) && !gpu.isStopped);
  const enabling =
    off && `\`mdevctl gpu ${off.file ? 'start' : 'set'} -p ${off.address}\` enables the functions of that GPU.`;
  const [obstacle] = mayHaveIt.flatMap(({ address, obstacles }) =>
    obstacles.filter(({ blocks }) => blocks).map((each) => obstacleProblem(address, each)),
  );
  const [first] = having;
  if (!first) {
    if (stopped) return stopped;
    if (enabling) return refused('passing', `no GPU with functions offers the type ${quote(want.type)}`, enabling);
    if (obstacle) {
      return { ...obstacle, reason: `${where} does not offer the type ${quote(want.type)}. ${obstacle.reason}` };
    }
    return unknownEverywhere(gpus, where, want.type);
  }
  const type = typeFor(first, want.type);
  if (want.params && !first.features.hasParams) {
    return conflict(`${first.address} has no parameters`, first.features.whatHas.params);
  }
  if (!type && !isClaimed) {
    return conflict(
      `the functions of ${first.address} are always there, so one is handed out only to an owner`,
      'Add --owner NAME.',
    );
  }
  const other = problems.find(({ kind }) => kind !== 'no-room');
  if (other) return other;
  const fitting = gpus.flatMap((gpu) =>
    gpu.ready.length > 0 && !gpu.isStopped
      ? gpu.catalogue.filter((each) => !lacksMigFor(gpu, each) && roomFor(gpu, each) !== 0)
      : [],
  );
  const others = distinctTypes(fitting).filter(({ id }) => id !== type?.id);
  const withoutMig = having.find((gpu) => type && lacksMigFor(gpu, type));
  const advice = [
    withoutMig &&
      `That type needs MIG, which \`mdevctl gpu set -p ${withoutMig.address} --mig\` turns on for a GPU without vGPUs.`,
    having.some(({ vgpus }) => vgpus.some(({ start, running }) => start === 'auto' && !running)) &&
      'Stored vGPUs keep their room while they are stopped.',
    fitting.some(({ id }) => id === type?.id) &&
      !isForOthers &&
      "Each function that is vacant is a VM's own, or has a definition.",
    others.length > 0 && !isForOthers && `There is room for ${describeTypes(others)}.`,
    enabling,
    (stopped ?? obstacle) && `${(stopped ?? obstacle)?.reason}.`,
    '`mdevctl status` shows what runs.',
  ];
  const what = type
    ? `a vGPU of the type ${describeType(type)}`
    : `another user of a function of the model ${first.model}`;
  const reason = `${where} has no room for ${what}${isForOthers ? ' beside the other vGPUs that are wanted' : ''}`;
  return refused('passing', reason, advice.filter(Boolean).join(' '), 'no-room');
}

export function whyNoChoice(gpus: readonly Gpu[], outcome: NoChoice, isClaimed: boolean): Problem {
  const { want, problems } = outcome;
  if (!('storedId' in want)) return aboutFixedId(gpus, want) ?? aboutAsked(gpus, want, outcome, isClaimed);
  const [problem = conflict('it is not stored', '`mdevctl status` lists the devices.', 'unknown-device')] = problems;
  return { ...problem, reason: `cannot start ${want.storedId}: ${problem.reason}` };
}
