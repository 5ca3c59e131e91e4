/** What a step does, as plain data for a dry run or a report. */
export interface Change {
  readonly action: string;
  /** A UUID or a PCI address. */
  readonly id: string;
  readonly parent: string;
  /** For people, behind the rest. */
  readonly remark?: string | undefined;
}
