/** `vm set` and `vm clear`: they change what a libvirt domain asks for, and nothing on a GPU. */
import { Failure } from '../../common/errors';
import { oneLine } from '../../common/text';
import type { Host } from '../../host/host';
import { type WantedVgpu, withRequests } from '../../vms/domain-edit';
import { parseDomain } from '../../vms/libvirt';
import type { DomainFile, Vm } from '../../vms/vm';
import { type TypesWanted, wantedVgpus } from './defaults';
import { warnUnlessHooked } from './hook-warning';

export interface DomainChange {
  readonly before: Vm;
  readonly after: Vm;
  /** The changed domain, if the caller gave one as a file. */
  readonly file?: { readonly xml: string; readonly bytes: Buffer };
}

async function changeRequests(
  { virsh, log }: Host,
  given: string | DomainFile,
  isDryRun: boolean,
  wantedBy: (vm: Vm) => Promise<readonly WantedVgpu[]>,
): Promise<DomainChange> {
  if (typeof given !== 'string') {
    const xml = withRequests(given.xml, await wantedBy(given.vm));
    return { before: given.vm, after: parseDomain(xml), file: { xml, bytes: given.bytesOf(xml) } };
  }
  const domain = await virsh.domainNamed(given);
  if (await virsh.isTransient(domain)) {
    throw new Failure(
      `${oneLine(given)} is a transient domain, and so has no next start`,
      'Give it a definition with `virsh define` first.',
    );
  }
  const xml = withRequests(domain.xml, await wantedBy(domain.vm));
  if (xml !== domain.xml && !isDryRun) {
    const isActive = await virsh.isActive(domain);
    await virsh.define(xml);
    if (isActive) log.notice(`${oneLine(given)} keeps what it has until it is shut down`);
  }
  return { before: domain.vm, after: parseDomain(xml) };
}

export async function setRequests(
  host: Host,
  domain: string | DomainFile,
  wanted: TypesWanted,
  isDryRun: boolean,
): Promise<DomainChange> {
  const change = await changeRequests(host, domain, isDryRun, (vm) => wantedVgpus(host, vm, wanted));
  warnUnlessHooked(host);
  return change;
}

export function clearRequests(host: Host, domain: string | DomainFile, isDryRun: boolean): Promise<DomainChange> {
  return changeRequests(host, domain, isDryRun, () => Promise.resolve([]));
}
