/** Questions to NVIDIA's nvidia-smi. A call can take a second, so each is about all GPUs at once, and is asked once. */
import { QUERY_SECONDS } from '../../../common/limits';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import type { Placements, PresentInstance, Profile, VgpuType } from '../../model';
import { isUnknown, type OrUnknown, type Unknown } from '../../unknown';
import type { Detail, ToolFacts } from '../driver';
import { callTool } from './tool';
import * as text from './smi-text';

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

/** What the tool has not said is unknown, for one reason. */
export function toolFacts(said: Partial<ToolFacts>, unknown: Unknown): ToolFacts {
  const { name = unknown, mode = unknown, canMix = unknown, canMig = unknown, canPlace = unknown } = said;
  const { migAfterReset = unknown, catalogue = unknown, profiles = unknown, instances = unknown } = said;
  const { driverVersion = unknown, hasEcc = unknown } = said;
  return { name, driverVersion, hasEcc, mode, canMix, canMig, canPlace, migAfterReset, catalogue, profiles, instances };
}

/** It serves one command. */
export class NvidiaSmi {
  private readonly lasting = new Map<PciAddress, Lasting>();
  private readonly states = new Map<PciAddress, text.GpuState | undefined>();
  private readonly instances = new Map<PciAddress, PresentInstance[] | undefined>();
  /** The questions that have been put, each as `QUESTION ADDRESS`, so that one without an answer is not put again. */
  private readonly queried = new Set<string>();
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
    for (const question of ['-s', '-lgipp', '-lgip']) this.queried.delete(`${question} ${address}`);
  }

  async ask(addresses: readonly PciAddress[], detail: Detail): Promise<void> {
    await this.askStates(addresses.filter((address) => !this.states.has(address)));
    await this.askCatalogues(this.notYetQueried(addresses, 'catalogue', '-s'));
    const inMig = addresses.filter((address) => this.states.get(address)?.mode === 'mig');
    await this.askInstances(inMig.filter((address) => !this.instances.has(address)));
    const mayAnswer = (address: PciAddress): boolean => {
      const { canMig, branch = Infinity } = this.states.get(address) ?? {};
      return (
        inMig.includes(address) || (detail === 'full' && canMig === true && branch >= FIRST_WITH_PROFILES_WHILE_OFF)
      );
    };
    const capable = addresses.filter(mayAnswer);
    const placements = await this.askTable(
      '-lgipp',
      this.notYetQueried(capable, 'placements', '-lgipp'),
      text.parseProfilePlacements,
    );
    for (const [address, rows] of placements) this.about(address).placements = rows.length > 0 ? rows : undefined;
    if (detail === 'brief') return;
    const placed = capable.filter((address) => this.about(address).placements);
    const names = await this.askTable('-lgip', this.notYetQueried(placed, 'names', '-lgip'), text.parseProfileNames);
    for (const [address, rows] of names) this.about(address).names = rows.length > 0 ? rows : undefined;
  }

  /** What the answers so far say of one GPU. Its catalogue is empty if the tool says that it has no types. */
  factsOf(address: PciAddress, detail: Detail): ToolFacts {
    const state = this.states.get(address);
    const { catalogue, placements, names } = this.about(address);
    const instances = (state?.mode ?? 'mig') === 'mig' ? this.instances.get(address) : [];
    const named = ({ id, size, starts }: Placements & { id: number }): Profile => ({
      name: instances?.find(({ profile }) => profile === id)?.name ?? `profile ${id}`,
      ...names?.find((each) => each.id === id),
      ...{ id, size, starts },
    });
    const profiles = names || detail === 'brief' ? placements?.map(named) : undefined;
    return toolFacts({ ...state, catalogue, profiles, instances }, this.unknownAbout(address));
  }

  /** Asks again, after a change. A mode that has changed may let the tool answer what it did not before. */
  async readStates(addresses: readonly PciAddress[]): Promise<OrUnknown<Map<PciAddress, ToolFacts>>> {
    this.isUnusable = false;
    for (const address of addresses) {
      this.instances.delete(address);
      for (const question of ['-lgipp', '-lgip']) this.queried.delete(`${question} ${address}`);
    }
    await this.askStates(addresses);
    const facts = new Map(addresses.map((address) => [address, this.factsOf(address, 'brief')]));
    return [...facts.values()].map(({ mode }) => mode).find(isUnknown) ?? facts;
  }

  /** After a change, the last answer does not count. Destroying GPU instances leaves the others' compute instances as they are. */
  async readInstances(
    addresses: readonly PciAddress[],
    after?: 'change' | 'destruction',
  ): Promise<OrUnknown<Map<PciAddress, PresentInstance[]>>> {
    if (after) this.isUnusable = false;
    await this.askInstances(
      addresses.filter((address) => after ?? !this.instances.get(address)),
      after === 'destruction',
    );
    const unanswered = addresses.find((address) => !this.instances.get(address));
    return unanswered
      ? this.unknownAbout(unanswered)
      : new Map(addresses.map((each) => [each, this.instances.get(each) ?? []]));
  }

  private unknownAbout(address: PciAddress): Unknown {
    return { unknown: this.fault ?? `nvidia-smi says nothing that we understand about ${address}` };
  }

  private about(address: PciAddress): Lasting {
    const known = this.lasting.get(address) ?? {};
    this.lasting.set(address, known);
    return known;
  }

  /** Returns the GPUs not yet queried for a fact, and marks them queried. */
  private notYetQueried(addresses: readonly PciAddress[], fact: keyof Lasting, question: string): PciAddress[] {
    const due = addresses.filter((each) => !this.about(each)[fact] && !this.queried.has(`${question} ${each}`));
    for (const address of due) this.queried.add(`${question} ${address}`);
    return due;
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

  private async askInstances(addresses: readonly PciAddress[], isComputeUnchanged = false): Promise<void> {
    const listed = await this.askTable('-lgi', addresses, text.parseInstances);
    const inUse = addresses.filter((address) => !isComputeUnchanged && listed.get(address)?.length);
    const computing = await this.askTable('-lci', inUse, text.parseComputeInstances);
    for (const address of addresses) {
      const before = (id: number): OrUnknown<boolean> | undefined =>
        isComputeUnchanged ? this.instances.get(address)?.find((each) => each.id === id)?.hasCompute : undefined;
      const instances = listed.get(address)?.map((each) => ({
        ...each,
        hasCompute: computing.get(address)?.includes(each.id) ?? before(each.id) ?? this.unknownAbout(address),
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
