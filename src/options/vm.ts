/** The operand of the `vm` commands. */
import { failureWhile } from '../common/errors';
import { VM_FILE_BYTES } from '../common/limits';
import type { Input } from '../config/read';
import { parseDomain } from '../vms/libvirt';
import type { Vm } from '../vms/vm';
import { fileValue } from './shared';

export const domainOperand = {
  operand: 'one',
  value: fileValue,
  help: "A libvirt domain's XML (- for standard input)",
} as const;

export function loadDomain(input: Input): Vm {
  try {
    return parseDomain(input.read(VM_FILE_BYTES).toString());
  } catch (error) {
    throw failureWhile(`cannot use ${input.label}`, error, 'Give what `virsh dumpxml` prints.');
  }
}
