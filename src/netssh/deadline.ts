import { SshError } from "../base/errors.js";
import { startTimer } from "../base/time.js";
import type { DeadlineTime } from "./types.js";

export class Deadline {
  passed = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly onPassed: () => void) {}

  set(time: DeadlineTime): void {
    const at = time instanceof Date ? time.getTime() : time === 0 ? Infinity : (time ?? Infinity);
    if (typeof at !== "number" || Number.isNaN(at)) {
      throw new SshError("EUSAGE", `A deadline must be a Date or a time in milliseconds, not ${String(time)}`);
    }
    clearTimeout(this.timer);
    this.passed = at <= Date.now();
    if (at !== Infinity) this.waitUntil(at);
  }

  /** The timer does not hold the program: a stream that waits for something does that itself. */
  private waitUntil(at: number): void {
    const check = (): void => {
      if (Date.now() < at) return this.waitUntil(at);
      this.passed = true;
      this.onPassed();
    };
    this.timer = startTimer(check, Math.max(0, at - Date.now())).unref();
  }
}
