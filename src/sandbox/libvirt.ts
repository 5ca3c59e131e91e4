/** A simulated libvirt. It keeps its domains where the real one does, and calls the installed hooks as that does. */
import { constants, existsSync, openSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Failure } from '../common/errors';
import { isTypeId, type VfioId } from '../common/names';
import { SysfsPaths } from '../sysfs/paths';
import { readLink } from '../sysfs/read';
import { isAccessible, namesIn, textIfReadable } from '../system/files';
import { processStatus } from '../system/processes';
import { parseDomain } from '../vms/libvirt';
import { ACTIVE_DOMAINS_DIRECTORY, DOMAINS_DIRECTORY } from '../vms/vms';
import { putFile, putLink } from './tree';

/**
 * Stands in for QEMU, with the devices open from descriptor 3 on. It ends by itself when its domain's file goes, as it
 * does with the sandbox, and after an hour in any case.
 */
const GUEST = 'n=0; while [ -e "$0" ] && [ $((n += 1)) -le 3600 ]; do sleep 1 3<&- 4<&- 5<&- 6<&- 7<&- 8<&- 9<&-; done';

export class SimulatedLibvirt {
  constructor(readonly root: string) {}

  names(): string[] {
    const files = [DOMAINS_DIRECTORY, ACTIVE_DOMAINS_DIRECTORY].flatMap((each) => namesIn(join(this.root, each)));
    return [...new Set(files.filter((file) => file.endsWith('.xml')).map((file) => basename(file, '.xml')))].sort();
  }

  /** Undefined for a transient domain. */
  definition(name: string): string | undefined {
    return textIfReadable(this.definitionPath(name));
  }

  /** Undefined for a domain that is shut off. */
  live(name: string): string | undefined {
    return textIfReadable(this.activePath(name, 'xml'));
  }

  /** Gives its name. */
  define(xml: string): string {
    const { name } = parseDomain(xml);
    if (!isTypeId(name)) throw new Failure(`invalid name for a domain: ${name}`);
    putFile(this.definitionPath(name), xml);
    return name;
  }

  undefine(name: string): void {
    rmSync(this.definitionPath(name), { force: true });
  }

  setAutostart(name: string, isOn: boolean): void {
    const link = join(this.root, DOMAINS_DIRECTORY, `autostart/${name}.xml`);
    rmSync(link, { force: true });
    if (isOn) putLink(link, this.definitionPath(name));
  }

  /** Runs the hooks, each on what the one before has printed, and gives the domain as they leave it. */
  async callHooks(operation: string, phase: string, xml: string): Promise<string> {
    const { spawnSync } = await import('node:child_process');
    const directory = join(this.root, 'etc/libvirt/hooks/qemu.d');
    const args = [parseDomain(xml).name, operation, phase, '-'];
    const env = { ...process.env, MDEVCTL_ENV_ROOT: this.root };
    let input = xml;
    for (const hook of namesIn(directory).sort()) {
      if (!isAccessible(`${directory}/${hook}`, constants.X_OK)) continue;
      const { status, stdout, stderr } = spawnSync(`${directory}/${hook}`, args, { input, env, encoding: 'utf8' });
      // libvirt only logs a failure at the end of a domain.
      if (status !== 0 && phase === 'begin') throw new Failure(`Hook script execution failed: ${stderr?.trim()}`);
      if (stdout && ['migrate', 'restore'].includes(operation)) input = stdout;
    }
    return input;
  }

  async start(xml: string): Promise<void> {
    const { name, devices } = parseDomain(xml);
    if (this.live(name) !== undefined) throw new Failure('Domain is already active');
    try {
      await this.callHooks('prepare', 'begin', xml);
      const descriptors = devices.map(({ id }) => this.open(id));
      const { spawn } = await import('node:child_process');
      putFile(this.activePath(name, 'xml'), xml);
      const args = ['-c', GUEST, this.activePath(name, 'xml'), '-name', `guest=${name.replaceAll(',', ',,')}`];
      const guest = spawn('/bin/sh', args, {
        detached: true,
        cwd: '/',
        stdio: ['ignore', 'ignore', 'ignore', ...descriptors],
      });
      guest.unref();
      putFile(this.activePath(name, 'pid'), `${guest.pid} ${processStatus(guest.pid ?? 0)?.startTime}`);
    } catch (error) {
      await this.callHooks('release', 'end', xml);
      throw error;
    }
  }

  /** Gives the domain as it ran. */
  async stop(name: string): Promise<string> {
    const xml = this.live(name);
    if (xml === undefined) throw new Failure('Requested operation is not valid: domain is not running');
    const [pid = '0', startTime = ''] = textIfReadable(this.activePath(name, 'pid'))?.split(' ') ?? [];
    const isAlive = (): boolean => processStatus(Number(pid))?.startTime === startTime;
    if (isAlive()) process.kill(-Number(pid), 'SIGKILL');
    while (isAlive()) await new Promise((wake) => setTimeout(wake, 5));
    for (const suffix of ['xml', 'pid']) rmSync(this.activePath(name, suffix), { force: true });
    await this.callHooks('release', 'end', xml);
    return xml;
  }

  private open(id: VfioId): number {
    const paths = new SysfsPaths(this.root);
    const uses = (xml?: string): boolean => !!xml && parseDomain(xml).devices.some((device) => device.id === id);
    const user = this.names().find((name) => uses(this.live(name)));
    if (user !== undefined) throw new Failure(`device ${id} is in use by driver QEMU, domain ${user}`);
    const group = readLink(`${paths.vfioDevice(id)}/iommu_group`);
    const [node, type] = [
      `${paths.vfio}/${basename(group ?? '-')}`,
      `${paths.vfioDevice(id)}/nvidia/current_vgpu_type`,
    ];
    if (!existsSync(node)) throw new Failure(`device not found: ${id}`);
    if (existsSync(type) && Number(readFileSync(type, 'utf8')) === 0) throw new Failure(`vfio ${id}: it has no vGPU`);
    return openSync(node, 'r');
  }

  private definitionPath(name: string): string {
    return join(this.root, DOMAINS_DIRECTORY, `${name}.xml`);
  }

  private activePath(name: string, suffix: string): string {
    return join(this.root, ACTIVE_DOMAINS_DIRECTORY, `${name}.${suffix}`);
  }
}
