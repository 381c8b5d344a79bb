import { abortable } from "./abort.js";

/** Node fires a timer at once when its delay is longer than this (24.8 days). */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** `setTimeout` for a delay that comes from the user, and so may be of any length. */
export function startTimer(action: () => void, ms: number): NodeJS.Timeout {
  return setTimeout(action, Math.min(ms, LONGEST_TIMER_MS));
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await abortable(new Promise<void>((resolve) => (timer = startTimer(resolve, ms))), signal);
  } finally {
    clearTimeout(timer);
  }
}

/** Milliseconds on a clock that never steps back. Unlike `performance`, it loads no module. */
export function now(): number {
  const [seconds, nanoseconds] = process.hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}
