/** The state in which the test found a GPU: whether it may be tested, the record under /run, and the way back. */
import stringify from 'fast-json-stable-stringify';
import { Failure } from '../../common/errors';
import { isJsonObject, parseJson } from '../../common/json';
import { counted, someOf } from '../../common/text';
import type { Gpu, Instance, Mode, ObservedGpu, PresentInstance } from '../../gpu/model';
import { markInstances } from '../../gpu/own-instances';
import { onGpu } from '../../gpu/plan/changes';
import { listedVgpus } from '../../gpu/plan/layout';
import { MODE_NAMES } from '../../gpu/plan/modes';
import { asFailure, obstacleProblem, underHolders } from '../../gpu/plan/problems';
import { planEmptying, planEmptyInstances, planTrial } from '../../gpu/plan/trials';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import { attempt } from '../engine';
import type { Turn } from './bench';

export interface Found {
  readonly functions: number;
  /** Null for a GPU without modes. */
  readonly mode: Mode | null;
  readonly instances: readonly Pick<PresentInstance, keyof Instance | 'isOwn'>[];
  /** What the driver alone can put back. */
  readonly memento: object | null;
}

export function stateOf({ gpu, session }: Turn): Found {
  const instances = (ifKnown(gpu.instances) ?? []).map(({ profile, name, start, size, isOwn }) => ({
    profile,
    name,
    start,
    size,
    isOwn,
  }));
  return {
    functions: gpu.vfs.enabled.length,
    mode: ifKnown(gpu.mode) ?? null,
    instances: instances.sort((a, b) => a.start - b.start),
    memento: session.mementoOf(gpu),
  };
}

/** Only root can have written it, so its shape is all that is checked. */
export function parseFound(record: string, { address }: Gpu): Found {
  const json = parseJson(record);
  if (isJsonObject(json) && typeof json.functions === 'number' && Array.isArray(json.instances)) {
    return json as unknown as Found;
  }
  throw new Failure(
    `the record of an earlier test of ${address} is damaged`,
    `\`mdevctl gpu start -p ${address}\` drops it.`,
  );
}

function refuseUnlessIdle(gpu: ObservedGpu): void {
  const { address, isStopped } = gpu;
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const [held] = underHolders(`test ${address}`, running);
  if (held) throw asFailure(held);
  const stop = `\`mdevctl gpu stop -p ${address}\` takes it out of service and keeps what is stored, and \`mdevctl gpu start -p ${address}\` brings that back after the test.`;
  const busy = running.filter(({ type, claim }) => type !== undefined || claim).map(({ id }) => id);
  const isStored = gpu.file !== null || gpu.unreadable.length > 0 || gpu.vgpus.some(({ start }) => start);
  if (isStored && !isStopped) {
    throw new Failure(`cannot test ${address}, as it has a stored layout or definitions`, stop);
  }
  if (busy.length > 0) throw new Failure(`cannot test ${address}, as it runs ${someOf(busy)}`, stop, 'in-use');
}

/** Nothing is changed that could not be put back. */
export function refuseUnlessTestable(gpu: ObservedGpu): void {
  const { address, mode, instances } = gpu;
  refuseUnlessIdle(gpu);
  const obstacle = gpu.obstacles.find(({ blocks }) => blocks);
  if (obstacle) throw asFailure(obstacleProblem(address, obstacle));
  const unknown = [mode, instances].find(isUnknown);
  if (unknown) {
    const reason = `cannot test ${address}, as its mode and its instances cannot be told: ${unknown.unknown}`;
    throw new Failure(reason, "Run as root, and check that the GPU's driver is up.", 'driver');
  }
  if (gpu.migAfterReset === (mode !== 'mig')) {
    throw new Failure(`cannot test ${address}, as a change of its MIG mode is pending`, 'Reboot first.');
  }
  if (ifKnown(instances)?.some(({ hasCompute }) => hasCompute !== true)) {
    throw new Failure(
      `cannot test ${address}, as it has a GPU instance without a compute instance, which could not be put back`,
      `\`mdevctl gpu stop -p ${address}\` removes its instances.`,
    );
  }
}

/** How the GPU differs from `found`, as clauses. */
function differences(turn: Turn, found: Found): string[] {
  const [{ gpu }, now] = [turn, stateOf(turn)];
  const places = ({ instances }: Found): string =>
    instances.map(({ name, start }) => `${name} at ${start}`).join(', ') || 'none';
  const left = listedVgpus(gpu).map(({ id }) => id);
  const unknown = [gpu.mode, gpu.instances].find(isUnknown);
  if (unknown) return [`its mode and its instances cannot be told: ${unknown.unknown}`];
  return [
    left.length > 0 && `it runs ${someOf(left)}`,
    gpu.isLeftOnPfStub && 'it is on pci-pf-stub',
    now.functions !== found.functions && `it has ${counted(now.functions, 'function')}, and had ${found.functions}`,
    found.mode && now.mode !== found.mode && `it is not in ${MODE_NAMES[found.mode]}`,
    gpu.migAfterReset === (found.mode !== 'mig') && 'a change of its MIG mode is pending',
    stringify(now.instances) !== stringify(found.instances) &&
      `its instances are ${places(now)}, and were ${places(found)}`,
    found.memento &&
      stringify(now.memento) !== stringify(found.memento) &&
      "its settings, or its functions' drivers, are not as they were",
  ].filter((clause) => typeof clause === 'string');
}

/** It goes by the record alone, and so serves at the end of a run, after a signal and after SIGKILL alike. */
export async function putBack(turn: Turn, found: Found): Promise<void> {
  const { functions, instances, memento } = found;
  const mode = found.mode ?? undefined;
  const isDone = (): boolean => differences(turn, found).length === 0;
  if (isDone()) return;
  // The planner takes a PF back from the stub only on the way to enabling its VFs.
  if (turn.gpu.isLeftOnPfStub) await turn.make((gpu) => planTrial(gpu, { functions: gpu.vfs.total }));
  await turn.make(planEmptying);
  await turn.make((gpu) => planEmptying(gpu, { functions, mode }));
  await turn.make((gpu) => planEmptyInstances(gpu, instances));
  // An empty instance that counts as ours would go at the next change.
  markInstances(
    turn.host,
    turn.gpu.address,
    instances.filter(({ isOwn }) => !isOwn),
    false,
  );
  await turn.observe();
  if (memento && !isDone()) {
    const { host, gpu, session } = turn;
    const perform = (): Promise<undefined> => session.reinstate(gpu, memento).then(() => undefined);
    await attempt(host, (run) => run.perform([{ change: { action: 'tune', ...onGpu(gpu) }, perform }]));
    await turn.observe();
  }
  if (!isDone()) throw new Failure(differences(turn, found).join('; '), undefined, 'driver');
}
