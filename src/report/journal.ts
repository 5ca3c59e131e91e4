/** The end of our units' journal. */
import { faultOf } from '../callouts/runner';
import { Failure } from '../common/errors';
import { quote } from '../common/text';
import type { Host } from '../host/host';
import type { Pseudonyms } from './names';

const ARGUMENTS = ['--no-pager', '--no-hostname', '--output=short-iso', '--lines=200', '--unit=mdevctl*'];
const JOURNAL_SECONDS = 3;

/** How our messages give a name. The VM may be gone by now, and known from nowhere else. */
const NAMES_IN_MESSAGES = [
  ['vm', /\(.*?, VM (.+?)\)(?=$|[ ,;.:])/gm],
  ['vm', /\bVM ("(?:[^"\\\n]|\\.)+")/g],
  ['owner', /\bowner ("(?:[^"\\\n]|\\.)+")/g],
] as const;

function unquoted(text: string): string {
  try {
    return text.startsWith('"') ? String(JSON.parse(text)) : text;
  } catch {
    return text;
  }
}

/** Returns what gives its lines, once all names are known. */
export async function readJournal({ tools }: Host, names: Pseudonyms): Promise<() => string[]> {
  const outcome = await tools.run('journalctl', ARGUMENTS, JOURNAL_SECONDS);
  const fault = faultOf(outcome);
  const { stdout, stderr } = outcome;
  // journalctl fails like this when no unit that matches the pattern has ever run.
  if (fault && stderr.includes('Failed to add filter for units: No data available')) return () => [];
  if (fault) {
    throw new Failure(`journalctl ${fault.reason}${stderr && `: ${quote(stderr.trim().replace(/\s+/g, ' '))}`}`);
  }
  for (const [kind, pattern] of NAMES_IN_MESSAGES) {
    for (const [, name = ''] of stdout.matchAll(pattern)) names.addName(kind, unquoted(name));
  }
  // Without root it prints what it may, and says on stderr that there is more.
  return () =>
    names
      .inText(stdout + stderr)
      .split('\n')
      .filter(Boolean);
}
