/** "Cannot tell" as a value, so that the compiler makes each reader of a fact deal with it. */

export interface Unknown {
  /** Why it cannot be told, as a clause that can follow a colon. */
  readonly unknown: string;
}

export type OrUnknown<Value> = Value | Unknown;

export function isUnknown(value: unknown): value is Unknown {
  return typeof value === 'object' && value !== null && 'unknown' in value;
}

/** For a reader that treats a fact that is unknown like one that does not apply. */
export function ifKnown<Value>(value: OrUnknown<Value> | null | undefined): Value | undefined {
  return isUnknown(value) ? undefined : (value ?? undefined);
}
