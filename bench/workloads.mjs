import { mkdirSync, rmSync, writeFileSync } from 'node:fs';

const PARENTS = ['0000:00:02.0', '0000:3b:00.0', 'matrix'];
const TYPE = 'vfio_ap-passthrough';

const uuid = (number) => `00000000-0000-4000-8000-${String(number).padStart(12, '0')}`;
const definition = (attrs) => ({ mdev_type: TYPE, start: 'manual', attrs });

function store(root, count) {
  for (const parent of PARENTS) mkdirSync(`${root}/etc/mdevctl.d/${parent}`);
  for (let number = 0; number < count; number++) {
    const json = definition([{ assign_adapter: String(number % 256) }, { assign_domain: '0x47' }]);
    writeFileSync(`${root}/etc/mdevctl.d/${PARENTS[number % 3]}/${uuid(number)}`, JSON.stringify(json, null, 2));
  }
}

const listing = (count) => ({
  name: `\`list -d --dumpjson\`, ${count.toLocaleString('en')} devices`,
  prepare: (root) => store(root, count),
  words: ['list', '-d', '--dumpjson'],
});

const MODIFY = ['modify', '-u', uuid(2), '--auto'];
const APPLIED = Array.from({ length: 256 }, (_, number) => uuid(number));

/**
 * `prepare` fills a fresh sandbox once, and `reset` comes before every run. `words` go to each mdevctl, unless
 * `upstream` gives another command for Debian's.
 */
export const WORKLOADS = [
  listing(16),
  { name: '`modify`, no script', prepare: (root) => store(root, 16), words: MODIFY },
  {
    name: '`modify`, one callout script',
    prepare(root) {
      store(root, 16);
      // Debian's version knows only this directory.
      writeFileSync(`${root}/etc/mdevctl.d/scripts.d/callouts/agree`, '#!/bin/sh\nexit 0\n', { mode: 0o755 });
    },
    words: MODIFY,
  },
  {
    name: '`apply`, 256 definitions',
    prepare(root) {
      const devices = APPLIED.map((key) => ({ [key]: definition([]) }));
      writeFileSync(`${root}/host.json`, JSON.stringify([{ matrix: devices }], null, 2));
    },
    reset: (root) => rmSync(`${root}/etc/mdevctl.d/matrix`, { recursive: true, force: true }),
    words: ['apply', 'host.json'],
    upstream: (mdevctl) => [
      ...['bash', '--norc', '-ec', `for uuid; do "$0" define -u "$uuid" -p matrix -t ${TYPE}; done`],
      ...[mdevctl, ...APPLIED],
    ],
  },
  listing(1000),
  listing(10_000),
  { name: '`modify`, among 10,000 devices', prepare: (root) => store(root, 10_000), words: MODIFY },
];
