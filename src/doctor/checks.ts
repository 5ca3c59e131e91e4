import type { Check } from './check';
import { DEFINITION_CHECKS } from './definition-checks';
import { STORED_GPU_CHECKS } from './gpu-checks';
import { HARDWARE_CHECKS } from './hardware-checks';
import { HOST_CHECKS } from './host-checks';

export const ALL_CHECKS: readonly Check[] = [
  ...DEFINITION_CHECKS,
  ...STORED_GPU_CHECKS,
  ...HOST_CHECKS,
  ...HARDWARE_CHECKS,
];
