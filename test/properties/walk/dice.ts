/** Seeded choices. Each step of a walk depends on the state that the last one left, so they are drawn one by one. */
export class Dice {
  constructor(seed) {
    this.state = seed;
  }

  /** From 0 to `limit` - 1. */
  below(limit) {
    this.state = (this.state + 0x9e3779b9) | 0;
    let bits = Math.imul(this.state ^ (this.state >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) % limit;
  }

  chance(percent) {
    return this.below(100) < percent;
  }

  /** Undefined if there are none. */
  pick(choices) {
    return choices[this.below(choices.length || 1)];
  }

  /** Up to `most` different ones, and at least one. */
  some(choices, most) {
    return [...new Set(Array.from({ length: 1 + this.below(most) }, () => this.pick(choices)))];
  }

  /** The words, that often, and otherwise none. */
  maybe(percent, ...words) {
    return this.chance(percent) ? words : [];
  }

  uuid() {
    return 'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx'.replaceAll('x', () => this.below(16).toString(16));
  }
}
