import type { Check } from './check';
import { CLAIM_CHECKS } from './claim-checks';
import { DEFINITION_CHECKS } from './definition-checks';
import { STORED_GPU_CHECKS } from './gpu-checks';
import { HARDWARE_CHECKS } from './hardware-checks';
import { HOOK_CHECKS } from './hook-checks';
import { HOST_CHECKS } from './host-checks';
import { REQUEST_CHECKS } from './request-checks';
import { ROOM_CHECKS } from './room-checks';
import { SETTING_CHECKS } from './setting-checks';
import { GPU_UNCHECKED, VMS_UNCHECKED } from './unchecked';
import { VM_CHECKS } from './vm-checks';

/** These need all definitions, and the answers of the vendors' tools. */
export const CHECKS_OF_GPUS: readonly Check[] = [
  ...STORED_GPU_CHECKS,
  ...HARDWARE_CHECKS,
  GPU_UNCHECKED,
  ...SETTING_CHECKS,
  ...ROOM_CHECKS,
];

/** A finding that follows from another is listed under that, wherever its check is. */
export const ALL_CHECKS: readonly Check[] = [
  ...DEFINITION_CHECKS,
  ...CHECKS_OF_GPUS,
  ...HOST_CHECKS,
  ...HOOK_CHECKS,
  VMS_UNCHECKED,
  ...CLAIM_CHECKS,
  ...VM_CHECKS,
  ...REQUEST_CHECKS,
];
