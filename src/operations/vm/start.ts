/** `vm start`: libvirt lets no hook change a domain at a cold start, so the addresses are stored before it. */
import { causeOf, Failure, failureWhile, kindOf, PartlyDone } from '../../common/errors';
import { oneLine, shellWord } from '../../common/text';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { withRequests } from '../../vms/domain-edit';
import { parseDomain } from '../../vms/libvirt';
import type { DefinedDomain } from '../../vms/virsh';
import { isAsking, type Vm } from '../../vms/vm';
import { isManagedAt } from './defaults';
import { warnUnlessHooked } from './hook-warning';
import { claimAnywhere, type Claimed } from './prepare';

/** A type that was a mediated device under one kernel can be a function under the next. */
async function claimEitherKind(host: Host, vm: Vm): Promise<Claimed> {
  try {
    return await claimAnywhere(host, vm);
  } catch (error) {
    if (kindOf(error) !== 'unknown-type') throw error;
    return claimAnywhere(host, vm, { isAnyKind: true });
  }
}

function withClaimed(host: Host, { vm, xml }: DefinedDomain, { ids }: Claimed): string {
  const wanted = vm.devices.filter(isAsking).map(({ alias, request, id: byDefault }) => {
    const id = ids.get(alias) ?? byDefault;
    return { alias, request, id, isManaged: isManagedAt(host, id) };
  });
  return withRequests(xml, wanted);
}

/** Gives the failure to report. A VM may run all the same, as when virsh was interrupted or someone else started it. */
async function takeBack(
  host: Host,
  domain: DefinedDomain,
  cause: unknown,
  undos: (() => Promise<void>)[],
): Promise<Failure> {
  const name = oneLine(domain.vm.name);
  const failure = failureWhile(`cannot start ${name}`, cause);
  if (await host.virsh.isActive(domain).catch(() => false)) {
    return new Failure(
      `${causeOf(cause)}, but ${name} is active now, and keeps its vGPUs`,
      '`virsh list` shows its state.',
    );
  }
  const stuck: Failure[] = [];
  for (const undo of undos) stuck.push(...(await failuresOf(undo)));
  if (stuck.length === 0) return failure;
  return new PartlyDone(
    `${failure.reason}; and not all could be put back: ${stuck.map(({ reason }) => reason).join('; ')}`,
    `\`mdevctl vm list\` shows where it is now. Mend the cause, then run \`mdevctl vm start ${shellWord(name)}\` again.`,
    failure.kind,
  );
}

/** Gives the domain as it has been started. No lock is held while virsh runs. */
export async function startDomain(host: Host, name: string): Promise<Vm> {
  const { virsh, interrupts } = host;
  const domain = await virsh.domainNamed(name);
  if (await virsh.isActive(domain)) {
    throw new Failure(`${oneLine(name)} is already active`, 'It keeps its vGPUs until it is shut down.', 'in-use');
  }
  if (!domain.vm.devices.some(isAsking) && domain.vm.faults.length === 0) {
    await virsh.start(domain);
    return domain.vm;
  }
  warnUnlessHooked(host);
  return interrupts.deferring(async () => {
    const claimed = await claimEitherKind(host, domain.vm);
    const undos = [claimed.undo];
    try {
      const xml = withClaimed(host, domain, claimed);
      if (xml !== domain.xml) {
        // A `define` that has failed may have been ended after libvirt took it.
        undos.unshift(async () => {
          if ((await virsh.domainNamed(name)).xml !== domain.xml) await virsh.define(domain.xml);
        });
        await virsh.define(xml);
      }
      await interrupts.check();
      await virsh.start(domain);
      return parseDomain(xml);
    } catch (error) {
      throw await interrupts.shielded(() => takeBack(host, domain, error, undos));
    }
  });
}
