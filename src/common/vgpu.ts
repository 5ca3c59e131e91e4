import type { Definition } from './device';
import { Failure } from './errors';
import { VGPU_PARAMS_BYTES } from './limits';
import type { Log } from './log';
import { type ParentName, parseAttributeName, type TypeId, type VfioId } from './names';
import { hasControlCharacter, oneLine, quote } from './text';

/** One piece of a GPU: a mediated device, or a PCI function. */
export interface Vgpu {
  readonly id: VfioId;
  /** A function is its own parent. */
  readonly parent: ParentName;
  /** Some GPUs' functions have none. */
  readonly type: TypeId | undefined;
  readonly name: string | undefined;
  /** The value of NVIDIA's vgpu_params. Undefined if it is not known. */
  readonly params: string | undefined;
}

/** A stored device counts as running only if its id, parent and type all match. */
export function vgpuKey({ id, parent, type }: Vgpu): string {
  return `${parent}/${id}/${type}`;
}

/** A MIG instance as files have it. Its id differs between cards and boots, so it is never stored. */
export interface StoredInstance {
  /** Such as 2g.10gb. */
  readonly profile: string;
  readonly start: number;
  readonly vgpus: readonly VfioId[];
}

/** As NVIDIA's driver has it under a device, be that mediated or a function. */
export const PARAMS_ATTRIBUTE = parseAttributeName('nvidia/vgpu_params');

/** Whether the driver gives a function to the host, for containers, or keeps it for VMs. */
export type Binding = 'vfio-pci' | 'host';
export const BINDINGS: readonly Binding[] = ['vfio-pci', 'host'];

/** The kernel's driver for a VF. `isVfio` is true of vfio-pci and of the vendors' variants of it. */
export interface VfDriver {
  readonly driver: string | null;
  readonly isVfio: boolean;
}

export function isBoundAs({ driver, isVfio }: VfDriver, bind: Binding): boolean {
  return bind === 'vfio-pci' ? isVfio : driver !== null && !isVfio && !driver.endsWith('-stub');
}

/** How many vGPUs of a type are asked for. */
export interface TypeCount {
  /** The type as it was typed. */
  readonly text: string;
  readonly count: number | 'max';
}

/** A running vGPU may have been given a tab by another tool, so a stored one may have it too. */
export function parseParams(text: string): string {
  if (hasControlCharacter(text.replaceAll('\t', ' ')) || !text.isWellFormed()) {
    throw new Failure(`the parameters ${quote(text)} are not one line of text`, 'Separate them with commas.');
  }
  if (Buffer.byteLength(text) > VGPU_PARAMS_BYTES) {
    throw new Failure(`the parameters are over the limit of ${VGPU_PARAMS_BYTES} bytes`, 'The driver takes no more.');
  }
  return text.trim();
}

/** The driver takes any text, and passes over in silence what it does not understand. */
export function warnOfOddParams(log: Log, params = ''): void {
  const odd = params.split(',').find((pair) => !/^\s*([^\s=]+\s*=\s*[^\s=]+\s*)?$/.test(pair));
  if (odd === undefined) return;
  log.warn(
    `the parameter ${quote(odd.trim())} is not key=value, so the driver may ignore it\n` +
      'Write them as in frame_rate_limiter=0,enable_uvm=1.',
  );
}

/** What a vGPU's definition gives it. */
export function paramsIn({ attrs }: Definition): string {
  return attrs.findLast(({ name }) => name === PARAMS_ATTRIBUTE)?.value.trim() ?? '';
}

/** The number by which NVIDIA's driver knows a type. */
export function nvidiaNumber(type: TypeId | undefined): string | undefined {
  return /^nvidia-(\d+)$/.exec(type ?? '')?.[1];
}

export function nvidiaType(number: number): TypeId {
  return `nvidia-${number}` as TypeId;
}

export function describeVgpu({ id, type, name }: Pick<Vgpu, 'id' | 'type' | 'name'>): string {
  return type === undefined ? id : `${id} (${oneLine(name ?? type)})`;
}
