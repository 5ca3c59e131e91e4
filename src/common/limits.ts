const MIB = 1024 * 1024;

export const DEFINITION_BYTES = MIB;
export const SCRIPT_OUTPUT_BYTES = MIB;
/** nvidia-smi prints about 30 kB for each GPU. */
export const TOOL_OUTPUT_BYTES = 16 * MIB;
export const MANIFEST_BYTES = 64 * MIB;
export const VM_FILE_BYTES = 4 * MIB;
export const JSON_DEPTH = 64;

/** A listing of 64 MiB has about 2 million. As many bytes of `{},` would take gigabytes to parse. */
export const JSON_VALUES = 5_000_000;

/** sysfs hands a driver one page per write, and our newline needs the last byte. */
export const ATTRIBUTE_VALUE_BYTES = 4095;

/** NVIDIA's driver takes 1024, with our newline. */
export const VGPU_PARAMS_BYTES = 1023;

/** SR-IOV counts functions in 16 bits. */
export const MOST_FUNCTIONS = 65535;

/** For each list in a GPU's file or a host's. No card has more than a few dozen vGPUs. */
export const MOST_ENTRIES = 4096;

/** IBM's ap-check may wait 100 s for its own lock. */
export const DEFAULT_SCRIPT_SECONDS = 120;

/** Long enough to outlast a holder whose script hangs until it is ended. */
export const DEFAULT_LOCK_SECONDS = 180;

export const DEVICE_RELEASE_SECONDS = 10;

/** How long a VM may take from its claim to opening its vGPU. */
export const DEFAULT_CLAIM_GRACE_SECONDS = 600;

/** For all the retries of one undo together. */
export const UNDO_SECONDS = 15;

/** A question to nvidia-smi takes about a second. Without its answer, a command goes on from sysfs alone. */
export const QUERY_SECONDS = 15;

/** sriov-manage takes seconds. It is never ended, so this is only how long a command waits for it. */
export const DEFAULT_SRIOV_SECONDS = 300;

/** Any wait that is longer than this tells the user what it is waiting for. */
export const SILENT_WAIT_MS = 2000;

export function sizeLimit(bytes: number): string {
  return `the limit of ${bytes / MIB} MiB`;
}
