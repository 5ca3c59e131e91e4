/** `gpu selftest`: takes a GPU out of service, tries each assumption on it, and puts it back as it was. */
import { Failure, type FailureKind, failureWhile, Interrupted } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { notTried, type Verdict } from '../../gpu/drivers/assumption';
import { driverOf } from '../../gpu/drivers/index';
import type { Host } from '../../host/host';
import { findPresentGpus } from '../gpu/lookup';
import type { Assumption } from './assumption';
import { Bench, Disturbed, NotTried, type Turn } from './bench';
import { type Found, parseFound, putBack, refuseUnlessTestable, stateOf } from './found';
import { assumptionsOf } from './table';

export interface Result extends Verdict {
  readonly name: string;
}

/** A failure of these kinds says nothing about the driver, and ends the test. */
const NOT_THE_DRIVERS: readonly FailureKind[] = ['vetoed', 'lock', 'in-use', 'stopped', 'unknown-device'];

async function verdictOn(
  assumption: Assumption,
  bench: Bench,
  found: Found,
  earlier: readonly Result[],
): Promise<Verdict> {
  const needed = earlier.find(({ name }) => name === assumption.after);
  if (needed?.result === 'not-tried') return notTried(needed.detail);
  if (needed?.result === 'wrong') return notTried(`${needed.name} is wrong`);
  try {
    return await assumption.try(bench, found);
  } catch (error) {
    if (!(error instanceof Failure) || error instanceof Interrupted || error instanceof Disturbed) throw error;
    if (NOT_THE_DRIVERS.includes(error.kind)) throw error;
    return error instanceof NotTried ? notTried(error.reason) : { result: 'wrong', detail: error.reason };
  }
}

/** Does nothing without a record, as after `gpu start` has given the GPU to others. */
async function finish(turn: Turn, notice: string): Promise<void> {
  const { host, gpu } = turn;
  const { address } = gpu;
  const record = host.stopMarks.selftestRecord(address);
  if (record === undefined) return;
  host.log.notice(notice);
  try {
    await putBack(turn, parseFound(record, gpu));
  } catch (error) {
    const { reason, advice = '', kind } = failureWhile(`cannot put ${address} back as it was before the test`, error);
    const next = `It stays stopped. \`mdevctl gpu selftest -p ${address}\` tries again, and \`mdevctl gpu start -p ${address}\` puts it into service as it is.`;
    throw new Failure(reason, `${advice} ${next}`.trim(), kind);
  }
  host.stopMarks.endSelftest(address);
  await turn.observe();
}

/** The record is written before the first change. */
async function begin(turn: Turn): Promise<Found> {
  const { host, gpu } = turn;
  await finish(turn, `An earlier test of ${gpu.address} did not finish. Putting the GPU back as that found it`);
  refuseUnlessTestable(turn.observed);
  const found = stateOf(turn);
  host.stopMarks.beginSelftest(gpu.address, JSON.stringify(found));
  return found;
}

/** `onResult` hears of each result as soon as it is known. */
export function selftest(
  caller: Host,
  address: PciAddress,
  triesMig: boolean,
  onResult: (result: Result) => void,
): Promise<void> {
  const assumptions = assumptionsOf(driverOf(findPresentGpus(caller, [address])[0]?.card?.model));
  let stage = '';
  const host: Host = {
    ...caller,
    output: { ...caller.output, progress: (text) => caller.output.progress(stage + text) },
  };
  const bench = new Bench(host, address, triesMig);
  const end = (): Promise<void> => {
    stage = '';
    return host.interrupts.shielded(() =>
      bench.turn((turn) => finish(turn, `Putting ${address} back as it was`), true),
    );
  };

  return host.locks.withNamed(`selftest-${address}`, async () => {
    const found = await bench.turn(begin);
    const results: Result[] = [];
    try {
      for (const [index, assumption] of assumptions.entries()) {
        stage = `${index + 1} of ${assumptions.length}, ${assumption.name}: `;
        host.output.progress('');
        const result = { name: assumption.name, ...(await verdictOn(assumption, bench, found, results)) };
        results.push(result);
        onResult(result);
      }
    } catch (error) {
      await end().catch((failure: unknown) => host.log.error(failure));
      throw error;
    }
    await end();
  });
}
