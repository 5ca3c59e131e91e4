/** One call of a vendor's tool. */
import { faultOf } from '../../../callouts/runner';
import type { Tool } from '../../../callouts/vendor-tools';
import { quote } from '../../../common/text';
import type { Host } from '../../../host/host';

export interface Answer {
  readonly text: string;
  /** Undefined if it did not run to its end, so that calling it again is pointless. */
  readonly status: number | undefined;
  /** How it ended, as a sentence that names the call. */
  readonly account: string;
  readonly advice: string | undefined;
}

/** Its last words are often "All done." whatever happened, so the first line that sounds like trouble is taken. */
function gist(text: string): string | undefined {
  const said = text.trim().split('\n');
  return (
    said.find((line) => /unable|fail|error|warning|cannot|pending|^no /i.test(line)) ??
    (said.length > 2 ? undefined : said.at(-1))
  );
}

export async function callTool(
  { tools, log, output }: Host,
  tool: Tool,
  args: readonly string[],
  seconds?: number,
): Promise<Answer> {
  const call = `\`${tool} ${args.join(' ')}\``;
  output.progress(`Running ${tool} ${args.join(' ')}`);
  const outcome = await tools.run(tool, args, seconds);
  const fault = faultOf(outcome);
  const { stdout, stderr } = outcome;
  if (log.isDebugging) {
    log.debug(
      `${call} ${fault?.reason ?? 'succeeded'}, with stdout ${JSON.stringify(stdout)} and stderr ${JSON.stringify(stderr)}`,
    );
  }
  const isMissing = outcome.kind === 'unrunnable';
  return {
    text: stdout,
    status: outcome.kind === 'exited' ? outcome.status : undefined,
    get account() {
      const said = gist(stderr.trim() || stdout);
      return `${isMissing ? tool : call} ${fault?.reason ?? 'exited with status 0'}${said ? `: ${quote(said.trim())}` : ''}`;
    },
    advice: isMissing ? "It comes with NVIDIA's vGPU host driver. Install that." : fault?.advice,
  };
}
