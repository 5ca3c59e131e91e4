/** People write comments and trailing commas in JSON. Both become spaces, so that a fault keeps its line. */

/** Closing marks are optional, so that text which lacks them is gone through once and left for the parser to refuse. */
const STRING = String.raw`"[^"\\\n]*(?:\\.[^"\\\n]*)*"?`;
const STRING_OR_COMMENT = new RegExp(String.raw`${STRING}|//[^\n]*|/\*[^]*?(?:\*/|$)`, 'g');
/** A comma that follows no value is a fault, and matches with what is before it. */
const STRING_OR_COMMA = new RegExp(String.raw`${STRING}|[[{,:]\s*,|,(?=\s*[\]}])`, 'g');

function blankComment(found: string): string {
  const isComment = found.startsWith('//') || (found.startsWith('/*') && found.endsWith('*/'));
  return isComment ? found.replace(/[^\n]+/g, ' ') : found;
}

export function plainJson(text: string): string {
  const uncommented = /\/[/*]/.test(text) ? text.replace(STRING_OR_COMMENT, blankComment) : text;
  if (!/,\s*[\]}]/.test(uncommented)) return uncommented;
  return uncommented.replace(STRING_OR_COMMA, (found) => (found === ',' ? ' ' : found));
}
