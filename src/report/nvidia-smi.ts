/** Asks nvidia-smi each question that changes nothing, once, about all the GPUs that can answer it. */
import { faultOf, type Outcome } from '../callouts/runner';
import { QUERY_SECONDS } from '../common/limits';
import type { PciAddress } from '../common/names';
import type { Host } from '../host/host';
import type { RecordedCall } from './format';
import type { Pseudonyms } from './names';
import { splitByGpu } from './smi-output';

/** One call can take a second. */
const MOST_CALLS = 12;
/** "None found", which is an answer. */
const NOT_FOUND = 6;

const STATE = ['-q'];
const CATALOGUE = ['vgpu', '-s', '-v'];

function hasSucceeded(outcome: Outcome | undefined): boolean {
  return outcome?.kind === 'exited' && outcome.status === 0;
}

/** `gpus` are those that NVIDIA's driver has. */
export async function askNvidiaSmi(
  { tools, output, interrupts }: Host,
  gpus: readonly PciAddress[],
): Promise<RecordedCall[]> {
  const calls: RecordedCall[] = [];
  const ask = async (question: readonly string[], about?: readonly string[]): Promise<Outcome | undefined> => {
    const isMissingOrHangs = calls.some(({ outcome }) => outcome.kind === 'unrunnable' || outcome.kind === 'aborted');
    if (about?.length === 0 || isMissingOrHangs || calls.length === MOST_CALLS) return undefined;
    const args = about ? [...question, '-i', about.join()] : question;
    output.progress(`Running nvidia-smi ${question.join(' ')}`);
    const outcome = await tools.run('nvidia-smi', args, QUERY_SECONDS);
    await interrupts.check();
    calls.push({ program: 'nvidia-smi', args, outcome });
    return outcome;
  };

  const state = await ask(STATE);
  const blocks = splitByGpu(state?.stdout ?? '').parts;
  const migOf = (gpu: string): string | undefined =>
    /MIG Mode\s+Current *: *(\S+)/.exec(blocks.find((block) => block.gpu === gpu)?.text ?? '')?.[1];
  const unless = (...modes: string[]): PciAddress[] => gpus.filter((gpu) => !modes.includes(migOf(gpu) ?? ''));
  const catalogue = await ask(CATALOGUE, gpus);
  await ask(['mig', '-lgi'], unless('N/A', 'Disabled'));
  await ask(['mig', '-lci'], unless('N/A', 'Disabled'));
  await ask(['mig', '-lgipp'], unless('N/A'));
  await ask(['mig', '-lgip'], unless('N/A'));
  // The tool stops at the first GPU that is in MIG.
  await ask(['vgpu', '-ss'], unless('Enabled'));
  await ask(['vgpu', '-sc'], unless('Enabled'));
  // One GPU that has dropped off the bus fails a question about all, and the others may still answer alone.
  for (const gpu of gpus) {
    if (!hasSucceeded(state)) await ask(STATE, [gpu]);
    if (!hasSucceeded(catalogue) && gpus.length > 1) await ask(CATALOGUE, [gpu]);
  }
  return calls;
}

export function failuresOfCalls(calls: readonly RecordedCall[]): string[] {
  return calls.flatMap(({ program, args, outcome }) => {
    const isNone = outcome.kind === 'exited' && outcome.status === NOT_FOUND && args[0] === 'mig';
    const fault = isNone ? undefined : faultOf(outcome);
    return fault ? `\`${[program, ...args].join(' ')}\` ${fault.reason}` : [];
  });
}

const KEY_AND_VALUE = /^([ \t]*([^:]*?)[ \t]*: )(.*?)(\s*)$/;
const SERIAL_KEY = /Serial|PDI|GUID|Cluster ?UUID/i;
const NAME_KEY = /^(VM|Guest|Host) ?Name$/i;
const GPU_UUID = /\b(?:GPU|MIG)-([\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})/gi;
const NO_VALUE = /^(|N\/A|\[.*\]|Unknown Error|Not Supported)$/;
/** The values that describe a card, which a VM's name must not spoil however like them it is. */
const CARD_KEY =
  /^(Product|Max|Placement|Time Slice|Current$|Pending$|Name$|Class$|Total$)|(Mode|Version|Memory|Polic\w+|\bIDs?)$/;
const HEADING_OR_ROW = /^(\s+[A-Z][A-Za-z ]*\s*|[|+].*|GPU [\w:.]+\s*|GPU +\d+ Profile.*|Attached GPUs.*)$/;
/** Under `Processes`, a Name is a program's path, and is indented further than a type's. */
const PROGRAM_LINE = /^( +Process ID *:.*\n(?: +Type *:.*\n)? +Name *: ).*/gm;

/** GPUs of one model print the same lines, so each line is looked at once. */
function distinctLines(calls: readonly RecordedCall[]): Set<string> {
  return new Set(calls.flatMap(({ outcome }) => outcome.stdout.replace(PROGRAM_LINE, '$1(left out)').split('\n')));
}

/** Tells `names` what the answers give away, and returns what hides it. */
export function learnFromAnswers(calls: readonly RecordedCall[], names: Pseudonyms): () => RecordedCall[] {
  const lines = [...distinctLines(calls)].map((line) => {
    const [, lead = '', key, value = '', tail = ''] = KEY_AND_VALUE.exec(line) ?? [];
    return { line, lead, key, value, tail };
  });
  for (const { key = '', value } of lines.filter(({ value }) => !NO_VALUE.test(value))) {
    if (SERIAL_KEY.test(key)) names.addSerial(value);
    else if (NAME_KEY.test(key)) names.addName(/^host/i.test(key) ? 'host' : 'vm', value);
    else if (key === 'VM UUID') names.addVmUuid(value);
    else if (key === 'GPU UUID') names.addGpuUuid(value.replace(/^GPU-/, ''));
    else if (CARD_KEY.test(key)) names.addCommonText(`${key} ${value}`);
  }
  for (const { outcome } of calls) {
    for (const [, uuid = ''] of `${outcome.stdout}\n${outcome.stderr}`.matchAll(GPU_UUID)) names.addGpuUuid(uuid);
  }

  const hideLine = ({ line, lead, key, value, tail }: (typeof lines)[number]): string => {
    if (key === undefined) return HEADING_OR_ROW.test(line) ? line : names.inText(line);
    if (NO_VALUE.test(value)) return line;
    if (SERIAL_KEY.test(key)) return lead + names.identifier(value) + tail;
    if (NAME_KEY.test(key)) return lead + names.name(value) + tail;
    if (CARD_KEY.test(key) || HEADING_OR_ROW.test(line)) return line;
    // An error starts at the margin, and may have a colon anywhere.
    return line.startsWith(' ') ? lead + names.inText(value) + tail : names.inText(line);
  };
  return () => {
    const hidden = new Map(lines.map((each) => [each.line, hideLine(each)]));
    return calls.map(({ outcome, ...call }) => {
      const stdout = outcome.stdout.replace(PROGRAM_LINE, '$1(left out)').split('\n');
      const output = {
        stdout: stdout.map((line) => hidden.get(line)).join('\n'),
        stderr: names.inText(outcome.stderr),
      };
      return { ...call, outcome: { ...outcome, ...output } };
    });
  };
}
