/** Questions to NVIDIA's nvidia-smi. A call can take a second, so each is about all GPUs at once, and is asked once. */
import { QUERY_SECONDS } from '../../../common/limits';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import type { DriverFacts, Placements, PresentInstance, Profile, VgpuType } from '../../model';
import type { OrUnknown, Unknown } from '../../unknown';
import { callTool } from './tool';
import * as text from './smi-text';

/** `brief` leaves out what only a change or a full report needs, so that a check with nothing to do is quick. */
export type Depth = 'brief' | 'full';

/** The exit status for "none found". */
const NOT_FOUND = 6;
/** Before this branch, the tool lists no profiles while MIG is off. */
const FIRST_WITH_PROFILES_WHILE_OFF = 550;

/** What does not change while the driver is loaded. */
interface Lasting {
  index?: number | undefined;
  catalogue?: readonly VgpuType[] | undefined;
  placements?: readonly (Placements & { id: number })[] | undefined;
  names?: readonly Pick<Profile, 'id' | 'name' | 'maxInstances'>[] | undefined;
}

export interface ToolFacts extends DriverFacts {
  readonly catalogue: OrUnknown<readonly VgpuType[]>;
}

/** It serves one command. */
export class NvidiaSmi {
  private readonly lasting = new Map<PciAddress, Lasting>();
  private readonly states = new Map<PciAddress, text.GpuState | undefined>();
  private readonly instances = new Map<PciAddress, PresentInstance[] | undefined>();
  /** The questions that have had no answer, each as `QUESTION ADDRESS`. */
  private readonly unanswered = new Set<string>();
  private fault: string | undefined;
  /** It is missing or hangs, so further calls would only cost time. */
  private isUnusable = false;

  constructor(private readonly host: Host) {}

  /** For when others may have changed the GPUs: a lock has been won, or time has passed. */
  forgetStates(): void {
    this.states.clear();
    this.instances.clear();
  }

  /** When the driver binds a GPU anew, it keeps the MIG mode and nothing else. */
  forgetAfterRebind(address: PciAddress): void {
    if (this.states.get(address)?.mode !== 'mig') this.states.delete(address);
    this.instances.delete(address);
    for (const question of ['-s', '-lgipp', '-lgip']) this.unanswered.delete(`${question} ${address}`);
  }

  async ask(addresses: readonly PciAddress[], depth: Depth): Promise<void> {
    await this.askStates(addresses.filter((address) => !this.states.has(address)));
    await this.askCatalogues(this.lacking(addresses, 'catalogue', '-s'));
    const inMig = addresses.filter((address) => this.states.get(address)?.mode === 'mig');
    await this.askInstances(inMig.filter((address) => !this.instances.has(address)));
    const mayAnswer = (address: PciAddress): boolean => {
      const { canMig, branch = Infinity } = this.states.get(address) ?? {};
      return (
        inMig.includes(address) || (depth === 'full' && canMig === true && branch >= FIRST_WITH_PROFILES_WHILE_OFF)
      );
    };
    const capable = addresses.filter(mayAnswer);
    const placements = await this.askTable(
      '-lgipp',
      this.lacking(capable, 'placements', '-lgipp'),
      text.parseProfilePlacements,
    );
    for (const [address, rows] of placements) this.about(address).placements = rows.length > 0 ? rows : undefined;
    if (depth === 'brief') return;
    const placed = capable.filter((address) => this.about(address).placements);
    const names = await this.askTable('-lgip', this.lacking(placed, 'names', '-lgip'), text.parseProfileNames);
    for (const [address, rows] of names) this.about(address).names = rows.length > 0 ? rows : undefined;
  }

  /** What the answers so far say of one GPU. Its catalogue is empty if the tool says that it has no types. */
  factsOf(address: PciAddress, depth: Depth): ToolFacts {
    const { name, mode, canMix, canMig, canPlace, migAfterReset } = this.states.get(address) ?? {};
    const { catalogue, placements, names } = this.about(address);
    const instances = mode === undefined || mode === 'mig' ? this.instances.get(address) : [];
    const named = ({ id, size, starts }: Placements & { id: number }): Profile => ({
      name: instances?.find(({ profile }) => profile === id)?.name ?? `profile ${id}`,
      ...names?.find((each) => each.id === id),
      ...{ id, size, starts },
    });
    const profiles = names || depth === 'brief' ? placements?.map(named) : undefined;
    const unknown = this.unknownAbout(address);
    return {
      name: name ?? unknown,
      mode: mode ?? unknown,
      canMix: canMix ?? unknown,
      canMig: canMig ?? unknown,
      canPlace: canPlace ?? unknown,
      migAfterReset: migAfterReset ?? unknown,
      catalogue: catalogue ?? unknown,
      profiles: profiles ?? unknown,
      instances: instances ?? unknown,
    };
  }

  /** Asks again, after a change. A mode that has changed may let the tool answer what it did not before. */
  async readState(address: PciAddress): Promise<ToolFacts> {
    this.isUnusable = false;
    this.instances.delete(address);
    for (const question of ['-lgipp', '-lgip']) this.unanswered.delete(`${question} ${address}`);
    await this.askStates([address]);
    return this.factsOf(address, 'brief');
  }

  /** With `afresh`, as after a change, the last answer does not count. */
  async readInstances(address: PciAddress, afresh: boolean): Promise<DriverFacts['instances']> {
    if (afresh) this.isUnusable = false;
    if (afresh || !this.instances.get(address)) await this.askInstances([address]);
    return this.instances.get(address) ?? this.unknownAbout(address);
  }

  private unknownAbout(address: PciAddress): Unknown {
    return { unknown: this.fault ?? `nvidia-smi says nothing that we understand about ${address}` };
  }

  private about(address: PciAddress): Lasting {
    const known = this.lasting.get(address) ?? {};
    this.lasting.set(address, known);
    return known;
  }

  /** Those that have not been asked this yet, which they then count as. */
  private lacking(addresses: readonly PciAddress[], fact: keyof Lasting, question: string): PciAddress[] {
    const lacking = addresses.filter((each) => !this.about(each)[fact] && !this.unanswered.has(`${question} ${each}`));
    for (const address of lacking) this.unanswered.add(`${question} ${address}`);
    return lacking;
  }

  private async call(args: readonly string[]): Promise<string> {
    if (this.isUnusable) return '';
    const answer = await callTool(this.host, 'nvidia-smi', args, QUERY_SECONDS);
    await this.host.interrupts.check();
    const hasAnswered = answer.status === 0 || (answer.status === NOT_FOUND && answer.text.includes('instances found'));
    if (!hasAnswered) this.fault = answer.account;
    this.isUnusable = answer.status === undefined;
    return hasAnswered ? answer.text : '';
  }

  private async askStates(addresses: readonly PciAddress[]): Promise<void> {
    if (addresses.length === 0) return;
    // Only a report on all GPUs gives away their indexes.
    const states = text.parseStates(await this.call(addresses.length > 1 ? ['-q'] : ['-q', '-i', addresses.join()]));
    for (const address of addresses) {
      this.states.set(address, states.get(address));
      if (addresses.length > 1) this.about(address).index = states.get(address)?.index;
    }
  }

  private async askCatalogues(addresses: readonly PciAddress[]): Promise<void> {
    if (addresses.length === 0) return;
    const catalogues = text.parseCatalogues(await this.call(['vgpu', '-s', '-v', '-i', addresses.join()]));
    for (const address of addresses) this.about(address).catalogue = catalogues.get(address);
  }

  private async askInstances(addresses: readonly PciAddress[]): Promise<void> {
    const listed = await this.askTable('-lgi', addresses, text.parseInstances);
    const inUse = addresses.filter((address) => listed.get(address)?.length);
    const computing = await this.askTable('-lci', inUse, text.parseComputeInstances);
    for (const address of addresses) {
      const instances = listed.get(address)?.map((each) => ({
        ...each,
        hasCompute: computing.get(address)?.includes(each.id) ?? this.unknownAbout(address),
      }));
      this.instances.set(address, instances);
    }
  }

  /** The tables name a GPU by its index. Where one of those is unknown, each GPU is asked about alone. */
  private async askTable<Value>(
    option: string,
    addresses: readonly PciAddress[],
    parse: (text: string) => text.Row<Value>[] | undefined,
  ): Promise<Map<PciAddress, Value[]>> {
    const areIndexed = addresses.every((address) => this.about(address).index !== undefined);
    const found = new Map<PciAddress, Value[]>();
    for (const group of areIndexed ? [addresses] : addresses.map((address) => [address])) {
      const rows = group.length > 0 ? parse(await this.call(['mig', option, '-i', group.join()])) : undefined;
      for (const address of group) {
        const own = rows?.filter(([index]) => group.length === 1 || index === this.about(address).index);
        if (own) {
          found.set(
            address,
            own.map(([, value]) => value),
          );
        }
      }
    }
    return found;
  }
}
