/**
 * What a library gets when it asks for one of Node's own modules. execa imports a dozen for features that we never use,
 * and without a JIT each has to be compiled from source.
 */

/** Merely creating process.stdin and its kin loads more modules, and makes pipes that we share non-blocking. */
const PROCESS_WITHOUT_STREAMS: unknown = Object.create(process, {
  stdin: { value: {} },
  stdout: { value: {} },
  stderr: { value: {} },
});

/** These are imported by name alone, so nothing looks at them until one of their functions is needed. */
const ON_DEMAND = ['node:v8', 'node:stream/promises', 'node:timers/promises', 'node:string_decoder'];

export function sparingly(requireBuiltin: (name: string) => unknown): (name: string) => unknown {
  return (name) => {
    if (name === 'node:process') return PROCESS_WITHOUT_STREAMS;
    if (!ON_DEMAND.includes(name)) return requireBuiltin(name);
    return new Proxy({}, { get: (_, key) => (requireBuiltin(name) as Record<PropertyKey, unknown>)[key] });
  };
}
