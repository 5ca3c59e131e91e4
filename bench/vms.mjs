// What libvirt's hook adds to the start and the stop of a VM, alone and when many VMs start at once.
import { mkdirSync, writeFileSync } from 'node:fs';
import { inRoot, inSandbox, launcher, median, milliseconds, printTable, rounds } from './tools.mjs';
import { uuid } from './workloads.mjs';

const hex = (number) => `0x${number.toString(16)}`;

/** The domains' default functions go round the 32 of each of 8 GPUs. */
function domain(number) {
  const [bus, routing] = [0x41 + (number % 8), 4 + ((number >> 3) % 32)];
  return `<domain type='kvm'>
  <name>desk-${number}</name>
  <uuid>${uuid(number)}</uuid>
  <metadata>
    <mdevctl:vgpus xmlns:mdevctl="urn:mdevctl-ts:vgpus:1">
      <mdevctl:vgpu alias="ua-vgpu0" type="NVIDIA L40S-1Q"/>
    </mdevctl:vgpus>
  </metadata>
  <devices>
    <hostdev mode='subsystem' type='pci' managed='no'>
      <source>
        <address domain='0x0000' bus='${hex(bus)}' slot='${hex(routing >> 3)}' function='${hex(routing & 7)}'/>
      </source>
      <alias name='ua-vgpu0'/>
    </hostdev>
  </devices>
</domain>
`;
}

const fileOf = (number) => `etc/libvirt/qemu/desk-${number}.xml`;

function inPool(domains, work) {
  return inSandbox('L40S=8', (root, mdevctl) => {
    mdevctl('gpu', 'set', '--all');
    mkdirSync(`${root}/etc/libvirt/qemu`, { recursive: true });
    for (let number = 0; number < domains; number++) writeFileSync(`${root}/${fileOf(number)}`, domain(number));
    return work(root, mdevctl);
  });
}

/** Starts the first `count` VMs at once, and fails unless each gets a vGPU of its own. */
function startAtOnce(root, count) {
  const script = 'for file; do "$0" vm prepare "$file" 2>/dev/null & done; wait';
  const took = milliseconds(root, [
    'bash',
    '-c',
    script,
    launcher,
    ...Array.from({ length: count }, (_, number) => fileOf(number)),
  ]);
  const owners = new Set(JSON.parse(inRoot(root, [launcher, 'status', '--dumpjson'])).map(({ owner }) => owner));
  if (owners.size !== count || owners.has(null)) throw new Error(`${owners.size} of ${count} VMs have a vGPU`);
  return took;
}

export async function timeHook() {
  const rows = [];
  for (const running of [0, 248]) {
    const times = await inPool(1000, (root) => {
      if (running > 0) startAtOnce(root, running);
      const commands = [
        ['node', '-e', '0'],
        ...['prepare', 'release'].map((verb) => [launcher, 'vm', verb, fileOf(255)]),
      ];
      return Array.from({ length: rounds }, () => commands.map((command) => milliseconds(root, command)));
    });
    const [node, ...ours] = [0, 1, 2].map((column) => median(times.map((round) => round[column])));
    rows.push([
      `Beside ${running} running VMs`,
      node.toFixed(1),
      ...ours.map((ms) => `${ms.toFixed(1)} (${(ms / node).toFixed(2)}×)`),
    ]);
  }
  printTable(['8 × 32 functions and 1,000 domains, ms', '`node -e 0`', '`vm prepare`', '`vm release`'], rows);

  const crowds = [];
  for (const count of [50, 100, 200]) {
    const took = await inPool(count, (root) => startAtOnce(root, count));
    crowds.push([count, (took / 1000).toFixed(1), (took / count).toFixed(0)]);
  }
  printTable(['VMs that start at once', 'Time, s', 'For each, ms'], crowds);
}
