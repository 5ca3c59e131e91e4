/** The parents of a simulated host. */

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
