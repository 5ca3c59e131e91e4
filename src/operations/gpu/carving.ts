/** The plan of `gpu set` for one GPU whose vGPUs have types. */
import { Failure } from '../../common/errors';
import { someOf } from '../../common/text';
import { largestFirst } from '../../common/vgpu';
import type { Usage } from '../../sysfs/in-use';
import type { Step } from '../engine';
import type { Host } from '../../host/host';
import { isRunning, isUp } from './inventory';
import type { Carver, Member, Offer } from './kind';
import {
  checkOneSize,
  checkOthers,
  checkPlaces,
  checkRoom,
  hasSurplus,
  type Layout,
  layOut,
  memoryDoubt,
  shortfall,
  typeOrGuess,
  withTypesFrom,
} from './layout';
import type { PresentGpu } from './lookup';
import { vacantPlaces } from './selection';
import { looksMixed } from './sizes';
import {
  currentParams,
  definitionSteps,
  mixedModeStep,
  paramsStep,
  refuseUnderVms,
  removalSteps,
  startVgpuStep,
  stopVgpuStep,
  storedForm,
  storeSteps,
} from './steps';
import { requireTuner, type Wish } from './wish';

/** What `gpu set` does to one GPU, in order. Each part is asked for once the one before has been performed. */
export interface GpuPlan {
  removals(): Step[];
  modeChange(): Step[];
  additions(): Promise<Step[]>;
}

export interface PlanContext {
  readonly host: Host;
  readonly wish: Wish;
  readonly usage: Usage;
  /** Given for a plan that will not be performed. It hears of what can be checked only by performing it. */
  readonly unchecked?: (what: string) => void;
}

export class Carving implements GpuPlan {
  private layout: Layout;
  private readonly storedMixed: boolean;
  private readonly wasMixed: boolean;
  /** Whether the driver will offer more by the time of the additions than it does at first. */
  private readonly makesRoom: boolean;

  /** Throws for all that can be known to go wrong. */
  constructor(
    private readonly context: PlanContext,
    private readonly state: PresentGpu,
    private readonly carver: Carver,
  ) {
    const { host, wish, usage } = context;
    const { gpu, members, file } = state;
    const offers = carver.offers(host, gpu);
    this.storedMixed = file?.settings?.mixed ?? false;
    this.wasMixed = this.storedMixed || looksMixed(members.filter(isRunning), offers) === true;
    const layout = layOut(state, carver, wish, offers, (id) => usage.likelyObstacle(id) !== undefined);
    // One that is removed may turn out to be wanted, and by then its parameters are gone.
    const dropped = layout.dropped.map((member) => ({
      ...member,
      params: member.params ?? currentParams(host, member),
    }));
    this.layout = { ...layout, dropped };

    checkOthers(gpu, carver, this.layout);
    if (carver.oneSize && !wish.mixed && !this.storedMixed) checkOneSize(gpu, this.layout);
    this.refuseUnderVms('remove vGPUs from', this.layout.dropped);
    this.refuseUnderVms(
      'change parameters on',
      this.layout.kept.filter((member) => this.needsNewParams(member)),
    );
    this.makesRoom = this.layout.dropped.some(isRunning) || this.mustEmptyForMode(offers);
    if (!this.makesRoom) checkRoom(gpu, this.layout, offers);
    checkPlaces(gpu, this.layout, carver.places(host, gpu));
    const doubt = carver.oneSize && !members.some(isRunning) ? memoryDoubt(gpu, this.layout, offers) : undefined;
    if (doubt !== undefined) context.unchecked?.(doubt);
    if (hasSurplus(this.layout)) {
      host.log.noticeOnce(`${gpu.address} keeps more vGPUs than you name. --prune removes the surplus.`);
    }
  }

  removals(): Step[] {
    return removalSteps(this.context.host, this.carver, this.layout.dropped);
  }

  /** The mode can be set only while no vGPU runs. Nothing shows then whether it is on, so it is set again. */
  modeChange(): Step[] {
    const { host, wish } = this.context;
    const { gpu } = this.state;
    if (this.storedMixed ? wish.counts.length === 0 : !wish.mixed) return [];
    const { kept, others } = this.layout;
    const stops = this.mustEmptyForMode(this.carver.offers(host, gpu)) ? kept.filter(isRunning) : [];
    if (stops.length === 0 && [...kept, ...others].some(isRunning)) return [];
    this.layout = {
      ...this.layout,
      kept: kept.map((member) => ({ ...member, params: this.paramsFor(member), running: false })),
    };
    return [
      ...stops.map((member) => stopVgpuStep(host, this.carver, member)),
      mixedModeStep(host, gpu, requireTuner(gpu, 'mixed-size mode'), this.wasMixed),
    ];
  }

  async additions(): Promise<Step[]> {
    const { host, wish } = this.context;
    const { state, carver } = this;
    const { gpu } = state;
    if (this.makesRoom) this.checkAgain();
    const vgpus = [...this.layout.kept, ...(await this.newVgpus())].sort(largestFirst);
    const targets: Member[] = [];
    const steps = vgpus.flatMap((vgpu) => {
      const target: Member = { ...vgpu, params: this.paramsFor(vgpu), start: 'auto' };
      targets.push(target);
      return [
        ...(this.needsNewParams(vgpu) ? [paramsStep(host, carver, target, currentParams(host, vgpu))] : []),
        ...definitionSteps(host, target),
        ...(isUp(host, vgpu) ? [] : [startVgpuStep(host, gpu, carver, target)]),
      ];
    });
    const settings = {
      model: gpu.model,
      functions: gpu.kind.functions ? gpu.functions.length : 0,
      mixed: wish.mixed || this.storedMixed,
      ...storedForm(state, [...targets, ...this.layout.others]),
    };
    return [...steps, ...storeSteps(host, state, settings)];
  }

  private checkAgain(): void {
    const { host, wish, unchecked } = this.context;
    const { gpu } = this.state;
    if (unchecked) {
      const short = this.layout.wanted.filter((wanted) => shortfall(this.layout, wanted) > 0).map(({ text }) => text);
      if (short.length > 0) {
        unchecked(`${someOf(short)} on ${gpu.address}, whose driver lists a type only once there is room for it`);
      }
      return;
    }
    const offers = this.carver.offers(host, gpu);
    this.layout = withTypesFrom(this.state, this.layout, offers);
    if (this.carver.oneSize && !wish.mixed && !this.storedMixed) checkOneSize(gpu, this.layout);
    checkRoom(gpu, this.layout, offers);
  }

  private async newVgpus(): Promise<Member[]> {
    const { gpu } = this.state;
    const { wanted, kept, others } = this.layout;
    const places = vacantPlaces(gpu, this.carver.places(this.context.host, gpu), [...kept, ...others]);
    const made: Member[] = [];
    for (const each of wanted.toSorted((a, b) => largestFirst(typeOrGuess(a), typeOrGuess(b)))) {
      const { id: type, name } = typeOrGuess(each);
      for (let count = kept.filter((member) => member.type === type).length; count < each.count; count++) {
        const parent = places[0] === gpu.address ? gpu.address : places.shift();
        if (parent === undefined) {
          throw new Failure(`${gpu.address} has lost functions since it was checked`, 'Try again.');
        }
        made.push({
          id: await this.carver.newId(parent),
          parent,
          type,
          name,
          params: undefined,
          start: undefined,
          running: false,
        });
      }
    }
    return made;
  }

  /** Without --params, each keeps its own, and a new one takes those that all stored ones of its type have. */
  private paramsFor(vgpu: Member): string {
    const { host, wish } = this.context;
    const own = wish.params ?? vgpu.params ?? (isUp(host, vgpu) ? currentParams(host, vgpu) : undefined);
    if (own !== undefined) return own;
    const siblings = this.state.members.filter(({ type, start }) => type === vgpu.type && start !== undefined);
    const [shared = '', ...differing] = new Set(siblings.map(({ params }) => params));
    return differing.length === 0 ? shared : '';
  }

  private needsNewParams(vgpu: Member): boolean {
    const { host, wish } = this.context;
    return wish.params !== undefined && isUp(host, vgpu) && currentParams(host, vgpu) !== wish.params;
  }

  /** Whether vGPUs that are kept must stop for a moment, so that the mode can be turned on. Throws if they may not. */
  private mustEmptyForMode(offers: readonly Offer[]): boolean {
    const { wish } = this.context;
    const running = [...this.layout.kept, ...this.layout.others].filter(isRunning);
    if (!wish.mixed || looksMixed(running, offers) !== false) return false;
    if (this.storedMixed && this.layout.wanted.every((wanted) => shortfall(this.layout, wanted) === 0)) return false;
    this.refuseUnderVms('turn on mixed-size mode on', running);
    if (wish.prune) return true;
    throw new Failure(
      `mixed-size mode can be turned on only while ${this.state.address} runs no vGPU`,
      'Add --prune, which stops them for a moment. Those of the types that you name keep their ids.',
    );
  }

  private refuseUnderVms(doing: string, members: readonly Member[]): void {
    const ids = members.filter(isRunning).map(({ id }) => id);
    refuseUnderVms(`${doing} ${this.state.address}`, ids, (id) => this.context.usage.likelyObstacle(id));
  }
}
