/**
 * Reads what nvidia-smi prints. It goes by whole keys, since columns move between versions.
 * Text that is not understood gives undefined, and never a figure.
 */
import { parsePciAddress, type PciAddress } from '../../../common/names';
import { hasControlCharacter } from '../../../common/text';
import { nvidiaType } from '../../../common/vgpu';
import type { Mode, Placements, PresentInstance, VgpuType } from '../../model';

/** The indented lines under each `GPU ADDRESS`, in order. */
export function blocksByGpu(text: string): [PciAddress | undefined, string][] {
  const headings = [...text.matchAll(/^[^\s].*/gm)];
  return headings.flatMap(({ 0: heading, index }, at): [PciAddress | undefined, string][] => {
    if (!heading.startsWith('GPU ')) return [];
    const body = text.slice(index + heading.length, headings[at + 1]?.index);
    return [[parsePciAddress(heading.slice('GPU '.length).trim()), body]];
  });
}

/** The values of whole lines `KEY : VALUE`. A key that is there twice has no value. */
export function valuesIn(block: string, keys: RegExp): Map<string, string> {
  const values = new Map<string, string>();
  for (const [, key = '', value = ''] of block.matchAll(keys)) values.set(key, values.has(key) ? '' : value.trim());
  return values;
}

export function keyPattern(...keys: string[]): RegExp {
  return new RegExp(`^ *(${keys.join('|')}) *:(.*)(?=\\r?\\n)`, 'gm');
}

function whole(text: string | undefined, unit = ''): number | undefined {
  const digits = text?.endsWith(unit) ? text.slice(0, text.length - unit.length) : '';
  return /^\d{1,7}$/.test(digits) ? Number(digits) : undefined;
}

function nameIn(text: string | undefined): string | undefined {
  return text && text !== 'N/A' && !hasControlCharacter(text) ? text : undefined;
}

/** What `nvidia-smi -q` says of a GPU. */
export interface GpuState {
  readonly name: string | undefined;
  readonly driverVersion: string | undefined;
  /** Null for a card that has none. */
  readonly hasEcc: boolean | null | undefined;
  readonly mode: Mode | undefined;
  readonly canMix: boolean | undefined;
  readonly canMig: boolean | undefined;
  readonly canPlace: boolean | undefined;
  readonly migAfterReset: boolean | undefined;
  /** By which the `mig` tables name it. Known only from a report on all GPUs. */
  readonly index: number | undefined;
  readonly branch: number | undefined;
}

const FIRST_WITH_MIXED_MODE = 550;
const FIRST_THAT_PLACES = 570;
const SWITCHES = new Map([
  ['Enabled', true],
  ['Disabled', false],
  ['N/A', false],
]);

function parseEcc(block: string): GpuState['hasEcc'] {
  const current = /^ +ECC Mode *\r?\n +Current *:(.*)/m.exec(block)?.[1]?.trim() ?? '';
  return current === 'N/A' ? null : SWITCHES.get(current);
}

function parseState(block: string, branch: number | undefined): Omit<GpuState, 'index' | 'branch' | 'driverVersion'> {
  const values = valuesIn(block, keyPattern('Product Name', 'vGPU Heterogeneous Mode'));
  // Other sections have a Current and a Pending too.
  const sections = [...block.matchAll(/^ +MIG Mode *\r?\n +Current *:(.*)\r?\n +Pending *:(.*)\r?\n/gm)];
  const [current = '', pending = ''] =
    sections.length === 1 ? (sections[0]?.slice(1) ?? []).map((each) => each.trim()) : [];
  const isOld = branch !== undefined && branch < FIRST_WITH_MIXED_MODE;
  const sizes = values.get('vGPU Heterogeneous Mode') ?? (isOld ? 'N/A' : '');
  const [mig, mixed] = [SWITCHES.get(current), SWITCHES.get(sizes)];
  let mode: Mode | undefined;
  if (mig) mode = 'mig';
  else if (mig !== undefined && mixed !== undefined) mode = mixed ? 'mixed' : 'one-size';
  return {
    name: nameIn(values.get('Product Name')),
    hasEcc: parseEcc(block),
    mode,
    // Under MIG the line is N/A whatever the card can do.
    canMix: isOld ? false : mode === undefined || mig ? undefined : sizes !== 'N/A',
    canMig: mig === undefined ? undefined : current !== 'N/A',
    canPlace: branch === undefined ? undefined : branch >= FIRST_THAT_PLACES,
    migAfterReset: SWITCHES.get(pending),
  };
}

/** `nvidia-smi -q` */
export function parseStates(text: string): Map<PciAddress, GpuState> {
  const head = valuesIn(
    text.slice(0, text.indexOf('\nGPU ') + 1),
    keyPattern('Driver Version', 'KMD Version', 'Attached GPUs'),
  );
  const [driverVersion, digits] =
    ['Driver Version', 'KMD Version'].map((key) => /^(\d{3})\.\d[\d.]*/.exec(head.get(key) ?? '')).find(Boolean) ?? [];
  const branch = whole(digits);
  const blocks = blocksByGpu(text);
  const isAll = whole(head.get('Attached GPUs')) === blocks.length;
  return new Map(
    blocks.flatMap(([address, block], index) =>
      address
        ? [
            [
              address,
              { ...parseState(block, branch), driverVersion, branch, index: isAll ? index : undefined },
            ] as const,
          ]
        : [],
    ),
  );
}

const PROFILE = 'GPU Instance Profile ID';
const PLACEMENT_KEYS = ['Heterogeneous Placement IDs', 'Supported Placement IDs'];
const TYPE_KEYS = [
  'vGPU Type ID',
  'Name',
  PROFILE,
  'Max Instances',
  'Max Instances Per GI',
  'FB Memory',
  'Placement Size',
];

function placementsIn(values: ReadonlyMap<string, string>): Placements | undefined {
  const size = whole(values.get('Placement Size'));
  const starts = PLACEMENT_KEYS.map((key) => values.get(key))
    .find((text) => text !== undefined)
    ?.split(/[\s,]+/)
    .map((each) => whole(each));
  return size && starts?.every((start) => start !== undefined) ? { size, starts } : undefined;
}

function parseType(values: ReadonlyMap<string, string>): VgpuType | undefined {
  const number = /^0x[0-9a-f]{1,7}$/i.test(values.get('vGPU Type ID') ?? '')
    ? Number(values.get('vGPU Type ID'))
    : undefined;
  const [name, mib, maxInstances] = [
    nameIn(values.get('Name')),
    whole(values.get('FB Memory'), ' MiB'),
    whole(values.get('Max Instances')),
  ];
  const profile = whole(values.get(PROFILE));
  if (
    !number ||
    !name ||
    !mib ||
    !maxInstances ||
    (profile === undefined && (values.get(PROFILE) ?? 'N/A') !== 'N/A')
  ) {
    return undefined;
  }
  const perInstance = whole(values.get('Max Instances Per GI')) || undefined;
  return { id: nvidiaType(number), name, mib, maxInstances, profile, perInstance, placements: placementsIn(values) };
}

/** One type that is not understood spoils the catalogue, since the others would be taken for all that there are. */
function parseCatalogue(block: string): VgpuType[] | undefined {
  const keys = keyPattern(...TYPE_KEYS, ...PLACEMENT_KEYS);
  const entries = block.split(/^(?= *vGPU Type ID *:)/m).filter((entry) => entry.trim() !== '');
  const values = entries.map((entry) => valuesIn(entry, keys));
  // A driver from before MIG has the line for no type.
  if (values.some((each) => each.has(PROFILE) !== values[0]?.has(PROFILE))) return undefined;
  const types = values.map(parseType);
  const isSound = types.length > 0 && types.every((type) => type !== undefined);
  return isSound && new Set(types.map(({ id }) => id)).size === types.length ? types : undefined;
}

/** `nvidia-smi vgpu -s -v`. A GPU's catalogue is empty where the tool says that it has no types. */
export function parseCatalogues(text: string): Map<PciAddress, VgpuType[]> {
  const catalogues = new Map<PciAddress, VgpuType[]>();
  // Cards of one model have the same text, and reading it is most of the time that a command takes.
  const byText = new Map<string, VgpuType[] | undefined>();
  for (const [address, block] of blocksByGpu(text)) {
    if (!byText.has(block)) byText.set(block, parseCatalogue(block));
    const types = byText.get(block);
    if (address && types) catalogues.set(address, types);
  }
  for (const [, spelled = ''] of text.matchAll(/^GPU (\S+) *\r?\n\s*No vGPUs found/gm)) {
    const address = parsePciAddress(spelled);
    if (address) catalogues.set(address, []);
  }
  return catalogues;
}

/** A row of a `mig` table, and the index of the GPU that it is about. */
export type Row<Value> = readonly [index: number, value: Value];

/** Undefined if there is no row, or if any line that looks like one cannot be read. */
function rowsIn<Value>(
  text: string,
  isRow: RegExp,
  row: RegExp,
  read: (cells: string[]) => Value,
): Row<Value>[] | undefined {
  const rows = text
    .split('\n')
    .filter((line) => isRow.test(line))
    .map((line) => row.exec(line.trim())?.slice(1));
  if (rows.length === 0 || !rows.every((cells) => cells !== undefined)) return undefined;
  return rows.map(([index, ...cells]) => [Number(index), read(cells)]);
}

const TABLE_ROW = /MIG|\d:\d/;

/** `nvidia-smi mig -lgi` */
export function parseInstances(text: string): Row<Omit<PresentInstance, 'hasCompute'>>[] | undefined {
  if (text.startsWith('No GPU instances found: Not Found')) return [];
  return rowsIn(
    text,
    TABLE_ROW,
    /^\| +(\d+) +MIG ([\w.+-]+) +(\d+) +(\d+) +(\d+):(\d+) +\|$/,
    ([name = '', profile, id, start, size]) => ({
      name,
      profile: Number(profile),
      id: Number(id),
      start: Number(start),
      size: Number(size),
    }),
  );
}

/** `nvidia-smi mig -lci`: the ids of the instances that have a compute instance. */
export function parseComputeInstances(text: string): Row<number>[] | undefined {
  if (/^No (GPU|compute) instances found: Not Found/.test(text)) return [];
  return rowsIn(text, TABLE_ROW, /^\| +(\d+) +(\d+) +MIG [\w.+-]+ +\d+ +\d+ .*\|$/, ([id]) => Number(id));
}

/** `nvidia-smi mig -lgip` */
export function parseProfileNames(text: string): Row<{ id: number; name: string; maxInstances: number }>[] | undefined {
  return rowsIn(
    text,
    /MIG|\d\/\d/,
    /^\| +(\d+) +MIG ([\w.+-]+) +(\d+) +\d+\/(\d+) .*\|$/,
    ([name = '', id, maxInstances]) => ({
      id: Number(id),
      name,
      maxInstances: Number(maxInstances),
    }),
  );
}

/** `nvidia-smi mig -lgipp` */
export function parseProfilePlacements(text: string): Row<Placements & { id: number }>[] | undefined {
  const row = /^GPU +(\d+) Profile ID +(\d+) Placements? *: \{(\d+(?:, *\d+)*)\}:(\d+)$/;
  return rowsIn(text, /Profile|Placement/, row, ([id, starts = '', size]) => ({
    id: Number(id),
    starts: starts.split(',').map(Number),
    size: Number(size),
  }));
}
