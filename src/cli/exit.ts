// Every way out of the process. Whatever must be undone first listens for "exit", which is emitted on all of them.
import { hangUpChildren } from "../base/children.js";
import { wasStartedByNohup } from "./nohup.js";
import { leaveTerminals } from "./terminal.js";

/** The status of every failure of tssh's own. */
export const FAILURE = 255;

export const ENDING_SIGNALS = ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM"] as const;
type SignalAction = (signal: NodeJS.Signals) => void;

/** Ends the run with a status whose cause has been reported already. */
export class QuietExit extends Error {
  constructor(readonly status: number) {
    super(`Exit status ${status}`);
  }
}

/** The last is in force. */
const actions: SignalAction[] = [];

export function takeOverProcess(): void {
  // Should the event loop ever run dry with work undone, that is no success.
  process.exitCode = FAILURE;
  // With no listener, this signal would open Node's debugger in a process that holds keys.
  process.on("SIGUSR1", () => undefined);
  for (const signal of ENDING_SIGNALS) {
    process.on(signal, () =>
      signal === "SIGHUP" && wasStartedByNohup() ? undefined : (actions.at(-1) ?? dieOf)(signal),
    );
  }
  process.on("exit", hangUpChildren).on("exit", leaveTerminals);
}

/** Sets what the ending signals do. The result withdraws it. */
export function onEndingSignal(next: SignalAction): () => void {
  actions.push(next);
  return () => void (actions.includes(next) && actions.splice(actions.indexOf(next), 1));
}

/** Dies of the signal itself: a shell script stops at Ctrl-C only if its command did. */
export function dieOf(signal: NodeJS.Signals): void {
  process.emit("exit", FAILURE);
  process.removeAllListeners(signal).kill(process.pid, signal);
}
