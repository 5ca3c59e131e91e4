import { basename } from 'node:path';
import { run } from './cli/run';
import { becomePlainProcess } from './launch/plain-process';

/** `invokedAs` is the name that the program was started under: lsmdev is the same program by another name. */
export async function main(invokedAs: string, words: readonly string[]): Promise<never> {
  const program = basename(invokedAs) === 'lsmdev' ? 'lsmdev' : 'mdevctl';
  becomePlainProcess(program);
  // All output is written by now, and a script that is stuck in the kernel must not keep us waiting.
  process.exit(await run(program, words, process.env));
}
