import { SshError } from "../base/errors.js";
import { startTimer } from "../base/time.js";

export function checkIdleTimeout(ms: number): void {
  if (typeof ms === "number" && ms >= 0) return;
  throw new SshError("EUSAGE", `An idle timeout must be 0 or more milliseconds, not ${ms}`);
}

/** Fires once after a set time in which it was not touched. */
export class IdleTimer {
  private timer: NodeJS.Timeout | undefined;
  private touched = false;

  /** Starts afresh. A time of 0 turns the timer off. */
  set(ms: number, expire: () => void): void {
    this.stop();
    if (ms > 0) this.timer = startTimer(expire, ms);
  }

  touch(): void {
    this.touched = true;
    this.timer?.refresh();
  }

  /** Runs the same time again, also after it has fired. */
  restart(): void {
    this.touched = false;
    this.timer?.refresh();
  }

  /** Since the last restart. */
  wasTouched(): boolean {
    return this.touched;
  }

  stop(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
