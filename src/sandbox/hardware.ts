/** The hardware of a simulated host. */

/** `numbers` takes decimal or hexadecimal numbers and keeps them all; `text` keeps the last value. */
export type AttributeStyle = 'numbers' | 'text';

export interface SimulatedType {
  /** How much of the parent's capacity one device takes. All of a parent's types draw on the same capacity. */
  readonly size: number;
  readonly files: Readonly<Record<string, string>>;
  readonly attributes: ReadonlyMap<string, AttributeStyle>;
}

export interface SimulatedParent {
  readonly capacity: number;
  readonly types: ReadonlyMap<string, SimulatedType>;
}

function intel(size: number, lowMegabytes: number, highMegabytes: number, resolution: string): SimulatedType {
  const description = `low_gm_size: ${lowMegabytes}MB\nhigh_gm_size: ${highMegabytes}MB\nresolution: ${resolution}`;
  return { size, files: { device_api: 'vfio-pci', description }, attributes: new Map() };
}

function nvidia(gigabytes: number, name: string): SimulatedType {
  return {
    size: gigabytes,
    files: { device_api: 'vfio-pci', name, description: `num_heads=4, framebuffer=${gigabytes * 1024}M` },
    attributes: new Map([['nvidia/vgpu_params', 'text']]),
  };
}

const CRYPTO: SimulatedType = {
  size: 1,
  files: { device_api: 'vfio-ap', name: 'VFIO AP Passthrough Device' },
  attributes: new Map([
    ['assign_adapter', 'numbers'],
    ['assign_domain', 'numbers'],
    ['assign_control_domain', 'numbers'],
  ]),
};

export const SIMULATED_PARENTS: ReadonlyMap<string, SimulatedParent> = new Map([
  [
    '0000:00:02.0',
    {
      capacity: 4,
      types: new Map([
        ['i915-GVTg_V5_4', intel(2, 128, 512, '1920x1200')],
        ['i915-GVTg_V5_8', intel(1, 64, 384, '1024x768')],
      ]),
    },
  ],
  [
    '0000:3b:00.0',
    {
      capacity: 16,
      types: new Map([
        ['nvidia-222', nvidia(1, 'GRID T4-1B')],
        ['nvidia-231', nvidia(2, 'GRID T4-2Q')],
        ['nvidia-234', nvidia(16, 'GRID T4-16Q')],
      ]),
    },
  ],
  ['matrix', { capacity: 65535, types: new Map([['vfio_ap-passthrough', CRYPTO]]) }],
]);

export interface SimulatedCard {
  readonly model: string;
  readonly driver: string;
  readonly totalFunctions: number;
  /** How far behind the card's own address its functions begin. */
  readonly offset: number;
  /** What each function offers, all from one capacity. Without it, a function is a vGPU as it is. */
  readonly pool?: SimulatedParent & { readonly through: 'mdev' | 'nvidia-vfio' };
}

function profiles(product: string, ids: Readonly<Record<string, number>>): Map<string, SimulatedType> {
  const entries = Object.entries(ids);
  return new Map(
    entries.map(([tail, id]) => [`nvidia-${id}`, nvidia(Number.parseInt(tail), `NVIDIA ${product}-${tail}`)]),
  );
}

const L40S_TYPES = profiles('L40S', {
  '1Q': 1147,
  '2Q': 1148,
  '4Q': 1150,
  '8Q': 1152,
  '12Q': 1153,
  '24Q': 1155,
  '48Q': 1156,
  '4A': 1160,
});
const A10_TYPES = profiles('A10', { '1B': 588, '3Q': 592, '4Q': 593, '8Q': 595, '24Q': 597 });

/** The first two are the parents of the same names. */
export const SIMULATED_CARDS: ReadonlyMap<string, SimulatedCard> = new Map([
  ['0000:00:02.0', { model: '8086:5912', driver: 'i915', totalFunctions: 0, offset: 0 }],
  ['0000:3b:00.0', { model: '10de:1eb8', driver: 'nvidia', totalFunctions: 0, offset: 0 }],
  [
    '0000:41:00.0',
    {
      model: '10de:26b9',
      driver: 'nvidia',
      totalFunctions: 32,
      offset: 4,
      pool: { through: 'nvidia-vfio', capacity: 48, types: L40S_TYPES },
    },
  ],
  [
    '0000:81:00.0',
    {
      model: '10de:2236',
      driver: 'nvidia',
      totalFunctions: 8,
      offset: 4,
      pool: { through: 'mdev', capacity: 24, types: A10_TYPES },
    },
  ],
  ['0000:c1:00.0', { model: '8086:56c0', driver: 'i915', totalFunctions: 7, offset: 1 }],
]);
