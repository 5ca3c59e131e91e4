/** A change through nvidia-smi. Its exit status proves nothing, so each change is read back. */
import { Failure, PartlyDone, PermanentFailure } from '../../../common/errors';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import { retrying } from '../../../host/retry';
import { isUnknown, type OrUnknown } from '../../unknown';
import { type Answer, callTool } from './tool';

const READ_BACK_SECONDS = 2;
const NOT_ROOT = 4;

/** Without -i, a change would hit every GPU. With several, it stops at the first failure and undoes nothing. */
export function callSmi(host: Host, addresses: readonly PciAddress[], ...args: string[]): Promise<Answer> {
  return callTool(host, 'nvidia-smi', [...args, '-i', addresses.join()]);
}

export function smiRefusal({ account, advice, status }: Answer, otherwise: string): Failure {
  if (status === NOT_ROOT) return new PermanentFailure(account, 'Run this command as root.');
  return status === undefined
    ? new PermanentFailure(account, advice, 'driver')
    : new Failure(account, otherwise, 'driver');
}

/** `after` is the answer to the change that is being checked. No signal comes between the two, or it could not be undone. */
export async function readBack<Value>(
  host: Host,
  read: () => Promise<OrUnknown<Value>>,
  after?: Answer,
): Promise<Value> {
  let value = await host.interrupts.shielded(read);
  const attempt = async (): Promise<Failure[]> => {
    if (isUnknown(value)) value = await read();
    return isUnknown(value) ? [new Failure(value.unknown)] : [];
  };
  await host.interrupts.shielded(() => retrying(host, READ_BACK_SECONDS, attempt));
  if (!isUnknown(value)) return value;
  if (!after) throw new Failure(value.unknown, undefined, 'driver');
  if (after.status) throw smiRefusal(after, '`nvidia-smi -q` shows the state of the GPU.');
  throw new PartlyDone(
    `${after.account}, and its effect is unknown: ${value.unknown}`,
    '`mdevctl gpu list` shows the GPU.',
    'driver',
  );
}
