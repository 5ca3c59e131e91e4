import type { Verdict } from '../../gpu/drivers/assumption';
import type { Bench } from './bench';
import type { Found } from './found';

/** One line of `gpu selftest`, and one row of the table in docs/selftest.md. */
export interface Assumption {
  readonly name: string;
  /** It is not tried unless this earlier one has held. */
  readonly after?: string;
  /** A Failure counts as wrong, unless it is NotTried or has nothing to do with the driver. */
  try(bench: Bench, found: Found): Promise<Verdict> | Verdict;
}
