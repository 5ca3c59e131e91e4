/** Every read of a host's files goes through here, so that a recording of a host can answer in its place. */
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  lstatSync,
  opendirSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  readSync,
  realpathSync,
  type Stats,
  statSync,
} from 'node:fs';
import { type Failure, PermanentFailure } from '../common/errors';

export type FileStatus = Pick<Stats, 'ino' | 'mode' | 'size' | 'mtimeMs' | 'isFile' | 'isDirectory' | 'isSymbolicLink'>;

/** Each call fails as the system call does. */
export interface Disk {
  exists(path: string): boolean;
  /** `mode` is of the kind that access(2) takes. */
  access(path: string, mode: number): void;
  text(path: string): string;
  /** Reads the start of a file in one call, and gives the length. It never blocks on what else may be in its place. */
  readInto(path: string, buffer: Buffer): number;
  /** In no promised order. */
  names(path: string): string[];
  /** In the directory's own order, which is slower to get. */
  namesInOrder(path: string): string[];
  link(path: string): string;
  realPath(path: string): string;
  /** Undefined if there is no such file. */
  status(path: string): FileStatus | undefined;
  /** The same, of a link itself. */
  linkStatus(path: string): FileStatus | undefined;
}

const READ_WITHOUT_BLOCKING = constants.O_RDONLY | constants.O_NOCTTY | constants.O_NONBLOCK;

const REAL: Disk = {
  exists: (path) => existsSync(path),
  access: (path, mode) => accessSync(path, mode),
  text: (path) => readFileSync(path, 'utf8'),
  readInto(path, buffer) {
    const descriptor = openSync(path, READ_WITHOUT_BLOCKING);
    try {
      // A regular file gives all that it has in one read. A FIFO refuses a read at an offset.
      return readSync(descriptor, buffer, 0, buffer.length, 0);
    } finally {
      closeSync(descriptor);
    }
  },
  names: (path) => readdirSync(path),
  namesInOrder(path) {
    const names: string[] = [];
    const directory = opendirSync(path);
    try {
      for (let entry = directory.readSync(); entry; entry = directory.readSync()) names.push(entry.name);
    } finally {
      directory.closeSync();
    }
    return names;
  },
  link: (path) => readlinkSync(path),
  realPath: (path) => realpathSync.native(path),
  status: (path) => statSync(path, { throwIfNoEntry: false }),
  linkStatus: (path) => lstatSync(path, { throwIfNoEntry: false }),
};

const mounted = new Map<string, Disk>();

/** From now on, `recording` answers for every path under `root`. */
export function mount(root: string, recording: Disk): void {
  mounted.set(root, recording);
}

export function unmount(root: string): void {
  mounted.delete(root);
}

function diskOf(path: string): Disk {
  if (mounted.size === 0) return REAL;
  for (const [root, recording] of mounted) if (path === root || path.startsWith(`${root}/`)) return recording;
  return REAL;
}

export function replicaRefusal(): Failure {
  return new PermanentFailure(
    'this is a replica of a host, made from its report, and nothing in it can be changed',
    '--dry-run shows what a command would do. A sandbox that is made with --gpus takes changes.',
  );
}

export function refuseIfRecorded(path: string): void {
  if (diskOf(path) !== REAL) throw replicaRefusal();
}

export const disk: Disk = {
  exists: (path) => diskOf(path).exists(path),
  access: (path, mode) => diskOf(path).access(path, mode),
  text: (path) => diskOf(path).text(path),
  readInto: (path, buffer) => diskOf(path).readInto(path, buffer),
  names: (path) => diskOf(path).names(path),
  namesInOrder: (path) => diskOf(path).namesInOrder(path),
  link: (path) => diskOf(path).link(path),
  realPath: (path) => diskOf(path).realPath(path),
  status: (path) => diskOf(path).status(path),
  linkStatus: (path) => diskOf(path).linkStatus(path),
};
