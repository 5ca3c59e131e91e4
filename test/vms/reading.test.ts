import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Log } from '../../src/common/log';
import { THIS_MACHINE } from '../../src/system/machine';
import { Excerpts } from '../../src/vms/excerpt';
import { domainOf, parseDomain } from '../../src/vms/libvirt';
import { devicesInArguments } from '../../src/vms/qemu-arguments';
import { Vms } from '../../src/vms/vms';
import { F0, F1, F2 } from '../support/gpus';
import { A, B, fixture, TestHost } from '../support/host';

const text = (name) => readFileSync(fixture(`vms/${name}`), 'utf8');
const [WRITTEN, ASKING, PROXMOX] = ['libvirt-11.xml', 'asking.xml', 'proxmox.conf'].map(text);
const REQUEST = { type: 'NVIDIA L40S-4Q', params: 'frame_rate_limiter=0', spread: true };
const idsOf = ({ devices }) => devices.map(({ id }) => id);

function read(files, prepare = (host) => void host) {
  const host = new TestHost({ simulated: false });
  for (const [name, content] of Object.entries(files)) host.write(name, content);
  prepare(host);
  const log = new Log('warn', () => {});
  const vms = new Vms(host.root, log, { ...THIS_MACHINE, hostName: () => 'pve1.example.org' });
  return { vms, all: vms.all(), warnings: log.warnings };
}

const SAVED_AS = [
  ['with CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['with a byte-order mark', (text) => `\ufeff${text}`],
  ['in UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['in big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ['with spaces at the ends of lines', (text) => text.replaceAll('\n', ' \n')],
];

describe('a libvirt domain', () => {
  test("names the host's addresses, and not the guest's or those of USB devices", () => {
    expect(parseDomain(WRITTEN)).toMatchObject({ name: 'desk <7> & co', devices: [{ id: A }, { id: F0 }] });
  });

  test('tells what it asks for, how it names each device, and whether it starts at boot', () => {
    const { all, vms } = read({ 'etc/libvirt/qemu/a.xml': ASKING, 'run/libvirt/qemu/büro-7.xml': '' }, (host) => {
      mkdirSync(host.path('etc/libvirt/qemu/autostart'));
      symlinkSync('../a.xml', host.path('etc/libvirt/qemu/autostart/a.xml'));
    });
    expect(all).toEqual([
      {
        ...{ name: 'büro-7', manager: 'libvirt', uuid: '794c7a68-b383-40b4-9ecf-e5c8bc7edf3c' },
        ...{ path: expect.stringMatching(/a\.xml$/), startsAtBoot: true, numaNodes: [0, 1, 3], faults: [] },
        devices: [
          { id: A, via: 'hostdev', isManaged: false },
          { id: F0, via: 'hostdev', isManaged: false, alias: 'ua-vgpu0', request: REQUEST },
          { id: F1, via: 'argument' },
        ],
      },
    ]);
    expect([vms.isActive(all[0]), vms.isActive({ ...all[0], name: 'other' })]).toEqual([true, false]);
  });

  const NAMESPACE = / xmlns:mdevctl="[^"]*"/;
  const LOOKALIKE = `\n    <hostdev type='mdev'><source><address uuid='${B}'/></source></hostdev>`;
  test.each([
    ['as written', true, (xml) => xml],
    ['with another prefix', true, (xml) => xml.replace(/mdevctl(?=[:=])/g, 'ns0')],
    ['without a prefix', true, (xml) => xml.replace(/mdevctl:|:mdevctl(?==)/g, '')],
    [
      'with the namespace on its root',
      true,
      (xml) => xml.replace(NAMESPACE, '').replace('>', `${NAMESPACE.exec(xml)}>`),
    ],
    ['with a character reference in it', true, (xml) => xml.replace('vgpus:1', 'vgpus:&#49;')],
    ['with decimal and octal numbers', true, (xml) => xml.replace("bus='0x41' slot='0x00'", "bus='65' slot='00'")],
    ['with a bare UUID', true, (xml) => xml.replace(/(?<=<uuid>)[^<]*/, (id) => ` ${id.replaceAll('-', '')}`)],
    ['on one line', false, (xml) => xml.replace(/\n */g, ' ')],
    ['with a device commented out', false, (xml) => xml.replace('\n  </devices>', `<!--${LOOKALIKE}-->$&`)],
    ['with a device indented otherwise', false, (xml) => xml.replace('    <hostdev', '\t<hostdev')],
    ['with its metadata indented otherwise', false, (xml) => xml.replace('  <metadata', '<metadata')],
    ['with a lookalike in its metadata', false, (xml) => xml.replace('<metadata>', `$&${LOOKALIKE}`)],
    ['with another prefix for QEMU', false, (xml) => xml.replace(/qemu(?=:[ac]|=)/g, 'q')],
  ])('%s reads the same', (_, hasExcerpt, change) => {
    const excerpt = new Excerpts().of(change(ASKING));
    expect(parseDomain(change(ASKING))).toEqual(parseDomain(ASKING));
    expect(excerpt && domainOf(excerpt)).toEqual(hasExcerpt ? parseDomain(ASKING) : undefined);
  });

  test.each([
    ...SAVED_AS,
    ['in Latin-1', (xml) => Buffer.from(`<?xml version="1.0" encoding="ISO-8859-1"?>\n${xml}`, 'latin1')],
  ])('saved %s reads the same', (_, change) => {
    expect(read({ 'etc/libvirt/qemu/a.xml': change(ASKING) }).all).toMatchObject([parseDomain(ASKING)]);
  });

  test('asks for nothing under our prefix in another namespace', () => {
    const { devices, faults } = parseDomain(ASKING.replace('vgpus:1', 'vgpus:2'));
    expect([devices.some(({ request }) => request), faults]).toEqual([false, []]);
  });

  test.each([
    ['has no <hostdev>', (xml) => xml.replace("<alias name='ua-vgpu0'/>", '')],
    ['is there twice', (xml) => xml.replace(/<mdevctl:vgpu .*/, '$&$&')],
    ['has two <hostdev>', (xml) => xml.replace('</source>', "$&<alias name='ua-vgpu0'/>")],
    ['names no type', (xml) => xml.replace('NVIDIA L40S-4Q', ' ')],
    ['has no alias', (xml) => xml.replace('alias="ua-vgpu0"', '')],
    ['has the policy "sprad"', (xml) => xml.replace('spread', 'sprad')],
    ['control character', (xml) => xml.replace('limiter=0', '$&&#10;')],
    ['without a valid address', (xml) => xml.replace("bus='0x41'", "bus='0x411'")],
  ])('has a fault where a request %s', (words, change) => {
    const { devices, faults } = parseDomain(change(ASKING));
    expect([devices.some(({ request }) => request), faults]).toEqual([false, [expect.stringContaining(words)]]);
  });
});

test.each([
  ['vfio-pci,host=0000:41:00.4,id=a', [F0]],
  ['vfio-pci,host=41:0.4', [F0]],
  ['{"driver": "vfio-pci", "host": "0000:41:00.4"}', [F0]],
  [`{"driver":"vfio-pci","sysfsdev":"/sys/bus/mdev/devices/${A}"}`, [A]],
  [`vfio-pci,sysfsdev=/sys/devices/pci0000:00/0000:00:02.0/${A}`, [A]],
  ['vfio-pci,sysfsdev="/sys/bus/pci/devices/0000:41:00.4"', [F0]],
  ['tap,vhost=41:00.4 socket,host=10.0.0.1', []],
])("QEMU's argument %s names %j", (argument, ids) => {
  expect(devicesInArguments(argument)).toEqual(ids);
});

describe('Proxmox', () => {
  const files = (change = (same) => same) => ({
    'etc/pve/qemu-server/101.conf': change(PROXMOX),
    'etc/pve/mapping/pci.cfg': change(text('pci.cfg')),
  });

  test('names devices by address, mapping, UUID and argument, now and from the next start', () => {
    const [vm] = read(files()).all;
    const mapped = { key: 'hostpci2', mapping: 'gpu', isMadeAtStart: true };
    expect(vm).toMatchObject({ name: 'render', manager: 'proxmox', number: '101', startsAtBoot: true });
    expect(vm.devices).toMatchObject([
      ...[A, '0000:41:01.1'].map((id) => ({ id, via: 'argument' })),
      ...[F0, F1].map((id) => ({ id, via: 'hostpci', key: 'hostpci0', isMadeAtStart: false, keepsDriver: false })),
      { id: F2, keepsDriver: true },
      ...['0000:42:00.4', '0000:42:00.5', '0000:43:00.4'].map((id) => ({ id, ...mapped })),
      { id: '00000002-0000-0000-0000-000000000101', via: 'proxmox-uuid', ...mapped },
      { id: '0000:41:01.2' },
    ]);
  });

  test.each([
    ...SAVED_AS,
    ['in Latin-1', (conf) => Buffer.from(conf, 'latin1')],
    ['with quoted values', (conf) => conf.replace(/^(\w+: )(.*)/gm, '$1"$2"')],
  ])('files saved %s read the same', (_, change) => {
    expect(read(files(change)).all).toEqual([{ ...read(files()).all[0], path: expect.any(String) }]);
  });

  test('names all functions of a slot by an address without one, and a nameless VM by its number', () => {
    const { vms } = read({ 'etc/pve/qemu-server/7.conf': 'hostpci0: 41:00,pcie=1\n' });
    expect(['0000:41:00.0', F2, '0000:41:01.0'].map((id) => vms.naming(id))).toEqual([['7'], ['7'], []]);
  });

  test("names a container's render nodes", () => {
    const conf = [
      ...['hostname: media', 'dev0: /dev/dri/renderD129,gid=104', 'dev1: /dev/net/tun', 'dev2: /dev/dri/renderD200'],
      ...['[snap]', 'dev3: /dev/dri/renderD130', '[pve:pending]', `dev4: gid=1,path=/dev/dri/by-path/pci-${F2}-render`],
    ];
    const { all } = read({
      'etc/pve/lxc/200.conf': conf.join('\n'),
      [`sys/bus/pci/devices/${F0}/drm/renderD129/dev`]: '',
      [`sys/bus/pci/devices/${F1}/drm/renderD130/dev`]: '',
    });
    expect(all.map((vm) => [vm.name, vm.manager, idsOf(vm)])).toEqual([['media', 'proxmox-container', [F0, F2]]]);
  });
});
