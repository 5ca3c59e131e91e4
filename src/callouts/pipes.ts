/**
 * Real pipes for a script's standard streams.
 *
 * Shell scripts open /dev/stdin, /dev/stdout and /dev/stderr by name. That fails on the sockets that Node calls pipes,
 * and truncates a regular file. Node has no pipe(2), and a FIFO would need a writable directory, which a listing must
 * not. So a shell makes three pipes, and we open them through /proc.
 */
import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';
import { Failure } from '../common/errors';
import { SCRIPT_OUTPUT_BYTES } from '../common/limits';
import { unlessBlocked } from '../system/waiting';

const { O_RDONLY, O_WRONLY, O_NONBLOCK } = constants;

/** Keeps a pipe on each of descriptors 3, 4 and 5, prints its process id, and stays until its input ends. */
const PIPE_MAKER = `exec 6<&0
: | { exec 3<&0; : | { exec 4<&0; : | { exec 5<&0; read -r pid _ </proc/self/stat; echo "$pid"; read -r _ <&6; }; }; }`;

/** Our non-blocking read ends of the pipes for stdin, stdout and stderr. Every other end is opened from these. */
export type Pipes = readonly [number, number, number];

export async function createPipes(): Promise<Pipes> {
  const { spawn } = await import('node:child_process');
  const maker = spawn('/bin/sh', ['-c', PIPE_MAKER], { stdio: ['pipe', 'pipe', 'ignore'], env: {}, detached: true });
  try {
    const pid = await new Promise<number>((resolve, reject) => {
      maker.once('error', reject);
      maker.stdout.once('data', (line: Buffer) => resolve(Number(line.toString())));
      maker.stdout.once('end', () => reject(new Failure('/bin/sh could not make pipes')));
    });
    const open = (descriptor: number): number => openSync(`/proc/${pid}/fd/${descriptor}`, O_RDONLY | O_NONBLOCK);
    return [open(3), open(4), open(5)];
  } finally {
    maker.stdin.destroy();
  }
}

export function closePipes(pipes: Pipes): void {
  for (const descriptor of pipes) closeSync(descriptor);
}

function reopen(descriptor: number, flags: number): number {
  return openSync(`/proc/self/fd/${descriptor}`, flags);
}

/** Large enough to empty a pipe in one read. */
const chunk = Buffer.allocUnsafeSlow(SCRIPT_OUTPUT_BYTES);

/** One run's traffic over the pipes. Nothing here blocks, whatever the script or its children do. */
export class Exchange {
  /** The script's ends. */
  readonly stdio: readonly [number, number, number];
  private unsent: Buffer;
  private feeder: number | undefined;
  private readonly received = { stdout: Buffer.alloc(0), stderr: Buffer.alloc(0) };

  constructor(
    private readonly pipes: Pipes,
    input: string,
    readonly outputLimit = SCRIPT_OUTPUT_BYTES,
  ) {
    const [stdin, stdout, stderr] = pipes;
    this.stdio = [reopen(stdin, O_RDONLY), reopen(stdout, O_WRONLY), reopen(stderr, O_WRONLY)];
    this.feeder = reopen(stdin, O_WRONLY | O_NONBLOCK);
    this.unsent = Buffer.from(input);
    this.feed();
  }

  get overflowed(): boolean {
    return Math.max(this.received.stdout.length, this.received.stderr.length) > this.outputLimit;
  }

  get output(): { stdout: string; stderr: string } {
    return { stdout: this.received.stdout.toString(), stderr: this.received.stderr.toString() };
  }

  /** Moves what can be moved just now. */
  pump(): void {
    this.feed();
    if (this.overflowed) return;
    this.collect('stdout', this.pipes[1]);
    this.collect('stderr', this.pipes[2]);
  }

  /** Collects the last output. Returns the pipes if they can serve again: empty, and with no process still writing. */
  finish(): Pipes | undefined {
    this.unsent = Buffer.alloc(0);
    for (const descriptor of this.stdio) closeSync(descriptor);
    this.pump();
    const read = (descriptor: number): number | undefined => unlessBlocked(() => readSync(descriptor, chunk));
    // A script need not read its input.
    read(this.pipes[0]);
    if (this.pipes.every((descriptor) => read(descriptor) === 0)) return this.pipes;
    closePipes(this.pipes);
    return undefined;
  }

  private feed(): void {
    const { feeder, unsent } = this;
    if (feeder === undefined) return;
    if (unsent.length > 0) this.unsent = unsent.subarray(unlessBlocked(() => writeSync(feeder, unsent)) ?? 0);
    if (this.unsent.length > 0) return;
    closeSync(feeder);
    this.feeder = undefined;
  }

  private collect(stream: 'stdout' | 'stderr', descriptor: number): void {
    const count = unlessBlocked(() => readSync(descriptor, chunk));
    if (count) this.received[stream] = Buffer.concat([this.received[stream], chunk.subarray(0, count)]);
  }
}
