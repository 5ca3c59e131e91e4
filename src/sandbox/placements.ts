/**
 * Where a vGPU of each size may start in mixed mode. The planner computes these and is tested against the sandbox, so
 * they are written out here. The rows that are marked are from NVIDIA's guide; the others were worked out from its rule.
 */

/** The placement ids for each size in GB. */
export type PlacementTable = Readonly<Record<number, readonly number[]>>;

/** The T4. */
export const TURING_16_GB: PlacementTable = {
  1: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15],
  2: [0, 2, 4, 6, 8, 10, 12, 14],
  16: [0],
};

/** The A10, the A30 and the L4. */
export const AMPERE_AND_ADA_24_GB: PlacementTable = {
  1: [0, 2, 3, 5, 6, 8, 9, 11, 12, 14, 15, 17, 18, 20, 21, 23], // published
  2: [0, 4, 6, 10, 12, 16, 18, 22],
  3: [0, 3, 6, 9, 12, 15, 18, 21],
  4: [0, 8, 12, 20], // published
  6: [0, 6, 12, 18],
  8: [0, 16], // published
  12: [0, 12],
  24: [0],
};

/** The A100. */
export const AMPERE_40_GB: PlacementTable = {
  4: [0, 6, 10, 16, 20, 26, 30, 36],
  5: [0, 5, 10, 15, 20, 25, 30, 35],
  8: [0, 12, 20, 32],
  10: [0, 10, 20, 30],
  20: [0, 20],
  40: [0],
};

/** The L40S. It has 16 placements of 1 GB, where an Ampere card of this size has 30. */
export const ADA_48_GB: PlacementTable = {
  1: [0, 5, 6, 11, 12, 17, 18, 23, 24, 29, 30, 35, 36, 41, 42, 47],
  2: [0, 4, 6, 10, 12, 16, 18, 22, 24, 28, 30, 34, 36, 40, 42, 46],
  3: [0, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33, 36, 39, 42, 45],
  4: [0, 8, 12, 20, 24, 32, 36, 44], // published
  6: [0, 6, 12, 18, 24, 30, 36, 42],
  8: [0, 16, 24, 40], // published
  12: [0, 12, 24, 36],
  16: [0, 32], // published
  24: [0, 24],
  48: [0],
};

/** The H100 NVL. */
export const HOPPER_94_GB: PlacementTable = {
  4: [0, 7, 11, 19, 23, 31, 35, 43, 47, 54, 58, 66, 70, 78, 82, 90],
  6: [0, 17, 23, 41, 47, 64, 70, 88], // published
  11: [0, 12, 23, 36, 47, 59, 70, 83], // published
  15: [0, 32, 47, 79], // published
  23: [0, 24, 47, 71], // published
  47: [0, 47], // published
  94: [0],
};

/** The H200 NVL. */
export const HOPPER_141_GB: PlacementTable = {
  4: [
    0, 4, 8, 13, 17, 22, 26, 31, 35, 39, 43, 48, 52, 57, 61, 66, 70, 74, 78, 83, 87, 92, 96, 101, 105, 110, 114, 119,
    123, 128, 132, 137,
  ],
  7: [0, 10, 17, 28, 35, 45, 52, 63, 70, 80, 87, 98, 105, 116, 123, 134],
  8: [0, 9, 17, 27, 35, 44, 52, 62, 70, 79, 87, 97, 105, 115, 123, 133],
  14: [0, 21, 35, 56, 70, 91, 105, 127],
  17: [0, 18, 35, 53, 70, 88, 105, 124],
  28: [0, 42, 70, 113],
  35: [0, 35, 70, 106],
  70: [0, 71],
  141: [0],
};

/** The RTX PRO 6000. */
export const BLACKWELL_96_GB: PlacementTable = {
  3: [
    0, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33, 36, 39, 42, 45, 48, 51, 54, 57, 60, 63, 66, 69, 72, 75, 78, 81, 84, 87,
    90, 93,
  ],
  6: [0, 6, 12, 18, 24, 30, 36, 42, 48, 54, 60, 66, 72, 78, 84, 90],
  48: [0, 48],
};
