/** Computes once for each list of arguments, which must hold no slash. */
export function memoized<Args extends string[], Result>(compute: (...args: Args) => Result): (...args: Args) => Result {
  const results = new Map<string, Result>();
  return (...args) => {
    const key = args.join('/');
    if (!results.has(key)) results.set(key, compute(...args));
    return results.get(key) as Result;
  };
}

/** Computes once for each object. */
export function memoizedFor<Key extends object, Result>(compute: (key: Key) => Result): (key: Key) => Result {
  const results = new WeakMap<Key, Result>();
  return (key) => {
    if (!results.has(key)) results.set(key, compute(key));
    return results.get(key) as Result;
  };
}
