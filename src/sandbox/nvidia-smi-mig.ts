/** The simulated `nvidia-smi mig`. */
import type { SimulatedNvidia } from './nvidia';
import type { GpuInstance } from './nvidia-rules';
import { attempt, inTurn, type Reply, type ToolView, valueOf } from './nvidia-smi-replies';

const TITLES = new Map([
  ['-lgip', 'GPU instance profiles'],
  ['-lgi', 'GPU instances'],
  ['-lci', 'compute instances'],
]);
const VERBS = [...TITLES.keys(), '-lgipp', '-cgi', '-dgi', '-cci', '-dci'];

function notFound(title: string): Reply {
  return [6, `No ${title} found: Not Found\n`];
}

function rowsOf(verb: string, { model, state }: SimulatedNvidia, index: number): string[] {
  if (verb === '-lgipp') {
    return model.profiles.map(
      ({ id, starts, size }) => `GPU  ${index} Profile ID ${id} Placements: {${starts.join()}}:${size}\n`,
    );
  }
  if (verb === '-lgip') {
    return model.profiles.map(
      ({ id, name, starts }) => `|   ${index}  MIG ${name}  ${id}  0/${starts.length}  4.75  No |\n`,
    );
  }
  return state.instances.flatMap(({ id, profile, start, compute }) => {
    const { name, size } = model.profiles.find((each) => each.id === profile) ?? {};
    if (verb === '-lgi') return `|   ${index}  MIG ${name}  ${profile}  ${id}  ${start}:${size}  |\n`;
    return compute ? `|   ${index}  ${id}  MIG ${name}  0  0  0:1  |\n` : [];
  });
}

function list(verb: string, gpus: readonly SimulatedNvidia[], view: ToolView): Reply {
  const addresses = view.all().map(({ address }) => address);
  const rows = gpus.flatMap((gpu) => rowsOf(verb, gpu, addresses.indexOf(gpu.address))).join('');
  const title = TITLES.get(verb);
  if (title === undefined) return [0, rows];
  return rows === '' ? notFound(title) : [0, `| ${title}: |\n${rows}`];
}

function create(args: readonly string[], gpu: SimulatedNvidia): Reply {
  return attempt('create a GPU instance', gpu, () => {
    for (const tuple of valueOf(args, '-cgi')?.split(',') ?? []) {
      const [profile = 0, start = 0] = tuple.split(':').map(Number);
      gpu.createInstance(profile, start, args.includes('-C'));
    }
  });
}

/** An id of `-gi` counts on every GPU that has it, and without `-gi` all instances are meant. */
function change(verb: string, args: readonly string[], gpus: readonly SimulatedNvidia[]): Reply {
  const ids = valueOf(args, '-gi')?.split(',').map(Number);
  const named = (gpu: SimulatedNvidia): GpuInstance[] =>
    gpu.state.instances.filter(({ id }) => ids?.includes(id) ?? true);
  const meant = (gpu: SimulatedNvidia): GpuInstance[] => named(gpu).filter(({ compute }) => verb !== '-dci' || compute);
  if (gpus.flatMap(named).length === 0) return notFound('GPU instances');
  if (gpus.flatMap(meant).length === 0) return notFound('compute instances');
  return inTurn(gpus, (gpu) =>
    attempt('change a GPU instance', gpu, () => {
      for (const { id } of meant(gpu)) gpu.changeInstance(id, verb === '-dgi' ? undefined : verb === '-cci');
    }),
  );
}

/** It passes over a GPU whose MIG is off. */
export function mig(args: readonly string[], chosen: readonly SimulatedNvidia[], view: ToolView): Reply {
  const verb = args.find((word) => VERBS.includes(word));
  if (verb === undefined) return [2, 'Invalid combination of input arguments.\n'];
  const worksWhileOff = verb.startsWith('-lgip') && view.branch > 535;
  const gpus = chosen.filter((gpu) => gpu.state.mig || (worksWhileOff && gpu.model.profiles.length > 0));
  if (gpus.length === 0) return [view.branch < 550 ? 6 : 0, 'No MIG-enabled devices found.\n'];
  if (verb.startsWith('-l')) return list(verb, gpus, view);
  return verb === '-cgi' ? inTurn(gpus, (gpu) => create(args, gpu)) : change(verb, args, gpus);
}
