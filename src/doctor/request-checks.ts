/** Checks of the vGPUs that libvirt domains ask for. They ask `choose`, as the hook and `vm start` do. */
import { Failure } from '../common/errors';
import { byHand, inTurn, remarked } from '../common/fix';
import { memoizedFor } from '../common/memo';
import { generateUuid, isUuid, type VfioId } from '../common/names';
import { oneLine, shellWord } from '../common/text';
import { hasNoVfsEnabled, hasTypes, type ObservedGpu, type ObservedVgpu, type PresentVgpu } from '../gpu/model';
import { released } from '../gpu/plan/bookings';
import { isOfKind, typeFor } from '../gpu/plan/candidates';
import { choose, isChosen } from '../gpu/plan/choose';
import { whyNoChoice } from '../gpu/plan/no-choice';
import { conflict, mismatchedFile, type Problem, unreadableFiles } from '../gpu/plan/problems';
import type { Circumstances, Want } from '../gpu/plan/wants';
import { namingOfOthers } from '../operations/gpu/choosing';
import { ownerOf, wantsOf } from '../operations/vm/prepare';
import { isSameOwner } from '../sysfs/claims';
import { isAsking, type VgpuRequest, type Vm } from '../vms/vm';
import type { Check, Finding } from './check';
import { needsOfGpu, stateOf } from './device-state';
import { describeOccupants, fewestOf, freeingFix, removable } from './freeing';
import { guessed, typeWithRoom } from './making';
import type { Survey } from './survey';
import { topic } from './topics';
import { fixedDevicesOf } from './vm-devices';
import { editByHand, vmCommand } from './vm-fixes';

type Unmet = Pick<Finding, 'cause' | 'fix' | 'needs'>;

/** `vm set` gives all of a domain's vGPUs the same parameters and policy. */
function setCommand(vm: Vm, requests: readonly VgpuRequest[]): string {
  const [{ params = '', spread = false } = {}] = requests;
  const options = [params && shellWord(`--params=${params}`), spread && '--spread'].filter(Boolean).join(' ');
  const types = requests.map(({ type }) => type);
  return types.length > 0 ? vmCommand('set', vm, types, options) : vmCommand('clear', vm);
}

function requestsOf({ devices }: Vm): VgpuRequest[] {
  return devices.filter(isAsking).map(({ request }) => request);
}

function hasFaultyFiles(gpu: ObservedGpu): boolean {
  return unreadableFiles(gpu).length + mismatchedFile(gpu).length > 0;
}

/** Many VMs ask for the same. */
const answersFor = memoizedFor<Survey, Map<string, Problem | undefined>>(() => new Map());

/** `plain` is a start by `virsh start`, and `anywhere` one by `vm start`. Undefined if it gets its vGPUs once `gone` are. */
function whyNot(
  survey: Survey,
  vm: Vm,
  how: 'plain' | 'anywhere',
  gone: readonly ObservedVgpu[] = [],
): Problem | undefined {
  const { host } = survey;
  const owner = ownerOf(vm);
  // What it has claimed already is kept or replaced, and so is in nobody's way.
  const own = survey
    .claims()
    .flatMap(({ id, claimants }) => (claimants.some((each) => isSameOwner(each, owner)) ? id : []));
  const stopped = fixedDevicesOf(survey, vm).filter(({ state }) => state.vgpu && !state.isRunning);
  const wants: Want[] = [
    ...stopped.map(({ state }) => ({ storedId: state.id })),
    ...wantsOf(host, vm, how === 'plain'),
  ];
  const isGone = ({ id, heldBy }: PresentVgpu): boolean =>
    gone.some((each) => each.id === id) || (heldBy === null && own.includes(id));
  // Of an id that is free to change, or of a UUID that nothing has, only the kind matters.
  const matters = (id: VfioId): boolean => how === 'plain' && (!isUuid(id) || stateOf(survey, id).vgpu !== undefined);
  const essentials = wants.map((want) =>
    'storedId' in want || !want.id || matters(want.id) ? want : { ...want, id: isUuid(want.id) },
  );
  const [key, answers] = [JSON.stringify([essentials, own, gone.map(({ id }) => id)]), answersFor(survey)];
  if (!answers.has(key)) {
    const gpus = survey.gpus.filter((gpu) => !hasFaultyFiles(gpu)).map((gpu) => released(gpu, isGone));
    answers.set(key, whyNotChosen(gpus, wants, how === 'plain' ? undefined : namingOfOthers(host, undefined)));
  }
  return answers.get(key);
}

function whyNotChosen(
  gpus: readonly ObservedGpu[],
  wants: readonly Want[],
  namedAs: Circumstances['namedAs'],
): Problem | undefined {
  try {
    const outcome = choose(gpus, wants, { newUuid: generateUuid, isClaimed: true, namedAs });
    // A stored device that cannot start has its own finding.
    return isChosen(outcome) || 'storedId' in outcome.want ? undefined : whyNoChoice(gpus, outcome, true);
  } catch (error) {
    if (error instanceof Failure) return conflict(error.reason, error.advice ?? '', 'unknown-type');
    throw error;
  }
}

function homesOf({ gpuAt }: Survey, { devices }: Vm): ObservedGpu[] {
  return devices.filter(isAsking).flatMap(({ id }) => gpuAt(id) ?? []);
}

/** The GPUs that have, or may have, a type that it asks for. Those of its default functions come first. */
function suitableGpus(survey: Survey, vm: Vm): ObservedGpu[] {
  const mayServe = (gpu: ObservedGpu): boolean =>
    vm.devices.filter(isAsking).some(({ id, request }) => {
      if (!gpu.division) return gpu.file !== null && (isUuid(id) || survey.gpuAt(id) === gpu);
      return isOfKind(gpu, id) && ((gpu.otherTypes !== null && hasTypes(gpu)) || hasType(gpu, request.type));
    });
  const homes = homesOf(survey, vm);
  return survey.gpus.filter(mayServe).sort((a, b) => Number(homes.includes(b)) - Number(homes.includes(a)));
}

function hasType(gpu: ObservedGpu, text: string): boolean {
  try {
    return typeFor(gpu, text) !== undefined;
  } catch (error) {
    if (error instanceof Failure) return false;
    throw error;
  }
}

function throughDownGpu(survey: Survey, vm: Vm): Omit<Unmet, 'cause'> | undefined {
  const isDown = (gpu: ObservedGpu): boolean =>
    gpu.isStopped || !gpu.division || hasNoVfsEnabled(gpu) || gpu.obstacles.length > 0 || hasFaultyFiles(gpu);
  const gpu = suitableGpus(survey, vm).find(isDown);
  if (!gpu) return undefined;
  const { address, file, isStopped } = gpu;
  const needs = [...needsOfGpu(survey, gpu), topic.layout(address), topic.restore(address)];
  return { fix: `mdevctl gpu ${file || isStopped ? 'start' : 'set'} -p ${address}`, needs };
}

function throughOtherType(survey: Survey, vm: Vm): string {
  const gpus = [...homesOf(survey, vm), ...survey.gpus.filter(({ file }) => file), ...survey.gpus];
  const type = gpus
    .filter(({ ready }) => ready.length > 0)
    .map(typeWithRoom)
    .find(Boolean);
  if (!type) {
    return byHand('mdevctl gpu types', 'no GPU offers a type, so add one that does, or run `mdevctl vm clear`');
  }
  const requests = requestsOf(vm).map((request) =>
    survey.gpus.some((gpu) => hasType(gpu, request.type)) ? request : { ...request, type: type.id },
  );
  const isGuess = requests.some((request) => request.type === type.id);
  return isGuess ? remarked(setCommand(vm, requests), guessed(type, 'mdevctl gpu types')) : setCommand(vm, requests);
}

function throughRoom(survey: Survey, vm: Vm, cause: string): Unmet {
  const gpus = suitableGpus(survey, vm);
  const occupants = gpus.flatMap(({ vgpus }) => vgpus.filter(({ running, start }) => running || start === 'auto'));
  const toFree = (how: 'plain' | 'anywhere'): ObservedVgpu[] | undefined =>
    fewestOf(removable({ vgpus: occupants }), (gone) => whyNot(survey, vm, how, gone) === undefined);
  const isIdle = (vgpus: readonly ObservedVgpu[] | undefined): boolean =>
    vgpus?.every(({ heldBy }) => heldBy === null) === true;
  const [plain, anywhere] = [toFree('plain'), toFree('anywhere')];
  const moves = anywhere !== undefined && (!plain || (isIdle(anywhere) && !isIdle(plain)));
  const vgpus = moves ? anywhere : plain;
  return {
    cause: occupants.length > 0 ? `${cause}. The room is taken by ${describeOccupants(occupants)}` : cause,
    fix: vgpus?.length
      ? inTurn(freeingFix(survey, vgpus), moves ? vmCommand('start', vm) : '')
      : byHand(
          'mdevctl gpu list',
          'nothing that can be released leaves enough room, so give up a stored vGPU, or ask for less',
        ),
  };
}

function isAboutRoom({ kind }: Problem): boolean {
  return kind === 'no-room' || kind === 'in-use';
}

/** More VMs may ask than fit at once, so a lack of room is a finding only for `--vm`. */
function unmet(survey: Survey, vm: Vm): Unmet | undefined {
  const isInFocus = survey.vmsInFocus.includes(vm);
  const foreign = vm.devices.filter(isAsking).find(({ id }) => !isUuid(id) && !survey.gpuAt(id));
  // After a migration, the definition still has the address that the VM had on the other host.
  const plain = foreign
    ? conflict(`no GPU of this host has the function ${foreign.id}`, '', 'unknown-device')
    : whyNot(survey, vm, 'plain');
  if (!plain || (!isInFocus && isAboutRoom(plain))) return undefined;
  const anywhere = whyNot(survey, vm, 'anywhere');
  if (!anywhere) {
    const cause = `a plain start fails, though there is room elsewhere: ${plain.reason}`;
    if (isInFocus) return { cause, fix: vmCommand('start', vm) };
    if (plain.kind === 'stopped') return undefined;
    const isHomeDown = homesOf(survey, vm).some((gpu) => gpu.file && gpu.division && gpu.ready.length === 0);
    return { cause, fix: setCommand(vm, requestsOf(vm)), ...(isHomeDown && throughDownGpu(survey, vm)) };
  }
  const cause = `it cannot get what it asks for: ${(isAboutRoom(anywhere) && plain.kind === 'stopped' ? plain : anywhere).reason}`;
  const down = throughDownGpu(survey, vm);
  const isStored = suitableGpus(survey, vm).some(
    (gpu) => gpu.file && down?.needs?.includes(topic.service(gpu.address)),
  );
  if (down && (isStored || !isAboutRoom(anywhere))) return { cause, ...down };
  if (isAboutRoom(anywhere)) return throughRoom(survey, vm, cause);
  if (anywhere.kind === 'unknown-type') return { cause, fix: throughOtherType(survey, vm) };
  return {
    cause,
    fix: byHand('mdevctl gpu list', anywhere.advice ?? 'see what the GPUs have'),
    needs: suitableGpus(survey, vm).map(({ address }) => topic.tool(address)),
  };
}

export const REQUEST_CHECKS: readonly Check[] = [
  {
    id: 'vm-request-broken',
    severity: 'warning',
    find: ({ host }) =>
      host.vms.all().flatMap((vm) => {
        if (vm.faults.length === 0) return [];
        const requests = [...requestsOf(vm), ...(vm.brokenRequests ?? [])];
        const isAmbiguous = vm.faults.some((fault) => fault.includes('two <hostdev>'));
        return {
          subject: vm.name,
          cause: `the hook refuses this VM, as ${oneLine(vm.faults.join(', and '))}`,
          fix: isAmbiguous ? editByHand(host, vm, 'remove or rename one of the two') : setCommand(vm, requests),
          blocks: [topic.vm(vm)],
        };
      }),
  },
  {
    id: 'vm-request-unmet',
    severity: 'warning',
    find(survey) {
      const { host, focus, vmsInFocus } = survey;
      const vms = focus.id ? [] : focus.vmName === undefined ? host.vms.all() : vmsInFocus;
      const holding = new Set(
        survey.gpus.flatMap(({ vgpus }) =>
          vgpus.flatMap(({ heldBy, claim }) => (heldBy && claim?.isVm && claim.owner) || []),
        ),
      );
      return vms.flatMap((vm) => {
        const isWaiting = vm.devices.some(isAsking) && !host.vms.isActive(vm) && !holding.has(vm.name);
        const found = isWaiting && unmet(survey, vm);
        return found ? { subject: vm.name, ...found, blocks: [topic.vm(vm)] } : [];
      });
    },
  },
];
