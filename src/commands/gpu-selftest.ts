import { Failure } from '../common/errors';
import { counted, oneLine } from '../common/text';
import { type Result, selftest } from '../operations/selftest/run';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';

const WORDS: Readonly<Record<Result['result'], string>> = { ok: 'ok', wrong: 'WRONG', 'not-tried': 'not tried' };

const HOW_TO_REPORT =
  'Whatever it found, please send us these lines and the file from `mdevctl report > report.json`. docs/reports.md says what that file holds and hides.';

/** Each is printed as soon as it is known, so the columns have fixed widths. */
function lineOf({ name, result, detail }: Result): string {
  return `${WORDS[result].padEnd(9)}  ${name.padEnd(18)}  ${oneLine(detail)}\n`;
}

export const gpuSelftest = declareCommand({
  name: 'gpu selftest',
  summary: 'Try on an idle GPU what is assumed of its driver',
  synopsis: '-p GPU [--mig] [--dumpjson]',
  details:
    'The GPU must be idle and have nothing stored, or be stopped. It is filled in each of its modes, and left as it was found. The exit status is 1 if an assumption is wrong.',
  options: {
    parent: { ...onlyGpu, required: true, help: 'The GPU' },
    mig: { help: 'Also turn MIG on and off, and fill its instances' },
    dumpjson,
  },
  examples: [['-p 0000:41:00.0', 'Check a card before you trust mdevctl with it']],
  async run(host, { parent, mig, dumpjson }) {
    const results: Result[] = [];
    await selftest(host, parent, mig, (result) => {
      results.push(result);
      if (!dumpjson) host.output.print(lineOf(result));
    });
    if (dumpjson) host.output.print(jsonDocument({ gpu: parent, assumptions: results }));
    const count = (wanted: Result['result']): number => results.filter(({ result }) => result === wanted).length;
    const tally = `${count('ok')} ok, ${count('wrong')} wrong, ${count('not-tried')} not tried`;
    if (count('wrong') === 0) return host.log.notice(`${parent}: ${tally}. ${HOW_TO_REPORT}`);
    throw new Failure(
      `${parent} does not bear out ${counted(count('wrong'), 'assumption')}: ${tally}`,
      HOW_TO_REPORT,
      'driver',
    );
  },
});
