/** NVIDIA's Ada, Hopper and later, and Ampere on newer kernels: a vGPU is a type that is set on a function. */
import { errorCode, Failure, failureWhile, takeBack } from '../../../common/errors';
import { groupBy } from '../../../common/group';
import { DEVICE_RELEASE_SECONDS } from '../../../common/limits';
import { isUuid, parseTypeId, type PciAddress, type TypeId } from '../../../common/names';
import { quote } from '../../../common/text';
import { describeTypes, type NamedType } from '../../../common/type-names';
import { describeVgpu, PARAMS_ATTRIBUTE, type Vgpu } from '../../../common/vgpu';
import { refusal } from '../../../sysfs/explain';
import type { Card } from '../../../sysfs/pci';
import { sleep, Wait } from '../../../system/waiting';
import type { Host } from '../../../host/host';
import type { Carver, GpuKind, Member, Offer } from '../kind';
import { NVIDIA_FUNCTIONS, nvidiaTuner } from '../nvidia-tools';

const CURRENT = 'nvidia/current_vgpu_type';
const CREATABLE = 'nvidia/creatable_vgpu_types';
const BUSY_PAUSE_MS = 200;

/** Rows are `ID : NAME` or `NAME ID`, under a header or not. */
export function parseCreatable(text: string): NamedType[] {
  return text.split('\n').flatMap((row) => {
    const { id, name } =
      (/^\s*(?<id>\d+)\s*:\s*(?<name>.*\S)/.exec(row) ?? /^\s*(?<name>\S.*?)[\s:]+(?<id>\d+)\s*$/.exec(row))?.groups ??
      {};
    return id === undefined ? [] : { id: parseTypeId(`nvidia-${Number(id)}`), name };
  });
}

function numberOf(type: TypeId | undefined): string | undefined {
  return /^nvidia-(\d+)$/.exec(type ?? '')?.[1];
}

/** 0 for none, and undefined if the function is not ready. */
function currentNumber({ pci }: Host, address: PciAddress): number | undefined {
  const text = pci.read(address, CURRENT);
  return text === undefined ? undefined : Number.parseInt(text) || 0;
}

function creatable({ pci, log }: Host, address: PciAddress): string {
  const text = pci.read(address, CREATABLE) ?? '';
  log.debug(`read ${JSON.stringify(text)} from ${CREATABLE} of ${address}`);
  return text;
}

function offers(host: Host, { functions }: Card): Offer[] {
  // Vacant functions nearly always show the same list.
  const lists = groupBy(
    functions.map((address) => creatable(host, address)),
    (text) => text,
  );
  const listed = [...lists].flatMap(([text, { length }]) => parseCreatable(text).map((type) => ({ ...type, length })));
  return [...groupBy(listed, (type) => type.id).values()].map((rows) => {
    const most = rows.reduce((total, { length }) => total + length, 0);
    return { id: rows[0].id, name: rows[0].name, most, exact: false };
  });
}

function addressOf({ id }: Vgpu): PciAddress {
  if (isUuid(id)) throw new Failure(`${id} is not a function`);
  return id;
}

async function writeParams(host: Host, vgpu: Vgpu, params: string): Promise<void> {
  try {
    await host.pci.write(addressOf(vgpu), PARAMS_ATTRIBUTE, params);
  } catch (error) {
    throw refusal(`the parameters ${quote(params)} for ${vgpu.id}`, error);
  }
}

async function setType(host: Host, vgpu: Vgpu): Promise<void> {
  const address = addressOf(vgpu);
  const current = currentNumber(host, address);
  if (current === undefined) throw new Failure('its function is not ready', '`mdevctl doctor` looks for why.');
  if (current !== 0) {
    throw new Failure(`its function has the type nvidia-${current}`, `\`mdevctl gpu release ${address}\` frees it.`);
  }
  const offered = parseCreatable(creatable(host, address));
  if (!offered.some(({ id }) => id === vgpu.type)) {
    const advice =
      offered.length > 0 ? `It offers ${describeTypes(offered)}.` : 'It is full. Ask for fewer, or for smaller ones.';
    throw new Failure('the GPU has no room for it', advice);
  }
  try {
    await host.pci.write(address, CURRENT, numberOf(vgpu.type) ?? '');
  } catch (error) {
    throw refusal(`the type ${vgpu.type}`, error);
  }
}

/** The driver is busy for a moment while a VM exits. */
async function clearType(host: Host, address: PciAddress): Promise<void> {
  const wait = new Wait(host.log);
  while (currentNumber(host, address)) {
    try {
      return await host.pci.write(address, CURRENT, '0');
    } catch (error) {
      if (errorCode(error) === 'EPERM') await host.lifecycle.awaitRelease(address, wait);
      const mayPass = ['EBUSY', 'EPERM'].includes(errorCode(error) ?? '');
      if (!mayPass || wait.remainingMs(DEVICE_RELEASE_SECONDS) <= 0) throw refusal('to remove it', error);
    }
    wait.announceIfLong(() => `the driver to let go of ${address}`);
    await sleep(BUSY_PAUSE_MS);
    await host.interrupts.check();
  }
}

/** Leaves the vGPU running with its parameters, or not at all. */
async function start(host: Host, vgpu: Member): Promise<void> {
  const { unfinished, interrupts } = host;
  const address = addressOf(vgpu);
  const resumes = unfinished.has(address) && currentNumber(host, address) === Number(numberOf(vgpu.type));
  if (vgpu.params) unfinished.mark(address);
  try {
    if (!resumes) await setType(host, vgpu);
  } catch (error) {
    unfinished.clear(address);
    throw error;
  }
  try {
    if (vgpu.params) await writeParams(host, vgpu, vgpu.params);
  } catch (error) {
    await takeBack(error, () => interrupts.shielded(() => clearType(host, address)));
    unfinished.clear(address);
    throw error;
  }
  unfinished.clear(address);
}

async function stop(host: Host, vgpu: Member): Promise<void> {
  await host.lifecycle.awaitRelease(vgpu.id);
  await clearType(host, addressOf(vgpu));
  host.unfinished.clear(vgpu.id);
}

function naming(verb: string, work: Carver['start']): Carver['start'] {
  return (host, vgpu) =>
    work(host, vgpu).catch((error: unknown) => {
      throw failureWhile(`cannot ${verb} ${describeVgpu(vgpu)}`, error);
    });
}

export const nvidiaVfioKind: GpuKind = {
  interface: 'nvidia-vfio',
  matches: ({ pci }, { functions }) => functions.some((address) => pci.has(address, CREATABLE)),
  functions: NVIDIA_FUNCTIONS,
  tuner: nvidiaTuner,
  runningFunctions: (host, { functions }) =>
    functions.flatMap((id) => {
      const number = currentNumber(host, id);
      return number
        ? { id, parent: id, type: parseTypeId(`nvidia-${number}`), name: undefined, params: undefined }
        : [];
    }),
  carver: {
    oneSize: true,
    places: ({ pci }, { functions }) => functions.filter((address) => pci.has(address, CREATABLE)),
    offers,
    newId: (place) => place,
    canMake: ({ functions }, { id, type }) =>
      numberOf(type) !== undefined && functions.some((address) => address === id),
    start: naming('start', start),
    stop: naming('stop', stop),
    writeParams,
  },
};
