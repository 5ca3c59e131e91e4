import type { Check } from './check';
import { DEFINITION_CHECKS } from './definition-checks';
import { STORED_GPU_CHECKS } from './gpu-checks';
import { HARDWARE_CHECKS } from './hardware-checks';
import { HOST_CHECKS } from './host-checks';
import { SETTING_CHECKS } from './setting-checks';
import { UNCHECKED_CHECKS } from './unchecked';
import { VM_CHECKS } from './vm-checks';

export const ALL_CHECKS: readonly Check[] = [
  ...DEFINITION_CHECKS,
  ...STORED_GPU_CHECKS,
  ...VM_CHECKS,
  ...HOST_CHECKS,
  ...HARDWARE_CHECKS,
  ...SETTING_CHECKS,
  ...UNCHECKED_CHECKS,
];
