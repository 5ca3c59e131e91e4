import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { setAside } from './tools.mjs';

const PARENTS = ['0000:00:02.0', '0000:3b:00.0', 'matrix'];
const TYPE = 'vfio_ap-passthrough';

export const uuid = (number) => `00000000-0000-4000-8000-${String(number).padStart(12, '0')}`;
const definition = (attrs) => ({ mdev_type: TYPE, start: 'manual', attrs });

export function store(root, count) {
  for (const parent of PARENTS) mkdirSync(`${root}/etc/mdevctl.d/${parent}`);
  for (let number = 0; number < count; number++) {
    const json = definition([{ assign_adapter: String(number % 256) }, { assign_domain: '0x47' }]);
    writeFileSync(`${root}/etc/mdevctl.d/${PARENTS[number % 3]}/${uuid(number)}`, JSON.stringify(json, null, 2));
  }
}

/** As the kernel would have them, with no more than a listing reads. */
function storeRunning(root, count) {
  store(root, count);
  for (let number = 0; number < count; number++) {
    const parent = `devices/simulated/${PARENTS[number % 3]}`;
    const directory = `${parent}/${uuid(number)}`;
    mkdirSync(`${root}/sys/${parent}/mdev_supported_types/${TYPE}`, { recursive: true });
    mkdirSync(`${root}/sys/${directory}`);
    symlinkSync(`../mdev_supported_types/${TYPE}`, `${root}/sys/${directory}/mdev_type`);
    symlinkSync(`../../../${directory}`, `${root}/sys/bus/mdev/devices/${uuid(number)}`);
  }
}

const stopped = (count) => ({
  name: `\`list -d --dumpjson\`, ${count.toLocaleString('en')} stopped`,
  prepare: (root) => store(root, count),
  words: ['list', '-d', '--dumpjson'],
});

const running = (count) => ({
  name: `\`list --dumpjson\`, ${count.toLocaleString('en')} running`,
  prepare: (root) => storeRunning(root, count),
  words: ['list', '--dumpjson'],
});

const SET_ALL = ['gpu', 'set', '--all', 'L40S-1Q=32'];

const onFullGpus = (words, remark = '', prepareMore = undefined) => ({
  name: `\`${words.slice(0, 3).join(' ')}\`, 8 × 32 vGPUs${remark}`,
  gpus: 'L40S=8',
  prepare(root, mdevctl) {
    mdevctl(...SET_ALL);
    prepareMore?.(root);
  },
  words,
  upstream: null,
});

/** Copies of a file that libvirt wrote, of 4.6 kB, each with two devices of ours. */
function writeDomains(root) {
  const xml = readFileSync('test/fixtures/vms/libvirt-11.xml', 'utf8');
  mkdirSync(`${root}/etc/libvirt/qemu`, { recursive: true });
  for (let number = 0; number < 1000; number++) {
    const own = xml.replace(/<name>.*</, `<name>desk-${number}<`).replace(/aaaaaaaa-[^']*/, uuid(number));
    writeFileSync(
      `${root}/etc/libvirt/qemu/desk-${number}.xml`,
      own.replace("bus='0x41'", `bus='0x4${1 + (number % 8)}'`),
    );
  }
}

const onEmptyGpus = (name, words) => ({
  name: `\`${name}\`, from empty to 8 × 32`,
  gpus: 'L40S=8',
  prepare(root, mdevctl) {
    execFileSync('cp', ['-a', `${root}/sys`, `${root}/empty-sys`]);
    mdevctl(...SET_ALL);
    writeFileSync(`${root}/host.json`, mdevctl('export'));
  },
  reset(root) {
    setAside(root, 'sys', 'etc/mdevctl', 'run/mdevctl-types', 'dev/vfio');
    execFileSync('sh', ['-ec', 'mkdir dev/vfio; cp -a empty-sys sys'], { cwd: root });
  },
  words,
  upstream: null,
});

const MODIFY = ['modify', '-u', uuid(2), '--auto'];
const APPLIED = Array.from({ length: 256 }, (_, number) => uuid(number));

/**
 * `prepare` fills a fresh sandbox with `gpus` once, and `reset` comes before every run. `words` go to each mdevctl, unless
 * `upstream` gives another command for Debian's, or is null where it has none.
 */
export const WORKLOADS = [
  stopped(16),
  { name: '`modify`, no script', prepare: (root) => store(root, 16), words: MODIFY },
  {
    name: '`modify`, one callout script',
    prepare(root) {
      store(root, 16);
      writeFileSync(`${root}/usr/lib/mdevctl/scripts.d/callouts/agree`, '#!/bin/sh\nexit 0\n', { mode: 0o755 });
    },
    words: MODIFY,
  },
  {
    name: '`apply`, 256 definitions',
    prepare(root) {
      const devices = APPLIED.map((key) => ({ [key]: definition([]) }));
      writeFileSync(`${root}/host.json`, JSON.stringify([{ matrix: devices }], null, 2));
    },
    reset: (root) => setAside(root, 'etc/mdevctl.d/matrix'),
    words: ['apply', 'host.json'],
    upstream: (mdevctl) => [
      ...['bash', '--norc', '-ec', `for uuid; do "$0" define -u "$uuid" -p matrix -t ${TYPE}; done`],
      ...[mdevctl, ...APPLIED],
    ],
  },
  running(1000),
  running(10_000),
  stopped(10_000),
  { name: '`modify`, among 10,000 devices', prepare: (root) => store(root, 10_000), words: MODIFY },
  onFullGpus(['status']),
  onFullGpus(['status'], ', 1,000 domains', writeDomains),
  onFullGpus(['gpu', 'list']),
  onFullGpus(SET_ALL, ', nothing to do'),
  onEmptyGpus('gpu set --all', SET_ALL),
  onEmptyGpus('apply', ['apply', 'host.json']),
];
