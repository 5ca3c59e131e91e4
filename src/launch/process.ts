import { basename } from 'node:path';
import type { Program } from '../cli/invocation';
import { run, type Task } from '../cli/run';
import { becomePlainProcess } from './plain-process';

/** `invokedAs` is the name that the program was started under: lsmdev is the same program by another name. */
export async function runAsProcess(
  invokedAs: string,
  words: readonly string[],
  taskOf: (program: Program) => Task,
): Promise<never> {
  const program = basename(invokedAs) === 'lsmdev' ? 'lsmdev' : 'mdevctl';
  becomePlainProcess(program);
  // All output is written by now, and a script that is stuck in the kernel must not keep us waiting.
  process.exit(await run(program, words, taskOf(program), process.env));
}
