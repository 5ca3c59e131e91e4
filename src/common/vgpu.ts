import { Failure } from './errors';
import { VGPU_PARAMS_BYTES } from './limits';
import { type ParentName, parseAttributeName, type TypeId, type VfioId } from './names';
import { hasControlCharacter, quote } from './text';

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

/** As NVIDIA's driver has it under a device, be that mediated or a function. */
export const PARAMS_ATTRIBUTE = parseAttributeName('nvidia/vgpu_params');

export function parseParams(text: string): string {
  if (hasControlCharacter(text) || !text.isWellFormed()) {
    throw new Failure(`the parameters ${quote(text)} are not one line of text`, 'Separate them with commas.');
  }
  if (Buffer.byteLength(text) > VGPU_PARAMS_BYTES) {
    throw new Failure(`the parameters are over the limit of ${VGPU_PARAMS_BYTES} bytes`, 'The driver takes no more.');
  }
  return text.trim();
}

/** The memory in an NVIDIA type's name, such as 4 for L40S-4Q. */
export function gigabytesOf(name: string | undefined): number | undefined {
  const digits = /-(\d+)[A-Z]+\d?$/.exec(name ?? '')?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** A driver places mixed sizes best when the large ones come first. */
export function largestFirst(a: Pick<Vgpu, 'name'>, b: Pick<Vgpu, 'name'>): number {
  return (gigabytesOf(b.name) ?? 0) - (gigabytesOf(a.name) ?? 0);
}

export function describeVgpu({ id, type, name }: Vgpu): string {
  return type === undefined ? id : `${id} (${name ?? type})`;
}
