/** Ways to break a sandbox, and to put doctor to it. */
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { gpuFile } from '../support/gpus';
import { A, BIN, definition, L40S } from '../support/host';
import { runInProcess } from '../support/in-process';
import { ok } from '../support/quick';

export const remove = (host, ...names) => names.forEach((name) => rmSync(host.path(name), { recursive: true }));

export function link(host, name, target) {
  mkdirSync(dirname(host.path(name)), { recursive: true });
  symlinkSync(target, host.path(name));
}

export const withoutHardware = (host) => remove(host, 'sys/class/mdev_bus', 'sys/bus/pci', 'sys/module');

export const CARD = 'bus/pci/devices/0000:01:00.0';

/** One more card, which offers nothing, beside those that work. */
export function card(host, vendor, driver, sysfsFiles = {}) {
  host.write(`sys/${CARD}/class`, '0x030000\n');
  host.write(`sys/${CARD}/vendor`, `0x${vendor}\n`);
  link(host, `sys/${CARD}/driver`, `../../drivers/${driver}`);
  for (const [name, text] of Object.entries(sysfsFiles)) host.write(`sys/${name}`, text);
}

export const carve = (host, words = '4Q=1', gpu = L40S) => ok(host, `gpu set -p ${gpu} ${words}`.trim());
export const take = async (host, words) => (await ok(host, `gpu take -t ${words}`)).trim();
export const storeGpu = (host, model, vgpus = [], address = L40S) =>
  host.write(gpuFile(address), { model, functions: 32, vgpus });
export const edit = (host, name, from, to) => host.write(name, host.read(name).replaceAll(from, to));

export async function started(host, json = definition(), parent = 'matrix') {
  host.store(A, parent, json);
  await ok(host, `start -u ${A}`);
}

export function confined(host, directory, daemon = 'libvirtd', rules = '/etc/libvirt/hooks/** rmix,') {
  host.write('sys/module/apparmor/parameters/enabled', 'Y\n');
  host.write(`etc/apparmor.d/usr.sbin.${daemon}`, `profile d {\n  /** rwmkl,\n  /usr/{,s}bin/* PUx,\n  ${rules}\n}\n`);
  link(host, 'usr/local/sbin/mdevctl', host.write(`${directory}/mdevctl`, ''));
}

export const hook = (host, text = HOOK_TEXT, mode = 0o755) => host.write(INSTALLED_HOOK, text, mode);
export const domainFile = (name) => `etc/libvirt/qemu/${name}.xml`;

/** A domain as libvirt stores it. `asks` has the type that each device asks for. */
export function domain(host, name, ids, { asks = [], managed = 'no', atBoot = false } = {}) {
  const hostdevs = ids.map((id, index) => {
    const [pci, bus, slot, func] = id.split(/[:.]/);
    const [kind, address] = id.includes(':')
      ? [`type='pci' managed='${managed}'`, `domain='0x${pci}' bus='0x${bus}' slot='0x${slot}' function='0x${func}'`]
      : ["type='mdev' managed='no' model='vfio-pci'", `uuid='${id}'`];
    const inside = [
      "<driver name='vfio'/>",
      '<source>',
      `  <address ${address}/>`,
      '</source>',
      `<alias name='ua-vgpu${index}'/>`,
    ];
    return `    <hostdev mode='subsystem' ${kind}>\n${inside.map((line) => `      ${line}\n`).join('')}    </hostdev>\n`;
  });
  const requests = asks.map((type, index) => `<m:vgpu alias='ua-vgpu${index}' type='${type}'/>`).join('');
  const metadata =
    requests && `  <metadata><m:vgpus xmlns:m='urn:mdevctl-ts:vgpus:1'>${requests}</m:vgpus></metadata>\n`;
  const escaped = name.replaceAll('&', '&amp;');
  const xml = `<domain type='kvm'>\n  <name>${escaped}</name>\n${metadata}  <devices>\n${hostdevs.join('')}  </devices>\n</domain>\n`;
  const path = host.write(domainFile(name), xml);
  if (atBoot) link(host, `etc/libvirt/qemu/autostart/${name}.xml`, path);
  return path;
}

export const proxmox = (host, number, ...settings) =>
  host.write(`etc/pve/qemu-server/${number}.conf`, [`name: pve-${number}`, ...settings, ''].join('\n'));

/** As libvirt's hook leaves it when no `release` comes. */
export async function staleClaim(host, path, id) {
  await ok(host, `vm prepare ${path}`);
  edit(host, `run/mdevctl-claims/${id}`, /"since":[\d.]+/g, '"since":-1000');
}

export async function examine(host, ...words) {
  const { status, stdout } = await runInProcess(host.root, ['doctor', '--dumpjson', ...words]);
  return { status, findings: JSON.parse(stdout).findings };
}

/** The programs that would reach the machine's own services only note their calls. */
export function runAsPrinted(host, command) {
  for (const name of ['systemctl', 'apparmor_parser']) {
    host.write(`flags/${name}`, `#!/bin/sh\necho ${name} "$*" >>'${host.path('trace')}'\n`, 0o755);
  }
  const PATH = [host.path('flags'), BIN, dirname(process.execPath), process.env.PATH].join(':');
  return host.spawn('sh', ['-c', command], { env: { PATH } });
}

export async function virsh(host, ...words) {
  const { status, stderr } = await host.spawn(host.path('usr/bin/virsh'), words);
  if (status !== 0) throw new Error(stderr);
}
