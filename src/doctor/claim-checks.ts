/** Checks of VMs' claims. libvirt does not always call `release`, and then one is left behind. */
import { someOf } from '../common/text';
import { Inventory } from '../gpu/inventory';
import { describeOwner, isStale } from '../gpu/model';
import { asRoot } from './advice';
import type { Check, Finding } from './check';
import type { Survey } from './survey';
import { topic } from './topics';

/** Without root, a claim looks stale whether or not its VM runs. */
function seeminglyStale(survey: Survey): Finding[] {
  const { host, gpus, running, usage } = survey;
  const claimed = host.claims.ids();
  const parents = [...running.values()].filter(({ uuid, parent }) => claimed.has(uuid) && !survey.gpuAt(parent));
  const others = host.log
    .muted(() => new Inventory(host).mediated([...new Set(parents.map(({ parent }) => parent))]))
    .vgpus.filter(({ claim }) => claim)
    .map((device) => ({ ...device, heldBy: usage.likelyObstacle(device.id) ?? null }));
  const vgpus = gpus.flatMap((gpu) => gpu.vgpus);
  return [...vgpus, ...others].flatMap((vgpu) => {
    const { id, claim } = vgpu;
    if (!claim || !isStale(vgpu)) return [];
    return {
      subject: id,
      cause: `${describeOwner(claim)} has a stale claim on it: nothing holds it, and the time for that VM to start is over`,
      fix: others.some((each) => each === vgpu) ? `mdevctl stop -u ${id}` : `mdevctl gpu release ${id}`,
      about: [
        topic.device(id),
        ...host.vms
          .all()
          .filter(({ name }) => name === claim.owner)
          .map(topic.vm),
      ],
    };
  });
}

export const CLAIM_CHECKS: readonly Check[] = [
  {
    id: 'stale-claim',
    severity: 'warning',
    find: (survey) => (survey.host.machine.isRoot() ? seeminglyStale(survey) : []),
  },
  {
    id: 'claims-unchecked',
    severity: 'warning',
    find(survey) {
      const claims = survey.host.machine.isRoot() ? [] : seeminglyStale(survey);
      if (claims.length === 0) return [];
      const cause = `could not check whether VMs still use ${someOf(claims.map(({ subject }) => subject))}, as only root sees other users' processes`;
      return [{ subject: 'claims', cause, fix: asRoot(survey) }];
    },
  },
];
