/** A JSON number as it was written. JSON.parse makes a double of it, and Node 20 cannot give the source text back. */
export class WrittenNumber {
  constructor(readonly text: string) {}

  toString(): string {
    return this.text;
  }
}

/** Whether JavaScript would print it otherwise, as it does 1.0, 1e3, -0 and 12345678901234567890. */
export function wouldBeRespelled(text: string): boolean {
  return String(Number(text)) !== text;
}

function significantDigits(text: string): string {
  return /[1-9](\d*[1-9])?/.exec(text.replace(/[eE].*|\./g, ''))?.[0] ?? '';
}

/** Whether JavaScript would print another value, as it does for 12345678901234567890 and 1e400, but not for 1.0. */
export function wouldBeRounded(text: string): boolean {
  return significantDigits(String(Number(text))) !== significantDigits(text);
}

function holdsWrittenNumber(json: unknown): json is object {
  if (typeof json !== 'object' || json === null) return false;
  return json instanceof WrittenNumber || Object.values(json).some(holdsWrittenNumber);
}

/** JSON.stringify, which leaves each WrittenNumber as it was written. */
export function stringifyKeepingNumbers(json: unknown): string {
  if (!holdsWrittenNumber(json)) return JSON.stringify(json);
  if (json instanceof WrittenNumber) return json.text;
  if (Array.isArray(json)) return `[${json.map(stringifyKeepingNumbers).join()}]`;
  const members = Object.entries(json).map(
    ([key, value]) => `${JSON.stringify(key)}:${stringifyKeepingNumbers(value)}`,
  );
  return `{${members.join()}}`;
}
