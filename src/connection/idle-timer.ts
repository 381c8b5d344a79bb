import { startTimer } from "../base/time.js";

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
