/** What is assumed of Intel's and AMD's drivers alone. */
import { type DriverAssumption, notTried, ok, wrong } from './assumption';

export const KERNEL_ASSUMPTIONS: readonly DriverAssumption[] = [
  {
    name: 'i915-max-vfs',
    tryOnGpu({ host, card }) {
      if (card.driver !== 'i915' || card.functions.length === 0) return notTried('it has no functions from i915');
      const hasParameter = host.sysfs.hasModuleParameter('i915', 'max_vfs');
      if (hasParameter === undefined) return notTried('sysfs does not show the parameters of i915');
      return hasParameter
        ? ok('this i915 makes functions, and has the parameter max_vfs')
        : wrong('no SR-IOV from an i915 without the parameter max_vfs', 'this one makes functions');
    },
  },
];
