/** The operands of the `vm` commands. */
import { failureWhile } from '../common/errors';
import { VM_FILE_BYTES } from '../common/limits';
import type { Input } from '../config/read';
import { decode, encode } from '../vms/encoding';
import { parseDomain } from '../vms/libvirt';
import type { Vm } from '../vms/vm';
import { fileValue } from './shared';

export const domainOperand = {
  operand: 'one',
  value: fileValue,
  help: "A libvirt domain's XML (- for standard input)",
} as const;

export interface DomainFile {
  readonly vm: Vm;
  readonly xml: string;
  /** Encodes a changed `xml` as the file was encoded. */
  readonly bytesOf: (xml: string) => Buffer;
}

export function loadDomainFile(input: Input): DomainFile {
  try {
    const { text, encoding } = decode(input.read(VM_FILE_BYTES));
    return { vm: parseDomain(text), xml: text, bytesOf: (xml) => encode(xml, encoding) };
  } catch (error) {
    throw failureWhile(`cannot use ${input.label}`, error, 'Give what `virsh dumpxml` prints.');
  }
}

export function loadDomain(input: Input): Vm {
  return loadDomainFile(input).vm;
}
