/**
 * For each of doctor's checks: hosts on which its fix mends it, hosts on which that takes hardware or a person, and a
 * similar host on which it is quiet. A host is a function that breaks a sandbox, and may return doctor's options.
 */
import { mkdirSync } from 'node:fs';
import { HOOK_TEXT, INSTALLED_HOOK, SHIPPED_HOOK } from '../../src/vms/hook';
import { F0, F1, functionOf, gpuFile } from '../support/gpus';
import { A, A10, AP, auto, B, CALLOUTS, definition, FLEX, L40S, NVIDIA } from '../support/host';
import { ok, refused } from '../support/quick';
import * as h from './hosts';

const { card, CARD, carve, domain, edit, hook, proxmox, remove, started, storeGpu, take } = h;
const RULE = 'udev/rules.d/60-mdevctl-autostart.rules';
const LIST = `sys/bus/pci/devices/${F0}/nvidia/creatable_vgpu_types`;
const GVT = 'module/i915/parameters/enable_gvt';
const DROP_IN = 'etc/systemd/system/libvirtd.service.d/o.conf';
const OLD_SCRIPTS = 'etc/mdevctl.d/scripts.d/notifiers';
const FLEX_2 = '0000:c1:00.2';
/** A name that a careless command would run, or take for an option. */
export const ODD = `-it's $(touch pwned) "a" && b  # c`;

/** Takes the steps in turn. One that is an object has doctor's options. */
const steps =
  (...all) =>
  async (host) => {
    for (const step of all) if (typeof step === 'function') await step(host);
    return all.find((step) => typeof step === 'object');
  };
const on = (cards, arrange) => Object.assign((host) => arrange(host), { cards: cards.split(' ') });
const run = (words) => (host) => ok(host, words);
const set =
  (words, gpu = L40S) =>
  (host) =>
    carve(host, words, gpu);
const reboot = (host) => host.reboot();
const forVm = (name) => ({ words: [`--vm=${name}`] });
const forId = (id) => ({ words: ['-u', id] });
const asking =
  (name, id, type, more = {}) =>
  (host) =>
    domain(host, name, [id], { asks: [type], ...more });
const naming =
  (name, id, more = {}) =>
  (host) =>
    domain(host, name, [id], more);
const stored = (uuid, parent, json) => (host) => host.store(uuid, parent, json);
const file =
  (name, content, mode = 0o644) =>
  (host) =>
    host.write(name, content, mode);
const inFile = (name, from, to) => (host) => edit(host, name, from, to);
const start = (name) => (host) => h.virsh(host, 'start', `--domain=${name}`);
const emptyInstance = (host) => host.runTool('nvidia-smi', 'mig', '-cgi', '14:0', '-C', '-i', L40S);
const withoutGroup = steps(started, (host) => remove(host, `sys/bus/mdev/devices/${A}/iommu_group`));
const strayFunction = (host) =>
  remove(host, ...['driver', 'nvidia'].map((name) => `sys/bus/pci/devices/${F0}/${name}`));

export const CASES = {
  'unreadable-definition': {
    mended: {
      torn: stored(A, 'matrix', '{'),
      'with a comment': stored(A, 'matrix', `// a\n${JSON.stringify(definition())}`),
    },
    quiet: stored(A),
  },
  'unknown-type': {
    mended: {
      'under a parent with one type': stored(A, 'matrix', definition('t')),
      'that is a name': stored(A, NVIDIA, definition('GRID_T4-2Q')),
      'that nothing explains': stored(A, NVIDIA, definition('nvidia-9999')),
    },
    quiet: stored(A, 'absent', definition('t')),
  },
  'parent-letter-case': {
    mended: { upper: stored(A, NVIDIA.toUpperCase(), definition('nvidia-222')) },
    quiet: stored(A, '0000:3C:00.0'),
  },
  'too-many-auto-devices': {
    mended: {
      plainly: steps(stored(A, NVIDIA, auto('nvidia-234')), stored(B, NVIDIA, auto('nvidia-234'))),
      'on a stored GPU': steps(set('16Q=1', NVIDIA), stored(B, NVIDIA, auto('nvidia-234'))),
    },
    quiet: (host) => started(host, auto('nvidia-234'), NVIDIA),
  },
  'auto-under-several-parents': {
    mended: { two: steps(stored(A, 'matrix', auto()), stored(A, NVIDIA, auto('nvidia-222'))) },
    quiet: steps(stored(A, 'matrix', auto()), stored(A, 'absent', auto())),
  },
  'absent-parent': {
    mended: {
      'that is gone': stored(A, 'absent'),
      'that is a function, which is off': stored(A, functionOf(A10, 0), definition('nvidia-595')),
      'that is a GPU without mediated devices': steps(set(''), stored(A, L40S, definition('nvidia-1150'))),
    },
    quiet: stored(A),
  },
  'auto-not-running': {
    mended: {
      plainly: stored(A, 'matrix', auto()),
      'on a stored GPU': steps(set('2Q=1', NVIDIA), reboot),
      'for want of room': steps((host) => take(host, 'T4-2Q'), stored(B, NVIDIA, auto('nvidia-234'))),
      'as it runs elsewhere': steps(started, stored(A, NVIDIA, auto('nvidia-222'))),
    },
    quiet: steps(set('2Q=1', NVIDIA), run(`gpu stop -p ${NVIDIA}`)),
  },
  'running-type-differs': {
    mended: {
      edited: steps((host) => started(host, auto('nvidia-222'), NVIDIA), stored(A, NVIDIA, auto('nvidia-231'))),
    },
    quiet: steps(started, stored(A, NVIDIA, definition('nvidia-231'))),
  },
  'unfinished-start': {
    mended: { killed: steps(started, file(`run/mdevctl/${A}.starting`, '')) },
    quiet: (host) => started(host, definition(AP, 'manual', [{ assign_adapter: '5' }])),
  },
  'questionable-definition': {
    mended: {
      'with an unknown start': stored(A, 'matrix', definition(AP, 'always')),
      'with a repeated key': stored(A, 'matrix', `{"mdev_type": "${AP}", "start": "auto", "start": "manual"}`),
      'beside another of its name': steps(stored(A), stored(A.toUpperCase())),
    },
    byHand: { 'with a misspelt key': stored(A, 'matrix', { mdev_type: AP, start: 'manual', Attrs: [] }) },
    quiet: stored(A, 'matrix', definition(AP, 'Manual')),
  },
  'read-differently': {
    mended: { 'for its start': stored(A, 'matrix', definition(AP, 'Manual')) },
    quiet: stored(A, 'matrix', `{"mdev_type": "${AP}",\r\n"start": "auto", "attrs": [], "owner": "é"}`),
  },
  'stray-file': {
    mended: {
      copy: stored(`${A}.json`),
      odd: stored(ODD),
      'with control characters': stored("a\nerror: \x1b[2J\\n'b"),
    },
    quiet: stored(`.${A}.swp`),
  },
  'no-iommu-group': {
    byHand: { 'on the host': withoutGroup, 'for -u': steps(withoutGroup, { ...forId(A), severity: 'error' }) },
    quiet: started,
  },

  'script-not-executable': {
    mended: {
      'by its mode': file(`${CALLOUTS}/${ODD}`, '#!/bin/sh\n'),
      'by its line ends': file(`${CALLOUTS}/s`, '#!/bin/sh\r\nexit 2\r\n', 0o755),
      'as a dangling link': (host) => h.link(host, `${CALLOUTS}/s`, 'nowhere'),
    },
    byHand: { 'without an interpreter': file(`${CALLOUTS}/s`, 'text', 0o755) },
    quiet: steps((host) => host.script('s'), file(`${CALLOUTS}/.keep`, '')),
  },
  'script-in-deprecated-directory': {
    mended: { alone: (host) => host.script('s', {}, OLD_SCRIPTS) },
    byHand: { 'with a twin': (host) => [host.notifier('s'), host.script('s', {}, OLD_SCRIPTS)] },
    quiet: (host) => [host.notifier('s'), host.script('ap-check.sh', {}, 'etc/mdevctl.d/scripts.d/callouts')],
  },
  'autostart-missing': {
    mended: {
      absent: (host) => remove(host, 'usr/lib/systemd'),
      masked: (host) => h.link(host, `etc/${RULE}`, '/dev/null'),
    },
    quiet: steps(
      (host) => remove(host, `usr/lib/${RULE}`, 'usr/lib/systemd/system/mdevctl-gpu@.service'),
      file(`usr/local/lib/${RULE}`, '# rule'),
    ),
  },
  'libvirt-drop-in': {
    mended: { old: file(DROP_IN, 'ExecStartPre=-/usr/bin/mdevctl start-parent-mdevs x') },
    quiet: file(DROP_IN, '#ExecStartPre=mdevctl start-parent-mdevs x'),
  },
  'apparmor-denies-libvirt': {
    mended: { "npm's": (host) => h.confined(host, 'usr/local/lib/node_modules/mdevctl-ts/bin') },
    byHand: { 'by a rule': (host) => h.confined(host, 'usr/bin', 'libvirtd', 'deny /usr/bin/mdevctl x,') },
    quiet: (host) => h.confined(host, 'usr/bin'),
  },

  'unreadable-gpu-file': {
    mended: {
      torn: file(gpuFile(L40S), '{'),
      'under vGPUs': steps(set('4Q=2'), file(gpuFile(L40S), '{'), { keepsVgpus: true }),
    },
    quiet: (host) => storeGpu(host, '10de:26b9'),
  },
  'gpu-model-changed': {
    mended: { replaced: (host) => storeGpu(host, '10de:2236') },
    quiet: (host) => storeGpu(host, '10de:26b9'),
  },
  'gpu-differs': {
    mended: {
      'in its mode': steps(
        set('4Q=2'),
        (host) => take(host, 'L40S-4Q'),
        inFile(gpuFile(L40S), '"mixed": false', '"mixed": true'),
        { fix: /--restart$/, keepsVgpus: true },
      ),
      'in its scheduler': steps(
        set('4Q=2 --scheduler equal-share'),
        inFile(gpuFile(L40S), 'equal-share', 'fixed-share'),
        { fix: /--restart$/, keepsVgpus: true },
      ),
      'as two sizes are stored': steps(
        set('--mixed 4Q=1 8Q=1'),
        reboot,
        inFile(gpuFile(L40S), '"mixed": true', '"mixed": false'),
        { fix: /--mixed --restart$/, keepsVgpus: true },
      ),
      'as another type runs': steps(set('4Q=1'), (host) => storeGpu(host, '10de:26b9', [{ function: F0, type: 1152 }])),
      'as a lease has the room': steps(
        set(''),
        (host) => take(host, 'L40S-48Q --owner job'),
        (host) => storeGpu(host, '10de:26b9', [{ function: F1, type: 1150 }]),
        { fix: /gpu release 0000:41:00.4 / },
      ),
      'as a VM has the room': steps(set(''), hook, asking(ODD, F0, 'L40S-48Q'), start(ODD), (host) =>
        storeGpu(host, '10de:26b9', [{ function: F1, type: 1150 }]),
      ),
      'as its types are gone': steps(
        (host) =>
          storeGpu(
            host,
            '10de:26b9',
            [F0, F1].map((id) => ({ function: id, type: 9999 })),
          ),
        { fix: /^(?!.*9999)/, keepsVgpus: true },
      ),
      'as its definitions have old type ids': on(
        'T4',
        steps(set('2Q=2'), (host) => host.inject({ renumber: 1000 }), reboot, { keepsVgpus: true }),
      ),
      'as more is stored than fits': (host) =>
        storeGpu(
          host,
          '10de:26b9',
          [0, 1, 2].map((index) => ({ function: functionOf(L40S, index), type: 1155 })),
        ),
      "as its file is another GPU's": steps(set(''), (host) =>
        storeGpu(host, '10de:26b9', [{ function: '0000:42:00.4', type: 1150 }]),
      ),
    },
    byHand: {
      'under a VM': steps(
        set('4Q=1'),
        (host) => host.hold(F0, 'desk'),
        inFile(gpuFile(L40S), '"mixed": false', '"mixed": true'),
      ),
    },
    quiet: steps(set('4Q=1'), run(`gpu release ${F0}`)),
  },
  'gpu-absent': {
    mended: { gone: (host) => storeGpu(host, '10de:26b9', [], '0000:42:00.0') },
    byHand: {
      'on another driver': (host) => [card(host, '10de', 'nouveau'), storeGpu(host, '10de:0000', [], '0000:01:00.0')],
    },
    quiet: (host) => storeGpu(host, '10de:26b9'),
  },
  'gpu-stopped': {
    mended: {
      off: steps(set('4Q=1'), run(`gpu stop -p ${L40S} --disable`), { keepsVgpus: true }),
      unstored: run(`gpu stop -p ${NVIDIA}`),
    },
    quiet: steps(set('4Q=1'), run(`gpu stop -p ${L40S}`), run('gpu start')),
  },
  'gpu-not-restored': {
    mended: { 'after a boot': steps(set('8Q=1', A10), reboot), 'under MIG': on('A100', steps(set('3-20C=1'), reboot)) },
    quiet: steps(set('4Q=1'), run(`gpu stop -p ${L40S}`)),
  },
  'questionable-gpu-file': {
    byHand: { misspelt: file(gpuFile(L40S), { model: '10de:26b9', functions: 32, mixd: true, vgpus: [] }) },
    quiet: file(gpuFile(L40S), { model: '10de:26b9', functions: 32, rack: 3, vgpus: [] }),
  },
  'stray-gpu-file': {
    mended: {
      'named as lspci would': steps(set('4Q=1'), (host) => host.shell(`mv ${gpuFile(L40S)} ${gpuFile('41:00.0')}`)),
      odd: file(gpuFile(ODD), ''),
    },
    quiet: file('etc/mdevctl/gpus.d/.swp', ''),
  },
  'gpu-unchecked': {
    byHand: {
      'as the tool fails': on(
        'A100',
        steps(set('3-20C=1'), (host) => host.inject({ fail_smi: 99 })),
      ),
    },
    quiet: on('A100', set('3-20C=1')),
  },
  'gpu-memory-unused': {
    mended: { 'by two functions': on('B60', set('--functions 2')) },
    quiet: on('B60', set('--memory 4G,4G')),
  },
  'gpu-settings-unchecked': {
    byHand: {
      'as the tool answers only in part': on(
        'L40S',
        steps(set('4Q=1 --scheduler equal-share'), async (host) => {
          const answer = host.write('answer', (await host.runTool('nvidia-smi', '-q')).stdout);
          host.write('usr/bin/nvidia-smi', `#!/bin/sh\n[ "$1" = -q ] && cat '${answer}'\n`, 0o755);
          remove(host, '.mdevctl-sandbox');
        }),
      ),
    },
    quiet: on('B60', set('--functions 2 --time-slice 25')),
  },
  'empty-instance': {
    mended: {
      'in an empty pool': on('A100', steps(set('--mig'), emptyInstance)),
      'beside a transient vGPU': on(
        'A100',
        steps(set('--mig'), (host) => take(host, '3-20C'), emptyInstance, { keepsVgpus: true }),
      ),
      'beside a stored vGPU': on('A100', steps(set('3-20C=1'), emptyInstance, { keepsVgpus: true })),
    },
    quiet: on(
      'A100',
      steps(set('3-20C=1'), (host) => take(host, '2-10C'), run(`gpu release ${F0}`)),
    ),
  },
  'no-room': {
    mended: {
      'beside a transient vGPU': steps(
        stored(A, NVIDIA, definition('nvidia-234')),
        (host) => take(host, 'T4-2Q'),
        forId(A),
      ),
      'beside a VM': steps(
        hook,
        asking('a', B, 'T4-2Q'),
        start('a'),
        stored(A, NVIDIA, definition('nvidia-234')),
        naming('b', A),
        forVm('b'),
      ),
    },
    byHand: {
      'beside a stored vGPU': steps(set('2Q=1', NVIDIA), stored(A, NVIDIA, definition('nvidia-234')), forId(A)),
    },
    quiet: steps(hook, stored(A, NVIDIA, definition('nvidia-234')), naming('b', A), (host) => take(host, 'T4-2Q')),
  },
  'stale-claim': {
    mended: {
      'on a vGPU': steps(set(''), hook, (host) => h.staleClaim(host, asking('a', F0, '4Q')(host), F0)),
      'on another device': steps(stored(A), hook, (host) => h.staleClaim(host, domain(host, 'a', [A]), A)),
    },
    quiet: steps(
      set(''),
      (host) => h.staleClaim(host, asking('a', F0, '4Q')(host), F0),
      (host) => host.hold(F0, 'a'),
    ),
  },

  'hook-missing': {
    mended: {
      'for a VM that asks': steps(asking('a', A, 'T4-2Q')),
      'under virtqemud': steps(asking('a', A, 'T4-2Q'), file('run/virtqemud.pid', '1'), { fix: /restart virtqemud$/ }),
      'and not shipped': steps(asking('a', A, 'T4-2Q'), (host) => remove(host, SHIPPED_HOOK)),
    },
    quiet: steps(set('4Q=1'), naming('a', F0)),
  },
  'hook-not-executable': { mended: { copied: (host) => hook(host, HOOK_TEXT, 0o644) }, quiet: hook },
  'hook-outdated': {
    mended: { old: (host) => hook(host, '#!/bin/sh\nexit 0\n') },
    quiet: (host) => hook(host, `${HOOK_TEXT}# Copied by Ansible.\n`),
  },
  'hook-link': { mended: { linked: (host) => h.link(host, INSTALLED_HOOK, host.path(SHIPPED_HOOK)) }, quiet: hook },
  'apparmor-denies-hook': {
    mended: {
      'to libvirtd': steps(hook, (host) => h.confined(host, 'usr/bin', 'libvirtd', '')),
      'to virtqemud': steps(hook, (host) => h.confined(host, 'usr/bin', 'virtqemud', '')),
      'its mdevctl to virtqemud': steps(hook, (host) => h.confined(host, 'opt', 'virtqemud')),
    },
    quiet: steps(hook, (host) => h.confined(host, 'usr/bin', 'virtqemud')),
  },

  'vms-unchecked': {
    byHand: { torn: file(h.domainFile('desk'), '<domain>') },
    quiet: (host) => domain(host, 'desk', []),
  },
  'vm-unknown': {
    byHand: { mistyped: steps(naming('desk', A), forVm('dsek')) },
    quiet: steps(naming('desk', A), forVm('desk')),
  },
  'vm-device-missing': {
    mended: {
      'that is the first vacant function': steps(set('4Q=1'), naming('a', F1), { fix: /gpu set/, keepsVgpus: true }),
      'that is a later function': steps(set('--mixed 4Q=1'), naming('a', functionOf(L40S, 9)), { keepsVgpus: true }),
      'on a GPU without functions': naming('a', F1),
      'under MIG': on('H100-NVL', steps(set('--mig'), naming('a', F1))),
      'that has no type': steps(set('--functions 1', FLEX), naming('a', FLEX_2, { managed: 'yes' })),
      'that is an mdev': naming('a', A),
      'that is an mdev on a function': on('A10', steps(set('8Q=1'), naming('a', A))),
      'in Proxmox': steps(set(''), (host) => proxmox(host, 101, `hostpci0: ${F0},pcie=1`)),
    },
    byHand: { 'on a full GPU': steps(set('48Q=1'), naming('a', F1)) },
    quiet: steps(
      stored(A),
      (host) => domain(host, 'a', [A, L40S, '0000:05:00.0']),
      (host) => proxmox(host, 1, `hostpci0: ${F0},mdev=nvidia-1150`),
    ),
  },
  'vm-device-stopped': {
    mended: {
      'without a hook': steps(stored(A), naming('a', A)),
      'with a hook that cannot run': steps(stored(A), naming('a', A), (host) => hook(host, HOOK_TEXT, 0o644)),
      'in Proxmox, which runs no hook': steps(stored(A), hook, (host) =>
        proxmox(host, 1, `args: -device vfio-ap,sysfsdev=/sys/bus/mdev/devices/${A}`),
      ),
      'on a stopped GPU': steps(set('4Q=1'), hook, naming('a', F0), run(`gpu stop -p ${L40S}`)),
      'whose type is gone': steps(stored(A, 'matrix', definition('t')), hook, naming('a', A)),
    },
    quiet: steps(set('4Q=1'), reboot, stored(A), hook, (host) => domain(host, 'a', [A, F0])),
  },
  'vm-function-managed': {
    mended: {
      stored: steps(set('4Q=1'), set('', FLEX), (host) => domain(host, ODD, [FLEX_2, F0], { managed: 'yes' })),
      'asked for': steps(set(''), hook, asking('a', F0, 'L40S-4Q', { managed: 'yes' })),
    },
    quiet: steps(set('', FLEX), naming('a', FLEX_2, { managed: 'yes' })),
  },
  'vm-function-unbound': {
    mended: { "on the host's driver": steps(set('', FLEX), naming('a', FLEX_2)) },
    quiet: steps(set('--bind vfio-pci', FLEX), naming('a', FLEX_2)),
  },
  'vm-proxmox-takes-function': {
    mended: Object.fromEntries(
      ['41:00.4', `host=${F0},pcie=1`, `${F0},driver=keep`, `${F0},mdev=nvidia-1150`].map((value) => [
        value,
        steps(set('4Q=1'), (host) => proxmox(host, 101, `hostpci0: ${value}`, '[old]', `hostpci0: ${value}`)),
      ]),
    ),
    byHand: { 'with its whole slot': steps(set('4Q=1'), (host) => proxmox(host, 101, 'hostpci0: 41:00')) },
    quiet: steps(set('4Q=1'), (host) =>
      proxmox(host, 1, `hostpci0: ${F1},mdev=nvidia-1150`, `args: -device vfio-pci,host=${F0}`),
    ),
  },
  'vm-takes-whole-gpu': {
    byHand: { stored: steps(set('4Q=1'), naming('a', L40S)) },
    quiet: steps(set('', NVIDIA), (host) => proxmox(host, 1, `hostpci0: ${NVIDIA},mdev=nvidia-222`)),
  },
  'libvirt-too-old': {
    byHand: { '9.0': steps(set('4Q=1'), naming('a', F0), file('usr/lib64/libvirt.so.0.9000.0', '')) },
    quiet: steps(set('4Q=1'), naming('a', F0), file('usr/lib64/libvirt.so.0.9007.0', '')),
  },
  'vms-share-device': {
    mended: {
      'in libvirt': steps(started, naming('+a', A, { atBoot: true }), naming(ODD, A, { atBoot: true })),
      'in Proxmox': steps(set('', FLEX), (host) =>
        [1, 2].map((number) => proxmox(host, number, 'onboot: 1', `hostpci0: ${FLEX_2}`)),
      ),
    },
    quiet: steps(started, naming('a', A, { atBoot: true }), naming('b', A)),
  },
  'vm-request-broken': {
    mended: {
      'without its hostdev': steps(set(''), hook, (host) => domain(host, ODD, [], { asks: ['L40S-4Q'] })),
      'without a type': steps(set(''), hook, asking('a', F0, ' ')),
    },
    quiet: steps(set(''), asking('a', F0, 'L40S-4Q')),
  },
  'vm-request-unmet': {
    mended: {
      'on a stopped GPU': steps(set(''), hook, asking('a', F0, 'L40S-4Q'), run(`gpu stop -p ${L40S} --disable`)),
      'on a pool that is not restored': steps(set(''), hook, asking('a', F0, 'L40S-4Q'), reboot),
      'on a GPU that is no pool': steps(hook, asking('a', F0, 'L40S-4Q')),
      'for an unknown type': on('L40S', steps(set(''), hook, asking('a', F0, 'A16-4Q'))),
      "for another host's function": steps(set(''), hook, asking('a', '0000:b1:00.7', 'L40S-4Q')),
      'as a lease has the room': steps(
        set(''),
        hook,
        asking('a', F1, 'L40S-4Q'),
        (host) => take(host, 'L40S-48Q --owner job'),
        forVm('a'),
      ),
      'as a VM has the room': steps(
        set(''),
        hook,
        asking('a', F0, 'L40S-48Q'),
        asking('b', F1, 'L40S-4Q'),
        start('a'),
        forVm('b'),
      ),
      'under MIG': on(
        'A100',
        steps(set('--mig'), hook, (host) => take(host, '7-40C'), asking('a', F1, '1-5C'), forVm('a')),
      ),
      'where another GPU has room': on(
        'L40S L40S',
        steps(run('gpu set --all'), hook, (host) => take(host, `48Q -p ${L40S}`), asking('a', F1, 'L40S-4Q'), {
          ...forVm('a'),
          fix: /^mdevctl vm start a$/,
        }),
      ),
    },
    byHand: { 'as stored vGPUs have the room': steps(set('48Q=1'), hook, asking('a', F1, 'L40S-4Q'), forVm('a')) },
    quiet: steps(set(''), hook, asking('a', F1, 'L40S-4Q'), (host) => take(host, 'L40S-48Q')),
  },

  'device-unknown': {
    mended: { mdev: steps(forId(A)), function: steps(set('4Q=1'), forId(F1)) },
    byHand: { 'that is a GPU': steps(forId(L40S)), 'that is no function': steps(forId('0000:05:00.0')) },
    quiet: steps(stored(A), forId(A)),
  },
  'device-stopped': {
    mended: {
      mdev: steps(stored(A), forId(A)),
      function: steps(set('4Q=1'), reboot, forId(F0)),
      'under a function that is off': steps(
        set('', A10),
        stored(A, functionOf(A10, 0), definition('nvidia-595')),
        reboot,
        forId(A),
      ),
      'for want of room': steps(stored(A, NVIDIA, definition('nvidia-234')), (host) => take(host, 'T4-2Q'), forId(A)),
    },
    byHand: { 'whose parent is gone': steps(stored(A, 'absent'), forId(A)) },
    quiet: steps(started, forId(A)),
  },
  'device-in-use': {
    mended: { 'by a domain': steps(started, naming(ODD, A), start(ODD), naming('b', A), forVm('b')) },
    byHand: { 'by a process': steps(started, (host) => host.hold(A), forId(A)) },
    quiet: steps(started, naming('a', A), (host) => host.hold(A, 'a'), forVm('a')),
  },
  'device-transient': {
    mended: {
      mdev: steps(run(`start -u ${A} -p matrix -t ${AP}`), forId(A)),
      function: steps(
        set(''),
        (host) => take(host, 'L40S-4Q'),
        (host) => take(host, 'L40S-4Q'),
        { ...forId(F1), keepsVgpus: true },
      ),
    },
    quiet: steps(set(''), (host) => take(host, 'L40S-4Q --owner job'), forId(F0)),
  },

  'function-driver': { onHardware: { one: steps(set(''), strayFunction) }, quiet: set('--bind vfio-pci', FLEX) },
  'display-mode': {
    byHand: { A5000: (host) => card(host, '10de', 'nvidia', { [`${CARD}/device`]: '0x2231' }) },
    quiet: (host) => card(host, '10de', 'nvidia', { [`${CARD}/device`]: '0x2231', [`${CARD}/sriov_totalvfs`]: '24' }),
  },
  'types-unreadable': {
    byHand: { EISDIR: steps(set(''), (host) => [remove(host, LIST), mkdirSync(host.path(LIST))]) },
    quiet: set('48Q=1'),
  },
  'max-vfs-unset': {
    byHand: { xe: (host) => card(host, '8086', 'xe', { [`${CARD}/sriov_totalvfs`]: '0' }) },
    quiet: (host) => card(host, '8086', 'i915'),
  },
  'sriov-unsupported': {
    byHand: { 'stock i915': file(`sys/${GVT}`, 'N') },
    quiet: file('sys/module/i915/parameters/max_vfs', '7'),
  },
  'sriov-mmio': {
    byHand: {
      ENOMEM: steps(
        (host) => host.inject({ no_mmio: 1 }),
        (host) => refused(host, `gpu set -p ${FLEX}`),
      ),
    },
    quiet: set('', FLEX),
  },
  'gpu-driver': {
    byHand: { nouveau: (host) => card(host, '10de', 'nouveau') },
    onHardware: { stub: (host) => card(host, '10de', 'pci-pf-stub') },
    quiet: (host) => card(host, '1a03', 'vfio-pci'),
  },
  'nvidia-vgpu-module': {
    onHardware: { unloaded: steps(h.withoutHardware, (host) => card(host, '10de', 'nvidia')) },
    quiet: (host) => card(host, '10de', 'nvidia'),
  },
  'nvidia-daemons': {
    onHardware: { 'no types': (host) => card(host, '10de', 'nvidia') },
    quiet: (host) => card(host, '10de', 'vfio-pci'),
  },
  'gvt-off': {
    byHand: { off: (host) => card(host, '8086', 'i915', { [GVT]: 'N\n' }) },
    quiet: (host) => card(host, '8086', 'i915', { [GVT]: 'Y\n' }),
  },
  'gvt-unavailable': {
    onHardware: { 'without kvmgt': (host) => card(host, '8086', 'i915', { [GVT]: 'Y\n' }) },
    quiet: (host) => card(host, '8086', 'i915', { [GVT]: 'N\n', 'module/kvmgt/refcnt': '0' }),
  },
  'iommu-off': {
    byHand: { off: (host) => remove(host, 'sys/class/iommu') },
    quiet: steps((host) => remove(host, 'sys/class/iommu'), file('sys/kernel/iommu_groups/0/type', '')),
  },
  'sriov-disabled': { mended: { new: set('', `${A10},${FLEX}`) }, quiet: run('gpu set --all') },
  'nvidia-vendor-vfio': {
    mended: { unstored: steps(set(''), (host) => remove(host, 'etc/mdevctl')) },
    quiet: steps(set('', A10), (host) => remove(host, 'etc/mdevctl')),
  },
  'mdev-not-loaded': {
    byHand: { bare: steps(h.withoutHardware, (host) => remove(host, 'sys/bus/mdev')) },
    quiet: h.withoutHardware,
  },
  'no-parents': {
    byHand: { bare: h.withoutHardware },
    quiet: steps(h.withoutHardware, (host) => card(host, '10de', 'nouveau')),
  },
};
