/** Replaces what identifies a site: the names of its VMs, owners and hosts, and its serial numbers and UUIDs. */

export type NameKind = 'vm' | 'owner' | 'host';

/**
 * What drivers, tools and our own files and messages say. Someone may well call a VM "nvidia" or "0". Such a name gives
 * nothing away, and replacing it wherever it occurs would spoil the text.
 */
const OUR_WORDS = `mdevctl mdev mdevs mdev_type nvidia nvidia-smi nvidia-vgpud nvidia-vgpu-mgr nvidia-vfio nvml nvrm
  sriov-manage pci-pf-stub vfio-pci xe-vfio-pci qemu-system-x86 qemu-kvm libvirt libvirtd virtqemud virsh systemd service
  anon owner matrix intel amd grid i915 xe gpu gpus vgpu vgpus vm vms mig host guest root etc usr local lib libexec bin sbin hooks sys dev run json conf xml sh
  format model name id ids type types start auto manual attrs params parent parents functions function mixed one-size
  bind instance instances profile memory scheduler best-effort equal-share fixed-share time_slice_ms preempt_timeout_ms
  true false null none on off assign_adapter assign_domain assign_control_domain frame_rate_limiter vgpu_params
  vgpu-placement-id version supports actions events pre post get live notify stop define undefine modify attributes
  capabilities error warning failed unable unknown found supported enabled disabled driver library mismatch device devices
  status exit limit use client compute the an and or not no is it its of to in for with by as has was`;

const WORD = /[a-z0-9\u0080-\uffff]+/gi;
const WORD_END = /[a-z0-9\u0080-\uffff]/i;

/** Behind these, even a common word is a name. */
const ANNOUNCES_NAME = /(?:\b(?:VM|vm|owner|domain|container) "?|\bguest=)$/;
const LONGEST_ANNOUNCEMENT = 12;
const LONGEST_FILE_NAME = 255;

interface Spelling {
  /** In lower case. */
  readonly text: string;
  /** Where its first word starts. */
  readonly offset: number;
  readonly replacement: string;
  readonly isCommon: boolean;
}

function wordsOf(text: string): string[] {
  return text.toLowerCase().match(WORD) ?? [];
}

function shortName(hostName: string): string {
  return hostName.replace(/\..*/, '');
}

function numberedUuid(kind: string, number: number): string {
  return `${kind.repeat(8)}-0000-4000-8000-${String(number).padStart(12, '0')}`;
}

/** It is told of everything first. The first question fixes the replacements, so that they sort as the names do. */
export class Pseudonyms {
  private readonly kinds = new Map<string, NameKind>();
  /** By the lower-case text. */
  private readonly identifiers = new Map<string, string>();
  private readonly commonTexts = new Set([OUR_WORDS]);
  private names: Map<string, string> | undefined;
  private spellings: Map<string, Spelling[]> | undefined;

  /** Serial numbers and GPUs' UUIDs are replaced even with `keepsNames`. */
  constructor(readonly keepsNames: boolean) {}

  addName(kind: NameKind, name: string): void {
    if (!this.keepsNames && name !== '' && !this.kinds.has(name)) this.kinds.set(name, kind);
  }

  /** Proxmox knows a host by its name without the domain. */
  addHostName(name: string): void {
    for (const each of [name, shortName(name)]) this.addName('host', each.toLowerCase());
  }

  addVmUuid(uuid: string): void {
    if (!this.keepsNames) this.addIdentifier(uuid, (number) => numberedUuid('a', number));
  }

  addGpuUuid(uuid: string): void {
    this.addIdentifier(uuid, (number) => numberedUuid('b', number));
  }

  addSerial(serial: string): void {
    this.addIdentifier(serial, (number) => `anon-serial-${number}`);
  }

  /** For text of the hardware's own, such as a type's name. A VM that is named after it does not spoil it. */
  addCommonText(text: string): void {
    this.commonTexts.add(text);
  }

  /** For a place that holds a name and nothing else. */
  name(name: string): string {
    if (this.keepsNames || name === '') return name;
    return (this.names ??= this.chooseNames()).get(name) ?? 'anon';
  }

  hostName(name: string): string {
    return this.keepsNames ? name : this.name(shortName(name).toLowerCase());
  }

  /** For the name of a file that someone may have called after a VM. */
  fileName(name: string): string {
    return this.inText(name).slice(-LONGEST_FILE_NAME);
  }

  /** For a place that holds a serial number or a UUID and nothing else. */
  identifier(text: string): string {
    return this.identifiers.get(text.toLowerCase()) ?? text;
  }

  /** For text that may mention anything. A name counts as a whole word, in either case. */
  inText(text: string): string {
    const spellings = (this.spellings ??= this.indexSpellings());
    let result = '';
    let done = 0;
    for (const { 0: word, index } of text.matchAll(WORD)) {
      const found = spellings.get(word.toLowerCase())?.find((spelling) => {
        const start = index - spelling.offset;
        const end = start + spelling.text.length;
        if (start < done || text.slice(start, end).toLowerCase() !== spelling.text) return false;
        if (WORD_END.test(text.charAt(end - 1)) && WORD_END.test(text.charAt(end))) return false;
        return !spelling.isCommon || ANNOUNCES_NAME.test(text.slice(Math.max(0, start - LONGEST_ANNOUNCEMENT), start));
      });
      if (!found) continue;
      const start = index - found.offset;
      const end = start + found.text.length;
      result += text.slice(done, start) + (this.names?.get(text.slice(start, end)) ?? found.replacement);
      done = end;
    }
    return result + text.slice(done);
  }

  private addIdentifier(text: string, replacement: (number: number) => string): void {
    const key = text.toLowerCase();
    if (key !== '' && !this.identifiers.has(key)) this.identifiers.set(key, replacement(this.identifiers.size + 1));
  }

  private chooseNames(): Map<string, string> {
    const digits = String(this.kinds.size).length;
    const counts = { vm: 0, owner: 0, host: 0 };
    const sorted = [...this.kinds].sort(([a], [b]) => (a < b ? -1 : 1));
    return new Map(
      sorted.map(([name, kind]) => [name, `anon-${kind}-${String(++counts[kind]).padStart(digits, '0')}`]),
    );
  }

  /** By the first word of each, the longest first. */
  private indexSpellings(): Map<string, Spelling[]> {
    const commonText = [...this.commonTexts].join('\n').toLowerCase();
    const commonWords = new Set(wordsOf(commonText));
    const isCommon = (text: string, words: readonly string[]): boolean =>
      /^(?:[\d\W]{1,4}|\w|nvidia-\d+|[\da-f]+(?::[\da-f]+)+(?:\.\d)?)$/.test(text) ||
      (words.every((word) => commonWords.has(word)) && commonText.includes(text));
    const spellings = new Map<string, Spelling[]>();
    for (const [name, replacement] of [...(this.names ??= this.chooseNames()), ...this.identifiers]) {
      // Messages and JSON files have a name in quotes, with its own quotes escaped.
      for (const text of new Set([name.toLowerCase(), JSON.stringify(name).slice(1, -1).toLowerCase()])) {
        const words = wordsOf(text);
        const [first] = words;
        if (first === undefined) continue;
        if (!spellings.has(first)) spellings.set(first, []);
        spellings.get(first)?.push({ text, offset: text.indexOf(first), replacement, isCommon: isCommon(text, words) });
      }
    }
    for (const rivals of spellings.values()) rivals.sort((a, b) => b.text.length - a.text.length);
    return spellings;
  }
}
