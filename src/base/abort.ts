import { AbortError } from "./errors.js";

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new AbortError(signal);
}

/** Calls `stop` when the signal aborts, at once if it has. The result takes the listener off again. */
export function onAbort(signal: AbortSignal | undefined, stop: (error: AbortError) => void): () => void {
  const listener = (): void => stop(new AbortError(signal));
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Stops waiting for `work` when the signal aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work;
  return new Promise((resolve, reject) => {
    const release = onAbort(signal, reject);
    void work.then(resolve, reject).finally(release);
  });
}
