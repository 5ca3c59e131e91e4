/** The operands of the `vm` commands. */
import { failureWhile, UsageError } from '../common/errors';
import { VM_FILE_BYTES } from '../common/limits';
import { quote } from '../common/text';
import { fileInput, type Input, textInput } from '../config/read';
import { decode, encode } from '../vms/encoding';
import { parseDomain } from '../vms/libvirt';
import type { DomainFile, Vm } from '../vms/vm';
import type { ValueSpec } from './command';
import { fileValue } from './shared';

export const domainOperand = {
  operand: 'one',
  value: fileValue,
  help: "A libvirt domain's XML (- for standard input)",
} as const;

/** libvirt allows any name that has no slash and no line end. */
function parseDomainName(text: string): string {
  if (text !== '' && !/[/\n\0]/.test(text)) return text;
  throw new UsageError(`${quote(text)} is not the name of a domain`);
}

export const domainNameOperand = {
  operand: 'one',
  value: { placeholder: 'DOMAIN', suggest: 'domains', parse: parseDomainName },
  help: "A libvirt domain's name",
} as const;

const nameOrXmlValue: ValueSpec<string | Input> = {
  placeholder: 'DOMAIN',
  suggest: 'domains',
  parse(text) {
    if (text.includes('/')) {
      throw new UsageError(`${quote(text)} is not the name of a domain; for a file, give - < FILE`);
    }
    return text === '-' ? fileInput(text) : parseDomainName(text);
  },
  fromContent(text) {
    if (text === '-') throw new UsageError("give the domain's XML itself in place of -");
    return text.includes('<') && text.includes('/') ? textInput(text) : parseDomainName(text);
  },
  requestHelp: "A libvirt domain's name, or its XML, which then comes back changed as the result",
};

export const domainToEditOperand = {
  operand: 'one',
  value: nameOrXmlValue,
  help: "A libvirt domain's name, or - to read its XML and print that with the change",
} as const;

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

/** A name stays a name, for libvirt to look up. */
export function nameOrFile(domain: string | Input): string | DomainFile {
  return typeof domain === 'string' ? domain : loadDomainFile(domain);
}
