/** Puts each cause before what follows from it. */
import { inTurn, isByHand } from '../common/fix';
import { groupBy, unique } from '../common/group';
import { memoizedFor } from '../common/memo';
import type { Found } from './check';

/** Part of the JSON output, so its keys never change. */
export interface Report extends Pick<Found, 'severity' | 'check' | 'subject' | 'cause'> {
  /** It begins with the fixes of all that this finding follows from. */
  readonly fix: string;
  /** False where `fix` only shows more, as no command can mend the finding. */
  readonly mends: boolean;
  /** The index of the finding that this one is listed under. */
  readonly caused_by: number | null;
}

/** Gives a finding's direct causes. No check blocks a topic that lies below one that it needs, so they form no circle. */
function causesAmong(all: readonly Found[]): (finding: Found) => Found[] {
  const blockers = groupBy(
    all.flatMap((finding) => (finding.blocks ?? []).map((blocked) => ({ blocked, finding }))),
    ({ blocked }) => blocked,
  );
  return memoizedFor((finding: Found) =>
    unique((finding.needs ?? []).flatMap((needed) => blockers.get(needed) ?? []).map((each) => each.finding)),
  );
}

/** The findings that are wanted, with all that they follow from. */
export function inOrderOfCause(all: readonly Found[], isWanted: (finding: Found) => boolean = () => true): Report[] {
  const causesOf = causesAmong(all);
  const deepestFirst = (finding: Found): Found[] =>
    unique(causesOf(finding).flatMap((cause) => [...deepestFirst(cause), cause]));
  const wanted = new Set(all.filter(isWanted).flatMap((finding) => [finding, ...deepestFirst(finding)]));
  const shown = all.filter((finding) => wanted.has(finding));
  const consequences = groupBy(
    shown.flatMap((finding) => causesOf(finding).map((cause) => ({ cause, finding }))),
    ({ cause }) => cause,
  );

  const reports: Report[] = [];
  const listed = new Set<Found>();
  // A finding that has several causes waits for the last of them.
  const list = (finding: Found, under: number | null): void => {
    if (listed.has(finding) || !causesOf(finding).every((cause) => listed.has(cause))) return;
    listed.add(finding);
    const { severity, check, subject, cause } = finding;
    const before = deepestFirst(finding).map((each) => each.fixForConsequences ?? each.fix);
    const fix = before.length > 0 ? inTurn(...before, finding.fix) : finding.fix;
    const index = reports.push({ severity, check, subject, cause, fix, mends: !isByHand(fix), caused_by: under }) - 1;
    for (const each of consequences.get(finding) ?? []) list(each.finding, index);
  };
  for (const finding of shown) list(finding, null);
  return reports;
}
