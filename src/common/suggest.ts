/** The one right suggestion for a mistyped word. */
import leven from 'leven';

const MOST_SLIPS = 2;
const LONGEST_WORD = 64;

function sortedLetters(word: string): string {
  return [...word].sort().join('');
}

/** An abbreviation, or two letters swapped, is one slip. */
function slips(typed: string, word: string): number {
  const distance = leven(typed, word);
  const isSwap = distance === 2 && sortedLetters(typed) === sortedLetters(word);
  if (isSwap) return 1;
  return typed.length > 1 && word.startsWith(typed) ? Math.min(distance, 1.5) : distance;
}

/** Of two that are as near, the one that begins alike is meant: `udefine` is `undefine`. Undefined if it is a toss-up. */
export function nearest(typed: string, words: readonly string[]): string | undefined {
  if (typed.length > LONGEST_WORD) return undefined;
  const folded = typed.toLowerCase();
  const allowed = folded.length > 4 ? MOST_SLIPS : MOST_SLIPS - 0.5;
  const [best, second] = words
    .map((word) => ({ word, score: slips(folded, word) - (word[0] === folded[0] ? 0.25 : 0) }))
    .filter(({ score }) => score <= allowed)
    .sort((a, b) => a.score - b.score);
  return best?.score === second?.score ? undefined : best?.word;
}

export function didYouMean(suggestion: string | undefined): string {
  return suggestion === undefined ? '' : `; did you mean \`${suggestion}\`?`;
}
