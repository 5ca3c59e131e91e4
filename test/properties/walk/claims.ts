/** The steps of a walk that hand vGPUs to owners and to VMs, and take them back. */
import { expect } from 'vitest';
import { hostdevLines } from '../../../src/output/hostdev';
import { functionOf } from '../../support/gpus';
import { numbered } from '../../support/host';
import { drawTypes, idOf } from './layouts';
import { drawVgpu } from './vgpus';

const JOBS = ['job-1', 'job-2', 'job-3'];
const VMS = ['vm-1', 'vm-2', 'vm-3'];

const idsOf = ({ claims }, owner) => [...claims].filter(([, claim]) => claim.owner === owner).map(([id]) => id);
const runningAs = ({ state }, id) => Object.values(state).find(({ running }) => running[id])?.running[id];
const drawType = (world, gpu) => (gpu.model.nvidia ? idOf(drawTypes(world, gpu, 1)[0]) : gpu.model.ids);

/** Notes that `owner` has been given `id`, which must have been nobody else's. `known` are the claims from before. */
function record(world, known, id, owner, type) {
  const { before, claims } = known;
  const earlier = claims.get(id);
  const wasFree = Object.values(before).every(({ running, stored }) => !running[id] && !stored[id]);
  expect(earlier ? earlier.owner === owner || earlier.isStale : wasFree, `${id} is given out once`).toBe(true);
  if (type.includes(':')) expect(world.holders.has(id) && earlier?.owner !== owner, `${id} is held`).toBe(false);
  else expect(runningAs(world, id)?.type, `${id} has the type that was asked for`).toBe(type);
  world.claims.set(id, { owner, type, since: world.seconds, isVm: VMS.includes(owner) });
}

function knownTo(world) {
  const claims = [...world.claims].map(([id, claim]) => [id, { ...claim, isStale: world.isStale(id) }]);
  return { before: world.state, claims: new Map(claims) };
}

export async function lease(world) {
  const { dice } = world;
  const owner = dice.pick(JOBS);
  const [had] = idsOf(world, owner);
  const type = had && dice.chance(50) ? world.claims.get(had).type : drawType(world, dice.pick(world.gpus));
  const known = knownTo(world);
  const { ok, stdout, after } = await world.change([
    'gpu',
    'take',
    '-t',
    type,
    '--owner',
    owner,
    ...dice.maybe(30, '--spread'),
  ]);
  if (had) {
    const isSame = type === known.claims.get(had).type;
    expect([ok, stdout.trim(), after], 'an owner has one lease').toEqual([isSame, isSame ? had : '', known.before]);
  }
  if (ok) record(world, known, stdout.trim(), owner, type);
}

function writeDomain({ host }, name, devices) {
  const hostdevs = devices.map(({ id }, index) =>
    hostdevLines(id, false).join('').replace('</hostdev>', `<alias name='ua-vgpu${index}'/></hostdev>`),
  );
  const requests = devices.map(({ type }, index) => (type ? `<m:vgpu alias='ua-vgpu${index}' type='${type}'/>` : ''));
  const metadata = `<metadata><m:vgpus xmlns:m='urn:mdevctl-ts:vgpus:1'>${requests.join('')}</m:vgpus></metadata>`;
  return host.write(
    `etc/libvirt/qemu/${name}.xml`,
    `<domain type='kvm'><name>${name}</name>${metadata}<devices>${hostdevs.join('')}</devices></domain>\n`,
  );
}

function sourcesIn(xml) {
  return [...xml.matchAll(/<source>\s*<address ([^>]*)>/g)].map(([, attributes]) => {
    const [uuid] = /[\da-f-]{36}/.exec(attributes) ?? [];
    const part = (name, digits) => new RegExp(`${name}=.0x(\\w+)`).exec(attributes)[1].padStart(digits, '0');
    return uuid ?? `${part('domain', 4)}:${part('bus', 2)}:${part('slot', 2)}.${part('function', 1)}`;
  });
}

/** libvirt's hook, for a VM that starts or migrates in. It may not have been told of the VM's last stop. */
export async function hook(world) {
  const { dice } = world;
  const name = dice.pick(VMS);
  const had = idsOf(world, name);
  if (had.some((id) => world.holders.has(id))) return;
  const gpu = dice.pick(world.gpus);
  const isMdev = gpu.model.nvidia?.vgpus.startsWith('mdev');
  const asked = dice.some([0, 1, 2, 3], 2).map((slot) => ({
    id: isMdev
      ? numbered(slot + 3 * VMS.indexOf(name))
      : functionOf(gpu.address, gpu.model.nvidia ? slot * 2 + 1 : slot - 3),
    type: drawType(world, gpu),
  }));
  const verb = dice.pick(['prepare', 'incoming']);
  const own =
    verb === 'prepare' &&
    dice.chance(30) &&
    drawVgpu(
      world,
      ({ id, stored }) => stored?.start === 'auto' && !world.holders.has(id) && !asked.some((each) => each.id === id),
    ).id;
  const devices = [...asked, ...(own ? [{ id: own }] : [])];
  world.note(`${name} has ${devices.map(({ id, type = 'its own' }) => `${type} at ${id}`).join(', ')}`);
  const known = knownTo(world);
  const mayLose = (id) => had.includes(id);
  const file = writeDomain(world, name, devices);
  const outlook = (await world.json('vm', 'list')).find((row) => row.name === name);
  const { ok, isSound, stdout } = await world.change(['vm', verb, file], { mayLose });
  // A VM keeps the claim that it had before its GPU was stopped, which `vm list` does not count.
  const mayKeep = had.length > 0 && Object.values(world.state).some(({ isStopped }) => isStopped);
  if (isSound && !mayKeep && outlook.can_start !== null && !world.hidesPlacements(gpu)) {
    expect(ok, `\`vm list\` knows whether a VM can start: ${JSON.stringify(outlook)}`).toBe(
      outlook.can_start && (verb === 'incoming' || !outlook.needs_vm_start),
    );
  }
  if (!ok) return;
  const ids = verb === 'incoming' ? sourcesIn(stdout) : asked.map(({ id }) => id);
  expect(new Set(ids).size, 'each device gets an id of its own').toBe(asked.length);
  for (const id of had.filter((each) => !ids.includes(each))) {
    expect(runningAs(world, id), 'a claim that the domain no longer fits is ended').toBeUndefined();
    world.claims.delete(id);
  }
  for (const [index, id] of ids.entries()) record(world, known, id, name, asked[index].type);
  if (own) expect(runningAs(world, own), 'a stored vGPU that the VM names runs').toBeDefined();
}

/** The GPU instances that neither have a vGPU nor are stored. */
function emptyInstances(state) {
  return Object.values(state).flatMap(({ instances = [], running, file }) => {
    const starts = [
      ...Object.values(running).map(({ placement }) => placement),
      ...(file?.instances ?? []).map(({ start }) => start),
    ];
    return instances.filter((instance) => !starts.includes(Number.parseInt(instance.split(':')[1])));
  });
}

export async function endClaims(world) {
  const { dice } = world;
  const owner = dice.pick([...world.claims.values()])?.owner ?? dice.pick([...JOBS, ...VMS]);
  const isByAge = dice.chance(20);
  const ids = isByAge
    ? [...world.claims.keys()].filter((id) => world.isPastGrace(id) && !world.holders.has(id))
    : idsOf(world, owner);
  await world.letGo(...ids);
  const byOwner = JOBS.includes(owner)
    ? ['gpu', 'release', '--owner', owner]
    : ['vm', 'release', writeDomain(world, owner, [])];
  const words = isByAge ? ['gpu', 'release', '--unused'] : byOwner;
  const before = world.state;
  const options = { mayLose: (id) => ids.includes(id), keepsWhatSucceeds: true };
  // A release that cannot finish can be run again.
  const { ok } = await world.change(words, options);
  if (!ok) expect((await world.change(words, { ...options, faults: {} })).ok, 'a release can finish').toBe(true);
  const claimed = Object.values(world.state).flatMap(({ claims }) => Object.keys(claims));
  expect(
    ids.filter((id) => runningAs(world, id) ?? claimed.includes(id)),
    'a release leaves nothing behind',
  ).toEqual([]);
  expect(emptyInstances(world.state).length, 'a release leaves no instance behind').toBeLessThanOrEqual(
    emptyInstances(before).length,
  );
  for (const id of ids) world.claims.delete(id);
}

export function letTimePass(world) {
  world.seconds += 700;
  world.note('the grace passes');
}
