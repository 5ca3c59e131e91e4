/** The cards that can be simulated. Figures are from NVIDIA's guides. Real cards have more types, and may number them otherwise. */
import { memoized } from '../common/memo';
import * as placements from './placements';

export interface TypeModel {
  readonly number: number;
  readonly name: string;
  readonly gigabytes: number;
  readonly most: number;
  /** For a MIG-backed type: its profile, and how many of it share an instance. */
  readonly backing?: { readonly profile: number; readonly sharers: number };
}

export interface ProfileModel {
  readonly id: number;
  readonly name: string;
  readonly size: number;
  readonly starts: readonly number[];
}

export interface NvidiaModel {
  readonly product: string;
  /** What a vGPU is: an mdev of the GPU, an mdev of a function, or a type on a function. */
  readonly vgpus: 'mdev' | 'mdev-per-function' | 'nvidia-vfio';
  readonly generation: 'turing' | 'ampere' | 'ada' | 'hopper' | 'blackwell';
  readonly gigabytes: number;
  readonly placements: placements.PlacementTable;
  readonly types: readonly TypeModel[];
  readonly profiles: readonly ProfileModel[];
}

export interface CardModel {
  /** The vendor's and the device's id. */
  readonly ids: string;
  readonly driver: string;
  readonly totalFunctions: number;
  /** How far behind the card's own address its functions begin. */
  readonly offset: number;
  readonly nvidia?: NvidiaModel;
}

/** `table` has words such as `1150=4Q`, with a maximum that the size does not give, `1412=8C/16`, or with a profile's id and its sharers, `1549=1-3Q@47*8`. */
function types(prefix: string, memory: number, table: string, profiles: readonly ProfileModel[]): TypeModel[] {
  return table.split(/\s+/).map((word) => {
    const [type = '', most = '32'] = word.split('/');
    const [number, tail = '', profile, sharers = '1'] = type.split(/[=@*]/);
    const gigabytes = Number.parseInt(tail.slice(tail.indexOf('-') + 1));
    const starts = profiles.find(({ id }) => String(id) === profile)?.starts;
    return {
      number: Number(number),
      name: `${prefix}-${tail}`,
      gigabytes,
      most: starts ? starts.length * Number(sharers) : Math.min(Math.floor(memory / gigabytes), Number(most)),
      backing: starts && { profile: Number(profile), sharers: Number(sharers) },
    };
  });
}

/** `table` has words such as `14=2g.10gb@0,2,4:2`. */
function profiles(table: string): ProfileModel[] {
  return (table.match(/\S+/g) ?? []).map((word) => {
    const [id, name = '', starts = '', size] = word.split(/[=@:]/);
    return { id: Number(id), name, size: Number(size), starts: starts.split(',').map(Number) };
  });
}

/** Cards of seven slices have the same ids and placements, and differ in the GB that the profiles' names give. */
function sevenSliceProfiles(eighth: number, quarter: number, half: number, whole: number): string {
  return `19=1g.${eighth}gb@0,1,2,3,4,5,6:1 15=1g.${quarter}gb@0,2,4,6:2 14=2g.${quarter}gb@0,2,4:2
    9=3g.${half}gb@0,4:4 5=4g.${half}gb@0:4 0=7g.${whole}gb@0:8`;
}

function nvidia(
  device: string,
  totalFunctions: number,
  card: Omit<NvidiaModel, 'types' | 'profiles'>,
  [prefix, typeTable, profileTable = '']: readonly [string, string, string?],
): CardModel {
  const own = profiles(profileTable);
  return {
    ids: `10de:${device}`,
    driver: 'nvidia',
    totalFunctions,
    offset: 4,
    nvidia: { ...card, types: types(prefix, card.gigabytes, typeTable, own), profiles: own },
  };
}

export const GVT_CARD: CardModel = { ids: '8086:5912', driver: 'i915', totalFunctions: 0, offset: 0 };

export const CARD_NAMES = [
  'T4',
  'A10',
  'L4',
  'L40S',
  'A100',
  'A30',
  'H100-NVL',
  'H200-NVL',
  'RTX-PRO-6000',
  'Intel',
  'B60',
] as const;
export type CardName = (typeof CARD_NAMES)[number];

/** Built on demand, so that a command on a real host does not pay for them. */
export const cardModels = memoized((): Readonly<Record<CardName, CardModel>> => ({
  T4: nvidia(
    '1eb8',
    0,
    { product: 'Tesla T4', vgpus: 'mdev', generation: 'turing', gigabytes: 16, placements: placements.TURING_16_GB },
    ['GRID T4', '222=1B 231=2Q 234=16Q'],
  ),
  A10: nvidia(
    '2236',
    8,
    {
      product: 'NVIDIA A10',
      vgpus: 'mdev-per-function',
      generation: 'ampere',
      gigabytes: 24,
      placements: placements.AMPERE_AND_ADA_24_GB,
    },
    ['NVIDIA A10', '588=1B 592=3Q 593=4Q 595=8Q 597=24Q'],
  ),
  L4: nvidia(
    '27b8',
    32,
    {
      product: 'NVIDIA L4',
      vgpus: 'nvidia-vfio',
      generation: 'ada',
      gigabytes: 24,
      placements: placements.AMPERE_AND_ADA_24_GB,
    },
    ['NVIDIA L4', '908=1Q 909=2Q 910=3Q 911=4Q 912=6Q 913=8Q 914=12Q 915=24Q'],
  ),
  L40S: nvidia(
    '26b9',
    32,
    {
      product: 'NVIDIA L40S',
      vgpus: 'nvidia-vfio',
      generation: 'ada',
      gigabytes: 48,
      placements: placements.ADA_48_GB,
    },
    ['NVIDIA L40S', '1147=1Q 1148=2Q 1149=3Q 1150=4Q 1151=6Q 1152=8Q 1153=12Q 1154=16Q 1155=24Q 1156=48Q 1160=4A'],
  ),
  A100: nvidia(
    '20f1',
    16,
    {
      product: 'NVIDIA A100-PCIE-40GB',
      vgpus: 'nvidia-vfio',
      generation: 'ampere',
      gigabytes: 40,
      placements: placements.AMPERE_40_GB,
    },
    [
      'GRID A100',
      `468=4C 469=5C 470=8C 471=10C 472=20C 473=40C
        474=1-5C@19 475=2-10C@14 476=3-20C@9 477=4-20C@5 478=7-40C@0 1053=1-10C@15`,
      sevenSliceProfiles(5, 10, 20, 40),
    ],
  ),
  A30: nvidia(
    '20b7',
    8,
    {
      product: 'NVIDIA A30',
      vgpus: 'mdev-per-function',
      generation: 'ampere',
      gigabytes: 24,
      placements: placements.AMPERE_AND_ADA_24_GB,
    },
    [
      'NVIDIA A30',
      '685=6C 687=12C 688=24C 689=1-6C@14 690=2-12C@5 691=4-24C@0',
      '14=1g.6gb@0,1,2,3:1 5=2g.12gb@0,2:2 0=4g.24gb@0:4',
    ],
  ),
  'H100-NVL': nvidia(
    '2321',
    32,
    {
      product: 'NVIDIA H100 NVL',
      vgpus: 'nvidia-vfio',
      generation: 'hopper',
      gigabytes: 94,
      placements: placements.HOPPER_94_GB,
    },
    [
      'NVIDIA H100L',
      `1068=4C 1069=6C 1070=11C 1071=15C 1072=23C 1073=47C 1074=94C
        1075=1-12C@19 1076=1-24C@15 1077=2-24C@14 1078=3-47C@9 1079=4-47C@5 1080=7-94C@0`,
      sevenSliceProfiles(12, 24, 47, 94),
    ],
  ),
  'H200-NVL': nvidia(
    '233b',
    32,
    {
      product: 'NVIDIA H200 NVL',
      vgpus: 'nvidia-vfio',
      generation: 'hopper',
      gigabytes: 141,
      placements: placements.HOPPER_141_GB,
    },
    [
      'NVIDIA H200',
      `1410=4C 1411=7C 1412=8C/16 1413=14C 1414=17C 1415=28C 1416=35C 1417=70C 1418=141C
        1419=1-18C@19 1420=1-35C@15 1421=2-35C@14 1422=3-71C@9 1423=4-71C@5 1424=7-141C@0`,
      sevenSliceProfiles(18, 35, 71, 141),
    ],
  ),
  'RTX-PRO-6000': nvidia(
    '2bb5',
    32,
    {
      product: 'NVIDIA RTX PRO 6000 Blackwell Server Edition',
      vgpus: 'nvidia-vfio',
      generation: 'blackwell',
      gigabytes: 96,
      placements: placements.BLACKWELL_96_GB,
    },
    [
      'NVIDIA RTX Pro 6000 Blackwell DC',
      `1519=3Q 1523=6Q 1540=48Q 1549=1-3Q@47*8 1553=1-6Q@47*4 1558=1-12Q@47*2 1561=1-24Q@47
        1570=2-24Q@35*2 1573=2-48Q@35 1585=4-96Q@32`,
      `14=1g.24gb@0,3,6,9:3 47=1g.24gb+gfx@0,3,6,9:3 5=2g.48gb@0,6:6 35=2g.48gb+gfx@0,6:6
        0=4g.96gb@0:12 32=4g.96gb+gfx@0:12`,
    ],
  ),
  Intel: { ids: '8086:56c0', driver: 'i915', totalFunctions: 7, offset: 1 },
  B60: { ids: '8086:e211', driver: 'xe', totalFunctions: 7, offset: 1 },
}));
