/** Computes once for each list of arguments, which must hold no slash. */
export function memoized<Args extends string[], Result>(compute: (...args: Args) => Result): (...args: Args) => Result {
  const results = new Map<string, Result>();
  return (...args) => {
    const key = args.join('/');
    if (!results.has(key)) results.set(key, compute(...args));
    return results.get(key) as Result;
  };
}
