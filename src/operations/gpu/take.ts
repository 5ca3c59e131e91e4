/** `gpu take`: one transient vGPU, wherever there is room. */
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { PciAddress, VfioId } from '../../common/names';
import { quote } from '../../common/text';
import { describeType, describeTypes, findType, type NamedType } from '../../common/type-names';
import { gigabytesOf } from '../../common/vgpu';
import { carryOut, type Step } from '../engine';
import type { Host } from '../../host/host';
import { lacksFunctions } from './functions';
import { isRunning } from './inventory';
import type { Carver, Member, Offer } from './kind';
import { findPresentGpus, type PresentGpu, warnOfFaults } from './lookup';
import { pendingTuner } from './restore';
import { vacantPlaces } from './selection';
import { sizesIn } from './sizes';
import { mixedModeStep, startVgpuStep } from './steps';
import { knownTypes } from './type-names';
import { requireTuner } from './wish';

interface Candidate {
  readonly state: PresentGpu;
  readonly carver: Carver;
  readonly offers: readonly Offer[];
}

function candidatesAmong(host: Host, address: PciAddress | undefined): Candidate[] {
  return findPresentGpus(host, address && [address]).flatMap((state) => {
    const { gpu, file } = state;
    const { carver } = gpu.kind;
    // There is no telling which functions an unreadable file claims.
    if (address && file?.fault) throw file.fault;
    warnOfFaults(host, state);
    return carver && !file?.fault ? { state, carver, offers: carver.offers(host, gpu) } : [];
  });
}

/** Packing one size on a GPU keeps the empty ones free for other sizes. One that awaits another size comes last. */
function preference({ state: { members } }: Candidate, type: NamedType): number {
  const isAlike = (member: Member): boolean =>
    member.type === type.id || (sizesIn([member]).length > 0 && gigabytesOf(member.name) === gigabytesOf(type.name));
  const running = members.filter(isRunning);
  if (running.some(isAlike)) return running.length + 1;
  if (running.length > 0) return 1;
  return members.some((member) => member.start === 'auto' && !isAlike(member)) ? -1 : 0;
}

function placeOn(host: Host, { state, carver, offers }: Candidate, type: NamedType): PciAddress | undefined {
  if (!offers.some(({ id, most }) => id === type.id && most > 0)) return undefined;
  return vacantPlaces(state.gpu, carver.places(host, state.gpu), [...state.members, ...state.unreadable])[0];
}

function noRoom(candidates: readonly Candidate[], wanted: string, where: string): Failure {
  const available = candidates.flatMap(({ offers }) => offers.filter(({ most }) => most > 0));
  const offered = [...groupBy(available, ({ id }) => id).values()].map(([first]) => first);
  const dormant = candidates.find(({ state }) => lacksFunctions(state.gpu))?.state.address;
  const advice = [
    offered.length > 0 && `There is room for ${describeTypes(offered)}.`,
    dormant && `\`mdevctl gpu set -p ${dormant}\` enables the functions of that GPU.`,
    '`mdevctl status` shows what runs.',
  ];
  return new Failure(`${where} has no room for a vGPU of the type ${wanted}`, advice.filter(Boolean).join(' '));
}

async function takingSteps(
  host: Host,
  text: string,
  address: PciAddress | undefined,
  params: string | undefined,
): Promise<{ id: VfioId; steps: Step[] }> {
  const where = address ?? 'this host';
  const candidates = candidatesAmong(host, address);
  const type = findType(
    candidates.flatMap(({ offers, state }) => knownTypes(offers, state.members)),
    text,
    where,
  );
  if (!type) throw noRoom(candidates, quote(text), where);
  for (const candidate of candidates.toSorted((a, b) => preference(b, type) - preference(a, type))) {
    const parent = placeOn(host, candidate, type);
    if (parent === undefined) continue;
    const { state, carver } = candidate;
    if (params !== undefined) requireTuner(state.gpu, 'parameters');
    const id = await carver.newId(parent);
    const vgpu = { id, parent, type: type.id, name: type.name, params, start: undefined, running: false };
    const tuner = pendingTuner(state);
    return {
      id,
      steps: [
        ...(tuner ? [mixedModeStep(host, state.gpu, tuner, true)] : []),
        startVgpuStep(host, state.gpu, carver, vgpu),
      ],
    };
  }
  throw noRoom(candidates, describeType(type), where);
}

export function takeVgpu(
  host: Host,
  text: string,
  address: PciAddress | undefined,
  params: string | undefined,
): Promise<VfioId> {
  return host.locks.withGpusAndHost(async () => {
    const { id, steps } = await takingSteps(host, text, address, params);
    await carryOut(host, steps);
    return id;
  });
}
